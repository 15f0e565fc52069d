"""Regions of an image: their boxes, depths and fills, and windows that hold many of them as one batch."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from buqo_torch.core.tensors import last_axes
from buqo_torch.image.filters import gaussian_blur
from buqo_torch.image.scales import Grid, Lattice

Box = tuple[slice, ...]


class Patch(NamedTuple):
    """An image that is zero outside a box."""

    box: Box
    values: Tensor

    def on(self, box: Box) -> Tensor:
        """The values on a box that holds this one, or lies within it."""
        gaps = [(own.start - new.start, new.stop - own.stop) for own, new in zip(self.box, box, strict=True)]
        return pad(self.values, [gap for pair in reversed(gaps) for gap in pair])


def bounding_boxes(masks: Tensor) -> list[Box]:
    """Of masks (K, ...), none of them empty."""
    ends = []
    for axis in range(1, masks.ndim):
        used = masks.movedim(axis, 1).reshape(len(masks), masks.shape[axis], -1).any(2).byte()
        ends.append(torch.stack([used.argmax(1), used.shape[1] - used.flip(1).argmax(1)], 1))
    return [tuple(slice(*pair) for pair in pairs) for pairs in torch.stack(ends, 1).tolist()]


def box_around(centre: Sequence[int], reach: float, grid: Grid) -> Box:
    return grown(tuple(slice(at, at + 1) for at in centre), reach, grid)


def grown(box: Box, margin: float, grid: Grid) -> Box:
    return tuple(
        slice(max(each.start - math.ceil(reach), 0), min(each.stop + math.ceil(reach), side))
        for each, reach, side in zip(box, grid.pixels(margin), grid.shape, strict=True)
    )


def union(first: Box, second: Box) -> Box:
    return tuple(
        slice(min(a.start, b.start), max(a.stop, b.stop)) for a, b in zip(first, second, strict=True)
    )


def distances(masks: Tensor, spacing: Sequence[float], values_at_once: int = 2**24) -> Tensor:
    """Each pixel's Euclidean distance from its mask. It is exact, and costs the pixels times the side."""
    squares = torch.where(masks, 0.0, math.inf).float()
    for axis, each in enumerate(spacing, -len(spacing)):
        lines, side = squares.movedim(axis, -1), squares.shape[axis]
        places = torch.arange(side, dtype=squares.dtype, device=masks.device)
        gaps, parts = ((places[:, None] - places) * each) ** 2, lines.reshape(-1, 1, side)
        nearest = [(part + gaps).amin(-1) for part in parts.split(max(values_at_once // side**2, 1))]
        squares = torch.cat(nearest).view(lines.shape).movedim(-1, axis)
    return squares.sqrt()


def depths(masks: Tensor, spacing: Sequence[float]) -> Tensor:
    """Each pixel's distance from the outside of its mask, which goes on beyond the edges."""
    padded = distances(~pad(masks, (1, 1) * len(spacing)), spacing)
    return last_axes(padded, [slice(1, -1)] * len(spacing))


def hearts(depth: Tensor, spacing: Sequence[float], least: float = 0.7) -> Tensor:
    """For ``depths`` (K, ...), the nearest pixel to the centroid that has this share of the greatest."""
    pixels, flat = coordinates(depth.shape[1:], depth.device), depth.flatten(1)
    places = pixels * torch.tensor(spacing, dtype=torch.float64, device=depth.device)
    inside = (flat > 0).double()
    gaps = (places - (inside @ places / inside.sum(1, keepdim=True))[:, None]).square().sum(-1)
    # Rounded, so that a tie does not depend on where the region lies in its window.
    gaps = gaps.round(decimals=6).masked_fill(flat < least * flat.amax(1, keepdim=True), math.inf)
    return pixels[gaps.argmin(1)]


def coordinates(shape: Sequence[int], device: torch.device) -> Tensor:
    """The indices (N, axes) of all the pixels, in their order."""
    return torch.cartesian_prod(*(torch.arange(side, device=device) for side in shape)).view(-1, len(shape))


def ball(centre: Sequence[float], radius: float, grid: Grid, device: torch.device) -> Tensor:
    """The mask of the pixels within ``radius`` of a place."""
    squares = torch.zeros((), dtype=torch.float64, device=device)
    for at, side, each in zip(centre, grid.shape, grid.spacing, strict=True):
        offsets = (torch.arange(side, dtype=squares.dtype, device=device) - at) * each
        squares = squares[..., None] + offsets**2
    return squares <= radius**2 * (1 + 1e-9)


class Windows:
    """Windows of one size, each within the grid and around one box, so that regions make a batch (K, ...).

    Attributes:
        corners: (K, axes), each window's first pixel.
        positions: for each axis the pixels' indices on the grid, which broadcast to the batch.
    """

    def __init__(self, boxes: Sequence[Box], grid: Grid, device: torch.device) -> None:
        self.boxes, self.grid, axes = boxes, grid, range(grid.dims)
        self.size = tuple(max(box[axis].stop - box[axis].start for box in boxes) for axis in axes)
        corners = [[min(box[i].start, grid.shape[i] - self.size[i]) for i in axes] for box in boxes]
        self._frames = [tuple(slice(at[i], at[i] + self.size[i]) for i in axes) for at in corners]
        self.corners = torch.tensor(corners, device=device)
        self.positions = tuple(
            self.column(self.corners[:, axis])
            + torch.arange(self.size[axis], device=device).view(-1, *(1,) * (grid.dims - 1 - axis))
            for axis in axes
        )

    def column(self, values: Tensor | Sequence[float]) -> Tensor:
        """One value for each window, shaped to broadcast."""
        if not isinstance(values, Tensor):
            values = torch.tensor(values, dtype=torch.float64, device=self.corners.device)
        return values.view(-1, *(1,) * self.grid.dims)

    def take(self, images: Tensor, items: Tensor | None = None, lattice: Lattice | None = None) -> Tensor:
        """In each window, the pixels of one image, or of its item of a batch; on a lattice, the nearest."""
        indices = [lattice.nearest(at, axis) if lattice else at for axis, at in enumerate(self.positions)]
        return last_axes(images, indices if items is None else [self.column(items), *indices])

    def blur(self, values: Tensor, width: float) -> Tensor:
        """``Grid.blur`` of images that are zero outside their windows."""
        values = self.grid.blur(values, width, edges="zero")
        for at, side, each in zip(self.positions, self.grid.shape, self.grid.pixels(width), strict=True):
            values = values / gaussian_blur(values.new_ones(side), [each], edges="zero")[at]
        return values

    def offsets(self, centres: Tensor) -> Tensor:
        """(axes, K, ...): the signed distances from each window's centre (K, axes)."""
        steps = (at - self.column(centre) for at, centre in zip(self.positions, centres.T, strict=True))
        lengths = (each.double() * side for each, side in zip(steps, self.grid.spacing, strict=True))
        return torch.stack(torch.broadcast_tensors(*lengths))

    def within(self, boxes: Sequence[Box]) -> Tensor:
        """The masks of one box in each window."""
        ends = self.corners.new_tensor([[(each.start, each.stop) for each in box] for box in boxes])
        inside = ends.new_ones((), dtype=torch.bool)
        for at, (start, stop) in zip(self.positions, ends.permute(1, 2, 0), strict=True):
            inside = inside & ((at >= self.column(start)) & (at < self.column(stop)))
        return inside

    def dot(self, weights: Tensor, images: Tensor) -> Tensor:
        """The sum of their product over each window."""
        return (weights * images).flatten(-self.grid.dims).sum(-1)

    def patches(self, values: Tensor, boxes: Sequence[Box] | None = None) -> list[Patch]:
        """The batch taken apart, each on its own box, or on a smaller one."""
        windows = map(Patch, self._frames, values)
        return [Patch(box, each.on(box)) for each, box in zip(windows, boxes or self.boxes, strict=True)]

    def gather(self, patches: Sequence[Patch]) -> Tensor:
        """One patch in each window, which must hold it."""
        return torch.stack([patch.on(frame) for patch, frame in zip(patches, self._frames, strict=True)])


def median_fill(
    images: Tensor,
    masks: Tensor,
    spacing: Sequence[float],
    thickness: Tensor | float = 2.0,
    most_ring_pixels: int = 256,
    values_at_once: int = 2**22,
) -> Tensor:
    """Real images (K, ...) without what sets their masks apart from the rings around them.

    Each pixel is brought between two medians of the ring: the plain one, and one that weighs its nearer
    pixels most. A mean would carry an edge beside the region into it. This keeps an edge where it is, beside
    the region or through it, and removes a spot or a ridge.
    """
    flat, inside = images.flatten(1), masks.flatten(1)
    ring = ~inside & (distances(masks, spacing) <= thickness).flatten(1)
    strides = (ring.sum(1, keepdim=True) / most_ring_pixels).ceil().clamp_min(1).long()
    ring &= ring.cumsum(1) % strides == 0
    ring_size, region_size = torch.stack([ring.sum(1), inside.sum(1)]).amax(1).tolist()
    values, sources = flat.masked_fill(~ring, math.inf).topk(max(ring_size, 1), largest=False)
    places = coordinates(images.shape[1:], images.device) * flat.new_tensor(spacing)
    counted, filled = ring.gather(1, sources)[:, None], flat.clone()
    pixels_at_once = max(values_at_once // sources.numel(), 1)
    for pixels in inside.byte().topk(region_size).indices.split(pixels_at_once, 1):
        gaps = torch.cdist(places[pixels], places[sources]).clamp_min(0.5)
        totals = (gaps ** -(len(spacing) + 1) * counted).cumsum(2)
        # Just short of half, so that rounding does not break a tie.
        filled.scatter_(1, pixels, values.gather(1, (totals < 0.4999 * totals[..., -1:]).sum(2)))
    plain = values.gather(1, (counted.sum(2) - 1).clamp_min(0) // 2).nan_to_num(posinf=0.0)
    filled = filled.nan_to_num(posinf=0.0)
    between = flat.clamp(filled.minimum(plain), filled.maximum(plain))
    return torch.where(inside, between, flat).view(images.shape)
