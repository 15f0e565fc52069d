"""Linear inpainting: what a region would look like without its structure."""

from collections import deque
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from scipy import ndimage, sparse
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.records import Record

_WIDTHS = (3, 7, 11)
_REACH = max(_WIDTHS) // 2
# Weights decay like a Gaussian along the mask's rim; dropping the far tail keeps large masks sparse.
_NEGLIGIBLE = 1e-12
_DENSE_ENTRIES = 2**22
_MAX_WEIGHTS = 5e7
_CACHED_PIXELS = 40 * 40


@dataclass(frozen=True, eq=False)
class Inpainting(Record):
    """A linear fill of a mask from pixels outside it: fill = matrix @ x.flatten()[sources].

    Args:
        sources: A 1-D long tensor of flat pixel indices.
        matrix: Float64, dense or sparse. It has a row for each pixel of the mask, in row-major order, and a
            column for each source.
    """

    sources: Tensor
    matrix: Tensor

    def check(self, mask: Tensor) -> None:
        """Raise InputError unless this is an inpainting of the boolean `mask`."""
        sources, matrix = self.sources, self.matrix
        if not isinstance(sources, Tensor) or sources.dtype != torch.long or sources.ndim != 1:
            raise InputError("An inpainting's sources must be a 1-D torch.long tensor of flat pixel indices.")
        if not isinstance(matrix, Tensor) or matrix.dtype != torch.float64:
            raise InputError("An inpainting's matrix must be a float64 tensor; convert it with .double().")
        expected = (int(mask.sum()), len(sources))
        if matrix.shape != expected:
            raise InputError(
                f"The inpainting's matrix has shape {tuple(matrix.shape)}, not {expected}: "
                "it needs a row for each pixel of the mask and a column for each source."
            )
        if ((sources < 0) | (sources >= mask.numel())).any():
            raise InputError(f"The inpainting's sources must be flat indices from 0 to {mask.numel() - 1}.")
        if len(sources.unique()) != len(sources):
            raise InputError("The inpainting lists a source twice. Add its columns together.")
        if mask.flatten()[sources.to(mask.device)].any():
            raise InputError("The inpainting has sources inside the mask. It may only use pixels outside it.")
        weights = matrix if matrix.layout == torch.strided else matrix.to_sparse_coo().coalesce().values()
        if not weights.isfinite().all():
            raise InputError("The inpainting's matrix holds NaN or infinite weights.")


def layered_inpainting(mask: Tensor) -> Inpainting:
    """The mean of three fills, with Gaussian windows 3, 7 and 11 pixels wide, of standard deviation ½√width.

    Each fills the mask from its rim inward. A layer is the unknown pixels with a known 4-neighbour, and takes
    the weighted mean of the known pixels in its window. So weights are non-negative and each row sums to 1.
    The matrix is dense when small, and otherwise sparse (COO).
    """
    if mask.dtype != torch.bool or mask.ndim != 2:
        raise InputError(f"Inpainting needs a boolean (H, W) mask, not {mask.dtype} {tuple(mask.shape)}.")
    pixels = mask.cpu().numpy()
    if pixels.all() or not pixels.any():
        raise InputError("Inpainting needs a mask with some pixels inside it and some outside.")
    rows, columns = (np.flatnonzero(pixels.any(axis=axis)) for axis in (1, 0))
    top, left = max(rows[0] - _REACH, 0), max(columns[0] - _REACH, 0)
    patch = pixels[top : rows[-1] + _REACH + 1, left : columns[-1] + _REACH + 1]

    # The small masks of a catalogue often have the same shape.
    build = _cached_fill if patch.size <= _CACHED_PIXELS else _fill
    ring, matrix = build(patch.tobytes(), patch.shape)
    rows, columns = np.nonzero(ring)
    sources = torch.from_numpy((rows + top) * pixels.shape[1] + columns + left).long()
    return Inpainting(sources.to(mask.device), _to_tensor(matrix).to(mask.device))


def _fill(pixels: bytes, shape: tuple[int, ...]) -> tuple[np.ndarray, sparse.csr_matrix]:
    """The sources around a patch's mask, and the matrix."""
    patch = np.frombuffer(pixels, bool).reshape(shape)
    depth = ndimage.distance_transform_cdt(patch, metric="taxicab")
    # A pixel at depth d draws on about 100√d sources.
    if 100 * np.sqrt(depth[patch]).sum() > _MAX_WEIGHTS:
        raise InputError(
            f"The region has {patch.sum():,} pixels, too many to inpaint. Test smaller regions, "
            "or use the background test (structure=background) for a large part of the image."
        )
    ring = ndimage.maximum_filter(patch, size=max(_WIDTHS), mode="constant") & ~patch
    layers = _Layers(depth, ring)
    return ring, sum(layers.fill(width) for width in _WIDTHS)


_cached_fill = lru_cache(maxsize=16)(_fill)


class _Layers:
    """The pixels of a patch, numbered with the sources first and then layer by layer."""

    def __init__(self, depth: np.ndarray, ring: np.ndarray) -> None:
        # A border of pixels that are never known stands for the outside of the image.
        depth, ring = np.pad(depth, _REACH), np.pad(ring, _REACH)
        self.stride = depth.shape[1]
        used = np.flatnonzero(ring | (depth > 0))
        self.positions = used[np.argsort(depth.flat[used], kind="stable")]
        self.numbers = np.full(depth.size, len(used), dtype=np.int32)
        self.numbers[self.positions] = np.arange(len(used))
        self.ends = np.cumsum(np.bincount(depth.flat[used]))

    def fill(self, width: int) -> sparse.csr_matrix:
        """One window's share of the mean, as a matrix from the sources to the mask in row-major order."""
        down, across = np.mgrid[:width, :width].reshape(2, -1) - width // 2
        window = np.exp(-2 * (down**2 + across**2) / width)
        # A window spans at most width − 1 layers, so older ones need not be multiplied.
        recent = deque([sparse.identity(self.ends[0], format="csr") / len(_WIDTHS)], maxlen=width - 1)
        layers = []
        for start, end in zip(self.ends[:-1], self.ends[1:], strict=True):
            neighbours = self.numbers[self.positions[start:end, None] + down * self.stride + across]
            known = neighbours < start
            pixel, tap = np.nonzero(known)
            earlier = sparse.vstack(recent, format="csr")
            weights = window[tap] / (known * window).sum(axis=1)[pixel]
            column = neighbours[known] - (start - earlier.shape[0])
            means = sparse.csr_matrix((weights, (pixel, column)), shape=(end - start, earlier.shape[0]))
            layer = means @ earlier
            layer.data[layer.data < _NEGLIGIBLE] = 0
            layer.eliminate_zeros()
            layer.data /= np.repeat(len(_WIDTHS) * layer.sum(axis=1).A1, np.diff(layer.indptr))
            recent.append(layer)
            layers.append(layer)
        return sparse.vstack(layers, format="csr")[np.argsort(self.positions[self.ends[0] :])]


def _to_tensor(matrix: sparse.csr_matrix) -> Tensor:
    # A sparse entry takes the memory of three dense ones.
    if matrix.shape[0] * matrix.shape[1] <= max(_DENSE_ENTRIES, 3 * matrix.nnz):
        return torch.from_numpy(matrix.toarray())
    matrix.sort_indices()
    entries = matrix.tocoo(copy=False)
    indices = torch.from_numpy(np.array([entries.row, entries.col], dtype=np.int64))
    with torch.sparse.check_sparse_tensor_invariants():
        return torch.sparse_coo_tensor(
            indices, torch.from_numpy(entries.data), matrix.shape, device="cpu", is_coalesced=True
        )
