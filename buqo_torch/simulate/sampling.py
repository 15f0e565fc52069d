"""Sampling patterns. Each is k (2, M) in radians per pixel, with k[0] along the image's first axis."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from buqo_torch.core.checks import check_count
from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import checked_shape

# As at the Very Large Array: nine dishes on each arm of a Y, at distances that follow a power law.
_LATITUDE = np.radians(34.1)
_AZIMUTHS = np.radians([355.0, 115.0, 236.0])
_DISTANCES = np.arange(1, 10) ** 1.716


def gaussian_sampling(count: int, seed: int = 0) -> np.ndarray:
    """The paper's random sampling: Gaussian with standard deviation π/4, redrawn outside (−π, π).

    Args:
        count: the number of frequencies, M.
        seed: fixes the draw.
    """
    rng = np.random.default_rng(check_count(seed, "seed", least=0))
    k = rng.normal(0, np.pi / 4, (2, check_count(count, "The number of samples")))
    while (outside := np.abs(k) >= np.pi).any():
        k[outside] = rng.normal(0, np.pi / 4, outside.sum())
    return k


def cartesian_sampling(
    shape: Sequence[int], acceleration: float, *, readout_oversampling: float = 1.0, centre_lines: int = 0
) -> np.ndarray:
    """Evenly spaced lines of the Cartesian grid, through k = 0, read out along the image's second axis.

    The paper's pattern is `cartesian_sampling((256, 256), 4, readout_oversampling=1.3)`: 64 lines of 332
    samples.

    Args:
        shape: the image's (H, W).
        acceleration: one line in this many is kept, rounded to the grid.
        readout_oversampling: a line has ⌊W·readout_oversampling⌋ samples.
        centre_lines: how many of the lines nearest to k = 0 are kept as well.
    """
    height, width = checked_shape(shape)
    if positive(acceleration, "acceleration") < 1:
        raise InputError(f"acceleration must be at least 1, which keeps every line, not {acceleration}.")
    if check_count(centre_lines, "centre_lines", least=0) > height:
        raise InputError(f"centre_lines is {centre_lines}, but the image has only {height} lines.")
    samples = max(int(width * positive(readout_oversampling, "readout_oversampling")), 1)
    spaced = np.round(acceleration * _centred(height))
    lines = np.union1d(np.intersect1d(spaced, _centred(height)), _centred(centre_lines))
    cycles = np.meshgrid(lines / height, _centred(samples) / samples, indexing="ij")
    return 2 * np.pi * np.reshape(cycles, (2, -1))


def radial_sampling(shape: Sequence[int], spokes: int) -> np.ndarray:
    """Diameters of the disk |k| ≤ π at evenly spaced angles, each of max(H, W) samples.

    Args:
        shape: the image's (H, W).
        spokes: the number of diameters.
    """
    samples = max(checked_shape(shape))
    directions = np.exp(1j * np.pi * np.arange(check_count(spokes, "The number of spokes")) / spokes)
    return _pairs(np.outer(directions, 2 * np.pi * (_centred(samples) / samples)))


def spiral_sampling(count: int, *, arms: int = 8) -> np.ndarray:
    """Samples on interleaved Archimedean spirals from k = 0 to |k| = π, at constant angular speed.

    The centre is sampled most densely. At the rim, samples are as far apart along an arm as the arms are.

    Args:
        count: the number of samples in all, M.
        arms: the number of spirals.
    """
    count, arms = check_count(count, "The number of samples"), check_count(arms, "The number of arms")
    index = np.arange(count)
    progress = index / count
    turns = np.sqrt(count / (2 * np.pi)) / arms
    return _pairs(np.pi * progress * np.exp(2j * np.pi * (turns * progress + index % arms / arms)))


def _centred(count: int) -> np.ndarray:
    return np.arange(count) - count // 2


def _pairs(points: np.ndarray) -> np.ndarray:
    return np.stack([points.imag.ravel(), points.real.ravel()])


def array_baselines(times: int = 24, *, hours: float = 6.0, declination: float = 30.0) -> np.ndarray:
    """(u, v, w) of a Y of 27 dishes, (3, 351·times), in units of the longest baseline.

    Each time has the pairs of dishes in the order of `numpy.triu_indices(27, 1)`.

    Args:
        times: the number of snapshots, evenly spaced around the source's transit.
        hours: the length of the observation.
        declination: the source's, in degrees.
    """
    if not -90 <= declination <= 90:
        raise InputError(f"A declination is from -90 to 90 degrees, not {declination!r}.")
    dishes = np.outer(np.exp(1j * _AZIMUTHS), _DISTANCES).ravel()  # north + i·east
    first, second = np.triu_indices(len(dishes), 1)
    ground = dishes[first] - dishes[second]
    ground /= abs(ground).max()
    shares = (np.arange(check_count(times, "The number of times")) + 0.5) / times - 0.5
    hour_angles = shares * positive(hours, "hours") * np.pi / 12
    equatorial = np.outer(np.exp(1j * hour_angles), -np.sin(_LATITUDE) * ground.real + 1j * ground.imag)
    polar = np.cos(_LATITUDE) * ground.real
    along = (equatorial.real + 1j * polar) * np.exp(-1j * np.radians(declination))
    return np.reshape([equatorial.imag, along.imag, along.real], (3, -1))


def array_sampling(
    times: int = 24, *, hours: float = 6.0, declination: float = 30.0, reach: float = 2.0
) -> np.ndarray:
    """k (2, 351·times) of `array_baselines`, with v along the image's first axis.

    Args:
        times: as in `array_baselines`.
        hours: as in `array_baselines`.
        declination: as in `array_baselines`.
        reach: |k| of the longest baseline, at most π. At 2 its fringes are about three pixels apart.

    Examples:
        >>> array_sampling(times=10).shape
        (2, 3510)
    """
    if positive(reach, "reach") > np.pi:
        raise InputError(f"reach is in radians per pixel, and at most π, not {reach}.")
    u, v, _ = array_baselines(times, hours=hours, declination=declination)
    return reach * np.stack([v, u])


def positive(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive, finite number, not {value!r}.")
    return float(value)
