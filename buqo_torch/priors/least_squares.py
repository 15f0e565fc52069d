"""A right inverse of Ψᵀ for a transform of which only `analysis` and `adjoint` are known."""

import torch
from torch import Tensor

from buqo_torch.core.krylov import Operator, solve
from buqo_torch.physics.density import filtered


def least_squares(
    analysis: Operator, adjoint: Operator, r: Tensor, norm_squared: float, max_steps: int = 1000
) -> Tensor:
    """The least u that minimises ‖Ψᵀu − r‖: it is Ψz, with ΨᵀΨz as near to r as can be.

    Away from the edges most transforms are filter banks, whose ΨᵀΨ an FFT inverts. As a preconditioner, that
    solves a periodic bank in one step, and other banks in a few dozen. Plain steps then finish, so that
    what is left of r is its orthogonal projection on the kernel.
    """

    def gram(x: Tensor) -> Tensor:
        return adjoint(analysis(x))

    z = torch.zeros_like(r)
    if (inverse := _inverse_spectrum(analysis, gram, r, norm_squared)) is not None:
        z = solve(gram, r, max_steps, lambda x: filtered(x, inverse), norm_squared)
    left = r - gram(z)
    if gram(left).norm() > max(30 * torch.finfo(r.dtype).eps, 1e-11) * norm_squared * r.norm():
        z = z + solve(gram, left, max_steps, norm=norm_squared)
    return analysis(z)


def _inverse_spectrum(
    analysis: Operator, gram: Operator, r: Tensor, norm_squared: float, no_gain: float = 1e-6
) -> Tensor | None:
    """One over the spectrum of ΨᵀΨ at the image's centre, and zero on Ψ's kernel; None if it varies there.

    A gain below ``no_gain`` times ‖Ψ‖ is what rounding a filter to float32 leaves of a zero.
    """
    height, width = r.shape[-2:]
    responses = []
    for row, column in ((height // 2, width // 2), (height // 2 - 1, width // 2 - 1)):
        impulse = r.new_zeros(r.shape)
        impulse.view(-1, height, width)[0, row, column] = 1
        responses.append(gram(impulse).reshape(-1, height, width)[0].roll((-row, -column), (0, 1)))
    if not (responses[0] - responses[1]).norm() < 100 * no_gain * responses[0].norm():
        return None
    spectrum = torch.fft.rfft2(responses[0]).real
    seen = spectrum > max(no_gain**2, 10 * torch.finfo(r.dtype).eps) * norm_squared
    # Frequencies that the filters remove are in the kernel, unless the edges give them away.
    unseen = filtered(r, ~seen)
    in_kernel = analysis(unseen).square().sum() <= no_gain**2 * norm_squared * unseen.square().sum()
    inverse = torch.where(seen, 1 / spectrum, 0)
    return torch.where(seen | in_kernel, inverse, inverse.max())
