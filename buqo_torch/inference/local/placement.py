"""Where in a region to measure its contrast, and at what resolution. The threshold pays for any choice."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from buqo_torch.inference.local import kernels
from buqo_torch.inference.local.comparison import Reconstruction
from buqo_torch.inference.local.kernels import Patch
from buqo_torch.inference.local.lattice import RUNGS_PER_OCTAVE
from buqo_torch.inference.local.pilot import Level, Pilot

# In resolutions: where the contrast's weights change sign, and so how far a peak lends its contrast.
_CORE = 2.0
# How far a peak gives its surroundings a contrast of the other sign, and at most what share of its own.
_MOAT, _MOAT_DEPTH = 4.0, 0.2
# A Gaussian of this share of a disc's radius has 60 % of its weight inside it.
_FITS_INSIDE = 0.75
_HOLDS_A_POINT = 2.5
# This far below the threshold, in the pilot, no design would reach it.
_HOPELESS = 2.0
_RUNG = 1.01 * 2 ** (1 / RUNGS_PER_OCTAVE)


class Place(NamedTuple):
    centre: tuple[int, int]
    resolution: float
    excess: float
    neighbour: tuple[int, int] | None
    """A peak outside the region, from which the contrast here comes."""


def rungs_for(region: Patch, ladder: list[float]) -> list[float]:
    """The resolutions that can say something of this region. They do not depend on the data."""
    return [each for each in ladder if each <= max(1.5 * _radius(region), 4.1)] or ladder[:1]


def place(
    pilot: Pilot,
    region: Patch,
    rungs: list[float],
    threshold: float,
    *,
    dark: bool,
    fixed: bool,
    shown: Reconstruction | None,
) -> Place:
    """The most significant peak in the region, or its heart if it has none or was ``fixed`` beforehand.

    With a reconstruction, ``shown``, a place where the data contradict it comes first,
    and then one where it shows something that they could measure.
    """
    heart, depth, options = kernels.heart(region), kernels.depth(region), []
    usual, hearts = usual_resolution(pilot, region, rungs), []
    # A bright source is proved one rung finer than a faint one, and a point is best seen one rung coarser.
    coarsest = max(_FITS_INSIDE * min(_radius(region), 1.5 * depth.values.max()), _RUNG * pilot.finest)
    measured = [each for each in rungs if each >= pilot.finest / _RUNG] or rungs[-1:]
    for resolution in [each for each in measured if each <= coarsest] or measured[:1]:
        level = pilot.level(resolution)
        view = _View(level, pilot.bias(resolution), depth, pilot.support, heart)
        hearts.append(view.options(level.contrast, dark, fixed=True)[0][1])
        maps = [(0, level.contrast, dark)]
        if shown is not None:
            disagreement = shown.disagreement(pilot, level.lattice, level.contrast)
            maps += [(1, shown.contrast_map(level.lattice), dark), (2, disagreement, True)]
        for priority, contrast, signed in maps:
            for score, option in view.options(contrast, signed, fixed):
                if option.neighbour is not None and score > threshold - _HOPELESS:
                    options.append(((-1, score), option))
                elif priority == 0 or score > threshold:
                    options.append(((priority, score), option))
    (priority, score), chosen = max(options, key=lambda each: each[0])
    # Where there is nothing, a peak of the noise would only give a weaker limit at a stranger place.
    is_blank = priority == 0 and score < threshold - _HOPELESS
    return min(hearts, key=lambda each: abs(math.log(each.resolution / usual))) if is_blank else chosen


def usual_resolution(pilot: Pilot, region: Patch, rungs: list[float]) -> float:
    """That of the flux: as coarse as keeps a point inside the region, but within an octave of the finest."""
    wanted = min(max(_radius(region) / _HOLDS_A_POINT, pilot.finest), 2 * pilot.finest)
    return min(rungs, key=lambda each: abs(math.log(each / wanted)))


class _View:
    """A level's lattice about one region."""

    def __init__(
        self, level: Level, bias: float, depth: Patch, support: np.ndarray, heart: tuple[int, int]
    ) -> None:
        self._level, self._bias, lattice = level, min(bias, 1e9), level.lattice
        margin = _MOAT * lattice.resolution + 2 * lattice.step
        window = kernels.grown(depth.window, margin, support.shape)
        rows, columns = (
            np.searchsorted(lattice.rows, window[:2]),
            np.searchsorted(lattice.columns, window[2:]),
        )
        self._slices = slice(*rows), slice(*columns)
        self._rows, self._columns = lattice.rows[self._slices[0]], lattice.columns[self._slices[1]]
        depths = depth.on(window)[np.ix_(self._rows - window[0], self._columns - window[2])]
        # A peak on the rim has half of its weight outside the region.
        self._inside, self._deep = depths > 0, depths >= min(lattice.resolution, depth.values.max() / 2)
        self._distance = np.hypot(self._rows[:, None] - heart[0], self._columns - heart[1])
        allowed = lattice.sample(support)[self._slices]
        self._heart = np.unravel_index((self._distance + 1e9 * ~allowed).argmin(), allowed.shape)
        self._allowed = allowed

    def options(self, contrast: np.ndarray, signed: bool, fixed: bool) -> list[tuple[float, Place]]:
        level, heart = self._level, self._heart
        values = contrast[self._slices]
        height = np.abs(values) if signed else values
        scores = height / level.noise[self._slices] - self._bias / level.excess[self._slices]
        peaks = (height == ndimage.maximum_filter(height, 3, mode="nearest")) & self._allowed
        near = (self._distance <= _CORE * level.lattice.resolution) & (values * values[heart] > 0)
        lenders = np.where(peaks & near & ~self._inside & (height > 1.2 * height[heart]), height, 0)
        own = np.where(peaks & self._inside, height, 0)
        lends = lenders.max() > max(own.max(), 0) and scores[heart] > 0
        lender = self._pixel(np.unravel_index(lenders.argmax(), lenders.shape)) if lends else None
        chosen = [(heart, lender)]
        if not fixed and (eligible := (own > 0) & self._deep).any():
            chosen.append(
                (np.unravel_index(np.where(eligible, scores, -np.inf).argmax(), scores.shape), None)
            )
        outside = np.where(peaks & ~self._inside, values, 0)
        return [
            (
                float(scores[index]),
                self._place(index, neighbour or self._moat_of(index, float(values[index]), outside)),
            )
            for index, neighbour in chosen
        ]

    def _moat_of(self, index: tuple[np.intp, ...], value: float, peaks: np.ndarray) -> tuple[int, int] | None:
        """The peak of the other sign whose surroundings would explain this contrast, if any."""
        row, column = self._pixel(index)
        near = (
            np.hypot(self._rows[:, None] - row, self._columns - column)
            <= _MOAT * self._level.lattice.resolution
        )
        depths = -_MOAT_DEPTH * np.sign(value) * peaks * near
        return (
            self._pixel(np.unravel_index(depths.argmax(), depths.shape))
            if depths.max() > abs(value)
            else None
        )

    def _pixel(self, index: tuple[np.intp, ...]) -> tuple[int, int]:
        return int(self._rows[index[0]]), int(self._columns[index[1]])

    def _place(self, index: tuple[np.intp, ...], neighbour: tuple[int, int] | None) -> Place:
        excess = float(self._level.excess[self._slices][index])
        return Place(self._pixel(index), self._level.lattice.resolution, excess, neighbour)


def _radius(region: Patch) -> float:
    return math.sqrt(region.values.sum() / math.pi)
