"""The phase φ that makes the image real and non-negative, so that it can be folded into the coil maps.

The phase of a complex reconstruction holds its noise and aliasing, with which the true magnitude no longer
fits the data. Smoothing it once leaves real detail unexplained. So φ and x ≥ 0 are fitted together: an
accelerated gradient step on ‖Φ(x·exp(iφ)) − y‖², then φ from the smoothed image and x from its projection.
The smoothing narrows in stages, and goes below one pixel only while the misfit exceeds the noise.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from buqo_torch.io.mri.misfit import ComplexFit

# Standard deviations of the smoothing, in pixels. Each stage keeps the last one's phase, so repeating a wide
# one adds real detail with less aliasing than a narrow one would.
_WIDTHS = (4.0, 2.0, 2.0, 2.0, 1.0, 0.5, 0.0)
_STEPS = 15
_TOLERATED_EXCESS = 1.03


@dataclass(frozen=True)
class Phase:
    factors: np.ndarray
    """exp(iφ), (H, W)."""
    width: float
    misfit: float
    """χ² of the real, non-negative fit, over the number of real measurements."""
    level: float
    """The same over the degrees of freedom that it leaves if φ is exact, as the check of σ takes it to be."""


def estimate_phase(fit: ComplexFit, variance: float) -> Phase:
    """``variance`` is the noise's as the data show it. A phase that fitted that would hide too small a σ."""
    model, count = fit.model, 2 * fit.model.data.numel()
    # A real image absorbs at least about half the noise that a complex one does.
    left = float(count + fit.freedom.sum()) / 2
    allowed = _TOLERATED_EXCESS * max(1.0, variance) * left
    backprojection, norm = model.adjoint(model.data), fit.norm
    phase = _smoothed(fit.image, _ramp(fit.image), _WIDTHS[0])
    image = phase * (fit.image * phase.conj()).real.clamp(min=0)
    for width in _WIDTHS:
        base, ahead = phase, image
        for step in range(fit.steps(_STEPS)):
            moved = ahead - (model.gram(ahead) - backprojection) / norm
            phase = _smoothed(moved, base, width)
            image, previous = phase * (moved * phase.conj()).real.clamp(min=0), image
            ahead = image + step / (step + 3) * (image - previous)
        if width <= 1 and (misfit := float(model.misfit(image, model.data).sum())) <= allowed:
            break
    return Phase(np.exp(1j * phase.angle().numpy().astype(np.float64)), width, misfit / count, misfit / left)


def _smoothed(image: Tensor, base: Tensor, width: float) -> Tensor:
    """The image's phase, smoothed relative to ``base``: a steep phase would otherwise be biased at edges."""
    relative = image * base.conj()
    if width:
        rows, columns = (np.exp(-2 * (np.pi * width * np.fft.fftfreq(side)) ** 2) for side in image.shape)
        window = torch.from_numpy(np.outer(rows, columns).astype(np.float32))
        relative = torch.fft.ifft2(torch.fft.fft2(relative) * window)
    return base * torch.where(relative != 0, relative.sgn(), 1)


def _ramp(image: Tensor) -> Tensor:
    """The linear phase of the image's strongest frequency."""
    spectrum = torch.fft.fft2(image).abs()
    peak = torch.zeros_like(image)
    peak.view(-1)[spectrum.argmax()] = 1
    return torch.fft.ifft2(peak, norm="forward")
