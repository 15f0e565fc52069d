"""A right inverse of Ψᵀ for a transform of which only `analysis` and `adjoint` are known."""

from collections.abc import Callable

import torch
from torch import Tensor

_MOST_STEPS = 1000
# A gain below this share of ‖Ψ‖ is what rounding a filter to float32 leaves of a zero.
_NO_GAIN = 1e-6

Map = Callable[[Tensor], Tensor]


def least_squares(analysis: Map, adjoint: Map, r: Tensor, norm_squared: float) -> Tensor:
    """The least u that minimises ‖Ψᵀu − r‖.

    Away from the edges most transforms are filter banks, whose ΨᵀΨ an FFT inverts. Measuring the residual
    through that inverse solves a periodic bank in one step, and other banks in a few dozen. Plain steps
    then finish, so that what is left of r is its orthogonal projection on the kernel.
    """
    precision = torch.finfo(r.dtype)
    scale = r.abs().max().clamp_min(precision.tiny)
    residual, tolerance = r / scale, precision.eps**0.82  # steps below rounding error would diverge
    floor = tolerance**2 * norm_squared * residual.square().sum()
    u: Tensor | float = 0.0
    if (inverse := _inverse_spectrum(analysis, adjoint, r, norm_squared)) is not None:
        residual = _filtered(residual, inverse > 0)
        weighted_floor = tolerance**2 * (residual * _filtered(residual, inverse)).sum() / 16
        u, residual = _descend(analysis, adjoint, residual, lambda x: _filtered(x, inverse), weighted_floor)
    return (u + _descend(analysis, adjoint, residual, lambda x: x, floor)[0]) * scale


def _descend(
    analysis: Map, adjoint: Map, residual: Tensor, weigh: Map, floor: Tensor
) -> tuple[Tensor, Tensor]:
    """Conjugate gradients on the normal equations, which allow a kernel. Gives u and what is left."""
    direction = analysis(weigh(residual))
    u, energy = torch.zeros_like(direction), direction.square().sum()
    for _ in range(_MOST_STEPS):
        if not energy > floor:
            break
        image = adjoint(direction)
        step = energy / (image * weigh(image)).sum()
        u, residual = u + step * direction, residual - step * image
        descent = analysis(weigh(residual))
        previous, energy = energy, descent.square().sum()
        direction = descent + energy / previous * direction
    return u, residual


def _inverse_spectrum(analysis: Map, adjoint: Map, r: Tensor, norm_squared: float) -> Tensor | None:
    """One over the spectrum of ΨᵀΨ at the image's centre, and zero on Ψ's kernel; None if it varies there."""
    height, width = r.shape[-2:]
    responses = []
    for row, column in ((height // 2, width // 2), (height // 2 - 1, width // 2 - 1)):
        impulse = r.new_zeros(r.shape)
        impulse.view(-1, height, width)[0, row, column] = 1
        responses.append(
            adjoint(analysis(impulse)).reshape(-1, height, width)[0].roll((-row, -column), (0, 1))
        )
    if not (responses[0] - responses[1]).norm() < 100 * _NO_GAIN * responses[0].norm():
        return None
    spectrum = torch.fft.rfft2(responses[0]).real
    seen = spectrum > max(_NO_GAIN**2, 10 * torch.finfo(r.dtype).eps) * norm_squared
    # Frequencies that the filters remove are in the kernel, unless the edges give them away.
    unseen = _filtered(r, ~seen)
    in_kernel = analysis(unseen).square().sum() <= _NO_GAIN**2 * norm_squared * unseen.square().sum()
    inverse = torch.where(seen, 1 / spectrum, 0)
    return torch.where(seen | in_kernel, inverse, inverse.max())


def _filtered(x: Tensor, gains: Tensor) -> Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(x) * gains, s=x.shape[-2:])
