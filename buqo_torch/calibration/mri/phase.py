"""The phase φ that makes the image real and non-negative, so that it can be folded into the coil maps.

A least-squares image holds amplified noise and aliasing, with whose phase the true magnitude would not fit
the data. So φ comes from the complex minimiser z of ½‖Φz − y‖² + λ·TV(z), smoothed if the data allow.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from buqo_torch.calibration.mri.fit import ComplexFit
from buqo_torch.priors.gradient import Gradient

_WEIGHT = 0.3  # λ, in units of σ: z then fits somewhat better than the true image does.
_FIRST_WEIGHT = 0.03  # Of the peak. At a high signal-to-noise ratio, λ alone would take too many steps.
_STEPS, _DUAL_STEPS = 40, 2
_WIDTHS = (1.0, 0.5, 0.0)  # Standard deviations of the smoothing, in pixels.
_TOLERATED_EXCESS = 1.03
_DETERMINED = 0.9
_MARGIN = 0.5  # z has fitted some of the noise, so the true magnitude misses by more than |z| does.


@dataclass(frozen=True)
class Phase:
    factors: np.ndarray
    """exp(iφ), (sets, H, W)."""
    width: float
    misfit: float
    """χ² of the real, non-negative image, over the number of real measurements."""
    variance: float
    """What the noise variance must be multiplied by, to allow for the error of φ."""


def estimate_phase(fit: ComplexFit, variance: float) -> Phase:
    """``variance`` is the noise's as the data show it. A phase that fitted that would hide too small a σ."""
    model, count = fit.model, 2 * fit.model.data.numel()
    image = _sparse_image(fit)
    base = _smoothed(image, _ramp(image), 4.0)

    def misfit(candidate: np.ndarray) -> float:
        return float(model.misfit(torch.from_numpy(candidate)[None], model.data).sum()) / count

    # A real image absorbs at least about half the noise that a complex one does.
    allowed = _TOLERATED_EXCESS * max(1.0, variance) * (1 + fit.freedom.sum() / count) / 2
    # Where two sets of maps share a pixel, neither image is smooth.
    shared = model.maps[1:].any((0, 1))
    for width in _WIDTHS:
        factors = np.where(shared, _unit(image), _smoothed(image, base, width))
        if (real := misfit((image * factors.conj()).real.clip(0) * factors)) <= allowed:
            break
    if fit.determined > _DETERMINED:
        return Phase(factors, width, real, 1.0)
    # A wrong phase shows little in the best fit, which absorbs it as aliasing, but it puts the true magnitude
    # outside ε, and that aliasing is then confirmed. The roughness of z's phase stands in for its error.
    # A median keeps the phase's true jumps but for their corners, so the largest changes are cut.
    relative = _unit(image * base.conj())
    medians = [ndimage.median_filter(part, (1, 5, 5)) for part in (relative.real, relative.imag)]
    change = np.where(shared, 0, np.abs(image) * base * _unit(medians[0] + 1j * medians[1]) - image)
    rephased = misfit(image + _unit(change) * np.abs(change).clip(max=np.quantile(np.abs(change[0]), 0.98)))
    excess = rephased - max(1.0, misfit(image), fit.level or 1.0)
    return Phase(factors, width, real, rephased + min(excess, _MARGIN * rephased) if excess > 0 else 1.0)


def _sparse_image(fit: ComplexFit) -> np.ndarray:
    """Accelerated proximal gradient steps, with a falling λ and a warm-started dual for the TV."""
    model, gradient, norm = fit.model, Gradient(), _norm(fit)
    last = _WEIGHT * math.sqrt(max(1.0, fit.level or 1.0) * np.median(model.samples.weights))
    # What a large λ takes from samples of little weight would be slow to come back.
    evenness = float(model.samples.weights.min() / model.samples.weights.max())
    fall = max(1.0, _FIRST_WEIGHT * evenness * float(fit.image.abs().max()) / last)
    # Dense sampling near k = 0 shortens the step, and λ may have far to fall.
    steps = round(_STEPS * min(max(math.sqrt(norm / 2), math.log10(fall), 1), 4))
    backprojection = model.adjoint(model.data)
    image = ahead = fit.image
    dual, divergence = gradient.analysis(torch.zeros_like(image)), torch.zeros_like(image)
    for step in range(steps):
        weight = last * fall ** max(0.0, 1 - 1.25 * step / steps) / norm
        moved = ahead - (model.gram(ahead) - backprojection) / norm
        for _ in range(_DUAL_STEPS):
            dual.add_(gradient.analysis(moved.sub(divergence, alpha=weight)), alpha=1 / (8 * weight))
            dual *= (dual.real.square() + dual.imag.square()).sum(0).clamp_(min=1).rsqrt_()
            divergence = gradient.adjoint(dual, image.shape)
        image, previous = moved.sub_(divergence, alpha=weight), image
        ahead = image + step / (step + 3) * (image - previous)
    return image[0].numpy().astype(np.complex128)


def _norm(fit: ComplexFit) -> float:
    """A bound on ‖ΦᴴΦ‖: the largest weight on a grid, and otherwise by power iteration."""
    if fit.model.physics.cartesian and len(fit.model.maps) == 1:
        cycles, weights = fit.model.samples.cycles, fit.model.samples.weights
        if len(np.unique(cycles[0] + 1j * cycles[1])) == len(weights):
            return float(weights.max())
    vector: Tensor = fit.image / fit.image.abs().max().clamp(min=1e-30) + 0.1
    for _ in range(10):
        vector = fit.model.gram(vector / vector.norm())
    return 1.1 * float(vector.norm())


def _smoothed(image: np.ndarray, base: np.ndarray, width: float) -> np.ndarray:
    """The image's phase, smoothed relative to ``base``: a steep phase would otherwise be biased at edges."""
    return base * _unit(ndimage.gaussian_filter(image * base.conj(), (0, width, width)))


def _ramp(image: np.ndarray) -> np.ndarray:
    """The linear phase of the image's strongest frequency."""
    spectrum = np.abs(np.fft.fft2(image[0]))
    peak = np.zeros(spectrum.shape)
    peak.flat[spectrum.argmax()] = 1
    return np.fft.ifft2(peak, norm="forward")


def _unit(values: np.ndarray) -> np.ndarray:
    return np.exp(1j * np.angle(values))
