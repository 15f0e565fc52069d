"""The entry point for MRI files: read a slice, whiten it, and find coil maps that make its image real."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from buqo_torch.io.measurements import Geometry, Measurements
from buqo_torch.io.mri import noise
from buqo_torch.io.mri.coil_maps import given_maps
from buqo_torch.io.mri.espirit import calibration_region, espirit
from buqo_torch.io.mri.formats import read_scan, resized
from buqo_torch.io.mri.misfit import ComplexFit
from buqo_torch.io.mri.options import MriOptions
from buqo_torch.io.mri.phase import estimate_phase
from buqo_torch.io.mri.phase_error import variance_for_phase
from buqo_torch.io.mri.scan import Log, Samples, Scan, power, size_text
from buqo_torch.io.mri.sense import frequencies
from buqo_torch.physics.memory import check_memory

_GOOD_FIT = 1.2
_GROSS_MISFIT = 4.0
_MOST_UNEXPLAINED = 0.003
_DOUBTFUL_PHASE = 2.0
_HIDDEN_EXCESS = 1.1
# Of the rings' variances, by whether the data are Cartesian. Trajectories sample k = 0 many times over.
_WIDEST_RANGE = {True: 1e3, False: 1e4}
_SUBSPACE_FLOORS = (1e-3, 1e-4)


def read_mri(path: str | Path, options: MriOptions | None = None) -> Measurements:
    """One slice of a k-space file, whitened, with coil maps that carry the image's phase.

    The image has the scale of the orthonormal inverse Fourier transform of the stored samples: their
    root-sum-of-squares image where the maps are estimated.
    """
    # A saved MAP is tied to the exact bits of the maps, and sums round differently on other thread counts.
    threads = torch.get_num_threads()
    try:
        with threadpool_limits(1, "blas"):
            torch.set_num_threads(1)
            return _read(options or MriOptions(), Log(Path(path).expanduser()))
    finally:
        torch.set_num_threads(threads)


def _read(options: MriOptions, log: Log) -> Measurements:
    native = read_scan(options, log)
    scan = resized(native, options.shape, log)
    check_memory(scan.shape, len(scan.samples.weights), len(scan.samples.values), scan.cartesian)
    given = given_maps(scan, options, log)
    mixing, stated = noise.whitening(_covariance(native, options, log), scan.samples, log)
    mixing = noise.compression(scan.samples.mixed(mixing), stated, options.virtual_coils, log) @ mixing
    sigma, maps, fit = _checked_fit(scan, native, mixing, stated, given, log)
    samples = scan.samples.mixed(mixing / sigma)
    if fit.unexplained > _MOST_UNEXPLAINED:
        log.warnings.append(
            f"Beyond the noise, the model misses {fit.unexplained:.1%} of the data's energy, so the image "
            "may be distorted. Check the trajectory, and look for motion or an object beyond the field of "
            "view."
        )
    if options.sigma is None:
        samples, fit = _allowing_for_model_error(samples, maps, fit, scan.cartesian, log)
    if fit.level is not None:
        log.notes.append(f"A complex image fits the data with χ² = {fit.level:.3g} per degree of freedom.")
    variance = 1.0
    if options.phase == "estimate":
        seen = fit.level or noise.seen_variance(native, mixing / sigma)
        factors, variance = _phase(fit, seen, scan.complete, log)
        maps, samples = maps * factors, replace(samples, weights=samples.weights / variance)
    # The physics is not normalised. Another data.shape changes the pixels and not their values.
    scale = sigma * math.prod(scan.shape) / math.sqrt(math.prod(native.shape))
    spread = scale / np.sqrt(samples.weights)
    spread = np.array(spread[0]) if np.ptp(spread) <= 1e-9 * scale else np.tile(spread, (len(maps), 1))
    return Measurements(
        np.ascontiguousarray(samples.values * scale),
        np.ascontiguousarray(frequencies(samples.cycles, scan.shape)),
        spread,
        (int(scan.shape[0]), int(scan.shape[1])),
        np.ascontiguousarray(maps),
        Geometry(affine=None if scan.affine is None else scan.affine.tolist()),
        (*log.notes, f"The noise is σ = {sigma:.3g} in the real part of a stored sample."),
        tuple(log.warnings),
        float(sigma / stated * math.sqrt(variance)),
    )


def _covariance(scan: Scan, options: MriOptions, log: Log) -> np.ndarray:
    if options.sigma is not None:
        return 2 * options.sigma**2 * np.eye(len(scan.samples.values))
    if scan.noise is not None:
        return noise.scanned_covariance(scan.noise, log)
    return noise.estimated_covariance(scan, log)


def _checked_fit(
    scan: Scan, native: Scan, mixing: np.ndarray, sigma: float, given: np.ndarray | None, log: Log
) -> tuple[float, np.ndarray, ComplexFit]:
    """σ, the mixed coils' maps and the fit. A noise scan on another scale than the data is rescaled."""
    quiet = Log(log.path)
    maps, fit = _maps_and_fit(scan, mixing, sigma, given, log)
    if scan.noise is None or (fit.level or 0) < _GROSS_MISFIT:
        return sigma, maps, fit
    # Both bound the noise from above: one also holds the model's error, and the other some signal.
    seen = np.trace(mixing @ noise.estimated_covariance(native, quiet) @ mixing.conj().T).real
    variance = float(seen / (2 * len(mixing) * sigma**2))
    if variance < _GROSS_MISFIT:
        return sigma, maps, fit
    factor = 1.0
    # Twice, because maps estimated under far too small a σ absorb noise, and so understate the misfit.
    for _ in range(2):
        factor = math.sqrt(min(variance, factor**2 * max(1.1 * (fit.level or 0), 1)))
        maps, fit = _maps_and_fit(scan, mixing, sigma * factor, given, quiet)
    log.warnings.append(
        f"The data are about {factor:.3g} times as noisy as their noise scan says, even where they are "
        "quietest, so σ was raised by that factor. The two may have been scaled differently."
    )
    return sigma * factor, maps, fit


