"""How densely the data sample each frequency, and the longer gradient steps that this allows.

The densest frequencies set ‖H‖, and so the step of all the others. Let B filter by the density, with a peak
of 1, and let H/‖H‖ ⪯ r + B. With F the pixels that a step moves, the step g(1 − γFBF) takes back most of its
dense part. Whatever F is, its product with H/‖H‖ is at most the largest g(1 − γt)(r + t) over t in [0, 1].
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from buqo_torch.core.krylov import lanczos
from buqo_torch.core.tensors import last_axes
from buqo_torch.physics.misfit import Misfit


def sampling_density(dirty_beam: Tensor, dims: int = 2) -> Tensor:
    """About the eigenvalue of H at each frequency of ``rfftn``, from H on a point in the image's middle."""
    axes = tuple(range(-dims, 0))
    for axis in axes:
        dirty_beam = dirty_beam * _bohman(dirty_beam.shape[axis], dirty_beam).view(-1, *(1,) * (-1 - axis))
    return torch.fft.rfftn(torch.fft.ifftshift(dirty_beam, axes), dim=axes).real.clamp_min(0)


def filtered(images: Tensor, response: Tensor, dims: int = 2) -> Tensor:
    sides = images.shape[-dims:]
    return torch.fft.irfftn(torch.fft.rfftn(images, sides).mul_(response), sides)


def middle_point(like: Tensor, dims: int = 2) -> Tensor:
    point = torch.zeros_like(like)
    last_axes(point, [slice(side // 2, side // 2 + 1) for side in like.shape[-dims:]]).fill_(1)
    return point


class LongStep(NamedTuple):
    gain: float
    """g"""
    taken_back: Tensor
    """The response of γB."""
    dims: int


def long_step(
    misfit: Misfit, support: Tensor | None, gamma: float = 0.95, least_gain: float = 1.5
) -> LongStep | None:
    """None below ``least_gain``, which just pays for the filter. It takes about a dozen operator calls."""
    noise, inside = misfit.noise().to(misfit.dtype), 1.0 if support is None else support
    dims = misfit.observation.grid.dims
    density = sampling_density(misfit.unit_gram(middle_point(noise, dims)), dims)
    if not density.max() > least_gain * density.mean():
        return None
    density /= density.max()
    # Plus the identity, so that it is positive.
    shifted = lanczos(
        lambda x: (misfit.unit_gram(x) + x - filtered(x, density, dims)) * inside, noise * inside, margin=1.01
    )
    rest = max(shifted.largest - 1, 0.0)
    worst = max((1 - gamma * rest) / (2 * gamma), 0.0)
    gain = 1 / ((1 - gamma * worst) * (rest + worst))
    return LongStep(gain, density.mul_(gamma), dims) if gain >= least_gain else None


def _bohman(side: int, like: Tensor) -> Tensor:
    """A window whose transform is never negative, so that a dense cell digs no hole beside it."""
    angles = (torch.arange(side, dtype=like.dtype, device=like.device) - side // 2).abs() * (math.tau / side)
    return (1 - angles / math.pi) * angles.cos() + angles.sin() / math.pi
