"""Linear inpainting: what a region would look like without its structure.

S must be convex, so a network that inpaints is replaced by its tangent at one image.
"""

import inspect
import math
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from buqo_torch.core.errors import InputError
from buqo_torch.core.masks import flat_indices
from buqo_torch.core.records import Record
from buqo_torch.core.tensors import check_finite, in_precision_of
from buqo_torch.image.filters import maximum_filter
from buqo_torch.image.regions import bounding_boxes, coordinates, grown
from buqo_torch.image.scales import Grid
from buqo_torch.physics.calling import evaluation_copy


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


def by_channel(inpaint: Callable[[Tensor], Inpainting], mask: Tensor) -> Inpainting:
    """For a mask with a channel axis: each channel is filled from itself."""
    sources, blocks = [], []
    for channel in flat_indices(mask.flatten(1).any(1)).tolist():
        (part := inpaint(mask[channel])).check(mask[channel])
        sources.append(part.sources + channel * mask[0].numel())
        blocks.append(part.matrix.to_dense())
    return Inpainting(torch.cat(sources), torch.block_diag(*blocks))


def layered_inpainting(
    mask: Tensor,
    widths: Sequence[int] = (),
    max_weights: float = 5e7,
    dense_entries: int = 2**22,
    spacing: Sequence[float] | None = None,
) -> Inpainting:
    """The mean of fills with Gaussian windows of these ``widths``, and of standard deviation ½√width.

    By default they are 3, 7 and 11; in a volume 3 and 5, since 5³ voxels are as many as 11² pixels.
    Each fills the mask from its rim inward. A layer is the unknown pixels with a known 4-neighbour, and takes
    the weighted mean of the known pixels in its window. So weights are non-negative and each row sums to 1.
    The matrix is dense up to ``dense_entries`` or where a volume's is a fifth full, else sparse (COO).
    Windows and layers follow the pixel's sides, ``spacing``, of which the shortest is 1.
    """
    if mask.dtype != torch.bool or mask.all() or not mask.any():
        raise InputError("Inpainting needs a boolean mask with some pixels inside it and some outside.")
    widths = widths or ((3, 5) if mask.ndim == 3 else (3, 7, 11))
    grid = Grid(mask.shape, tuple(spacing or (1.0,) * mask.ndim))
    box, reaches = grown(bounding_boxes(mask[None])[0], max(widths) // 2, grid), _reaches(max(widths), grid)
    known, ring = ~mask[box], torch.zeros_like(mask)
    ring[box] = maximum_filter(mask[box], reaches) & known
    # The sources, then each layer. A border of pixels that are never known stands for the image's outside.
    border = [reach for reach in reversed(reaches) for _ in range(2)]
    layers = [flat_indices(pad(each, border)) for each in (ring[box], *_layers(known, grid))]
    # A pixel at depth d draws on the ring over about 6√(d·width) pixels along each axis of the rim.
    draws = (max(reaches) * (36 * d * max(widths)) ** ((grid.dims - 1) / 2) for d in range(len(layers)))
    weights = sum(min(each, len(layers[0])) * len(layer) for each, layer in zip(draws, layers, strict=True))
    if weights > max_weights:
        raise InputError(
            f"The region has {int(mask.sum()):,} pixels, too many to inpaint. Test smaller regions, "
            "or use the background test (structure=background) for a large part of the image."
        )
    dense = int(mask.sum()) * len(layers[0]) <= max(dense_entries, 5 * weights if grid.dims == 3 else 0)
    padded = Grid(pad(known, border).shape, grid.spacing)
    with warnings.catch_warnings(), torch.sparse.check_sparse_tensor_invariants(False):
        warnings.filterwarnings("ignore", "Sparse CSR tensor support")
        fills = (_fill(layers, padded, width, dense) for width in widths)
        matrix = (sum(fills, next(fills)) / len(widths)).index_select(0, torch.cat(layers[1:]).argsort())
    return Inpainting(flat_indices(ring), matrix if dense else matrix.coalesce())


def _reaches(width: int, grid: Grid) -> list[int]:
    return [math.ceil(each) for each in grid.pixels(width // 2)]


def _layers(known: Tensor, grid: Grid) -> Iterator[Tensor]:
    """The known pixels advance by one length at a time, which along a longer side is not always a pixel."""
    length = 0
    while not known.all():
        before, length = known, length + 1
        for axis, side in enumerate(grid.spacing, 1):
            if int(length / side + 0.5) > int((length - 1) / side + 0.5):
                known = known | maximum_filter(before, (1, *[0] * (grid.dims - axis)))
        if (layer := known & ~before).any():
            yield layer


def _fill(layers: list[Tensor], grid: Grid, width: int, dense: bool, tail: float = 1e-14) -> Tensor:
    """One window's matrix, from the sources to the layers. A sparse one drops weights below ``tail``."""
    positions, sources = torch.cat(layers), len(layers[0])
    numbers = positions.new_full(grid.shape, len(positions))
    numbers.view(-1)[positions] = torch.arange(len(positions), device=positions.device)
    reaches = _reaches(width, grid)
    offsets = coordinates([2 * each + 1 for each in reaches], positions.device)
    offsets -= positions.new_tensor(reaches)
    lengths = offsets * offsets.new_tensor(grid.spacing, dtype=torch.float64)
    window = (-2 * lengths.square().sum(1) / width).exp().clamp_min(1e-300)
    shifts = (offsets * offsets.new_tensor(numbers.stride())).sum(1)
    # Layers beyond a window's reach need not be multiplied.
    depth = sum(reach * math.ceil(side) for reach, side in zip(reaches, grid.spacing, strict=True))
    rows, recent, start = [], deque[Tensor](maxlen=depth), sources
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
            places, values = row.indices()[:, kept], row.values()[kept]
            sums = values.new_zeros(len(row)).index_add_(0, places[0], values)
            row = torch.sparse_coo_tensor(places, values / sums[places[0]], row.shape)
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


def network_of(given: Callable[..., Any], mask: Tensor) -> Callable[..., Tensor] | None:
    """``given`` or the module that it makes of the mask; None if it makes an ``Inpainting``."""
    try:
        made = evaluation_copy(given, mask.device)(mask)
    except InputError:
        raise
    except Exception:  # A network takes no boolean mask, and may refuse it in any way.
        return given
    return None if isinstance(made, Inpainting) else made if isinstance(made, nn.Module) else given


def linearised(
    network: Callable[..., Tensor], image: Tensor, hole: Tensor, dims: int, max_weights: float = 5e7
) -> tuple[Inpainting, Tensor]:
    """The network's Jacobian, from the pixels outside ``hole`` to those inside, and its fill of ``image``."""
    network, layout = evaluation_copy(network, image.device), (1, -1, *image.shape[-dims:])
    with torch.inference_mode(False), torch.enable_grad():
        x, hole = image.clone().requires_grad_(), hole.contiguous().clone()
        given = [(x * ~hole).view(layout), hole.view(layout).double()][: 1 + _takes_mask(network)]
        try:
            with in_precision_of(x):
                fill = network(*given).reshape(x.shape)[hole]
            slopes = (torch.autograd.grad(each, x, retain_graph=True)[0].flatten() for each in fill)
            rows, reached = [], torch.zeros_like(hole.flatten())
            for slope in slopes:
                rows.append((columns := flat_indices(slope), slope[columns]))
                if int(reached.index_fill_(0, columns, True).sum()) * len(fill) > max_weights:
                    raise MemoryError("its Jacobian is too large; test a smaller region")
        except Exception as failure:  # a network may refuse an image in any way
            raise InputError(
                f"The inpainting fails as a network: {failure!r}. It must map an image "
                f"{tuple(given[0].shape)} with zeros in the region, and the mask if it takes one, to that "
                "shape, under autograd. Or give an Inpainting, or a function that makes one from the mask."
            ) from failure
    places, matrix = reached.cumsum(0) - 1, image.new_zeros(len(rows), int(reached.sum()))
    for row, (columns, weights) in zip(matrix, rows, strict=True):
        row[places[columns]] = weights
    check_finite(fill, "The inpainting network's fill", "Check its weights, and the image's scale.")
    return Inpainting(flat_indices(reached), matrix), fill.detach()


def _takes_mask(network: Callable[..., Tensor]) -> bool:
    """Whether it has a ``mask``, or needs a second argument that is not one of deepinv's."""
    every = inspect.signature(getattr(network, "forward", network)).parameters.values()
    plain = (each for each in every if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD))
    parameters = [each.name for each in plain if each.default is each.empty or each.name == "mask"]
    return len(parameters) > 1 and parameters[1] not in ("sigma", "physics")
