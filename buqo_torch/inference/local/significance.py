"""The significance of the contrast over the whole image. It is an estimate, and finds what to test."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from buqo_torch.core.checks import check_count
from buqo_torch.inference.detection import curvatures
from buqo_torch.inference.local import kernels
from buqo_torch.inference.local.comparison import Reconstruction
from buqo_torch.inference.local.lattice import RUNGS_PER_OCTAVE, SURROUND, Lattice, resolutions
from buqo_torch.inference.local.multiplicity import Multiplicity
from buqo_torch.inference.local.pilot import Level, Pilot

_SHOWN_SCALES = 3
_HIGHEST_SIDELOBE = 0.7
_LEAST_ROUNDNESS = 0.3
_COARSEST_SEARCHED = 8.0
# Candidates are sought this far below the threshold, since the map only estimates what the test will find.
_SLACK = 0.75
_RADIUS = 2.5
"""Of a candidate's mask, in resolutions."""


class _Peak(NamedTuple):
    significance: float
    row: int
    column: int
    resolution: float
    height: float


class SignificanceMap:
    """The contrast at every pixel over its noise, at a few scales. An estimate: its bias is not bounded.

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

    def __init__(self, pilot: Pilot, alpha: float, reconstruction: Reconstruction | None) -> None:
        self._pilot, self._reconstruction = pilot, reconstruction
        self._trusted = pilot.support & (pilot.failure is None)
        if pilot.observation.validity is not None:
            self._trusted = self._trusted & pilot.observation.validity[0].numpy(force=True)
        ladder = resolutions(pilot.support.shape)
        self.threshold = Multiplicity(alpha, pilot.support, ladder, pilot.system.is_complex, None).contrast(1)
        finest = ladder.index(pilot.finest)
        self.operator_calls = pilot.operator_calls + pilot.resolving.operator_calls
        self.scales = tuple(ladder[finest::RUNGS_PER_OCTAVE][:_SHOWN_SCALES])
        # Bright sources are proved at finer resolutions than faint ones.
        coarsest = max(1.6 * pilot.finest, min(max(pilot.support.shape) / 16, _COARSEST_SEARCHED))
        self._searched = [each for each in ladder[max(finest - 1, 0) :] if each <= coarsest]
        lattices = [Lattice(pilot.support.shape, scale, step=1) for scale in self.scales]
        noise = np.stack([_noise_at_every_pixel(pilot.level(scale)) for scale in self.scales])
        contrast = np.stack([each.contrast(pilot.in_phase(each.resolution)) for each in lattices])
        self.noise, self.significance = self._tensor(noise), self._tensor(contrast / noise * self._trusted)
        image = lattices[0].blur(pilot.image, 0.5 if pilot.system.is_complex else 1.0)
        self.image = self._tensor(np.abs(image) if pilot.system.is_complex else image)
        self.disagreement: Tensor | None = None
        if reconstruction is not None:
            added = [
                reconstruction.disagreement(pilot, *each) for each in zip(lattices, contrast, strict=True)
            ]
            self.disagreement = self._tensor(np.stack(added) / noise * self._trusted)

    def candidates(self, max_sources: int = 50, dark: bool = False) -> list[Tensor]:
        """Masks (H, W) around the round peaks that a local test may detect, the most significant first.

        Args:
            max_sources: the most masks to return.
            dark: whether to find dark spots too.
        """
        peaks: list[_Peak] = []
        for level in map(self._pilot.level, self._searched):
            smooth = level.lattice.blur(self._pilot.in_phase(level.lattice.resolution), 1.3)
            height = np.abs(level.contrast) if dark else level.contrast
            peaks += self._peaks(level, height, _is_round(smooth, np.sign(level.contrast)))
        return self._masks(peaks, max_sources)

    def disagreements(self, max_sources: int = 50) -> list[Tensor]:
        """Masks (H, W) around what the reconstruction added or erased, the most significant first.

        Args:
            max_sources: the most masks to return.
        """
        peaks: list[_Peak] = []
        if self._reconstruction is not None:
            for level in map(self._pilot.level, self._searched):
                difference = self._reconstruction.disagreement(self._pilot, level.lattice, level.contrast)
                peaks += self._peaks(level, np.abs(difference), True)
        return self._masks(peaks, max_sources, ringed=True)

    def _peaks(self, level: Level, height: np.ndarray, eligible: np.ndarray | bool) -> Iterator[_Peak]:
        lattice = level.lattice
        found = (height == ndimage.maximum_filter(height, 3, mode="nearest")) & eligible
        significance = height / level.noise
        if self._pilot.is_measured:
            significance -= self._pilot.bias(lattice.resolution) / level.excess / 2
        else:  # Sidelobes abound. The highest peaks are still named, so that their tests can say what to do.
            found &= height > _HIGHEST_SIDELOBE * height.max()
        found &= significance > self.threshold - _SLACK
        for row, column in np.argwhere(found & lattice.sample(self._trusted)):
            place = int(lattice.rows[row]), int(lattice.columns[column])
            yield _Peak(
                float(significance[row, column]), *place, lattice.resolution, float(height[row, column])
            )

    def _masks(self, peaks: list[_Peak], max_sources: int, ringed: bool = False) -> list[Tensor]:
        check_count(max_sources, "max_sources")
        kept: list[_Peak] = []
        for peak in sorted(peaks, reverse=True):
            if len(kept) < max_sources and all(
                math.dist(peak[1:3], other[1:3]) > _RADIUS * _reach(peak.resolution, other.resolution)
                and not (ringed and peak.height <= _ring(other, peak))
                for other in kept
            ):
                kept.append(peak)
        height, width = shape = self._trusted.shape
        radii = [_RADIUS * each.resolution for each in kept]
        discs = (
            kernels.ellipse(each[1:3], radius, radius, 0, shape)
            for each, radius in zip(kept, radii, strict=True)
        )
        device = self._pilot.system.device
        return [torch.from_numpy(disc.on((0, height, 0, width))).to(device) for disc in discs]

    def _tensor(self, array: np.ndarray) -> Tensor:
        system = self._pilot.system
        return torch.from_numpy(array).to(system.device, system.observation.dtype)


def _reach(first: float, second: float) -> float:
    """The resolution at which two peaks would be one. A small source on a broad one stays apart from it."""
    return min(max(first, second), 2 * min(first, second))


def _ring(source: _Peak, place: _Peak) -> float:
    """The most that a Gaussian blob with the ``source``'s contrast gives the surroundings of ``place``."""
    variance = (SURROUND * place.resolution) ** 2 + source.resolution**2
    flux = source.height * source.resolution**2 / (1 / 2 - 1 / (1 + SURROUND**2))
    return 2 * flux / variance * math.exp(-(math.dist(source[1:3], place[1:3]) ** 2) / (2 * variance))


def _noise_at_every_pixel(level: Level) -> np.ndarray:
    lattice = level.lattice
    rows, columns = (
        np.clip(np.round((np.arange(side) - points[0]) / lattice.step), 0, len(points) - 1).astype(int)
        for side, points in zip(lattice.shape, (lattice.rows, lattice.columns), strict=True)
    )
    return level.noise[np.ix_(rows, columns)]


def _is_round(smooth: np.ndarray, sign: np.ndarray) -> np.ndarray:
    """Where the weaker principal curvature is a good share of the mean one, as on no edge or ridge."""
    mean, difference = curvatures(smooth)
    return -sign * (1 - _LEAST_ROUNDNESS) * mean > difference
