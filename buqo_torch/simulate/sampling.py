"""Sampling patterns. Each is k (2, M) in radians per pixel, with k[0] along the image's first axis."""

from collections.abc import Sequence

import numpy as np

from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import checked_shape
from buqo_torch.simulate.arguments import positive, whole


def gaussian_sampling(count: int, seed: int = 0) -> np.ndarray:
    """The paper's random sampling: Gaussian with standard deviation π/4, redrawn outside (−π, π).

    Args:
        count: the number of frequencies, M.
        seed: fixes the draw.
    """
    rng = np.random.default_rng(whole(seed, "seed", least=0))
    k = rng.normal(0, np.pi / 4, (2, whole(count, "The number of samples")))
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
    if whole(centre_lines, "centre_lines", least=0) > height:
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
    directions = np.exp(1j * np.pi * np.arange(whole(spokes, "The number of spokes")) / spokes)
    return _pairs(np.outer(directions, 2 * np.pi * (_centred(samples) / samples)))


def spiral_sampling(count: int, *, arms: int = 8) -> np.ndarray:
    """Samples on interleaved Archimedean spirals from k = 0 to |k| = π, at constant angular speed.

    The centre is sampled most densely. At the rim, samples are as far apart along an arm as the arms are.

    Args:
        count: the number of samples in all, M.
        arms: the number of spirals.
    """
    count, arms = whole(count, "The number of samples"), whole(arms, "The number of arms")
    index = np.arange(count)
    progress = index / count
    turns = np.sqrt(count / (2 * np.pi)) / arms
    return _pairs(np.pi * progress * np.exp(2j * np.pi * (turns * progress + index % arms / arms)))


def _centred(count: int) -> np.ndarray:
    return np.arange(count) - count // 2


def _pairs(points: np.ndarray) -> np.ndarray:
    return np.stack([points.imag.ravel(), points.real.ravel()])
