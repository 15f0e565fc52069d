"""Norms on coefficients, with the exact projections that the solvers need."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

Scalar = float | Tensor


class Norm(ABC):
    """A norm ‖·‖ on a whole tensor. Radii, steps and slopes are non-negative floats or 0-d tensors."""

    @abstractmethod
    def value(self, u: Tensor) -> Tensor:
        """‖u‖, as a 0-d tensor."""

    @abstractmethod
    def dual(self, u: Tensor) -> Tensor:
        """The dual norm max{⟨u, v⟩ : ‖v‖ ≤ 1}, as a 0-d tensor."""

    @abstractmethod
    def project_ball(self, u: Tensor, radius: Scalar) -> Tensor:
        """The projection on {v : value(v) ≤ radius}."""

    @abstractmethod
    def project_dual_ball(self, u: Tensor, radius: Scalar) -> Tensor:
        """The projection on {v : dual(v) ≤ radius}."""

    @abstractmethod
    def project_epigraph(self, u: Tensor, height: Scalar, slope: Scalar) -> tuple[Tensor, Tensor]:
        """The projection of (u, height) on the cone {(v, h) : slope·value(v) ≤ h}."""

    def prox(self, u: Tensor, step: Scalar) -> Tensor:
        """argmin ½‖v − u‖₂² + step·value(v), by Moreau's identity."""
        return u - self.project_dual_ball(u, step)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class _SumOfMagnitudes(Norm):
    """Σ aᵢ over the Euclidean lengths aᵢ of disjoint groups. Each projection shrinks all aᵢ by one amount."""

    @abstractmethod
    def _magnitudes(self, u: Tensor) -> Tensor: ...

    def value(self, u: Tensor) -> Tensor:
        # Tensor.sum adds pairwise; vector_norm does not on a CPU, and loses digits in float32.
        return self._magnitudes(u).sum()

    def dual(self, u: Tensor) -> Tensor:
        return self._magnitudes(u).max()

    def project_dual_ball(self, u: Tensor, radius: Scalar) -> Tensor:
        magnitudes = self._magnitudes(u)
        return u * torch.where(magnitudes > radius, radius / magnitudes, 1.0)

    def project_ball(self, u: Tensor, radius: Scalar) -> Tensor:
        return self.prox(u, _threshold(self._magnitudes(u), radius).to(u.dtype))

    def project_epigraph(self, u: Tensor, height: Scalar, slope: Scalar) -> tuple[Tensor, Tensor]:
        # The height rises by the least m ≥ 0 with slope·Σ(aᵢ − m·slope)₊ ≤ height + m.
        rise = _threshold(self._magnitudes(u) * slope, height, 1.0, slope * slope).clamp_min(-height)
        return self.prox(u, (rise * slope).to(u.dtype)), (rise + height).to(u.dtype)


class L1(_SumOfMagnitudes):
    """‖u‖₁ = Σ|uᵢ|."""

    def _magnitudes(self, u: Tensor) -> Tensor:
        return u.abs()

    def project_dual_ball(self, u: Tensor, radius: Scalar) -> Tensor:
        return u.clamp(-radius, radius)  # type: ignore[arg-type]


class L12(_SumOfMagnitudes):
    """‖u‖₁,₂ = Σᵢ ‖u[:, i]‖₂, with the groups along the leading axis."""

    def _magnitudes(self, u: Tensor) -> Tensor:
        return u.square().sum(dim=0).sqrt()


class L2(_SumOfMagnitudes):
    """‖u‖₂, not squared."""

    def _magnitudes(self, u: Tensor) -> Tensor:
        return torch.linalg.vector_norm(u, dtype=torch.float64).to(u.dtype)


class LInfinity(Norm):
    """‖u‖∞ = max|uᵢ|, the dual of ℓ1."""

    def value(self, u: Tensor) -> Tensor:
        return L1().dual(u)

    def dual(self, u: Tensor) -> Tensor:
        return L1().value(u)

    def project_ball(self, u: Tensor, radius: Scalar) -> Tensor:
        return L1().project_dual_ball(u, radius)

    def project_dual_ball(self, u: Tensor, radius: Scalar) -> Tensor:
        return L1().project_ball(u, radius)

    def project_epigraph(self, u: Tensor, height: Scalar, slope: Scalar) -> tuple[Tensor, Tensor]:
        # Clip at the least c ≥ 0 with Σ(|uᵢ| − c)₊ ≤ slope·(slope·c − height).
        level = _threshold(u.abs(), -slope * height, slope * slope)
        return self.project_ball(u, level.to(u.dtype)), (level * slope).clamp_min(height).to(u.dtype)


def _threshold(values: Tensor, offset: Scalar, growth: Scalar = 0.0, rate: Scalar = 1.0) -> Tensor:
    """The least t ≥ 0 with Σ(aᵢ − rate·t)₊ ≤ offset + growth·t, in float64.

    The left side is the largest Sₖ − k·rate·t, with Sₖ the sum of the k largest values. So t is the largest
    (Sₖ − offset)/(k·rate + growth).
    """
    kept = values.reshape(-1).double()
    # The sort needs no read from the device, but torch refuses CUDA's cumsum in deterministic mode.
    on_host = type(kept) is Tensor and kept.is_cpu and not kept.requires_grad
    if not (on_host or torch.are_deterministic_algorithms_enabled()):
        counts = torch.arange(1, len(kept) + 1, dtype=kept.dtype, device=kept.device)
        sums = kept.sort(descending=True).values.cumsum(0)
        return ((sums - offset) / (counts * rate + growth)).max().clamp_min(0)
    # Newton's iteration rises to t, and is exact once it drops no value.
    while (level := (kept.sum() - offset) / (len(kept) * rate + growth)) > 0:
        is_above = kept > level * rate
        # NumPy selects from the same memory three times as fast.
        above = torch.from_numpy(kept.numpy().compress(is_above.numpy())) if on_host else kept[is_above]
        if len(above) in (0, len(kept)):
            break
        kept = above
    return level.clamp_min(0)
