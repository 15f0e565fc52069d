"""Coil maps by ESPIRiT (Uecker et al., Magn. Reson. Med. 71, 2014).

Patches of the calibration region span a subspace. Projecting every patch of k-space onto it is a
convolution, so in the image it is a coils×coils matrix at each pixel, whose leading eigenvector is the
coils' sensitivity there.
"""

import math

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from buqo_torch.io.mri.scan import Log, Samples, middle, size_text, to_kspace
from buqo_torch.io.mri.sense import Encoding, conjugate_gradients

_LARGEST_REGION = 32
_SMALLEST_REGION = 6
_KERNEL = 6
_POWER_STEPS = 20
_ENTRIES_AT_ONCE = 2**19


def calibration_region(samples: Samples, shape: tuple[int, int], cartesian: bool, log: Log) -> np.ndarray:
    """A fully sampled block (coils, h, w) around k = 0."""
    region = _acquired_block(samples) if cartesian else _gridded_block(samples, shape)
    if min(region.shape[1:]) < _SMALLEST_REGION:
        raise log.error(
            f"the fully sampled centre of its k-space is only {size_text(region.shape[1:])}, and estimating "
            f"coil maps needs {_SMALLEST_REGION} each way. Give data.coil_maps."
        )
    return region


def espirit(region: np.ndarray, shape: tuple[int, int], floor: float) -> np.ndarray:
    """Maps (coils, H, W) of unit norm, from a region whose noise is white, of variance 1 in each real part.

    Singular values count as signal above the noise, and above ``floor`` times the largest.
    The maps are not cropped to the object: a pixel without a map is unobserved, and signal there is misfit.
    Their phase is that of the region's low-resolution image.
    """
    coils = len(region)
    kernel = [min(_KERNEL, side // 2) for side in region.shape[1:]]
    lags = _projector_lags(region, kernel, floor)
    by_rows, by_columns = (_waves(2 * width - 1, side) for width, side in zip(kernel, shape, strict=True))
    partial = torch.from_numpy(np.einsum("abcd,jb->ajcd", lags, by_columns).astype(np.complex64)).flatten(1)
    start = torch.from_numpy(low_resolution(region, shape).transpose(1, 2, 0).astype(np.complex64))
    maps = torch.empty_like(start)
    step = max(1, _ENTRIES_AT_ONCE // (shape[1] * coils**2))
    for first in range(0, shape[0], step):
        rows = slice(first, first + step)
        matrices = (torch.from_numpy(by_rows[rows].astype(np.complex64)) @ partial).view(-1, coils, coils)
        vectors = start[rows].reshape(-1, coils) + 1e-12
        for _ in range(_POWER_STEPS):
            vectors = (matrices * vectors[:, None]).sum(2)
            vectors /= torch.view_as_real(vectors).square().sum((1, 2)).sqrt().clamp(min=1e-30)[:, None]
        maps[rows] = vectors.view(-1, shape[1], coils)
    return maps.numpy().transpose(2, 0, 1).astype(np.complex128, order="C")


def low_resolution(region: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The coil images of the region, tapered against ringing, up to a scale and a linear phase."""
    rows, columns = (
        _waves(length, side) * np.hanning(length + 2)[1:-1]
        for length, side in zip(region.shape[1:], shape, strict=True)
    )
    return rows @ (region / np.abs(region).max()) @ columns.T


def _waves(count: int, side: int) -> np.ndarray:
    """(side, count): the lowest ``count`` frequencies at each pixel."""
    return np.exp(2j * np.pi * np.outer(np.arange(side) - side // 2, np.arange(count) - count // 2) / side)


def _projector_lags(region: np.ndarray, kernel: list[int], floor: float) -> np.ndarray:
    """The convolution (lag, lag, coils, coils) that projects each patch onto the signal's subspace."""
    coils = len(region)
    patches = (
        sliding_window_view(region, kernel, (1, 2))
        .transpose(0, 3, 4, 1, 2)
        .reshape(coils * math.prod(kernel), -1)
    )
    vectors, values, _ = np.linalg.svd(patches, full_matrices=False)
    # The largest singular value of a matrix of noise alone.
    noise = math.sqrt(2) * sum(map(math.sqrt, patches.shape))
    threshold = np.clip(noise, floor * values[0], 0.02 * values[0])
    vectors = vectors[:, values > threshold].reshape(coils, *kernel, -1)
    height, width = kernel
    lags = np.zeros((2 * height - 1, 2 * width - 1, coils, coils), complex)
    for row, column in np.ndindex(height, width):
        products = (vectors @ vectors[:, row, column].conj().T).transpose(1, 2, 0, 3)
        lags[height - 1 - row : 2 * height - 1 - row, width - 1 - column : 2 * width - 1 - column] += products
    return lags / (height * width)


def _acquired_block(samples: Samples) -> np.ndarray:
    """Grow a rectangle from k = 0, one side at a time, for as long as all of it was acquired."""
    reach = _LARGEST_REGION // 2
    near = samples.where((np.abs(samples.cycles) <= reach).all(0))
    rows, columns = near.cycles.astype(int) + reach
    grid = np.zeros((len(near.values), 2 * reach + 1, 2 * reach + 1), complex)
    grid[:, rows, columns] = near.values
    acquired = (grid != 0).any(0)
    edges = [reach, reach + 1, reach, reach + 1]
    for _, side in np.ndindex(reach, 4):
        grown = edges.copy()
        grown[side] += 1 if side % 2 else -1
        if acquired[grown[0] : grown[1], grown[2] : grown[3]].all():
            edges = grown
    return grid[:, edges[0] : edges[1], edges[2] : edges[3]] * np.sqrt(near.weights.min(initial=1))


def _gridded_block(samples: Samples, shape: tuple[int, int]) -> np.ndarray:
    """Fit a small image to each coil's central samples, out to where they stop covering the grid."""
    distance = np.abs(samples.cycles).max(0)
    side = min(_LARGEST_REGION, *shape) // 2 * 2
    while side >= _SMALLEST_REGION and _covered(samples.cycles[:, distance <= side / 2], side) < 0.9:
        side -= 2
    if side < _SMALLEST_REGION:
        return np.zeros((len(samples.values), side, side))
    # The fit is poor at the edge of its own k-space, which is cut off.
    encoding = Encoding(samples.where(distance < side / 2 + 4), (side + 8, side + 8))
    images = conjugate_gradients(lambda x: encoding.gram(x) + 1e-3 * x, encoding.adjoint(encoding.data), 60)
    return to_kspace(images.numpy().astype(complex))[:, middle(side + 8, side), middle(side + 8, side)]


def _covered(cycles: np.ndarray, side: int) -> float:
    """The share of the grid's cells that hold a sample."""
    return len(np.unique(np.rint(cycles[0] + 1j * cycles[1]))) / (side + 1) ** 2
