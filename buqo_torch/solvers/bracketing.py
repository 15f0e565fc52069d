"""Closes a proved bracket on the minimum of a convex function g over C.

The iteration minimises ½‖Φx − y‖² + pull·‖H‖·g(x) under the prior's limit, with the pull steered until x
reaches the edge of C. Its iterates, moved inside C, give upper bounds. Its multipliers give lower bounds.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import torch
from torch import Tensor

from buqo_torch.sets.credible import CredibleRegion, LevelLimits, Scored
from buqo_torch.sets.misfit import Point
from buqo_torch.sets.patch import gather, scatter
from buqo_torch.sets.records import Record
from buqo_torch.solvers.certificate import Certificate, Inequality
from buqo_torch.solvers.descent import Descent
from buqo_torch.solvers.steering import Steering
import os

DEBUG = int(os.environ.get("DEBUG", 0))
LOSS = float(os.environ.get("LOSS", 0.3))
FLOOR = float(os.environ.get("FLOOR", 0))
TRESTART = float(os.environ.get("TRESTART", 2))

# The prior's limit is rarely reached, and costs two transforms a step, so it joins only when it is near.
_NEAR_RADIUS = 0.9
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
    proof: Proof | None = None
    steering: Steering = field(default_factory=Steering)
    least_pull: float = 0.0
    prior_limits: bool = False
    weight: float = 0.0
    next_proof: int = _LEAST_PROOF_SPACING


class Bracketing(ABC):
    """The shared mechanism. A subclass says what g is."""

    curvature: float
    """A bound on ∇²g."""
    most_pull = math.inf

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
    def useful_bound(self) -> float:
        """A lower bound at or below this is not worth operator calls."""

    @abstractmethod
    def affordable_loss(self, cost: float) -> float:
        """How much of the bound to give up for multipliers that converge sooner."""

    def step(self) -> None:
        bracket, limits = self.bracket, self.region.limits
        gradient = self.gradient(bracket.descent.ahead(self.pixels, self.misfit))
        level = isinstance(limits, LevelLimits)
        bracket.descent.step(
            self.misfit,
            self.prior,
            weight=limits.weight if isinstance(limits, LevelLimits) else bracket.weight,
            radius=limits.radius
            if bracket.prior_limits and not isinstance(limits, LevelLimits)
            else math.inf,
            force=(self.pixels, gradient * (bracket.pull * self.misfit.spectrum.largest)),
            stiffness=bracket.pull * self.curvature,
        )

    def advance(self, iteration: int) -> Scored:
        """Try a lower bound when one is due, adapt the multipliers, and give the current iterate."""
        bracket, limits = self.bracket, self.region.limits
        bracket.descent.keep_precise(self.misfit, self.prior)
        if iteration >= bracket.next_proof:
            bracket.next_proof = max(iteration + _LEAST_PROOF_SPACING, round(_PROOF_SPACING * iteration))
            self.iteration = iteration
            self.raise_lower()
        point = bracket.descent.point(self.misfit, self.prior)
        current = Scored(point, bracket.descent.value(self.misfit, self.prior) * (1 + 1e-6))
        if not isinstance(limits, LevelLimits) and current.value > _NEAR_RADIUS * limits.radius:
            bracket.prior_limits = True
        load = limits.load(point.squared, current.value)
        pull = bracket.pull * bracket.steering.factor(load, self.region.least_load, limits.capacity)
        bracket.pull = min(max(pull, bracket.least_pull), self.most_pull)
        if iteration >= 40 and bracket.descent.age >= TRESTART * iteration:
            bracket.descent.restart()
        return current

    def raise_lower(self) -> None:
        bracket = self.bracket
        point = bracket.descent.recentre(self.misfit, self.prior)
        minorant = self.minorant(gather(point.image, self.pixels))
        if minorant.scale == 0:
            return
        strength = bracket.pull * self.misfit.spectrum.largest
        proof = Proof(minorant, strength, point.image, bracket.descent.multiplier(self.misfit))
        certificate = self._certificate(proof)
        converged, repair_cost = certificate.outlook(point)
        hoped = self._bound(proof, converged)
        bound = plain = self._bound(proof, certificate.inequality(point))
        expected = hoped - repair_cost / (strength * minorant.scale)
        if expected > max(bound, self.useful_bound()):
            repaired = certificate.repaired(point)
            repaired_bound = self._bound(proof, certificate.inequality(repaired))
            if repaired_bound > bound:
                proof, bound = Proof(minorant, strength, repaired.image, proof.u), repaired_bound
        if bound > bracket.lower:
            bracket.lower, bracket.proof = bound, proof
        if DEBUG:
            print(
                f"   it{self.iteration} calls{self.misfit.calls} up{bracket.upper:.4f} hoped{hoped:.4f} plain{plain:.4f} exp{expected:.4f} got{bound:.4f} pull{bracket.pull:.3g} least{bracket.least_pull:.3g} r{math.sqrt(point.squared / self.region.limits.capacity):.4f} f{bracket.descent.value(self.misfit, self.prior) / getattr(self.region.limits, 'radius', 1):.3f} gain{bracket.steering.gain:.2f} u{converged.prior_weight:.3g} w{bracket.weight:.3g}"
            )
        if FLOOR and plain > expected:
            bracket.weight = FLOOR * certificate.inequality(point).prior_weight
        self._relax(hoped, hoped - max(bound, expected))

    def verify_lower(self) -> None:
        """Redo the best bound in float64 by the direct operator."""
        bracket = self.bracket
        if bracket.proof is not None:
            point = self.misfit.exact(bracket.proof.image)
            bound = self._bound(bracket.proof, self._certificate(bracket.proof).inequality(point))
            bracket.proved = max(bracket.proved, bound)
        bracket.lower, bracket.proof = bracket.proved, None

    def _relax(self, hoped: float, cost: float) -> None:
        """Hold the pull above its optimum while unconverged multipliers cost more than that loses.

        Any pull gives a valid bound. A stronger one is better conditioned, but its bound is a tangent
        taken outside C, and so is less tight.
        """
        bracket = self.bracket
        loss, affordable = bracket.upper - hoped, self.affordable_loss(cost)
        if loss < affordable / 2:
            bracket.least_pull = bracket.pull * min(math.sqrt(affordable / max(loss, 1e-300)), 2.0)
        elif loss > 2 * affordable:
            bracket.least_pull /= 1.5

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
        return Bracket(descent, min(pull, self.most_pull), lower, lower, upper, best)
