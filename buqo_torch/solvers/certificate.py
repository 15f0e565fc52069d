"""Lower bounds on ⟨w, x⟩ over a region of images, by weak duality. docs/explanation/proof.md derives them.

For any v and u, split G = w + Re Φᴴv + Ψᵀu into a part q that the box answers for and a defect, and move
the defect into u. Then, for every x in the box,

    ⟨w, x⟩ ≥ min_box⟨q, ·⟩ − Re⟨v, y⟩ − ‖v‖·‖Φx − y‖ − ‖u‖_*·f(Ψx).

Here v is always the residual Φp − y of some image p, so a ``Point`` stands for it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from buqo_torch.core.tensors import dot, length
from buqo_torch.physics.misfit import Misfit, Point
from buqo_torch.priors import Prior

_REPAIR_STEPS = 14
_REPAIR_STEP = 1.8
_KERNEL_STEPS = 10
_ROUNDING = 1e-10


class Inequality(NamedTuple):
    """⟨w, x⟩ ≥ constant − data_weight·‖Φx − y‖ − prior_weight·f(Ψx) for every x in the box."""

    constant: float
    data_weight: float
    prior_weight: float


@dataclass(frozen=True)
class Certificate:
    """Turns rough multipliers for ``direction`` (w) into an inequality that holds."""

    misfit: Misfit
    prior: Prior
    direction: Tensor | None
    u: Tensor | None

    def inequality(self, point: Point) -> Inequality:
        """The proof itself, for v the residual of ``point``."""
        transform = self.prior.transform
        total = self._total(point)
        paid, constant = self._through_box(total, point.image)
        defect = total - paid
        if not transform.tight:
            balanced = self._without_kernel_part(point, defect)
            if balanced is None:
                return Inequality(-math.inf, 0.0, 0.0)
            point, defect = balanced
        correction = transform.right_inverse(defect)
        u = correction if self.u is None else self.u - correction
        return self._assemble(point, constant, u)

    def outlook(self, point: Point) -> tuple[Inequality, float]:
        """What would hold once converged, and about how far short of that ``repaired`` would fall."""
        total = self._total(point)
        paid, constant = self._through_box(total, point.image)
        defect = total - paid
        reached = dot(total, point.image)
        converged = self._assemble(point, reached, self.u)
        lower = self.prior.bounds[0]
        if not self._near(lower, point.image):
            return converged, math.inf
        # Measured: a smooth cover of the defect costs about three times the defect itself.
        return converged, reached - constant - dot(defect, point.image) - 3 * dot(defect, point.image - lower)

    def repaired(self, point: Point) -> Point:
        """A point whose residual leaves almost no defect, at a few operator calls.

        Adding a ≥ 0 to the image adds Ha to G. The minimiser of ½⟨a, Ha⟩ + ⟨G, a⟩ over a ≥ 0 has G + Ha ≥ 0,
        which the lower bound of the box answers for. On a sparse sky that is far cheaper than the prior.
        """
        total = self._total(point)
        paid, _ = self._through_box(total, point.image)
        total = ((total - paid.clamp_max(0)) * self.misfit.unit).to(self.misfit.dtype)
        added = ahead = torch.zeros_like(total)
        for step in range(_REPAIR_STEPS):
            gradient = total + self.misfit.unit_gram(ahead) if step else total
            previous, added = added, torch.add(ahead, gradient, alpha=-_REPAIR_STEP).clamp_min_(0)
            if self.prior.support is not None:
                added *= self.prior.support
            ahead = previous.lerp(added, 1 + (step + 1) / (step + 4))
        return self.misfit.moved(point, torch.add(point.image, added, alpha=self.misfit.unit))

    def _total(self, point: Point) -> Tensor:
        total = point.gradient if self.direction is None else point.gradient + self.direction
        return total if self.u is None else total + self.prior.transform.adjoint(self.u, total.shape)

    def _assemble(self, point: Point, constant: float, u: Tensor | None) -> Inequality:
        data_product = dot(point.gradient, point.image) - point.squared
        prior_weight = 0.0 if u is None else float(self.prior.norm.dual(u))
        return Inequality(constant - data_product, math.sqrt(point.squared), prior_weight)

    def _near(self, bound: float, image: Tensor) -> bool:
        """A bound far from the image would answer for its part at a ruinous price."""
        return math.isfinite(bound) and abs(bound) <= 4 * float(image.abs().max())

    def _through_box(self, total: Tensor, image: Tensor) -> tuple[Tensor, float]:
        """q, and the least ⟨q, x⟩ over the box."""
        lower, upper = self.prior.bounds
        paid, constant = torch.zeros_like(total), 0.0
        if self._near(lower, image):
            paid = total.clamp_min(0)
            constant = lower * float(paid.sum())
        if self._near(upper, image):
            start = (lower + upper) / 2 if math.isfinite(lower) else -math.inf
            above = torch.where(image >= start, total.clamp_max(0), 0.0)
            paid, constant = paid + above, constant + upper * float(above.sum())
        if self.prior.support is not None:
            constant -= (
                lower * float(paid.clamp_min(0)[..., ~self.prior.support].sum())
                if self._near(lower, image)
                else 0
            )
            constant -= (
                upper * float(paid.clamp_max(0)[..., ~self.prior.support].sum())
                if self._near(upper, image)
                else 0
            )
            paid = torch.where(self.prior.support, paid, total)
        return paid, constant

    def _without_kernel_part(self, point: Point, defect: Tensor) -> tuple[Point, Tensor] | None:
        """The prior says nothing of ker Ψ (the mean, for total variation), so the data must answer for it."""
        rounding = _ROUNDING * (length(point.gradient) + length(defect))
        for _ in range(_KERNEL_STEPS):
            part = self.prior.transform.null_component(defect)
            if length(part) <= rounding:
                return point, defect
            product = self.misfit.gram(part)
            bend = dot(part, product)
            if bend <= _ROUNDING * self.misfit.spectrum.largest * dot(part, part):
                break
            step = -dot(part, part) / bend
            squared = point.squared + step * (2 * dot(part, point.gradient) + step * bend)
            point = Point(point.image + step * part, point.gradient + step * product, max(squared, 0.0))
            defect = defect + step * product
        return None
