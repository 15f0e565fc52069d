"""The iteration and the certificate for a convex potential f, which they know only by its tangents.

A tangent at any p lies below f. So with a multiplier b ≥ 0, b∇f(p) takes the place of Ψᵀu, and

    ⟨w, x⟩ ≥ ⟨G, x⟩ − Re⟨v, y⟩ − ‖v‖·‖Φx − y‖ − b·f(x) + b·(f(p) − ⟨∇f(p), p⟩),   G = w + Re Φᴴv + b∇f(p).

Nothing can take a defect of G into b. A multiple of the region's ``Confinement`` covers it instead.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from buqo_torch.core.krylov import Operator, solve
from buqo_torch.core.tensors import dot, length
from buqo_torch.physics.density import LongStep
from buqo_torch.physics.misfit import Misfit, Point
from buqo_torch.priors import Prior
from buqo_torch.priors.convex import ConvexPrior, not_convex
from buqo_torch.sets.credible import Confinement
from buqo_torch.solvers.certificate import NOTHING, Certificate, Inequality
from buqo_torch.solvers.descent import Descent, Iterate
from buqo_torch.solvers.tuning import Momentum, Tuning


def descent_for(
    misfit: Misfit,
    prior: Prior,
    tuning: Tuning,
    momentum: Momentum,
    long_step: LongStep | None = None,
    confinement: Confinement | None = None,
) -> Descent:
    if isinstance(prior, ConvexPrior):
        return SmoothDescent(misfit, prior, tuning, momentum, long_step, confinement)
    return Descent(misfit, prior, tuning, momentum, long_step)


@dataclass
class SmoothIterate(Iterate):
    curvature: float = 0.0
    """The most that ∇f has been seen to change, for a unit move."""
    multiplier: float = 0.0
    tangent: list[Tensor] = field(default_factory=list)
    """x̃, and f and ∇f there."""


@dataclass(frozen=True)
class SmoothDescent(Descent):
    """f joins the gradient at x̃. Under a limit, its tangent there is the constraint on z.

    Each step reads from the device, to shorten the next where f is more curved than was known.
    """

    prior: ConvexPrior
    confinement: Confinement | None = None

    def start(self, point: Point) -> SmoothIterate:
        return SmoothIterate(**vars(super().start(point)), curvature=self.prior.curvature(point.image))

    def stiffness(self, at: Any) -> float:
        return 1 + at.multiplier * self.misfit.unit * at.curvature * at.preconditioner_norm * self.gain

    def prior_energy(self, at: Any) -> float:
        return 2 * at.multiplier / self.misfit.unit * self._linearised(at, (at.x + at.z) / 2)

    def prior_value(self, image: Tensor) -> float:
        return float(self.prior.value(self._cast(image)))

    def prior_dual(self, at: Any) -> Tensor | None:
        return at.centre.image.new_tensor(at.multiplier / self.misfit.unit) if at.multiplier else None

    def certificate(self, at: Any, direction: Tensor | None, u: Tensor | None) -> Certificate:
        return SmoothCertificate(self.misfit, self.prior, direction, u, self.confinement, at.curvature)

    def _prepare(self, at: Any, weight: float | Tensor | None) -> None:
        at.multiplier = at.multiplier if weight is None else float(weight)
        ahead = at.x.lerp(at.z, self.share(at))
        place = self._cast(self.prior.clip(torch.add(at.centre.image, ahead, alpha=self.misfit.unit)))
        value, gradient = self.prior.tangent(place)
        gradient = self.prior.clip_support(gradient)
        if at.tangent and not self.prior.scales_itself:
            move, change = place - at.tangent[0], gradient - at.tangent[2]
            bend, size = dot(move, change), length(change)
            if size > 1e-8 * length(gradient) and length(move) > 1e-8 * length(place):
                if bend < -1e-3 * size * length(move):
                    raise not_convex("its slope fell along the solver's path")
                at.curvature = max(at.curvature, size / length(move))
        at.tangent = [place, value, gradient]
        at.u = at.u_image = (gradient * at.multiplier).to(at.x.dtype)

    def _ascend(
        self, at: Any, z: Tensor, primal_step: float, weight: float | Tensor | None, radius: float | None
    ) -> Tensor:
        if radius is None:
            return torch.zeros_like(z)
        gradient, before = at.tangent[2], at.u_image
        excess = self._linearised(at, z) / self.misfit.unit - radius
        at.multiplier = max(at.multiplier + excess / (primal_step * dot(gradient, gradient) + 1e-300), 0.0)
        at.u = at.u_image = (gradient * at.multiplier).to(z.dtype)
        return at.u_image - before

    def _linearised(self, at: SmoothIterate, offset: Tensor) -> float:
        place, value, gradient = at.tangent
        return float(value) + dot(
            gradient, torch.add(at.centre.image - place, offset, alpha=self.misfit.unit)
        )

    def _cast(self, image: Tensor) -> Tensor:
        return image.to(self.misfit.dtype) if self.prior.scales_itself else image


@dataclass(frozen=True)
class SmoothCertificate(Certificate):
    """``u`` is the multiplier b, and the tangent touches f at the image whose residual is v."""

    prior: ConvexPrior
    confinement: Confinement | None
    curvature: float
    _tangents: dict[Tensor, tuple[float, Tensor]] = field(default_factory=dict)

    def inequality(self, point: Point) -> Inequality:
        bound = next(filter(math.isfinite, self.prior.bounds), None)
        if bound is None:
            return self._at_stationary(point)
        total = self._total(point)
        normal, constant = self._box_part(total, point.image)
        found, defect = self._assemble(point, constant, self.u), total - normal
        if not defect.any():
            return found
        if self.confinement is None:
            return NOTHING
        slope, *cover = self.confinement
        share = float(torch.where(slope != 0, -defect / slope, 0).max().clamp_min(0))
        found = found._replace(constant=found.constant + bound * float((defect + share * slope).sum()))
        return Inequality(*(own + share * added for own, added in zip(found, cover, strict=True)))

    def confinement_at(self, point: Point) -> Confinement:
        """What holds exactly for w = −G, whether or not G has one sign."""
        return Confinement(self._total(point), *self._assemble(point, 0.0, self.u))

    def forecast(self, point: Point, tuning: Tuning) -> tuple[Inequality, Inequality]:
        converged, repaired = super().forecast(point, tuning)
        return converged, repaired if any(map(math.isfinite, self.prior.bounds)) else converged

    def repaired(self, point: Point, tuning: Tuning) -> Point:
        if any(map(math.isfinite, self.prior.bounds)):
            stiffness = 1 + self._weight * self.curvature * self.misfit.unit**2
            return super().repaired(point, replace(tuning, repair_step=tuning.repair_step / stiffness))
        return self._newton(point)

    @property
    def _weight(self) -> float:
        return 0.0 if self.u is None else float(self.u)

    def _tangent(self, image: Tensor) -> tuple[float, Tensor]:
        """b·f as constant + ⟨slope, ·⟩."""
        if self.u is None:
            return 0.0, torch.zeros_like(image)
        if image not in self._tangents:
            value, gradient = self.prior.tangent(place := self.prior.clip(image))
            self._tangents[image] = self._weight * (float(value) - dot(gradient, place)), self.u * gradient
        return self._tangents[image]

    def _prior_part(self, point: Point) -> Tensor:
        return self._tangent(point.image)[1]

    def _change(self, point: Point, offset: Tensor) -> Tensor:
        moved = self._tangent(torch.add(point.image, offset, alpha=self.misfit.unit))[1]
        return super()._change(point, offset).add_(moved - self._prior_part(point), alpha=self.misfit.unit)

    def _assemble(self, point: Point, constant: float, u: Tensor | None) -> Inequality:
        found = super()._assemble(point, constant + self._tangent(point.image)[0], None)
        return found._replace(prior_weight=self._weight)

    def _at_stationary(self, point: Point, near: float = 1e-5, rounding: float = 1e-10) -> Inequality:
        """Without a bound on the pixels, nothing answers for a defect: G must vanish to its rounding."""
        if rounding < self._defect(point) < near:
            point = self._newton(point)
        if not self._defect(point) <= rounding:
            return NOTHING
        return self._assemble(point, dot(self._total(point), point.image), self.u)

    def _defect(self, point: Point) -> float:
        return length(self._total(point)) / (
            length(point.gradient) + length(self._prior_part(point)) + 1e-300
        )

    def _newton(self, point: Point, rounds: int = 8, steps: int = 100) -> Point:
        for _ in range(rounds):
            hessian = self.prior.hessian(point.image)

            def bend(x: Tensor, hessian: Operator = hessian) -> Tensor:
                return self.prior.clip_support(self.misfit.gram(x) + self._weight * hessian(x))

            moved = self.misfit.moved(point, point.image - solve(bend, self._total(point), steps))
            if not self._defect(moved) < 0.9 * self._defect(point):
                break
            point = moved
            if self._defect(point) < 1e-12:
                break
        return point
