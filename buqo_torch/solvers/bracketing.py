"""Closes a proved bracket on the minimum of a convex function g over C.

The iteration minimises ½‖Φx − y‖² + θ‖H‖·g(x) under the prior's limit, and finds the penalty weight θ at
which x is on the edge of C. Its iterates, moved inside C, give upper bounds. Its duals give lower bounds.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from buqo_torch.core.masks import scatter
from buqo_torch.core.records import Record
from buqo_torch.physics.density import LongStep
from buqo_torch.physics.misfit import Point
from buqo_torch.sets.credible import BoundedLimits, Candidate, CredibleRegion, LevelLimits
from buqo_torch.solvers.certificate import Certificate, Inequality
from buqo_torch.solvers.descent import Iterate, Penalty
from buqo_torch.solvers.smooth import descent_for
from buqo_torch.solvers.tuning import Tuning


@dataclass(frozen=True)
class Minorant(Record):
    """What is bracketed is at least (⟨normal, x⟩ − offset)/scale. ``normal`` is given on the patch."""

    normal: Tensor
    offset: float
    scale: float


@dataclass(frozen=True)
class Proof(Record):
    """All that a lower bound rests on. The data's dual is the residual of ``image``."""

    minorant: Minorant
    image: Tensor
    u: Tensor | None


@dataclass
class Bracket(Record):
    iterate: Iterate
    penalty: Penalty
    lower: float
    """The best bound so far, through H; ``proved`` is the best that the direct operator has confirmed."""
    proved: float
    upper: float
    best: Tensor
    """The image of C that gives ``upper``."""
    best_verified: bool = False
    proof: Proof | None = None
    last_check: int = 0
    last_proof: int = 0
    multipliers: list[float] = field(default_factory=lambda: [0.0, 0.0])
    """Those of ‖Φx − y‖ and f(Ψx) in ``proved``."""
    prior_active: bool = False
    extra_energy: float = 0.0
    """How far beyond the edge of C the iteration aims."""


class Bracketing(ABC):
    """The shared mechanism. A subclass says what g is."""

    state: Any

    def __init__(
        self, region: CredibleRegion, pixels: Tensor, tuning: Tuning, long_step: LongStep | None = None
    ) -> None:
        self.region, self.pixels, self.tuning = region, pixels, tuning
        self.misfit, self.prior = region.misfit, region.prior
        self.descent = descent_for(
            self.misfit, self.prior, tuning, tuning.bracket_momentum, long_step, region.confinement
        )

    @property
    def bracket(self) -> Bracket:
        return self.state

    @abstractmethod
    def prox(self, trial: Tensor, step: float) -> None:
        """The proximal step of θg, in place."""

    @abstractmethod
    def force_squared(self) -> Tensor:
        """‖θ∇g‖² in the last step."""

    def minorant(self) -> Minorant:
        """A linear lower bound whose normal is θ‖H‖∇g in the last step. Only a proof needs it."""
        raise NotImplementedError

    def start(self, point: Point, weight: float, most: float, lower: float, upper: float) -> Bracket:
        """A bracket whose ``upper`` is that of the interior point."""
        penalty = Penalty(point.image.new_full((), min(weight, most)), most)
        best = self.region.interior.point.image
        return Bracket(self.descent.start(point), penalty, lower, lower, upper, best)

    def step(self) -> None:
        bracket, limits, unit = self.bracket, self.region.limits, self.misfit.unit
        at = bracket.iterate
        limit: float | Tensor = limits.max_energy + bracket.extra_energy
        if isinstance(limits, LevelLimits):
            self.descent.step(at, weight=limits.weight * unit, prox=self.prox)
            limit = limit - self.descent.prior_energy(at)
        else:
            radius = limits.radius / unit if bracket.prior_active else None
            self.descent.step(at, radius=radius, prox=self.prox)
        bracket.penalty.update(self.descent, at, limit, self.force_squared(), unit)

    def current(self, duals: Sequence[Tensor] = ()) -> Candidate:
        """Adapt the steps, and give the iterate that is best for an upper bound."""
        at, limits = self.bracket.iterate, self.region.limits
        squared, self.bracket.last_check = self.descent.checked_misfit(at), at.steps
        self.descent.balance_steps(at, duals)
        bounded = isinstance(limits, BoundedLimits)
        point = self.descent.point(at, squared, limits.max_energy if bounded else -math.inf)
        # Rounded up, since it comes in the loop's precision.
        value = self.descent.prior_value(point.image)
        value += 1e-6 * abs(value)
        if isinstance(limits, BoundedLimits):
            near = (1 - self.tuning.near_radius) * abs(limits.radius)
            self.bracket.prior_active |= limits.radius - value < near
        return Candidate(point, value)

    def check_is_due(self) -> bool:
        grown = self.bracket.iterate.steps >= self.tuning.check_growth * self.bracket.last_check
        return grown or self.proof_is_due()

    def proof_is_due(self) -> bool:
        last, tuning = self.bracket.last_proof, self.tuning
        return self.bracket.iterate.steps >= max(last + tuning.proof_spacing, tuning.proof_growth * last)

    def raise_lower(self, wanted: float) -> float:
        """Prove what the duals can, and repair the proof if that should take the bound above ``wanted``.

        Returns what the duals' defect costs the bound, in units of energy.
        """
        bracket, minorant, at = self.bracket, self.minorant(), self.bracket.iterate
        bracket.last_proof = at.steps
        if minorant.scale == 0:
            return 0.0
        if at.steps_from_centre:
            self.descent.recentre(at, self.misfit.moved(at.centre, self.descent.image(at)))
        point, proof = at.centre, Proof(minorant, at.centre.image, self.descent.prior_dual(at))
        certificate = self._certificate(proof)
        bound = self._bound(proof, certificate.inequality(point))
        converged, repaired = (self._bound(proof, each) for each in certificate.forecast(point, self.tuning))
        if repaired > max(bound, bracket.lower, wanted):
            point = certificate.repaired(point, self.tuning)
            if (found := self._bound(proof, certificate.inequality(point))) > bound:
                proof, bound = replace(proof, image=point.image), found
        if bound > bracket.lower:
            bracket.lower, bracket.proof = bound, proof
        return (converged - max(bound, repaired)) * minorant.scale

    def verify_lower(self) -> None:
        """Redo the best bound in float64 by the direct operator."""
        bracket, proof = self.bracket, self.bracket.proof
        if proof is not None:
            inequality = self._certificate(proof).inequality(self.misfit.exact(proof.image))
            if (bound := self._bound(proof, inequality)) > bracket.proved:
                bracket.proved = bound
                bracket.multipliers = [weight / proof.minorant.scale for weight in inequality[1:]]
        bracket.lower, bracket.proof = bracket.proved, None

    def _certificate(self, proof: Proof) -> Certificate:
        direction = scatter(torch.zeros_like(proof.image), self.pixels, proof.minorant.normal)
        return self.descent.certificate(self.bracket.iterate, direction, proof.u)

    def _bound(self, proof: Proof, inequality: Inequality) -> float:
        if inequality.constant == -math.inf:
            return -math.inf
        least = inequality.constant - self.region.limits.support(*inequality[1:])
        return (least - proof.minorant.offset) / proof.minorant.scale
