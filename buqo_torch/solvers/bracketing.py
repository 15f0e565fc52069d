"""Closes a proved bracket on the minimum of a convex function g over C.

The iteration minimises ½‖Φx − y‖² + pull·‖H‖·g(x) under the prior's limit, with the pull steered until x
reaches the edge of C. Its iterates, moved inside C, give upper bounds. Its multipliers give lower bounds.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import torch
from torch import Tensor

from buqo_torch.core.masks import gather, scatter
from buqo_torch.core.records import Record
from buqo_torch.core.tensors import dot
from buqo_torch.physics.misfit import Point
from buqo_torch.sets.credible import Candidate, CredibleRegion, LevelLimits
from buqo_torch.solvers.certificate import Certificate, Inequality
from buqo_torch.solvers.descent import Descent
from buqo_torch.solvers.loop import CHECK_EVERY
from buqo_torch.solvers.relaxation import Outlook, Relaxation
from buqo_torch.solvers.steering import Steering

# The prior's limit is rarely reached, and costs two transforms a step, so it joins only when it is near.
_NEAR_RADIUS = 0.65
# After this many iterations little changes between checks, and every other one is enough.
_SETTLING = 100
# Once the stretch falls by this factor, the past iterates belong to another problem.
_STALE = 2.0
_REPAIR_ROUNDS = 3
# The share of the bracket's width that an imperfect pull may cause.
_HARMLESS = 0.1
_LEAD_STIFFNESS = 0.3
_MOST_LEAD = 30.0
_PROOF_SPACING = 1.15
_LEAST_PROOF_SPACING = 20


@dataclass(frozen=True)
class Minorant(Record):
    """g(x) ≥ (⟨normal, x⟩ − offset)/scale for every x, with ``normal`` given on the patch."""

    normal: Tensor
    offset: float
    scale: float


@dataclass(frozen=True)
class Proof(Record):
    """All that a lower bound rests on. The data's multiplier is the residual of ``image``."""

    minorant: Minorant
    strength: float
    image: Tensor
    u: Tensor | None


@dataclass
class Bracket(Record):
    descent: Descent
    pull: float
    lower: float
    """The best bound so far, through H; ``proved`` is the best that the direct operator has confirmed."""
    proved: float
    upper: float
    best: Tensor
    """The image of C that gives ``upper``."""
    best_verified: bool = False
    sensitivity: list[float] = field(default_factory=lambda: [0.0, 0.0])
    proof: Proof | None = None
    steering: Steering = field(default_factory=Steering)
    relaxation: Relaxation = field(default_factory=Relaxation)
    prior_limits: bool = False
    weight: float = 0.0
    next_proof: int = _LEAST_PROOF_SPACING


