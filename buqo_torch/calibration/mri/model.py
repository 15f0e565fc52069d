"""The steps from a slice's samples to its model: whiten, find the coil maps, check σ, fold in the phase."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from buqo_torch.calibration.mri import noise
from buqo_torch.calibration.mri.espirit import Espirit, acquired_block, gridded_block
from buqo_torch.calibration.mri.fit import ComplexFit, Sense
from buqo_torch.calibration.mri.kspace import KSpace, Notes, size_text
from buqo_torch.calibration.mri.motion import check_motion
from buqo_torch.calibration.mri.phase import estimate_phase
from buqo_torch.physics.memory import check_memory

_FOLDED = (
    "the object is wider than the field of view and folds over here, so a structure may belong to either of "
    "two places. Scan a wider field of view"
)


@dataclass(frozen=True)
class Model:
    """Whitened data and their model, in the units of ``MultiCoilMRI``. ``Measurements`` has the fields."""

    y: np.ndarray
    k: np.ndarray
    sigma: np.ndarray
    coil_maps: np.ndarray
    noise_scale: float
    phase_allowance: float
    validity: tuple[np.ndarray, str] | None


@contextmanager
def one_thread() -> Iterator[None]:
    """A saved MAP is tied to the bits of the maps, and sums round differently on other thread counts."""
    threads = torch.get_num_threads()
    try:
        with threadpool_limits(1, "blas"), torch.device("cpu"):
            torch.set_num_threads(1)
            yield
    finally:
        torch.set_num_threads(threads)


def calibrate(
    scan: KSpace,
    native: KSpace,
    log: Notes,
    *,
    sigma: float | None,
    maps: np.ndarray | None,
    virtual_coils: int | None,
    map_sets: int | None,
    fold_phase: bool = True,
    most_unexplained: float = 0.003,
) -> Model:
    """``native`` is ``scan`` before any change of its pixels; ``maps`` are (sets, coils, H, W).

    A model that misses over ``most_unexplained`` of the data's energy gets a warning.
    """
    coils = len(scan.samples.values)
    check_memory(scan.shape, len(scan.samples.weights), coils, scan.cartesian)
    if sigma is not None:
        covariance = 2 * sigma**2 * np.eye(coils)
    elif scan.noise is not None:
        covariance = noise.scanned_covariance(scan.noise, log)
    else:
        covariance = noise.estimated_covariance(native, log)
    whitening, stated = noise.whitening(covariance, scan.samples, log)
    rows, count = noise.compression(scan.samples.mixed(whitening), stated, virtual_coils, log)
    mixing = rows[:count] @ whitening
    samples, seen = scan.samples.mixed(mixing / stated), noise.seen_variance(native, mixing / stated)

    def fit_with(physical: np.ndarray) -> ComplexFit:
        return ComplexFit.of(samples, np.einsum("vc,schw->svhw", mixing, physical, optimize=True))

    folded = np.zeros(scan.shape, bool) if maps is None else np.asarray(maps[1:].any((0, 1)))
    if maps is not None:
        fit = fit_with(maps)
    elif len(rows) > 1:
        fit, folded = _espirit_fit(scan, rows @ whitening, stated, fit_with, map_sets, log)
    else:
        fit = ComplexFit.of(samples, np.ones((1, 1, *scan.shape), complex))
    thermal = 1.0
    if sigma is not None or scan.noise is not None:
        thermal = _stated_noise_error(fit, seen, sigma is None, stated, log)
    if thermal > 1:
        fit = ComplexFit.of(replace(samples, values=samples.values / math.sqrt(thermal)), fit.model.maps)
    if fit.unexplained > most_unexplained:
        log.warn(
            f"Beyond the noise, the model misses {fit.unexplained:.1%} of the data's energy, so the image "
            "may be distorted. Check the trajectory, and look for motion or an object beyond the field of "
            "view."
        )
    validity = (~folded, _FOLDED) if folded.any() else None
    if scan.cartesian and (reason := check_motion(fit, log, withhold=sigma is None)):
        validity = np.zeros(scan.shape, bool), reason
    if sigma is None:
        fit = _allowing_for_model_error(fit, scan.cartesian, log)
    if fit.level is not None:
        log.note(f"A complex image fits the data with χ² = {fit.level:.3g} per degree of freedom.")
    samples, maps, allowance = fit.model.samples, fit.model.maps, 1.0
    if fold_phase:
        factors, allowance = estimate_phase(fit, fit.level or seen / thermal, log)
        maps = maps * factors[:, None]
    log.note(f"The noise is σ = {stated * thermal**0.5:.3g} in the real part of a stored sample.")
    # The physics is not normalised. Other pixels over the same field of view keep their values.
    scale = stated * math.prod(scan.shape) / math.sqrt(math.prod(native.shape))
    spread = scale * np.sqrt(thermal * allowance / samples.weights)
    spread = np.array(spread[0]) if np.ptp(spread) <= 1e-9 * scale else np.tile(spread, (len(mixing), 1))
    return Model(
        np.ascontiguousarray(samples.values * (scale * math.sqrt(thermal))),
        samples.frequencies(scan.shape),
        spread,
        np.ascontiguousarray(maps if len(maps) > 1 else maps[0]),
        math.sqrt(thermal * allowance),
        math.sqrt(allowance),
        validity,
    )


def _espirit_fit(
    scan: KSpace,
    mixing: np.ndarray,
    sigma: float,
    fit_with: Callable[[np.ndarray], ComplexFit],
    sets: int | None,
    log: Notes,
    smallest: int = 6,
    may_fold: float = 0.75,
    shared: float = 0.9,
    folds: float = 0.98,
) -> tuple[ComplexFit, np.ndarray]:
    """With maps from a centre ``smallest`` samples wide, and a second set if the fit is better for it.

    By their second eigenvalue, the maps say whether the object ``folds`` over, and where it ``may_fold``:
    that mask is also given. A second set amplifies noise, so it keeps to ``shared`` pixels if the data allow.
    """
    source = scan.reference or scan.samples
    region = acquired_block(source) if scan.cartesian else gridded_block(source, scan.shape)
    size = size_text(region.shape[1:])
    if min(region.shape[1:]) < smallest:
        raise log.error(
            f"the fully sampled centre of its k-space is only {size}, and estimating coil maps needs "
            f"{smallest} each way. Give a reference scan as data.reference, or data.coil_maps."
        )
    log.note(f"Estimated the coil maps by ESPIRiT from the central {size} of k-space.")
    espirit = Espirit(region, mixing, sigma)
    fit, nowhere = fit_with(espirit.maps(scan.shape)), np.zeros(scan.shape, bool)
    if fit.model.physics.coils < 3 or (sets != 2 and min(region.shape[1:]) < 2 * smallest):
        return fit, nowhere  # Too little to tell a fold from the maps' error.
    second = espirit.second_eigenvalues(scan.shape)
    if second.max() <= (may_fold if sets == 2 or (fit.level or 0) > fit.tolerated**2 else folds):
        return fit, nowhere
    maps, folded = espirit.maps(scan.shape, 2), second > may_fold
    for covered in (second > shared, folded) if second.max() > folds else (folded,):
        double = fit_with(np.stack([maps[0], maps[1] * covered]))
        if (double.level or math.inf) <= double.tolerated:
            break
    # A second set also takes up some of the error of the first, which is no fold.
    gain = fit.squares.sum() / fit.freedom.sum() * double.freedom.sum() / double.squares.sum()
    if sets != 2 and gain < (1.05 if second.max() > folds else 1.5):
        return fit, nowhere
    effect = "A second set of coil maps models that (data.map_sets), and no verdict is given there."
    if sets == 1:
        effect = "One set of coil maps cannot model that, so the image may hold ghosts: unset data.map_sets."
    log.warn(
        f"The object seems wider than the field of view, and folds over in {folded.mean():.0%} of the image. "
        f"(The ghosts of motion can look alike.) {effect}"
    )
    return (fit, nowhere) if sets == 1 else (double, folded)


def _stated_noise_error(
    fit: ComplexFit, seen: float, scanned: bool, sigma: float, log: Notes, gross: float = 2.0
) -> float:
    """The factor on the variance of a noise scan that is off the data's scale by ``gross`` or more."""
    # Both bound the noise from above: one also holds the model's error, and the other some signal.
    bound = min((variance for variance in (fit.level, seen) if variance), default=1.0)
    if bound < 1 / gross:
        log.warn(
            f"The data are at most {bound**0.5:.2g} times as noisy as "
            f"{'their noise scan' if scanned else 'data.sigma'} says, which blurs the image and blunts the "
            f"tests. Check its scale and dwell time; the data suggest data.sigma={sigma * bound**0.5:.3g}."
        )
    if not (scanned and fit.level and bound > gross):
        return 1.0
    log.warn(
        f"The data are about {bound**0.5:.3g} times as noisy as their noise scan says, even in their "
        "background, so σ was raised by that factor. The two may have been scaled differently."
    )
    return bound


def _allowing_for_model_error(fit: ComplexFit, cartesian: bool, log: Notes) -> ComplexFit:
    """Raise σ in the rings of k-space that the model fits badly."""
    # Trajectories sample k = 0 many times over, so their variances may lie further apart.
    total, widest = np.ones(len(fit.squares)), 1e3 if cartesian else 1e4
    for _ in range(2):
        excess = fit.excess()
        if excess.max() == 1:
            break
        # A ring with almost no weight would drop out of the fit, so the others are raised with it.
        excess = np.maximum(excess, (total * excess).max() / widest / total)
        total *= excess
        samples = replace(fit.model.samples, weights=fit.model.samples.weights / excess)
        if not cartesian:  # The densely sampled centre has spoilt the fit of the other rings.
            fit = ComplexFit.of(samples, fit.model.maps)
        else:
            fit = replace(fit, model=Sense(samples, fit.model.maps), squares=fit.squares / excess)
    if total.max() > 1:
        log.note(
            "In parts of k-space the model misses by more than the noise: raised σ for "
            f"{np.mean(total > 1):.1%} of the samples, by a factor of up to {math.sqrt(total.max()):.3g}."
        )
    return fit