def _maps_and_fit(
    scan: Scan, mixing: np.ndarray, sigma: float, given: np.ndarray | None, log: Log
) -> tuple[np.ndarray, ComplexFit]:
    samples = scan.samples.mixed(mixing / sigma)
    if given is not None or len(mixing) == 1:
        flat = np.ones((1, *scan.shape), complex)
        maps = _normalised(flat, mixing) if given is None else np.tensordot(mixing, given, 1)
        return maps, ComplexFit.of(samples, maps)
    source = scan.reference.mixed(mixing / sigma) if scan.reference else samples
    region = calibration_region(source, scan.shape, scan.cartesian, log)
    log.notes.append(
        f"Estimated the coil maps by ESPIRiT from the central {size_text(region.shape[1:])} of k-space."
    )
    tried = []
    # Very clean data need a larger subspace. A gridded region has errors of its own, and gains nothing.
    for floor in _SUBSPACE_FLOORS if scan.cartesian else _SUBSPACE_FLOORS[:1]:
        maps = _normalised(espirit(region, scan.shape, floor), mixing)
        tried.append((maps, ComplexFit.of(samples, maps)))
        if (tried[-1][1].level or 0) < _GOOD_FIT:
            break
    return min(tried, key=lambda pair: pair[1].squares.sum())


def _phase(fit: ComplexFit, seen: float, complete: bool, log: Log) -> tuple[np.ndarray, float]:
    """exp(iφ), and the factor on the noise variance that allows for its error."""
    phase = estimate_phase(fit, seen)
    detail = f"smoothed over {phase.width:g} pixel" if phase.width else "pixel by pixel"
    log.notes.append(
        f"Folded the image's phase, {detail}, into the coil maps; a real, non-negative image then fits "
        f"with χ²/2M = {phase.misfit:.3g}. Verdicts take these maps as exact."
    )
    variance = 1.0 if complete else variance_for_phase(fit, phase.factors)
    if fit.level and fit.level > max(variance, _HIDDEN_EXCESS * max(1.0, phase.level)):
        log.warnings.append(
            f"The data scatter more than σ says, which the fitted phase would hide: raised σ by a factor of "
            f"{fit.level**0.5:.3g}."
        )
        return phase.factors, fit.level
    raised = f"The sampling leaves the image's phase uncertain: raised σ by a factor of {variance**0.5:.3g}."
    if variance > _DOUBTFUL_PHASE:
        log.warnings.append(f"{raised} The image may show aliasing, most of all where the phase jumps.")
    elif variance > 1:
        log.notes.append(raised)
    return phase.factors, variance


def _normalised(maps: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """Unit norm in the physical coils, so that whitening does not shade the image."""
    norms = np.sqrt(power(np.tensordot(np.linalg.pinv(mixing), maps, 1)))
    return maps / np.where(norms > 0, norms, 1)


def _allowing_for_model_error(
    samples: Samples, maps: np.ndarray, fit: ComplexFit, cartesian: bool, log: Log
) -> tuple[Samples, ComplexFit]:
    """Raise σ in the rings of k-space that the model fits badly. That also refits the others better."""
    total = np.ones(len(samples.weights))
    for _ in range(2):
        excess = fit.excess(samples.cycles)
        if excess.max() == 1:
            break
        # A ring with almost no weight would drop out of the fit, so the others are raised with it.
        excess = np.maximum(excess, (total * excess).max() / _WIDEST_RANGE[cartesian] / total)
        total *= excess
        samples = replace(samples, weights=samples.weights / excess)
        fit = ComplexFit.of(samples, maps)
    if total.max() > 1:
        log.notes.append(
            "In parts of k-space the model misses by more than the noise: raised σ for "
            f"{np.mean(total > 1):.1%} of the samples, by a factor of up to {math.sqrt(total.max()):.3g}."
        )
    return samples, fit
