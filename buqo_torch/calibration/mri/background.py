"""The background of the data: the part with the least signal, which shows the noise if no noise scan does."""

import math
from typing import NamedTuple

import numpy as np

from buqo_torch.calibration.mri.kspace import KSpace, middle, power, to_image

_RUN = 4  # The fewest pixels in which a curved phase shows: p₀p₃ against p₁p₂.


class NoiseSample(NamedTuple):
    name: str
    values: np.ndarray
    """(coils, n) of an orthonormal transform of the data, so their noise is that of a stored sample."""
    filtered: bool = False
    """Whether a window seems to have damped the edge of k-space."""

    @property
    def level(self) -> float:
        """The mean power, with the allowance for few samples that its covariance gets."""
        return float(power(self.values).mean()) * allowance(*self.values.shape)


def allowance(coils: int, count: int) -> float:
    """For a covariance from few samples: the bias of its inverse, and two standard errors of its level."""
    return count / (count - coils) * (1 + 2 / math.sqrt(count * coils))


def least_samples(coils: int) -> int:
    """In each coil, for a covariance."""
    return 4 * coils


def noise_sample(scan: KSpace, pass_band: float = 0.7, steepest_fall: float = 8.0) -> NoiseSample | None:
    """The faintest part with enough samples. The receiver's filter damps readouts beyond ``pass_band``.

    A filtered k-space is quietest at its edge, far below the noise of its image. The air shows that noise.
    Without air, it shows by a ``steepest_fall`` over the radius's last quarter: signal power goes as k⁻³.
    """
    samples = scan.samples
    coils, count = samples.values.shape
    values, least = samples.values * np.sqrt(samples.weights), least_samples(coils)
    radii = np.hypot(*(samples.cycles / np.array(scan.shape)[:, None]))
    outer = np.argsort(-radii, kind="stable")[: min(count // 2, max(count // 10, 32 * coils))]
    edge = NoiseSample("the edge of k-space", values[:, outer])
    parts, runs, readouts = [edge], {}, "the empty parts of the readouts"
    if scan.cartesian and count == math.prod(scan.shape) and min(scan.shape) >= 16:
        runs["the image's background"] = _background(values.reshape(coils, *scan.shape))
        parts += [NoiseSample(name, run.reshape(coils, -1)) for name, run in runs.items()]
    if (lines := scan.readouts) is not None:
        used = lines[:, : lines.shape[1] // 2] if scan.cartesian else lines
        if min(used.shape[1:]) >= 8:
            profiles = to_image(used, (2,))[..., middle(used.shape[2], round(pass_band * used.shape[2]))]
            darkest = _darkest(profiles[:, ::2], profiles[:, 1::2])
            parts.append(NoiseSample(readouts, darkest.reshape(coils, -1)))
        if scan.cartesian and min(lines.shape[1:]) >= 16:
            runs[readouts] = _empty_columns(lines)
    best = min((part for part in parts if part.values.shape[1] >= least), key=lambda p: p.level, default=None)
    if best is None or len(outer) < least:
        return best
    mean = float(power(values).mean())
    airs = [
        NoiseSample(name, run.reshape(coils, -1), True) for name, run in runs.items() if _is_air(run, mean)
    ]
    if airs := [air for air in airs if air.values.shape[1] >= least]:
        air = min(airs, key=lambda part: part.level)
        # The misfit of several coils finds a milder excess ring by ring.
        return air if air.level > (4 if coils > 1 else 2) * edge.level else best
    near = values[:, np.abs(radii - 0.75 * np.median(radii[outer])) < 0.03]
    return best._replace(filtered=bool(near.size and power(near).mean() > steepest_fall * edge.level))


def _background(kspace: np.ndarray) -> np.ndarray:
    """The darkest square blocks of the image, each split between its upper and its lower half."""
    coils, *shape = kspace.shape
    sides = [int(0.8 * side) // _RUN * _RUN for side in shape]
    images = to_image(kspace)[:, *map(middle, shape, sides)]
    blocks = images.reshape(coils, sides[0] // _RUN, _RUN, -1, _RUN).transpose(0, 2, 4, 1, 3)
    return _darkest(*np.split(blocks.reshape(coils, _RUN**2, -1), 2, 1))


def _empty_columns(lines: np.ndarray) -> np.ndarray:
    """The darkest runs of pixels along the readout, over all lines."""
    coils, count, length = lines.shape
    profiles = to_image(lines, (2,))[:, : count // 2 * 2, middle(length, length // _RUN * _RUN)]
    runs = profiles.reshape(coils, -1, length // _RUN, _RUN).swapaxes(2, 3)
    return _darkest(*(runs[:, half::2].reshape(coils, -1, length // _RUN) for half in (0, 1)))


def _is_air(runs: np.ndarray, mean_power: float, dark: float = 0.3, even: float = 0.7) -> bool:
    """Air is ``dark`` against the mean power, and ``even``: its median place against its mean one.

    Its kurtosis is 2, or 4 under a window. Unlike tissue, it has no nearly linear phase along a run.
    """
    pixels, places = runs.reshape(-1, _RUN, runs.shape[2]), power(runs).mean(0)
    linear = np.vdot(pixels[:, 1] * pixels[:, 2], pixels[:, 0] * pixels[:, 3]).real * _RUN
    energy = np.abs(runs.reshape(len(runs), -1)) ** 2
    return bool(
        places.mean() < dark * mean_power
        and np.median(places) > even * places.mean()
        and (energy**2).mean(1).sum() < 7 * (energy.mean(1) ** 2).sum()
        and linear < (energy**2).sum() / 2
    )


def _darkest(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The darkest places in two halves (coils, n, places) of the data, as (coils, 2n, fewer places).

    Each half chooses for the other: choosing by the samples themselves would favour small noise.
    """
    coils, depth, places = first.shape
    count = min(places // 2, max(places // 8, math.ceil(16 * coils / depth)))
    chosen = [np.argsort(power(half).sum(0))[:count] for half in (second, first)]
    return np.hstack([half[..., at] for half, at in zip((first, second), chosen, strict=True)])
