"""The smooth phase of complex images, as numbers of modulus one."""

from collections.abc import Sequence

import torch
from torch import Tensor

from buqo_torch.image.filters import gaussian_blur


def phase_of(values: Tensor) -> Tensor:
    """Each value over its modulus; one where it is zero."""
    return torch.where(values == 0, 1, values.sgn())


def smooth_phase(
    images: Tensor, width: float | Sequence[float], dims: int = 2, fallback: Tensor | float = 0.0
) -> Tensor:
    """The phase of a Gaussian blur. Where that is fainter than ``fallback``, it gives way to its phase."""
    return phase_of(gaussian_blur(images, width, dims) + fallback)


def refined_phase(images: Tensor, widths: Sequence[float | Sequence[float]], dims: int = 2) -> Tensor:
    """``smooth_phase`` at each width, of what those before left: one blur biases a steep phase at edges."""
    phase = torch.ones_like(images)
    for width in widths:
        phase = phase * smooth_phase(images * phase.conj(), width, dims)
    return phase
