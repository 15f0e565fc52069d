"""Where in each region to measure its contrast, and at what scale. The threshold pays for any choice.

A contrast may be that of an edge or a neighbour outside the region. One rule tells: fill the region from its
surroundings, and see how much of the contrast goes. What the fill removes is the region's *own* image.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from buqo_torch.image.peaks import local_maxima
from buqo_torch.image.regions import Patch, Windows, coordinates, depths, grown, hearts, median_fill
from buqo_torch.image.scales import SCALES_PER_OCTAVE, Lattice, nearest_scale
from buqo_torch.inference.local.comparison import Reconstructions
from buqo_torch.inference.local.multiplicity import Options
from buqo_torch.inference.local.pilot import Pilot
from buqo_torch.inference.local.tuning import TUNING


class Region(NamedTuple):
    item: int
    mask: Patch


class Regions:
    """A batch of regions in windows.

    Attributes:
        scales: for each, those of the ``bank`` that can say something of it. They do not depend on the data.
        hearts: for each, a deep pixel near its centroid.
        own: (1 or 2, K, ...), what the fill removes from the pilot, and from the reconstruction.
    """

    def __init__(
        self, pilot: Pilot, regions: Sequence[Region], bank: list[float], shown: Reconstructions | None
    ) -> None:
        self._pilot, self._regions, self._shown, system = pilot, regions, shown, pilot.system
        grid, self.boxes = system.grid, [each.mask.box for each in regions]
        # Finer than the data resolve, the pilot's noise is amplified, so the ring is at least that thick.
        thickness = [max(2.0, pilot.finest[each.item], *grid.spacing) for each in regions]
        counts = torch.stack([each.mask.values.sum() for each in regions])
        self._radii: list[float] = grid.radius(counts.double()).tolist()
        self.scales = [[s for s in bank if s <= max(1.5 * radius, 4.1)] or bank[:1] for radius in self._radii]
        # A peak is higher than the next points of its lattice.
        margins = [max(ring, scales[-1] / 2 + 1) for ring, scales in zip(thickness, self.scales, strict=True)]
        boxes = [grown(*each, grid) for each in zip(self.boxes, margins, strict=True)]
        self.windows = windows = Windows(boxes, grid, system.device)
        self.masks = windows.gather([each.mask for each in regions])
        self.items = torch.tensor([each.item for each in regions], device=system.device)
        self._depths = depths(self.masks, grid.spacing)
        self.hearts = hearts(self._depths, grid.spacing) + windows.corners
        self._deepest = self._depths.flatten(1).amax(1)
        images = [windows.take(pilot.resolved(each.images), self.items) for each in (pilot, shown) if each]
        rings = windows.column(thickness)
        self.own = torch.stack([each - median_fill(each, self.masks, grid.spacing, rings) for each in images])

    def usual_scale(self, row: int, allowed: list[float]) -> float:
        """That of the flux: as coarse as keeps a point inside the region, within an octave of the finest."""
        finest = self._pilot.finest[self._regions[row].item]
        return nearest_scale(allowed, min(max(self._radii[row] / TUNING.point_radius, finest), 2 * finest))

    def places(
        self, allowed: list[list[float]], thresholds: list[float], options: Options
    ) -> tuple[list[tuple[int, ...]], list[float]]:
        """The centre and scale of each region's best own peak; its heart if it has none, or was fixed.

        With a reconstruction, a place where the data contradict it comes first, and then one where it shows
        something that they could measure.
        """
        tried = list(map(self._tried, range(len(allowed)), allowed, self._deepest.tolist()))
        usual = [math.log(self.usual_scale(*each)) for each in enumerate(allowed)]
        scales, best = sorted({scale for each in tried for scale in each}), []
        for scale in scales:
            biases = [
                min(self._pilot.bias(region.item, scale), 1e3) if scale in each else math.inf
                for region, each in zip(self._regions, tried, strict=True)
            ]
            unusual = [abs(math.log(scale) - each) for each in usual]
            ranks = self._ranks(scale, options, *map(self.windows.column, (biases, thresholds, unusual)))
            best.append(ranks.flatten(1).max(1))
        chosen = torch.stack([each.values for each in best]).argmax(0)
        pixels = torch.stack([each.indices for each in best]).gather(0, chosen[None])[0]
        centres = coordinates(self.windows.size, pixels.device)[pixels] + self.windows.corners
        return list(map(tuple, centres.tolist())), [scales[index] for index in chosen.tolist()]

    def _tried(self, row: int, allowed: list[float], depth: float) -> list[float]:
        """A bright source is proved one step finer than a faint one, and a point is best seen one coarser."""
        finest, step = self._pilot.finest[self._regions[row].item], 1.01 * 2 ** (1 / SCALES_PER_OCTAVE)
        coarsest = max(TUNING.fits_inside * min(self._radii[row], 1.5 * depth), step * finest)
        measured = [each for each in allowed if each >= finest / step] or allowed[-1:]
        return [each for each in measured if each <= coarsest] or measured[:1]

    def _ranks(self, scale: float, asked: Options, bias: Tensor, needed: Tensor, unusual: Tensor) -> Tensor:
        """How much each pixel is preferred: a whole number for its kind, and a fraction for its score."""
        windows, level = self.windows, self._pilot.level(scale)
        take = partial(windows.take, items=self.items, lattice=level.lattice)
        noise, excess = take(level.noise), take(level.excess)
        heart, deep = self._candidates(level.lattice)
        owns = windows.blur(self.own, scale) - windows.blur(self.own, 2 * scale)

        def judged(contrast: Tensor, own: Tensor, signed: bool) -> tuple[Tensor, Tensor, Tensor]:
            """The margin over the threshold, the candidates that are the region's own, and its peaks."""
            values = take(contrast)
            height = values.abs() if signed else values
            peaks = local_maxima(height, level.lattice.steps) & deep & (height > 0) & (not asked.fixed)
            is_own = (heart | peaks) & (own / values >= TUNING.own_share)
            return height / noise - bias / excess - needed, is_own, peaks

        margin, is_own, _ = judged(level.contrast, owns[0], asked.dark)
        is_blank = margin < -TUNING.hopeless_shortfall
        # Where there is nothing, a peak of the noise would only give a weaker limit at a stranger place.
        kinds = [(heart, -margin), (heart & is_blank, -unusual), (is_own & ~is_blank, margin)]
        if self._shown is not None:
            contrast, disagreement = self._shown.maps(level.lattice, level.contrast)
            shown, is_shown, _ = judged(contrast, owns[1], asked.dark)
            wrong, is_wrong, peaks = judged(disagreement, owns[1] - owns[0], True)
            kinds.insert(2, (peaks & (wrong > 0), wrong))
            kinds += [(is_shown & (shown > 0), shown), (is_wrong & (wrong > 0), wrong)]
        ranks = torch.full_like(margin, -math.inf)
        for kind, (eligible, score) in enumerate(kinds):
            ranks = torch.where(eligible & bias.isfinite(), kind + score.double().atan() / 4, ranks)
        return ranks

    def _candidates(self, lattice: Lattice) -> tuple[Tensor, Tensor]:
        """Of the lattice's points in the support: the nearest to the heart, and those deep in the region."""
        windows = self.windows
        allowed = windows.take(self._pilot.system.support) & windows.within(windows.boxes)
        for at, points in zip(windows.positions, lattice.points, strict=True):
            allowed = allowed & ((at - points.start) % points.step == 0)
        gaps = (windows.offsets(self.hearts).square().sum(0) + 1e9 * ~allowed).flatten(1)
        heart = torch.zeros_like(gaps, dtype=torch.bool).scatter_(1, gaps.argmin(1, keepdim=True), True)
        # A peak on the rim has half of its weight outside the region.
        deep = self._depths >= windows.column(self._deepest / 2).clamp_max(lattice.scale)
        return heart.view_as(allowed), allowed & deep
