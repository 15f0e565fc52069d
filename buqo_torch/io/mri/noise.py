"""The coils' noise covariance, from a noise scan or from the data, and the mixing that whitens it.

Too small a noise level confirms false structures, and too large a one only costs power, so every estimate
here errs upwards.
"""

import math

import numpy as np

from buqo_torch.io.mri.quiet import quietest_part
from buqo_torch.io.mri.scan import Log, Samples, Scan

_LEAST_SAMPLES_PER_COIL = 4
_RANK_TOLERANCE = 1e-11  # Of variance: single precision leaves about 1e-14 in a combination that is empty.
_LEAST_RELATIVE_NOISE = 1e-3  # Estimated coil maps are no more exact than this.
_KEPT_COILS = 8
_KEPT_SIGNAL = 0.998


def scanned_covariance(noise: np.ndarray, log: Log) -> np.ndarray:
    noise = noise[:, (noise != 0).any(0)].astype(np.complex128)
    if not np.isfinite(noise).all() or noise.shape[1] < _LEAST_SAMPLES_PER_COIL * len(noise):
        raise log.error(
            f"the noise scan needs {_LEAST_SAMPLES_PER_COIL * len(noise)} finite, non-zero samples in each "
            f"coil, and has {int(np.isfinite(noise).all(0).sum())}. Give a longer one as data.noise, or "
            "data.sigma."
        )
    log.notes.append(f"Whitened the coils by a noise scan of {noise.shape[1]:,} samples.")
    return _covariance(noise)


def estimated_covariance(scan: Scan, log: Log) -> np.ndarray:
    """The covariance of the quietest part of the data. What signal is left there can only add to it."""
    quiet = quietest_part(scan, _LEAST_SAMPLES_PER_COIL * len(scan.samples.values))
    if quiet is None:
        raise log.error("it has too few samples to estimate the noise from. Give data.sigma or data.noise.")
    log.notes.append(
        f"There is no noise scan: estimated the noise from {quiet.name}, which errs upwards unless the "
        "k-space was filtered. data.noise or data.sigma replaces the estimate."
    )
    # Simulated data may have no noise at all.
    floor = _LEAST_RELATIVE_NOISE**2 * np.mean(np.abs(scan.samples.values) ** 2)
    if quiet.filtered and quiet.level > floor * len(quiet.values):
        log.warnings.append(
            "The k-space fades towards its edge, as if it had been filtered. Its noise is then not white, "
            "and the estimate may be too small. Give the unfiltered data, or data.sigma."
        )
    return _covariance(quiet.values) + floor * np.eye(len(quiet.values))


def seen_variance(scan: Scan, mixing: np.ndarray) -> float:
    """The variance of a real part where the mixed coils are quietest: at least the noise's; 0 if unknown."""
    quiet = quietest_part(scan, _LEAST_SAMPLES_PER_COIL * len(scan.samples.values))
    return float(np.mean(np.abs(mixing @ quiet.values) ** 2) / 2) if quiet else 0.0


def whitening(covariance: np.ndarray, samples: Samples, log: Log) -> tuple[np.ndarray, float]:
    """A matrix W and a level σ such that W times the noise is white, with σ in each real part.

    σ² is the mean over the coils, so W is the identity for noise that is white already. Dead and duplicated
    coils are dropped.
    """
    energies, basis = np.linalg.eigh(samples.values @ samples.values.conj().T)
    live = energies > _RANK_TOLERANCE * energies[-1]
    basis = np.eye(len(live)) if live.all() else basis[:, live]
    if not live.all():
        log.notes.append(
            f"Only {live.sum()} of the {len(live)} coils are independent; the rest were dropped."
        )
    variances, vectors = np.linalg.eigh(basis.conj().T @ covariance @ basis)
    if variances[0] <= 1e-14 * variances[-1] or variances[-1] <= 0:
        raise log.error("some coils carry signal but no noise, so they cannot be whitened. Give data.sigma.")
    matrix = (vectors * np.sqrt(variances.mean() / variances)) @ vectors.conj().T @ basis.conj().T
    return matrix, math.sqrt(variances.mean() / 2)


def compression(samples: Samples, sigma: float, wanted: int | None, log: Log) -> np.ndarray:
    """Orthonormal rows that mix whitened coils into fewer.

    The noise stays white and the maps are mixed alike, so the likelihood of what is kept is exact.
    """
    coils = len(samples.values)
    weighted = samples.values * np.sqrt(samples.weights)
    energies, vectors = np.linalg.eigh(weighted @ weighted.conj().T / weighted.shape[1])
    signal = np.maximum(energies[::-1] - 2 * sigma**2, 0).cumsum()
    count = wanted or max(_KEPT_COILS, int(np.searchsorted(signal, _KEPT_SIGNAL * signal[-1])) + 1)
    if count >= coils:
        return np.eye(coils)
    share = signal[count - 1] / signal[-1] if signal[-1] else 1
    log.notes.append(
        f"Compressed {coils} coils to {count}, with {share:.2%} of the signal (data.virtual_coils)."
    )
    return vectors[:, ::-1][:, :count].conj().T


def _covariance(samples: np.ndarray) -> np.ndarray:
    """Enlarged by the bias of its inverse, n/(n − coils), and by two standard errors of the overall level."""
    coils, count = samples.shape
    return samples @ samples.conj().T / (count - coils) * (1 + 2 / math.sqrt(count * coils))
