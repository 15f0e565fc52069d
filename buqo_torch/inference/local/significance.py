"""The significance of the contrast over the whole image. It is an estimate, and finds what to test."""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from buqo_torch.core.checks import check_count
from buqo_torch.image.peaks import curvatures, local_maxima
from buqo_torch.image.regions import ball
from buqo_torch.image.scales import SCALES_PER_OCTAVE, SURROUND, Grid, Lattice
from buqo_torch.inference.local.comparison import Reconstructions
from buqo_torch.inference.local.multiplicity import Multiplicity, Options
from buqo_torch.inference.local.pilot import Level, Pilot
from buqo_torch.inference.local.tuning import TUNING


class _Peak(NamedTuple):
    significance: float
    centre: list[int]
    scale: float
    height: float


class _Search:
    """The maps and the peaks of all the items of a pilot, each computed once."""

    def __init__(self, pilot: Pilot, alpha: float, shown: Reconstructions | None) -> None:
        self.pilot, self.shown, system = pilot, shown, pilot.system
        self.threshold = Multiplicity(system, Options(alpha)).contrast()
        is_sound = pilot.column([each is None for each in pilot.failures]) > 0
        self._trusted = system.support & system.valid & is_sound
        self.maps, self.peaks = cache(self._maps), cache(self._peaks)

    def _maps(self, scale: float) -> Tensor:
        """At every pixel: the image, the noise, the significance, and any disagreement."""
        pilot, level = self.pilot, self.pilot.level(scale)
        lattice, is_complex = Lattice(pilot.system.grid, scale, dense=True), pilot.system.is_complex
        noise, contrast = level.lattice.spread(level.noise), lattice.contrast(pilot.in_phase(scale))
        image = lattice.blur(pilot.images, 0.5).abs() if is_complex else lattice.blur(pilot.images)
        heights = [contrast] if self.shown is None else [contrast, self.shown.maps(lattice, contrast)[1]]
        maps = [image, noise, *(each / noise * self._trusted for each in heights)]
        return torch.stack([each.to(pilot.system.observation.dtype) for each in maps])

    def _peaks(self, kind: str, coarsest: float = 8.0) -> list[list[_Peak]]:
        """Of each item: the ``bright`` round ones, ``either`` those or dark ones, or any ``disagreement``."""
        pilot, grid = self.pilot, self.pilot.system.grid
        peaks: list[list[_Peak]] = [[] for _ in pilot.items]
        for scale, coarser in zip(grid.scales(), [*grid.scales()[1:], math.inf], strict=True):
            # Bright sources are proved at finer scales than faint ones.
            is_searched = [
                finest <= coarser and scale <= max(TUNING.beams * finest, min(grid.extent / 16, coarsest))
                for finest in pilot.finest
            ]
            if any(is_searched):
                for item, peak in self._peaks_of(pilot.level(scale), kind, is_searched):
                    peaks[item].append(peak)
        return peaks

    def _heights(self, level: Level, kind: str, least_roundness: float = 0.3) -> tuple[Tensor, Tensor | bool]:
        """And where the weakest curvature is a good share of the mean one, as on no edge or ridge."""
        lattice = level.lattice
        if kind == "disagreement" and self.shown is not None:
            return self.shown.maps(lattice, level.contrast)[1].abs(), True
        spacing = [step * each for step, each in zip(lattice.steps, lattice.grid.spacing, strict=True)]
        mean, difference = curvatures(lattice.blur(self.pilot.in_phase(lattice.scale), 1.3), spacing)
        is_round = -level.contrast.sign() * (1 - least_roundness) * mean > difference
        return level.contrast if kind == "bright" else level.contrast.abs(), is_round

    def _peaks_of(
        self, level: Level, kind: str, is_searched: list[bool], slack: float = 0.75, sidelobe: float = 0.7
    ) -> Iterator[tuple[int, _Peak]]:
        """Down to ``slack`` below the threshold, since the map only estimates what the test will find."""
        height, eligible = self._heights(level, kind)
        pilot, lattice, axes = self.pilot, level.lattice, tuple(range(1, height.ndim))
        # Where nothing is measured sidelobes abound. The highest peaks are still named, so that their tests
        # can say what to do.
        measured = list(map(pilot.is_measured, pilot.items))
        biases = [
            (pilot.bias(item, lattice.scale) if measured[item] else 0.0) if is_searched[item] else math.inf
            for item in pilot.items
        ]
        significance = height / level.noise - pilot.column(biases) / level.excess / 2
        found = local_maxima(height, dims=len(axes)) & eligible & lattice.sample(self._trusted)
        found &= (pilot.column(measured) > 0) | (height > sidelobe * height.amax(axes, keepdim=True))
        found &= significance > self.threshold - slack
        scores, heights = significance[found].tolist(), height[found].tolist()
        for (item, *at), score, value in zip(found.nonzero().tolist(), scores, heights, strict=True):
            centre = [points[index] for points, index in zip(lattice.points, at, strict=True)]
            yield item, _Peak(score, centre, lattice.scale, value)


