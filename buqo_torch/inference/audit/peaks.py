"""The peaks of an image's contrast: which one a region stands for, and how sure each is to be real."""

import itertools
import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from buqo_torch.core.records import Record
from buqo_torch.image.peaks import local_maxima
from buqo_torch.image.regions import bounding_boxes, grown, median_fill
from buqo_torch.image.scales import SURROUND, Grid
from buqo_torch.inference.local.tuning import TUNING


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
    differences = [grid.blur(image, w) - grid.blur(image, SURROUND * w) for w in Peaks.widths]
    return torch.stack(differences) / grid.spot_contrast


def find_peaks(image: Tensor, grid: Grid, floor: float) -> Peaks:
    """Those of an image (C, *grid) that are higher than ``floor``."""
    contrast = contrasts(magnitude(image), grid)
    chosen = is_peak(contrast, grid, floor)
    heights = contrast[chosen]
    return Peaks(chosen.nonzero(), heights, torch.zeros_like(heights, dtype=torch.bool), contrast, grid)


def is_peak(contrast: Tensor, grid: Grid, floor: float) -> Tensor:
    return local_maxima(contrast.abs(), 1, grid.dims) & (contrast.abs() > floor)


def leading_peaks(peaks: Peaks, image: Tensor, mask: Tensor) -> list[int]:
    """The region's highest peak, and the highest about its middle; they are mostly one and the same.

    A peak is the region's own if half of its contrast goes when the region is filled from around it.
    """
    grid, inside = peaks._grid, mask[*peaks.indices[:, 2:].T].nonzero()[:, 0]
    if not len(inside):
        return []
    box = grown(bounding_boxes(mask[None])[0], 3 * SURROUND * Peaks.widths[-1], grid)
    patch, region = image[:, *box], mask[box]
    removed = patch - median_fill(patch, region.expand(patch.shape), grid.spacing)
    local = peaks.indices[inside] - peaks.indices.new_tensor([0, 0, *(each.start for each in box)])
    heights = peaks.heights[inside]
    own = contrasts(removed, Grid(tuple(region.shape), grid.spacing))[*local.T] / heights >= TUNING.own_share
    offsets = (local[:, 2:] - region.nonzero().double().mean(0)) * heights.new_tensor(grid.spacing)
    central = torch.exp(-offsets.square().sum(1) / (2 * max(float(grid.radius(mask.sum())) / 3, 1) ** 2))
    leaders = [(heights.abs() * weights).where(own, -math.inf).argmax() for weights in (1, central)]
    return inside[torch.stack(leaders)].tolist() if own.any() else []


def features(peaks: Peaks, image: Tensor, floor: float) -> Tensor:
    """(K, F): each peak's height, sign and width; and at every width the contrast and the detail about it."""
    grid, heights = peaks._grid, peaks.heights[:, None]
    detail = [grid.blur(each**2, 2 * w) for each, w in zip(peaks._contrast, Peaks.widths, strict=True)]
    contrast, spread, level = (
        maps[:, *peaks.indices[:, 1:].T].T
        for maps in (peaks._contrast, torch.stack(detail).sqrt(), grid.blur(image, Peaks.widths[-1])[None])
    )
    width = torch.nn.functional.one_hot(peaks.indices[:, 0], len(Peaks.widths))
    columns = heights.abs() / floor, heights.sign(), contrast / heights, spread / heights.abs(), level / floor
    return torch.cat([*columns, width], 1).asinh().float()


def ranks(layers: list[Tensor], values: Tensor) -> Tensor:
    """Without ``layers``, peaks rank by their height alone."""
    height = values[:, 0]
    for index, layer in enumerate(layers):
        values = (torch.nn.functional.silu(values) if index > 1 else values) @ layer[:-1] + layer[-1]
    return height + values[:, 0] if layers else height


def fit_ranking(
    values: Tensor, shares: Tensor, hidden: int = 32, steps: int = 500, batch: int = 1024
) -> list[Tensor]:
    """A rank is −log of the share of its height that a peak is expected to lack in the truth.

    A small network learns it. Any ranking keeps the calibration's guarantee; a better one supports more.
    The truth keeps ``shares`` of them. A peak that is too low is no less real, so only a shortfall counts,
    and all that are under a tenth count alike.
    """
    generator, size = torch.Generator().manual_seed(0), values.shape[1]
    scale = 1 / values.std(0, correction=0).clamp_min(0.1)
    standardise = torch.cat([scale.diag(), -(values.mean(0) * scale)[None]])
    layers = [
        torch.randn(rows + 1, columns, generator=generator, device="cpu").to(values.device) / math.sqrt(rows)
        for rows, columns in itertools.pairwise((size, hidden, hidden, 1))
    ]
    optimizer = torch.optim.AdamW([each.requires_grad_() for each in layers], weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=steps)
    batches = torch.randint(len(values), (steps, batch), generator=generator, device="cpu")
    for rows in batches.to(values.device):
        optimizer.zero_grad()
        with torch.enable_grad():
            rank = ranks([standardise, *layers], values[rows])
            shortfall = (1 - shares[rows]).clamp_min(0.1)
            ((shortfall * rank.exp()).square() / 2 - rank).mean().backward()  # a half-normal likelihood
        torch.nn.utils.clip_grad_norm_(layers, 1.0)
        optimizer.step()
        schedule.step()
    return [standardise, *(each.detach() for each in layers)]
