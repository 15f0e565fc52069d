"""The convex ridge regulariser of Goujon and others (arXiv:2211.12461), with Huber profiles."""

import copy
import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.masks import Mask
from buqo_torch.core.tensors import cast
from buqo_torch.priors.convex import ConvexPrior
from buqo_torch.priors.prior import POSITIVE, Bounds


def frequency_responses(filters: Tensor, shape: Sequence[int]) -> Tensor:
    """Of square filters (J, K, K) that wrap around images of this (H, W), as ``rfft2`` orders them."""
    size = filters.shape[-1]
    taps = torch.arange(size, dtype=filters.dtype, device=filters.device) - size // 2
    down, across = (
        torch.exp(-2j * math.pi * torch.outer(cycles(side, dtype=taps.dtype, device=taps.device), taps))
        for cycles, side in zip((torch.fft.fftfreq, torch.fft.rfftfreq), shape, strict=True)
    )
    return down @ filters.to(down.dtype) @ across.T


def ridge_tangent(x: Tensor, responses: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
    """Σⱼ gainⱼ·Σ huber(filterⱼ ∗ x) for each plane of x (..., H, W), and its gradient."""
    coefficients = torch.fft.irfft2(torch.fft.rfft2(x).unsqueeze(-3) * responses, s=x.shape[-2:])
    slopes = coefficients.clamp(-1, 1)
    values = (slopes * torch.add(coefficients, slopes, alpha=-0.5)).sum((-2, -1)) @ gains
    spectrum = (torch.fft.rfft2(slopes) * (responses.conj() * gains[:, None, None])).sum(-3)
    return values, torch.fft.irfft2(spectrum, s=x.shape[-2:])


def ridge_curvature(responses: Tensor, gains: Tensor) -> Tensor:
    """The Hessian's norm on a flat image, where it is largest."""
    return (responses.abs().square() * gains[:, None, None]).sum(0).max()


class RidgePrior(ConvexPrior):
    """Σⱼ gainⱼ·Σ huber(filterⱼ ∗ x/s), with s the noise of one pixel. It is convex whatever the filters.

    Args:
        filters: (J, K, K). The first has its middle tap alone, which makes the prior proper.
        gains: (J,), all positive.
        bounds: As in `Prior`.
        support: As in `Prior`.
    """

    least, scale, scales_itself = 0.0, 1.0, True

    def __init__(
        self, filters: Tensor, gains: Tensor, bounds: Bounds = POSITIVE, support: Mask | None = None
    ) -> None:
        super().__init__(torch.nn.Identity(), bounds, support)
        if filters.ndim != 3 or filters.shape != (*gains.shape, filters.shape[2], filters.shape[2]):
            raise InputError("A ridge prior needs square filters (J, K, K), and J gains. Train it again.")
        if not (filters.isfinite().all() and gains.isfinite().all() and (gains > 0).all()):
            raise InputError("A ridge prior is convex only with finite, positive gains. Train it again.")
        if filters[0].count_nonzero() != 1:
            raise InputError("A ridge prior is proper only if its first filter has one tap. Train it again.")
        self.filters, self.gains = filters.double(), gains.double()
        self._cache: dict[object, tuple[Tensor, Tensor]] = {}

    def for_noise(self, scale: float) -> Self:
        scaled = copy.copy(self)
        scaled.scale = scale
        return scaled

    def value(self, x: Tensor) -> Tensor:
        return self.tangent(x)[0]

    def tangent(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values, gradient = ridge_tangent(x / self.scale, *self._weights(x))
        return values.sum(), gradient / self.scale

    def curvature(self, image: Tensor) -> float:
        return float(ridge_curvature(*self._weights(image))) / self.scale**2

    def _weights(self, like: Tensor) -> tuple[Tensor, Tensor]:
        if (key := (like.shape[-2:], like.dtype, like.device)) not in self._cache:
            responses = frequency_responses(self.filters.to(like.device), like.shape[-2:])
            self._cache[key] = cast(responses, like.dtype), self.gains.to(like)
        return self._cache[key]

    def __repr__(self) -> str:
        return f"RidgePrior({len(self.gains)} filters, bounds={self.bounds})"
