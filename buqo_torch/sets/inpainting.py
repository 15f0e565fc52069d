"""Linear inpainting: what a region would look like without its structure."""

import warnings
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from buqo_torch.core.errors import InputError
from buqo_torch.core.masks import flat_indices
from buqo_torch.core.records import Record
from buqo_torch.image.filters import dilate, maximum_filter
from buqo_torch.image.regions import bounding_boxes, coordinates, grown
from buqo_torch.image.scales import Grid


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


def layered_inpainting(
    mask: Tensor, widths: Sequence[int] = (3, 7, 11), max_weights: float = 5e7, dense_entries: int = 2**22
) -> Inpainting:
    """The mean of fills with Gaussian windows of these ``widths``, and of standard deviation ½√width.

    Each fills the mask from its rim inward. A layer is the unknown pixels with a known 4-neighbour, and takes
    the weighted mean of the known pixels in its window. So weights are non-negative and each row sums to 1.
    The matrix is dense up to ``dense_entries``, and otherwise sparse (COO).
    """
    if mask.dtype != torch.bool or mask.all() or not mask.any():
        raise InputError("Inpainting needs a boolean mask with some pixels inside it and some outside.")
    reach, dims = max(widths) // 2, mask.ndim
    box = grown(bounding_boxes(mask[None])[0], reach, Grid(mask.shape, (1.0,) * dims))
    known, ring = ~mask[box], torch.zeros_like(mask)
    ring[box] = maximum_filter(mask[box], reach, dims) & known
    # The sources, then each layer. A border of pixels that are never known stands for the image's outside.
    layers = [flat_indices(pad(ring[box], (reach, reach) * dims))]
    while not known.all():
        before, known = known, dilate(known, 1, dims)
        layers.append(flat_indices(pad(known & ~before, (reach, reach) * dims)))
    # A pixel at depth d draws on about 100√d sources.
    if sum(100 * depth**0.5 * len(layer) for depth, layer in enumerate(layers)) > max_weights:
        raise InputError(
            f"The region has {int(mask.sum()):,} pixels, too many to inpaint. Test smaller regions, "
            "or use the background test (structure=background) for a large part of the image."
        )
    dense, sides = int(mask.sum()) * len(layers[0]) <= dense_entries, [n + 2 * reach for n in known.shape]
    with warnings.catch_warnings(), torch.sparse.check_sparse_tensor_invariants(False):
        warnings.filterwarnings("ignore", "Sparse CSR tensor support")
        first, *others = (_fill(layers, sides, width, dense) for width in widths)
        matrix = (sum(others, first) / len(widths)).index_select(0, torch.cat(layers[1:]).argsort())
    return Inpainting(flat_indices(ring), matrix if dense else matrix.coalesce())


def _fill(layers: list[Tensor], sides: list[int], width: int, dense: bool, tail: float = 1e-14) -> Tensor:
    """One window's matrix, from the sources to the layers. A sparse one drops weights below ``tail``."""
    positions, sources = torch.cat(layers), len(layers[0])
    numbers = positions.new_full(sides, len(positions))
    numbers.view(-1)[positions] = torch.arange(len(positions), device=positions.device)
    offsets = coordinates([width] * len(sides), positions.device) - width // 2
    window = (-2 * offsets.double().square().sum(1) / width).exp()
    shifts = (offsets * offsets.new_tensor(numbers.stride())).sum(1)
    # Layers beyond a window's reach need not be multiplied.
    rows, recent, start = [], deque[Tensor](maxlen=len(sides) * (width // 2)), sources
    for layer in layers[1:]:
        neighbours = numbers.take(layer[:, None] + shifts)
        weights = window * (neighbours < start)
        weights /= weights.sum(1, keepdim=True)
        row = _columns(weights, neighbours, 0, sources, dense)
        if recent:
            earlier = torch.cat(list(recent))
            row = row + _columns(weights, neighbours, start - len(earlier), start, dense) @ earlier
        if not dense:
            row = row.coalesce()
            kept = row.values() > tail
            row = torch.sparse_coo_tensor(row.indices()[:, kept], row.values()[kept], row.shape)
        recent.append(row)
        rows.append(row)
        start += len(layer)
    return torch.cat(rows)


def _columns(weights: Tensor, columns: Tensor, first: int, end: int, dense: bool) -> Tensor:
    """The columns from ``first`` to ``end`` of the matrix that has these weights in each row."""
    rows, taps = ((first <= columns) & (columns < end)).nonzero().unbind(1)
    places, shape = torch.stack([rows, columns[rows, taps] - first]), (len(weights), end - first)
    if dense:
        return weights.new_zeros(shape).index_put_(tuple(places), weights[rows, taps])
    return torch.sparse_coo_tensor(places, weights[rows, taps], shape, device=weights.device)
