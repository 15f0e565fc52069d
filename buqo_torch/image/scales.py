"""The grid of an image, its bank of scales, and the points at which each scale is sampled.

The *contrast* at a scale is a difference of Gaussians: the mean at that width less the mean at twice it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from buqo_torch.core.tensors import last_axes
from buqo_torch.image.filters import Edges, box_mean, gaussian_blur, sample_points

SCALES_PER_OCTAVE = 3
SURROUND = 2.0
"""The width of a contrast's wider Gaussian, over that of its core."""


@dataclass(frozen=True)
class Grid:
    """The spatial axes of an image. Lengths and scales are in units of the pixel's shortest side."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], voxel_size: tuple[float, ...] | None = None) -> "Grid":
        sizes = voxel_size or (1.0,) * len(shape)
        return cls(tuple(shape), tuple(each / min(sizes) for each in sizes))

    @property
    def dims(self) -> int:
        return len(self.shape)

    @property
    def box(self) -> tuple[slice, ...]:
        return tuple(slice(0, side) for side in self.shape)

    @property
    def extent(self) -> float:
        """The length of the longest axis."""
        return self.longest_side(self.box)

    def longest_side(self, box: Sequence[slice]) -> float:
        return max((side.stop - side.start) * each for side, each in zip(box, self.spacing, strict=True))

    def pixels(self, length: float) -> tuple[float, ...]:
        """A length, in pixels along each axis."""
        return tuple(length / each for each in self.spacing)

    def distance(self, first: Sequence[float], second: Sequence[float]) -> float:
        return math.hypot(*((a - b) * each for a, b, each in zip(first, second, self.spacing, strict=True)))

    def radius(self, pixels: Tensor) -> Tensor:
        """That of a ball of this many pixels."""
        unit_ball = math.pi ** (self.dims / 2) / math.gamma(self.dims / 2 + 1)
        return (pixels * math.prod(self.spacing) / unit_ball) ** (1 / self.dims)

    def blur(self, images: Tensor, width: float, edges: Edges = "normalised") -> Tensor:
        return gaussian_blur(images, self.pixels(width), edges=edges)

    @property
    def spot_contrast(self) -> float:
        """That of a Gaussian spot of height 1, at its own width."""
        return 2 ** (-self.dims / 2) - (1 + SURROUND**2) ** (-self.dims / 2)

    def scales(self, coarsest: float = 32.0) -> list[float]:
        """The bank, from one pixel to an eighth of the image."""
        count = math.floor(SCALES_PER_OCTAVE * math.log2(min(max(self.extent / 8, 4), coarsest)) + 1e-9)
        return [2 ** (index / SCALES_PER_OCTAVE) for index in range(count + 1)]


def nearest_scale(scales: list[float], wanted: float) -> float:
    return min(scales, key=lambda each: abs(math.log(each / wanted)))


class Lattice:
    """Pixels half a scale apart: a source between them loses at most a few per cent of its contrast.

    Args:
        grid: that of the images.
        scale: the width of the contrast's core.
        dense: whether to take every pixel instead.
        pool: how far a local average reaches, in scales.
    """

    def __init__(self, grid: Grid, scale: float, dense: bool = False, pool: float = 10.0) -> None:
        self.grid, self.scale, self._pool = grid, scale, pool
        self.steps = tuple(
            1 if dense else max(1, min(round(width / 2), side // 2))
            for width, side in zip(grid.pixels(scale), grid.shape, strict=True)
        )
        self.points = tuple(map(sample_points, grid.shape, self.steps))

    def sample(self, images: Tensor) -> Tensor:
        return last_axes(images, [slice(each.start, None, each.step) for each in self.points])

    def nearest(self, pixels: Tensor, axis: int) -> Tensor:
        """For pixels along an axis, the indices of the nearest points."""
        points = self.points[axis]
        return ((pixels - points.start + (points.step - 1) // 2) // points.step).clamp(0, len(points) - 1)

    def spread(self, values: Tensor) -> Tensor:
        """At every pixel, the value of the nearest point."""
        for axis, side in enumerate(self.grid.shape, -self.grid.dims):
            values = values.index_select(axis, self.nearest(torch.arange(side, device=values.device), axis))
        return values

    def blur(self, images: Tensor, factor: float = 1.0) -> Tensor:
        """Gaussian means about the points, of ``factor`` times the scale."""
        return gaussian_blur(images, self.grid.pixels(factor * self.scale), steps=self.steps)

    def contrast(self, images: Tensor) -> Tensor:
        return self.blur(images) - self.blur(images, SURROUND)

    def edge_gain(self, like: Tensor) -> Tensor:
        """How much noisier a mean is near the image's edges, where it has fewer pixels."""
        variance = like.new_ones(())
        for side, width, step in zip(self.grid.shape, self.grid.pixels(self.scale), self.steps, strict=True):
            # The square of a Gaussian is a narrower one.
            taken, squared = (
                gaussian_blur(like.new_ones(side), [each], edges="zero", steps=[step])
                for each in (width, width / math.sqrt(2))
            )
            variance = variance[..., None] * (squared / taken**2)
        return (variance / variance.min()).sqrt()

    def pool(self, values: Tensor, counted: Tensor | None = None) -> Tensor:
        """Local means, over enough independent values to measure a scatter; of the ``counted`` ones alone."""
        if counted is not None:
            return self.pool(values * counted) / self.pool(counted.to(values.dtype)).clamp_min(1e-9)
        reaches = self.grid.pixels(self._pool * self.scale)
        return box_mean(values, [round(each / step) for each, step in zip(reaches, self.steps, strict=True)])

    def independent(self, local: bool) -> float:
        """How many independent values there are in a pool, or in the image."""
        return math.prod(
            min(side, 2 * self._pool * width if local else side) / max(math.sqrt(2 * math.pi) * width, 1)
            for side, width in zip(self.grid.shape, self.grid.pixels(self.scale), strict=True)
        )
