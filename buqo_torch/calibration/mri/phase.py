"""The phase φ that makes the image real and non-negative, so that it can be folded into the coil maps.

A least-squares image holds amplified noise and aliasing, with whose phase the true magnitude would not fit
the data. So φ comes from the complex minimiser z of ½‖Φz − y‖² + λ·TV(z), smoothed if the data allow.
"""

import math

import numpy as np
import torch
from torch import Tensor

from buqo_torch.calibration.mri.fit import ComplexFit
from buqo_torch.calibration.mri.kspace import Notes
from buqo_torch.core.krylov import lanczos
from buqo_torch.image.filters import median_filter, phase_of, smooth_phase
from buqo_torch.priors.transform import Gradient


def estimate_phase(
    fit: ComplexFit, variance: float, log: Notes, widths: tuple[float, ...] = (1, 0.5, 0), slack: float = 1.03
) -> tuple[np.ndarray, float]:
    """exp(iφ), (sets, H, W), and the factor on the noise variance that a real image under that phase needs.

    φ is blurred by the first of ``widths``, in pixels, under which the misfit is within ``slack`` of noise.
    ``variance`` is the noise's as the data show it. A phase that fitted that would hide too small a σ.
    """
    image, count = _sparse_image(fit), 2 * fit.model.data.numel()
    # Each blur is relative to a smoother phase, since a steep one would be biased at edges.
    spectrum = torch.fft.fft2(image[0]).abs()
    ramp = torch.fft.ifft2(torch.zeros_like(image[0]).put_(spectrum.argmax(), image.new_ones(1))).sgn()
    base = ramp * smooth_phase(image * ramp.conj(), 4.0)

    # A real image absorbs at least about half the noise that a complex one does.
    allowed = slack * (variance or 1.0) * (1 + fit.freedom.sum() / count) / 2
    # Where two sets of maps share a pixel, neither image is smooth.
    shared = torch.from_numpy(fit.model.maps[1:].any((0, 1)))
    for width in widths:
        factors = torch.where(shared, phase_of(image), base * smooth_phase(image * base.conj(), width))
        if (real := fit.misfit((image * factors.conj()).real.clamp(min=0) * factors)) <= allowed:
            break
    detail = f"smoothed over {width:g} pixel" if width else "pixel by pixel"
    log.note(
        f"Folded the image's phase, {detail}, into the coil maps; a real, non-negative image then fits "
        f"with χ²/2M = {real:.3g}. The paper's test takes this phase as exact."
    )
    allowance = 1.0 if fit.determined > 0.9 else _allowance(fit, image, base, shared)
    if fit.level and fit.level > max(allowance, fit.tolerated):
        log.warn(
            "The data scatter more than σ says, which the fitted phase would hide from the paper's test: "
            f"raised its σ by a factor of {fit.level**0.5:.3g}."
        )
        return factors.numpy(), fit.level
    if allowance > 1:
        (log.warnings if allowance > 2 else log.notes).append(
            "The sampling leaves the image's phase uncertain: raised σ for the MAP and the paper's test by a "
            f"factor of {allowance**0.5:.3g}."
        )
    return factors.numpy(), allowance


def _allowance(fit: ComplexFit, image: Tensor, base: Tensor, shared: Tensor, share: float = 0.98) -> float:
    """The factor on the noise variance for the error of z's phase, for which its roughness stands in.

    A wrong phase shows little in the best fit, which absorbs it as aliasing, but it puts the true magnitude
    outside ε. A median keeps true jumps but for their corners, so changes are cut at the quantile ``share``.
    """
    relative = phase_of(image * base.conj())
    median = torch.complex(median_filter(relative.real, 2), median_filter(relative.imag, 2))
    change = torch.where(shared, 0, image.abs() * base * phase_of(median) - image)
    rephased = fit.misfit(image + change.sgn() * change.abs().clamp(max=change[0].abs().quantile(share)))
    excess = rephased - max(1.0, fit.misfit(image), fit.level or 1.0)
    # z has fitted some of the noise, so the true magnitude misses by more than |z| does.
    return rephased + min(excess, rephased / 2) if excess > 0 else 1.0


def _sparse_image(fit: ComplexFit, last: float = 0.35, first: float = 0.03, steps: int = 40) -> Tensor:
    """At least ``steps`` accelerated proximal gradient steps, with a warm-started dual for the TV.

    λ falls to ``last`` times σ, at which z fits somewhat better than the true image does. It starts from
    ``first`` times the peak, or a high signal-to-noise ratio would take too many steps.
    """
    model, gradient, weights = fit.model, Gradient(), fit.model.samples.weights
    peak = float(fit.image.abs().max())
    start = torch.view_as_real(fit.image / (peak or 1) + 0.1)
    norm = lanczos(lambda parts: torch.view_as_real(model.gram(torch.view_as_complex(parts))), start).largest
    last *= math.sqrt(max(1.0, fit.level or 1.0) * np.median(weights))
    # What a large λ takes from samples of little weight would be slow to come back.
    fall = max(1.0, first * float(weights.min() / weights.max()) * peak / last)
    # Dense sampling near k = 0 shortens the step, and λ may have far to fall.
    steps = round(steps * min(max(math.sqrt(norm / 2), math.log10(fall), 1), 4))
    backprojection = model.adjoint(model.data)
    image = ahead = fit.image
    dual, divergence = gradient.analysis(torch.zeros_like(image)), torch.zeros_like(image)
    for step in range(steps):
        weight = last * fall ** max(0.0, 1 - 1.25 * step / steps) / norm
        moved = ahead - (model.gram(ahead) - backprojection) / norm
        for _ in range(2):
            dual.add_(gradient.analysis(moved.sub(divergence, alpha=weight)), alpha=1 / (8 * weight))
            dual *= (dual.real.square() + dual.imag.square()).sum(0).clamp_(min=1).rsqrt_()
            divergence = gradient.adjoint(dual, image.shape)
        image, previous = moved.sub_(divergence, alpha=weight), image
        ahead = image + step / (step + 3) * (image - previous)
    return image[0].to(torch.complex128)