class SignificanceMap:
    """The contrast at every pixel over its noise, at a few scales. An estimate: its bias is not bounded.

    In a volume, (H, W) stands for (D, H, W).

    Attributes:
        scales: the resolutions in pixels, from the finest that the data measure well.
        significance: (scales, H, W), positive for what is brighter than its surroundings. It is zero outside
            the support, and where the model is known to fail.
        noise: (scales, H, W), the contrast's standard deviation, with any scatter beyond the stated noise.
        threshold: the significance that a local test needs.
        image: (H, W), a linear estimate of the image at the finest scale; its magnitude, if complex.
        disagreement: (scales, H, W), a reconstruction's contrast less the data's, over the noise: positive
            for brightness that it added. None without a reconstruction.
        operator_calls: the products with ΦᴴΦ that it took.
    """

    def __init__(self, search: _Search, item: int) -> None:
        self._search, self._item, pilot = search, item, search.pilot
        self._is_measured = pilot.is_measured(item)
        bank, self.threshold = pilot.system.grid.scales(), search.threshold
        self.scales = tuple(bank[bank.index(pilot.finest[item]) :: SCALES_PER_OCTAVE][:3])
        self.operator_calls = pilot.operator_calls[item] + pilot.resolving.operator_calls
        maps = torch.stack([search.maps(scale)[:, item] for scale in self.scales], 1)
        images, self.noise, self.significance, *rest = maps
        self.image, self.disagreement = images[0], rest[0] if rest else None

    def candidates(self, max_sources: int = 50, dark: bool = False) -> list[Tensor]:
        """Masks (H, W) around the round peaks that a local test may detect, the most significant first.

        Args:
            max_sources: the most masks to return.
            dark: whether to find dark spots too.
        """
        return self._masks("either" if dark else "bright", max_sources)

    def disagreements(self, max_sources: int = 50) -> list[Tensor]:
        """Masks (H, W) around what the reconstruction added or erased, the most significant first.

        Args:
            max_sources: the most masks to return.
        """
        return [] if self.disagreement is None else self._masks("disagreement", max_sources)

    def _masks(self, kind: str, max_sources: int) -> list[Tensor]:
        check_count(max_sources, "max_sources")
        system, kept = self._search.pilot.system, list[_Peak]()
        for peak in sorted(self._search.peaks(kind)[self._item], reverse=True):
            if len(kept) < max_sources and not any(_explains(each, peak, system.grid, kind) for each in kept):
                kept.append(peak)
        return [ball(p.centre, TUNING.point_radius * p.scale, system.grid, system.device) for p in kept]


def significance_maps(pilot: Pilot, alpha: float, shown: Reconstructions | None) -> list[SignificanceMap]:
    search = _Search(pilot, alpha, shown)
    maps = [SignificanceMap(search, item) for item in pilot.items]
    search.maps.cache_clear()
    return maps


def _explains(source: _Peak, place: _Peak, grid: Grid, kind: str) -> bool:
    """Whether the two are one peak, or a disagreement is only the ring that a blob gives its surroundings."""
    distance = grid.distance(source.centre, place.centre)
    # A small source on a broad one stays apart from it.
    finer, coarser = sorted((source.scale, place.scale))
    variance = (SURROUND * place.scale) ** 2 + source.scale**2
    height = source.height * (source.scale**2 / variance) ** (grid.dims / 2) / grid.spot_contrast
    is_ring = kind == "disagreement" and place.height <= 2 * height * math.exp(-(distance**2) / 2 / variance)
    return is_ring or distance <= TUNING.point_radius * min(coarser, 2 * finer)
