"""Separable filters on the last axes of images, and the smooth phase that a blur gives.

A linear filter is a banded matrix along each axis. It is applied block by block, so that its cost grows
with the pixels and the width alone, and the rule at the edges costs nothing.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Literal

import torch
from torch import Tensor

Edges = Literal["normalised", "mirror", "zero"]
"""Beyond an edge a mean has no pixels, or the mirrored ones, or zeros."""

TAIL = 5.0
"""Where a Gaussian is cut, in standard deviations. A cut any nearer is a step that no instrument measures."""


def gaussian_blur(
    images: Tensor,
    width: float | Sequence[float],
    dims: int = 2,
    edges: Edges = "normalised",
    steps: Sequence[int] | None = None,
) -> Tensor:
    """Gaussian means of real or complex images. It is differentiable.

    Args:
        images: any leading axes are a batch. Masks and integers are taken in double precision.
        width: the standard deviation in pixels: one for the last ``dims`` axes, or one for each last axis.
        dims: how many axes to blur, where ``width`` is a number.
        edges: the rule at the edges.
        steps: for each axis, to compute only the means at ``sample_points``.
    """
    widths = _each(width, dims)
    for axis, each in enumerate(widths, -len(widths)):
        images = _along(images, axis, "gaussian", max(each, 1e-3), edges, steps[axis] if steps else 1)
    return images


def elliptical_blur(images: Tensor, covariance: Tensor) -> Tensor:
    """Convolve the last two axes with a Gaussian of unit peak, whose axes may be turned. Edges are zero."""
    height, width = images.shape[-2:]
    lags = [torch.arange(-side, side).roll(side).to(images) for side in (height, width)]
    offsets, sides = torch.stack(torch.meshgrid(*lags, indexing="ij"), -1), (2 * height, 2 * width)
    spectrum = torch.fft.rfft2(torch.exp(-(offsets @ covariance.inverse() * offsets).sum(-1) / 2))
    return torch.fft.irfft2(torch.fft.rfft2(images, sides) * spectrum, sides)[..., :height, :width]


def box_mean(images: Tensor, reach: int | Sequence[int], dims: int = 2) -> Tensor:
    """Means over the pixels within ``reach`` along every axis, with the edges mirrored."""
    reaches = _each(reach, dims)
    for axis, each in enumerate(reaches, -len(reaches)):
        images = _along(images, axis, "box", each, "mirror", 1)
    return images


def maximum_filter(images: Tensor, reach: int | Sequence[int] = 1, dims: int = 2) -> Tensor:
    """The largest value within ``reach`` pixels along every axis, in O(log reach) passes."""
    reaches = _each(reach, dims)
    for axis, each in enumerate(reaches, -len(reaches)):
        covered, side = 0, images.shape[axis]
        while covered < min(each, side - 1):
            shift = int(min(covered + 1, each - covered, side - 1))
            early, late = images.narrow(axis, 0, side - shift), images.narrow(axis, shift, side - shift)
            images = torch.cat([torch.maximum(early, late), images.narrow(axis, side - shift, shift)], axis)
            moved = images.narrow(axis, shift, side - shift)
            moved.copy_(torch.maximum(moved, early))
            covered += shift
    return images


def dilate(masks: Tensor, radius: float, dims: int = 2, spacing: Sequence[float] = ()) -> Tensor:
    """Boolean masks grown by the ball of this radius, which is a union of boxes. Pixels have ``spacing``."""
    side = spacing[-dims] if spacing else 1
    if dims == 1:
        return maximum_filter(masks, int(radius / side + 1e-9), 1)
    grown = torch.zeros_like(masks)
    for reach in range(min(int(radius / side + 1e-9) + 1, masks.shape[-dims])):
        section = dilate(masks, math.sqrt(max(radius**2 - (reach * side) ** 2, 0)), dims - 1, spacing)
        grown |= maximum_filter(section, (reach, *[0] * (dims - 1)))
    return grown


def median_filter(images: Tensor, reach: int, dims: int = 2) -> Tensor:
    """The median within ``reach`` pixels along every axis, with the edges mirrored."""
    for axis in range(images.ndim - dims, images.ndim):
        side = images.shape[axis]
        padded = _mirrored(torch.arange(-reach, side + reach, device=images.device), side)
        images = images.index_select(axis, padded).unfold(axis, 2 * reach + 1, 1)
    return images.flatten(-dims).median(-1).values


def sample_points(side: int, step: int) -> range:
    """Every ``step``-th pixel of an axis, the middle one among them."""
    return range(side // 2 % step, side, step)


def _each(value: float | Sequence[float], dims: int) -> tuple[float, ...]:
    return tuple(map(float, value)) if isinstance(value, Sequence) else (float(value),) * dims


def _mirrored(positions: Tensor, side: int) -> Tensor:
    positions = positions % (2 * side)
    return torch.minimum(positions, 2 * side - 1 - positions)


def _along(images: Tensor, axis: int, profile: str, width: float, edges: Edges, step: int) -> Tensor:
    if images.is_complex():
        parts = (images.real.contiguous(), images.imag.contiguous())
        return torch.complex(*(_along(part, axis, profile, width, edges, step) for part in parts))
    images, shape = images if images.is_floating_point() else images.double(), list(images.shape)
    blocks = _blocks(shape[axis], profile, width, edges, step, images.dtype, images.device)
    if axis == -1:
        products = [images[..., pixels] @ matrix.T for pixels, matrix in blocks]
    else:
        lines = images.flatten(axis + 1)
        products = [matrix @ lines[..., pixels, :] for pixels, matrix in blocks]
    shape[axis] = len(sample_points(shape[axis], step))
    return (products[0] if len(blocks) == 1 else torch.cat(products, max(axis, -2))).reshape(shape)


@lru_cache(maxsize=512)
@torch.inference_mode(False)  # What that mode creates could not take part in a later backward pass.
def _blocks(
    side: int,
    profile: str,
    width: float,
    edges: Edges,
    step: int,
    dtype: torch.dtype,
    device: torch.device,
    points_in_block: int = 64,
) -> list[tuple[slice, Tensor]]:
    """For each run of points, the pixels that it takes and their weights."""
    reach = math.ceil(TAIL * width if profile == "gaussian" else width)
    offsets, points = torch.arange(-reach, reach + 1, device=device), sample_points(side, step)
    taps = torch.exp(-((offsets.double() / width) ** 2) / 2) if profile == "gaussian" else offsets * 0.0 + 1
    taps, blocks = taps.double() / taps.sum(), []
    for first in range(0, len(points), points_in_block):
        run = points[first : first + points_in_block]
        pixels = slice(max(run[0] - reach, 0), min(run[-1] + reach + 1, side))
        columns = torch.arange(run.start, run.stop, step, device=device)[:, None] + offsets
        weights = taps * ((columns >= 0) & (columns < side) | (edges == "mirror"))
        weights = weights / weights.sum(1, keepdim=True) if edges == "normalised" else weights
        matrix = weights.new_zeros(len(run), pixels.stop - pixels.start)
        matrix.scatter_add_(1, _mirrored(columns, side) - pixels.start, weights)
        blocks.append((pixels, matrix.to(dtype)))
    return blocks


def phase_of(values: Tensor) -> Tensor:
    """Each value over its modulus; one where it is zero."""
    return torch.where(values == 0, 1, values.sgn())


def smooth_phase(
    images: Tensor, width: float | Sequence[float], dims: int = 2, fallback: Tensor | float = 0.0
) -> Tensor:
    """The phase of a Gaussian blur. Where that is fainter than ``fallback``, it gives way to its phase."""
    return phase_of(gaussian_blur(images, width, dims) + fallback)


def refined_phase(images: Tensor, widths: Sequence[float | Sequence[float]], dims: int = 2) -> Tensor:
    """``smooth_phase`` at each width, of what those before left: one blur biases a steep phase at edges."""
    phase = torch.ones_like(images)
    for width in widths:
        phase = phase * smooth_phase(images * phase.conj(), width, dims)
    return phase
