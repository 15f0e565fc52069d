"""The coils' noise covariance, from a noise scan or from the data, and the mixing that whitens it.

Too small a noise level confirms false structures, and too large a one only costs power, so every estimate
here errs upwards.
"""

import math

import numpy as np

from buqo_torch.calibration.mri.background import allowance, least_samples, noise_sample
from buqo_torch.calibration.mri.espirit import acquired_block, patches, signal_rank
from buqo_torch.calibration.mri.kspace import KSpace, Notes, Samples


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
        region = acquired_block(scan.samples)
        unexplained = _unexplained_covariance(region, np.trace(covariance).real)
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
        rank = min(
            signal_rank(energies, *matrix.shape),
            (side + 4) ** 2,
            *map(int, np.multiply(matrix.shape, (0.75, 0.6))),
        )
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
