"""The coils' noise covariance, from a noise scan or from the data, and the mixing that whitens it.

Too small a noise level confirms false structures, and too large a one only costs power, so every estimate
here errs upwards. Without a noise scan, it comes from the *background*: the data with the least signal.
"""

import math
from typing import NamedTuple

import numpy as np

from buqo_torch.calibration.mri.espirit import acquired_block, patches, signal_rank
from buqo_torch.calibration.mri.kspace import KSpace, Notes, Samples, middle, power, to_image

_RUN = 4  # The fewest pixels in which a curved phase shows: p₀p₃ against p₁p₂.


def scanned_covariance(noise: np.ndarray, log: Notes) -> np.ndarray:
    noise = noise[:, (noise != 0).any(0)].astype(np.complex128)
    if not np.isfinite(noise).all() or noise.shape[1] < least_samples(len(noise)):
        raise log.error(
            f"the noise scan needs {least_samples(len(noise))} finite, non-zero samples in each "
            f"coil, and has {int(np.isfinite(noise).all(0).sum())}. Give a longer one as data.noise, or "
            "data.sigma."
        )
    log.note(f"Whitened the coils by a noise scan of {noise.shape[1]:,} samples.")
    return _covariance(noise)


def estimated_covariance(scan: KSpace, log: Notes, least: float = 1e-3) -> np.ndarray:
    """That of the background, or of what the coils' redundancy leaves if that is clearly less.

    What signal remains in either can only add to it. Simulated data may have no noise at all, so σ is at
    least the share ``least`` of the samples: estimated coil maps are no more exact than that.
    """
    coils = len(scan.samples.values)
    sample = noise_sample(scan)
    if sample is None:
        raise log.error("it has too few samples to estimate the noise from. Give data.sigma or data.noise.")
    covariance, source = _covariance(sample.values), sample.name
    floor = least**2 * np.mean(np.abs(scan.samples.values) ** 2)
    if scan.cartesian and coils > 1:
        unexplained = _unexplained_covariance(acquired_block(scan.samples), np.trace(covariance).real)
        if unexplained is not None:
            covariance, source = unexplained, "what the coils' redundancy leaves unexplained"
    log.note(
        f"There is no noise scan: estimated the noise from {source}, which errs upwards unless the "
        "k-space was filtered. data.noise or data.sigma replaces the estimate."
    )
    if sample.filtered and source == sample.name and sample.level > floor * coils:
        log.warn(
            "The k-space fades towards its edge, as if it had been filtered. Its noise is then not white, "
            "and the estimate may be too small. Give the unfiltered data, or data.sigma."
        )
    return covariance + floor * np.eye(coils)


def seen_variance(scan: KSpace, mixing: np.ndarray) -> float:
    """The variance of a real part in the mixed coils' background: at least the noise's; 0 if unknown."""
    sample = noise_sample(scan)
    return float(np.mean(np.abs(mixing @ sample.values) ** 2) / 2) if sample else 0.0


def _unexplained_covariance(
    region: np.ndarray, rival: float, size: int = 250, turns: int = 6
) -> np.ndarray | None:
    """The noise covariance from the null space of the calibration matrix, if its trace beats ``rival``.

    All coils see one image, so the signal in their patches of about ``size`` values has a low rank. The rest
    is noise. The coils are whitened in ``turns``, until that rest looks as white noise would there.
    """
    if min(region.shape[1:]) < 12 or (coils := (basis := _independent(region)).shape[1]) < 2:
        return None
    side = int(np.clip(round(math.sqrt(size / coils)), 3, min(8, min(region.shape[1:]) // 3)))
    covariance = np.eye(coils)
    for _ in range(turns):
        whitened = np.tensordot(_power(covariance, -0.5) @ basis.conj().T, region, 1)
        matrix = patches(whitened, [side, side])
        energies, vectors = (part[..., ::-1] for part in np.linalg.eigh(matrix @ matrix.conj().T))
        # Noise that is not yet white passes for signal, so the rank is capped.
        cap = min((side + 4) ** 2, int(0.75 * matrix.shape[0]), int(0.6 * matrix.shape[1]))
        rank = min(signal_rank(energies, *matrix.shape), cap)
        null, count = vectors[:, rank:], matrix.shape[1] - rank
        if count < least_samples(coils):
            return None
        white, seen = (
            (null * weights).reshape(coils, -1) @ null.reshape(coils, -1).conj().T
            for weights in (1.0, energies[rank:] / count)
        )
        change = _power(covariance, 0.5) @ _power(white, -0.5)
        covariance = change @ seen @ change.conj().T
        if not 0 < np.trace(covariance).real < rival:
            return None
    covariance *= allowance(coils, count)
    return basis @ covariance @ basis.conj().T if np.trace(covariance).real < 0.85 * rival else None


def _independent(values: np.ndarray) -> np.ndarray:
    """The coils' combinations that are not empty. Single precision leaves 1e-14 of the energy in the rest."""
    values = values.reshape(len(values), -1)
    energies, basis = np.linalg.eigh(values @ values.conj().T)
    live = energies > 1e-11 * energies[-1]
    return np.eye(len(live)) if live.all() else basis[:, live]


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12 * values[-1]) ** exponent) @ vectors.conj().T


def whitening(covariance: np.ndarray, samples: Samples, log: Notes) -> tuple[np.ndarray, float]:
    """A matrix W and a level σ such that W times the noise is white, with σ in each real part.

    σ² is the mean over the coils, so W is the identity for noise that is white already. Dead and duplicated
    coils are dropped.
    """
    basis = _independent(samples.values)
    if (live := basis.shape[1]) < len(basis):
        log.note(f"Only {live} of the {len(basis)} coils are independent; the rest were dropped.")
    covariance = basis.conj().T @ covariance @ basis
    variances = np.linalg.eigvalsh(covariance)
    if variances[0] <= 1e-14 * variances[-1] or variances[-1] <= 0:
        raise log.error("some coils carry signal but no noise, so they cannot be whitened. Give data.sigma.")
    return _power(covariance / variances.mean(), -0.5) @ basis.conj().T, math.sqrt(variances.mean() / 2)


def compression(
    samples: Samples, sigma: float, wanted: int | None, log: Notes, least: int = 8, kept: float = 0.998
) -> tuple[np.ndarray, int]:
    """Orthonormal rows that mix whitened coils into fewer, and how many of the first are ``wanted``.

    There are at least ``least`` rows, with ``kept`` of the signal: the coil maps need so many.
    The noise stays white and the maps are mixed alike, so the likelihood of what is kept is exact.
    """
    coils = len(samples.values)
    weighted = samples.values * np.sqrt(samples.weights)
    energies, vectors = np.linalg.eigh(weighted @ weighted.conj().T / weighted.shape[1])
    signal = np.maximum(energies[::-1] - 2 * sigma**2, 0).cumsum()
    needed = max(least, wanted or 0, int(np.searchsorted(signal, kept * signal[-1])) + 1)
    if (count := wanted or needed) >= coils:
        return np.eye(coils), coils
    share = signal[count - 1] / signal[-1] if signal[-1] else 1
    log.note(f"Compressed {coils} coils to {count}, with {share:.2%} of the signal (data.virtual_coils).")
    return vectors[:, ::-1][:, :needed].conj().T, count


def _covariance(samples: np.ndarray) -> np.ndarray:
    return samples @ samples.conj().T / samples.shape[1] * allowance(*samples.shape)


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
    empty = {name: run.reshape(coils, -1) for name, run in runs.items() if _is_air(run, mean)}
    if airs := [NoiseSample(name, air, True) for name, air in empty.items() if air.shape[1] >= least]:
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
