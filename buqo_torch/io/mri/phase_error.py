"""How much misfit the estimated phase adds, where the sampling does not determine it.

A wrong phase shows little in the best fit, which absorbs it as aliasing, but it puts the true magnitude far
outside ε, and that aliasing is then confirmed. So a second image z is made, with a free phase: the complex
minimiser of ½‖Φz − y‖² + λ·TV(z). Its magnitude is as plausible as any, so σ must be large enough for that
magnitude to fit the data under the estimated phase.
"""

import numpy as np
import torch
from torch import Tensor

from buqo_torch.io.mri.misfit import ComplexFit

_WEIGHT = 0.3  # λ, in units of σ: z then fits somewhat better than the true image does.
_FIRST_WEIGHT = 0.03  # Of the peak. At a high signal-to-noise ratio, λ alone would take too many steps.
_STEPS = 60
_DUAL_STEPS = 3
_MARGIN = 0.2  # z has fitted some of the noise, so the true magnitude misses by more than |z| does.


def variance_for_phase(fit: ComplexFit, factors: np.ndarray) -> float:
    """What the noise variance must be multiplied by under the phase ``factors``; 1 if they add nothing."""
    image, model = _sparse_image(fit), fit.model
    own, rephased = (
        float(model.misfit(candidate, model.data).sum()) / (2 * model.data.numel())
        for candidate in (image, image.abs() * torch.from_numpy(factors))
    )
    # Misfit that no phase removes is left to the check of σ that every data set gets.
    excess = rephased - max(1.0, own, fit.level or 1.0)
    return rephased + min(excess, _MARGIN * rephased) if excess > 0 else 1.0


def _sparse_image(fit: ComplexFit) -> Tensor:
    """Accelerated proximal gradient steps, with a falling λ and a warm-started dual for the TV."""
    model, steps = fit.model, fit.steps(_STEPS)
    backprojection, first = model.adjoint(model.data), _FIRST_WEIGHT * float(fit.image.abs().max())
    image = ahead = fit.image
    dual = torch.zeros((2, *image.shape), dtype=image.dtype)
    for step in range(steps):
        weight = _WEIGHT * max(1.0, first / _WEIGHT) ** max(0.0, 1 - 1.25 * step / steps) / fit.norm
        moved = ahead - (model.gram(ahead) - backprojection) / fit.norm
        for _ in range(_DUAL_STEPS):
            dual += _differences(moved - weight * _adjoint_differences(dual)) / (8 * weight)
            dual /= (dual.real.square() + dual.imag.square()).sum(0).sqrt().clamp(min=1)
        image, previous = moved - weight * _adjoint_differences(dual), image
        ahead = image + step / (step + 3) * (image - previous)
    return image


def _differences(image: Tensor) -> Tensor:
    return torch.stack([image.roll(-1, axis) - image for axis in (0, 1)])


def _adjoint_differences(dual: Tensor) -> Tensor:
    return dual[0].roll(1, 0) + dual[1].roll(1, 1) - dual.sum(0)
