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

from buqo_torch.core.krylov import solve
from buqo_torch.core.tensors import dot, length
from buqo_torch.physics.misfit import Misfit, Point
from buqo_torch.priors import Prior
from buqo_torch.solvers.tuning import Tuning


class Inequality(NamedTuple):
    """⟨w, x⟩ ≥ constant − data_weight·‖Φx − y‖ − prior_weight·f(Ψx) for every x in the box."""

    constant: float
    data_weight: float
    prior_weight: float


NOTHING = Inequality(-math.inf, 0.0, 0.0)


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
        normal, constant = self._box_part(total, point.image)
        defect = total - normal
        if not transform.tight:
            balanced = self._without_kernel_part(point, defect)
            if balanced is None:
                return NOTHING
            point, defect = balanced
        correction = transform.right_inverse(defect)
        u = correction if self.u is None else self.u - correction
        return self._assemble(point, constant, u)

    def forecast(self, point: Point, tuning: Tuning) -> tuple[Inequality, Inequality]:
        """No proofs: what would hold if the duals had converged, and about what would after ``repaired``."""
        total, lower = self._total(point), self.prior.bounds[0]
        converged = self._assemble(point, dot(total, point.image), self.u)
        if not self._near(lower, point.image):
            return converged, converged._replace(constant=-math.inf)
        normal, constant = self._box_part(total, point.image)
        repair = tuning.repair_cost * dot(total - normal, point.image - lower)
        cost = dot(normal, point.image) - constant - repair
        return converged, converged._replace(constant=converged.constant - cost)

    def repaired(self, point: Point, tuning: Tuning) -> Point:
        """A point whose residual leaves almost no defect, at a few operator calls.

        Adding a ≥ 0 to the image adds Ha to G. The minimiser of ½⟨a, Ha⟩ + ⟨G, a⟩ over a ≥ 0 has G + Ha ≥ 0,
        which the lower bound of the box answers for. On a sparse sky that is far cheaper than the prior.
        """
        total = self._total(point)
        normal, _ = self._box_part(total, point.image)
        total = ((total - normal.clamp_max(0)) * self.misfit.unit).to(self.misfit.dtype)
        added = ahead = torch.zeros_like(total)
        for step in range(tuning.repair_steps):
            gradient = total + self.prior.clip_support(self._change(point, ahead)) if step else total
            previous, added = added, torch.add(ahead, gradient, alpha=-tuning.repair_step).clamp_min_(0)
            ahead = previous.lerp(added, 1 + (step + 1) / (step + 4))
        return self.misfit.moved(point, torch.add(point.image, added, alpha=self.misfit.unit))

    def _total(self, point: Point) -> Tensor:
        """G on the support. Outside it x is zero, so the box answers for any G there."""
        total = point.gradient if self.direction is None else point.gradient + self.direction
        return self.prior.clip_support(total if self.u is None else total + self._prior_part(point))

    def _prior_part(self, point: Point) -> Tensor:
        assert self.u is not None
        return self.prior.transform.adjoint(self.u, point.image.shape)

    def _change(self, point: Point, offset: Tensor) -> Tensor:
        """What adding ``offset`` to the image adds to G, both in the loops' unit."""
        return self.misfit.unit_gram(offset)

    def _assemble(self, point: Point, constant: float, u: Tensor | None) -> Inequality:
        data_product = dot(point.gradient, point.image) - point.squared
        prior_weight = 0.0 if u is None else float(self.prior.norm.dual(u))
        return Inequality(constant - data_product, math.sqrt(point.squared), prior_weight)

    def _near(self, bound: float, image: Tensor) -> bool:
        """A bound far from the image would answer for its part at a ruinous price."""
        return bound == 0 or (math.isfinite(bound) and abs(bound) <= 4 * float(image.abs().max()))

    def _box_part(self, total: Tensor, image: Tensor) -> tuple[Tensor, float]:
        """q, and the least ⟨q, x⟩ over the box."""
        lower, upper = self.prior.bounds
        normal, constant = torch.zeros_like(total), 0.0
        if self._near(lower, image):
            normal = total.clamp_min(0)
            constant = lower and lower * float(normal.sum())
        if self._near(upper, image):
            start = (lower + upper) / 2 if math.isfinite(lower) else -math.inf
            above = torch.where(image >= start, total.clamp_max(0), 0.0)
            normal, constant = normal + above, constant + upper * float(above.sum())
        return normal, constant

    def _without_kernel_part(
        self, point: Point, defect: Tensor, max_steps: int = 50, rounding: float = 1e-10
    ) -> tuple[Point, Tensor] | None:
        """The prior says nothing of ker Ψ (each channel's mean, for total variation), so the data must.

        The solve is within the kernel, and takes as many steps as that has dimensions.
        """
        misfit, kernel = self.misfit, self.prior.transform.null_component
        negligible = rounding * (length(point.gradient) + length(defect))
        if length(part := kernel(defect)) <= negligible:
            return point, defect

        def gram(x: Tensor) -> Tensor:
            return kernel(self.prior.clip_support(misfit.gram(self.prior.clip_support(x))))

        for steps in (1, max_steps):
            move = self.prior.clip_support(solve(gram, -part, steps))
            moved = misfit.moved(point, point.image + move)
            change = self.prior.clip_support(moved.gradient - point.gradient)
            seen = dot(move, change) > rounding * misfit.spectrum.largest * dot(move, move)
            if seen and length(kernel(defect + change)) <= negligible:
                return moved, defect + change
        return None