class Bracketing(ABC):
    """The shared mechanism. A subclass says what g is."""

    curvature: float
    """A bound on ∇²g."""
    most_pull = math.inf
    head_start = 0
    """The age at which the momentum starts."""

    def __init__(self, region: CredibleRegion, pixels: Tensor) -> None:
        self.region, self.pixels = region, pixels
        self.misfit, self.prior = region.misfit, region.prior

    @property
    @abstractmethod
    def bracket(self) -> Bracket: ...

    @abstractmethod
    def gradient(self, values: Tensor) -> Tensor:
        """∇g at the patch's values."""

    @abstractmethod
    def minorant(self, values: Tensor) -> Minorant:
        """A linear lower bound whose normal is ∇g at the patch's values."""

    @abstractmethod
    def width(self) -> float:
        """The bracket's width, as a share of the whole way from the interior point."""

    @abstractmethod
    def useful_bound(self) -> float:
        """A lower bound at or below this is not worth operator calls."""

    @abstractmethod
    def patience(self) -> float:
        """How near to its limit the upper bound must be before the lower one gets all the work."""

    @abstractmethod
    def reach(self) -> float:
        """How far the upper bound has come from the interior point."""

    def step(self) -> None:
        bracket, limits = self.bracket, self.region.limits
        # An inexact gradient lags behind x, which momentum turns into oscillation. Looking ahead damps it.
        least_lead = min(1 + bracket.descent.momentum / 200, 3.0)
        lead = min(max(_LEAD_STIFFNESS / bracket.pull, least_lead), _MOST_LEAD)
        gradient = self.gradient(bracket.descent.ahead(self.pixels, self.misfit, lead))
        bracket.descent.step(
            self.misfit,
            self.prior,
            weight=limits.weight if isinstance(limits, LevelLimits) else bracket.weight,
            radius=limits.radius
            if bracket.prior_limits and not isinstance(limits, LevelLimits)
            else math.inf,
            force=(self.pixels, gradient * (bracket.pull * self.misfit.spectrum.largest)),
            stiffness=bracket.pull * self.curvature * (1 + 2 * lead / 3),
        )

    def advance(self, iteration: int) -> Candidate | None:
        """Try a lower bound when one is due. Then, unless it can wait, adapt and give the current iterate."""
        bracket, limits = self.bracket, self.region.limits
        bracket.descent.keep_precise(self.misfit, self.prior)
        if iteration >= bracket.next_proof:
            bracket.next_proof = max(iteration + _LEAST_PROOF_SPACING, round(_PROOF_SPACING * iteration))
            if outlook := self.raise_lower():
                self._relax(iteration, outlook)
        elif iteration > _SETTLING and iteration % (2 * CHECK_EVERY) == CHECK_EVERY:
            return None
        point = bracket.descent.point(self.misfit, self.prior)
        current = Candidate(point, bracket.descent.value(self.misfit, self.prior) * (1 + 1e-6))
        near = not isinstance(limits, LevelLimits) and current.value > _NEAR_RADIUS * limits.radius
        if near and not bracket.prior_limits:
            bracket.prior_limits = True
        if bracket.relaxation.stretch == 1:
            self._steer(current)
        bracket.pull = min(bracket.pull, self.most_pull)
        bracket.descent.adapt(iteration, self.prior)
        return current

    def raise_lower(self) -> Outlook | None:
        """Prove what the current multipliers can, and say what holds the bracket open."""
        bracket = self.bracket
        point = bracket.descent.recentre(self.misfit, self.prior)
        minorant = self.minorant(gather(point.image, self.pixels))
        if minorant.scale == 0:
            return None
        strength = bracket.pull * self.misfit.spectrum.largest
        proof = Proof(minorant, strength, point.image, bracket.descent.multiplier(self.misfit))
        certificate = self._certificate(proof)
        converged, repair_cost = certificate.outlook(point)
        hoped = self._bound(proof, converged)
        bound = self._bound(proof, certificate.inequality(point))
        expected = hoped - repair_cost / (strength * minorant.scale)
        worthwhile, before = expected > max(bound, self.useful_bound()), -math.inf
        for _ in range(_REPAIR_ROUNDS if worthwhile else 0):
            point = certificate.repaired(point)
            repaired = self._bound(proof, certificate.inequality(point))
            if repaired > bound:
                proof, bound = Proof(minorant, strength, point.image, proof.u), repaired
            if repaired <= before or expected - repaired < (hoped - expected) / 5:
                break
            before = repaired
        if bound > bracket.lower:
            bracket.lower, bracket.proof = bound, proof
        best = max(bound, expected, bracket.lower if bracket.lower > 0 else -math.inf)
        room = 1 - self.region.min_energy / self.region.limits.max_energy
        cost = min(hoped - best, 3 * self.reach())
        return Outlook(bracket.upper - hoped, cost, self.patience(), self.reach(), self.curvature, room)

    def verify_lower(self) -> None:
        """Redo the best bound in float64 by the direct operator."""
        bracket = self.bracket
        if bracket.proof is not None:
            point = self.misfit.exact(bracket.proof.image)
            inequality = self._certificate(bracket.proof).inequality(point)
            if (bound := self._bound(bracket.proof, inequality)) > bracket.proved:
                scale = bracket.proof.strength * bracket.proof.minorant.scale
                bracket.proved, bracket.sensitivity = bound, [each / scale for each in inequality[1:]]
        bracket.lower, bracket.proof = bracket.proved, None

    def _relax(self, iteration: int, outlook: Outlook) -> None:
        bracket, stretch = self.bracket, self.bracket.relaxation.stretch
        bracket.pull = bracket.relaxation.revise(iteration, bracket.pull, outlook, bracket.steering.steady)
        if stretch > _STALE * bracket.relaxation.stretch:
            bracket.descent.restart(self.head_start, self.prior)

    def _steer(self, current: Candidate) -> None:
        bracket, region = self.bracket, self.region
        room = region.room
        filled = (region.limits.energy(current.point.squared, current.value) - region.min_energy) / room
        way, data, prior = bracket.descent.excursion(region.interior.point.image, self.misfit)
        normal = self.minorant(gather(current.point.image, self.pixels)).normal
        driving = -bracket.pull * dot(normal, gather(way, self.pixels)) / self.misfit.unit
        trend, harmless = bracket.descent.trend() / room, _HARMLESS * self.width()
        bracket.pull *= bracket.steering.factor(filled, trend, driving, data + prior, harmless)

    def _certificate(self, proof: Proof) -> Certificate:
        direction = scatter(
            torch.zeros_like(proof.image), self.pixels, proof.minorant.normal * proof.strength
        )
        return Certificate(self.misfit, self.prior, direction, proof.u)

    def _bound(self, proof: Proof, inequality: Inequality) -> float:
        least = inequality.constant - self.region.limits.support(
            inequality.data_weight, inequality.prior_weight
        )
        return (least / proof.strength - proof.minorant.offset) / proof.minorant.scale

    def _start(self, point: Point, pull: float, lower: float, upper: float, best: Tensor) -> Bracket:
        descent = Descent.start(point, self.misfit, self.prior)
        descent.age = self.head_start
        return Bracket(descent, min(pull, self.most_pull), lower, lower, upper, best)
