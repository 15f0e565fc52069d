"""The peaks of an image's contrast on a bank of widths, and the one that a region stands for."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from buqo_torch.core.records import Record
from buqo_torch.image.peaks import local_maxima
from buqo_torch.image.regions import bounding_boxes, grown, median_fill
from buqo_torch.image.scales import SURROUND, Grid


@dataclass(frozen=True, eq=False)
class Peaks(Record):
    """The K peaks of one image, bright and dark, in each channel; of its magnitude, if it is complex.

    Attributes:
        indices: (K, 2 + axes): each peak's index in ``widths``, its channel, and its centre.
        heights: (K,), that of a Gaussian spot with its width and contrast. It is negative for a dark peak.
        supported: (K,), whether it is supported, given the examples.
        widths: the standard deviations of the bank, in pixels.
    """

    indices: Tensor
    heights: Tensor
    supported: Tensor
    _contrast: Tensor
    _grid: Grid
    widths: ClassVar[tuple[float, ...]] = (1.0, 1.6, 2.5, 4.0)


def magnitude(image: Tensor) -> Tensor:
    return (image.abs() if image.is_complex() else image).double()


def contrasts(image: Tensor, grid: Grid) -> Tensor:
    """(widths, C, *grid) of a real image (C, *grid), scaled so that a Gaussian spot gives its own height."""
    response = 2 ** (-grid.dims / 2) - (1 + SURROUND**2) ** (-grid.dims / 2)
    return (
        torch.stack([grid.blur(image, w) - grid.blur(image, SURROUND * w) for w in Peaks.widths]) / response
    )


def find_peaks(contrast: Tensor, grid: Grid, floor: float) -> Peaks:
    """Those of ``contrasts`` that are higher than ``floor``."""
    chosen = local_maxima(contrast.abs(), 1, grid.dims) & (contrast.abs() > floor)
    heights = contrast[chosen]
    return Peaks(chosen.nonzero(), heights, torch.zeros_like(heights, dtype=torch.bool), contrast, grid)


def leading_peaks(peaks: Peaks, image: Tensor, mask: Tensor, grid: Grid) -> list[int]:
    """The region's highest peak, and the highest about its middle; they are mostly one and the same.

    A peak is the region's own if half of its contrast goes when the region is filled from around it.
    """
    inside = mask[*peaks.indices[:, 2:].T].nonzero()[:, 0]
    if not len(inside):
        return []
    box = grown(bounding_boxes(mask[None])[0], 3 * SURROUND * Peaks.widths[-1], grid)
    patch, region = image[:, *box], mask[box]
    removed = patch - median_fill(patch, region.expand(patch.shape), grid.spacing)
    local = peaks.indices[inside] - peaks.indices.new_tensor([0, 0, *(each.start for each in box)])
    heights = peaks.heights[inside]
    own = contrasts(removed, Grid(tuple(region.shape), grid.spacing))[*local.T] / heights >= 0.5
    offsets = (local[:, 2:] - region.nonzero().double().mean(0)) * heights.new_tensor(grid.spacing)
    central = torch.exp(-offsets.square().sum(1) / (2 * max(float(grid.radius(mask.sum())) / 3, 1) ** 2))
    leaders = [(heights.abs() * weights).where(own, -math.inf).argmax() for weights in (1, central)]
    return inside[torch.stack(leaders)].tolist() if own.any() else []
