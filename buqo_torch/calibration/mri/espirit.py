"""Coil maps by ESPIRiT (Uecker et al., Magn. Reson. Med. 71, 2014).

Patches of the calibration region span a subspace. Projecting every patch of k-space onto it is a
convolution, so in the image it is a coils×coils matrix at each pixel, whose eigenvectors of eigenvalue 1 span
the coils' sensitivities there: one, or two where the object folds over.
"""

import math

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from torch import Tensor

from buqo_torch.calibration.mri.fit import Sense
from buqo_torch.calibration.mri.kspace import Samples, middle, to_kspace


class Espirit:
    """The patches, up to ``side`` points wide, of a fully sampled region (coils, h, w).

    They are taken in the virtual coils of ``mixing``, which are few and have white noise of ``sigma``. The
    signal ends where the noise starts, between ``strong`` and ``faintest`` of the largest singular value.
    """

    def __init__(
        self,
        region: np.ndarray,
        mixing: np.ndarray,
        sigma: float,
        side: int = 6,
        strong: float = 0.02,
        faintest: float = 1e-3,
    ) -> None:
        region, sigma = region / (peak := np.abs(region).max()), sigma / peak
        self._region = np.tensordot(mixing, region, 1)
        # A small region needs a small kernel, or it has fewer patches than the signal has dimensions.
        self._kernel = [min(side, max(3, (length + 2) // 3)) for length in region.shape[1:]]
        rows = patches(self._region, self._kernel)
        vectors, values, places = np.linalg.svd(rows, full_matrices=False)
        # In a faint slice even noise is strong, and maps that followed it would not fit the other samples.
        edge = math.sqrt(2) * sigma * sum(map(math.sqrt, rows.shape))
        least = max(1, int((values > max(strong * values[0], edge)).sum()))
        rank = min(
            max(signal_rank(values**2, *rows.shape), least), int((values > faintest * values[0]).sum())
        )
        self._strong = min(rank, int((values > strong * values[0]).sum()))
        self._vectors = vectors[:, :rank]
        # What each of those is in the physical coils, by regression: mixing cannot be inverted.
        self._physical = patches(region, self._kernel) @ places[:rank].conj().T / values[:rank]

    def second_eigenvalues(self, shape: tuple[int, int], coarse: int = 32) -> np.ndarray:
        """(H, W), from a ``coarse`` grid: near 1 where the strong singular values show two places."""
        waves = [_waves(2 * width - 1, coarse) for width in self._kernel]
        lags = self._lags(self._vectors[:, : self._strong])
        matrices = np.einsum("abcd,ia,jb->ijcd", lags, *waves, optimize=True)
        places = np.meshgrid(*((np.arange(n) - n // 2) / n + 0.5 for n in shape), indexing="ij")
        second = np.linalg.eigvalsh(matrices)[..., -2]
        return ndimage.map_coordinates(second, coarse * np.array(places), mode="grid-wrap")

    def maps(self, shape: tuple[int, int], sets: int = 1, entries_at_once: int = 2**17) -> np.ndarray:
        """Maps (sets, coils, H, W) of the physical coils. The first has the low-resolution image's phase.

        They are orthonormal in those coils, so that neither whitening nor compression shades the image.
        They are not cropped to the object: a pixel without a map is unobserved, and signal there is misfit.
        """
        coils, *own = self._region.shape
        by_rows, by_columns = (_waves(2 * n - 1, side) for n, side in zip(self._kernel, shape, strict=True))
        virtual, physical = (
            _single(np.einsum("abcd,jb->dcaj", self._lags(basis), by_columns, optimize=True))
            for basis in (self._vectors, self._physical)
        )
        down, across = (_waves(n, side) * np.hanning(n + 2)[1:-1] for n, side in zip(own, shape, strict=True))
        starts = [down @ self._region @ across.T + 1e-12]
        starts += [np.broadcast_to(np.exp(1j * np.arange(coils) ** 2)[:, None, None], (coils, *shape))]
        vectors, maps = _single(np.array(starts[:sets])), np.zeros((sets, physical.shape[1], *shape), complex)
        step = max(1, entries_at_once // (shape[1] * coils**2))
        for rows in (slice(first, first + step) for first in range(0, shape[0], step)):
            block, waves = vectors[:, :, rows], _single(by_rows[rows])
            for index in range(sets):
                block[index] = _eigenvectors(waves @ virtual, block[index], block[:index])
            maps[:, :, rows] = (waves @ physical * block[:, :, None]).sum(1).numpy()
        for index, each in enumerate(maps):
            each -= sum(other * (other.conj() * each).sum(0) for other in maps[:index])
            each /= np.maximum(np.linalg.norm(each, axis=0), 1e-30)
        return maps

    def _lags(self, basis: np.ndarray) -> np.ndarray:
        """The convolution (lag, lag, coils, virtual coils) from each patch's signal to that in ``basis``."""
        coils, (height, width) = len(self._region), self._kernel
        projector = basis @ self._vectors[:, : basis.shape[1]].conj().T
        projector = projector.reshape(-1, height, width, coils, height, width)
        # For each lag, the pairs of a patch's points that lie so far apart.
        down, across = (np.array([np.eye(n, k=lag) for lag in range(n - 1, -n, -1)]) for n in self._kernel)
        return np.einsum("chwdyx,ahy,bwx->abcd", projector, down / height, across / width, optimize=True)


def _eigenvectors(columns: Tensor, vectors: Tensor, found: Tensor, steps: int = 20) -> Tensor:
    """Power iteration at each pixel, orthogonal to those ``found``. The coils' axes come first."""
    vectors = vectors.clone()
    for step in range(steps + 1):
        if step:
            previous, vectors = vectors, columns[0] * vectors[0]
            for column, entry in zip(columns[1:], previous[1:], strict=True):
                vectors.addcmul_(column, entry)
        for other in found:
            vectors -= other * (other.conj() * vectors).sum(0)
        if step % 4 == 0:
            vectors *= (vectors.real.square() + vectors.imag.square()).sum(0).clamp_(min=1e-36).rsqrt_()
    return vectors


def patches(region: np.ndarray, kernel: list[int]) -> np.ndarray:
    """The calibration matrix: (coils × the kernel's points, its places)."""
    windows = sliding_window_view(region, kernel, (1, 2))
    return windows.transpose(0, 3, 4, 1, 2).reshape(len(region) * math.prod(kernel), -1)


def signal_rank(energies: np.ndarray, rows: int, columns: int, overlap: float = 1.1) -> int:
    """How many of the falling squared singular values must go before the rest could be white noise's.

    The largest of those lies at the edge of the Marchenko–Pastur law, which their sum sets. Patches
    overlap, which widens that law by the factor ``overlap``.
    """
    gone = np.arange(min(rows, columns))
    variances = energies[::-1].cumsum()[::-1][gone] / ((rows - gone) * (columns - gone))
    edges = overlap * variances * (np.sqrt(rows - gone) + np.sqrt(columns - gone)) ** 2
    return int(np.argmax(np.append(energies[gone] <= edges, True)))


def central_model(samples: Samples, shape: tuple[int, int]) -> Sense | None:
    """The tapered centre of k-space, for blurred coil images; None if those would be aliased."""
    central = samples.where((np.abs(samples.cycles) <= 6).all(0))
    if _coverage(central.cycles, 12) < 0.75:
        return None
    return Sense(Samples(central.values, central.cycles, np.exp(-(central.cycles**2).sum(0) / 50)), shape)


def acquired_block(samples: Samples, reach: int = 16) -> np.ndarray:
    """Grow a rectangle from k = 0, one side at a time, while all of it was acquired: (coils, h, w)."""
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
    # Averaged samples are quieter. At the largest weight, the noise is at least a stored sample's.
    return grid[:, edges[0] : edges[1], edges[2] : edges[3]] * np.sqrt(near.weights.max(initial=0))


def gridded_block(samples: Samples, shape: tuple[int, int], reach: int = 16, steps: int = 60) -> np.ndarray:
    """Fit a small image to each coil's central samples, out to where they stop covering the grid."""
    distance = np.abs(samples.cycles).max(0)
    side = min(2 * reach, *shape) // 2 * 2
    while side and _coverage(samples.cycles[:, distance <= side / 2], side) < 0.9:
        side -= 2
    if not side:
        return np.zeros((len(samples.values), 0, 0))
    # The fit is poor at the edge of its own k-space, which is cut off.
    model = Sense(samples.where(distance < side / 2 + 4), (side + 8, side + 8))
    images = next(model.fits(model.data, 1e-3, [steps]))[:, 0].numpy().astype(complex)
    return to_kspace(images)[:, middle(side + 8, side), middle(side + 8, side)]


def _coverage(cycles: np.ndarray, side: int) -> float:
    """The share of the grid's cells within ±side/2 that hold a sample."""
    return len(np.unique(np.rint(cycles[0] + 1j * cycles[1]))) / (side + 1) ** 2


def _waves(count: int, side: int) -> np.ndarray:
    """(side, count): the lowest ``count`` frequencies at each pixel."""
    return np.exp(2j * np.pi * np.outer(np.arange(side) - side // 2, np.arange(count) - count // 2) / side)


def _single(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array, np.complex64))
