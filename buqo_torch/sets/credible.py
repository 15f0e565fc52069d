"""The credible region C: the images in a box whose residual and prior value are jointly within limits."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from buqo_torch.core.records import Record
from buqo_torch.physics.misfit import Misfit, Point
from buqo_torch.priors import Prior


@dataclass(frozen=True)
class BoundedLimits:
    """‖Φx − y‖ ≤ epsilon and f(Ψx) ≤ radius: the region of the bounded-noise likelihood."""

    epsilon: float
    radius: float

    def admit(self, squared: Any, value: Any) -> Any:
        return (squared <= self.epsilon**2) & (value <= self.radius)

    def support(self, data_weight: float, prior_weight: float) -> float:
        """The largest data_weight·‖Φx − y‖ + prior_weight·f(Ψx) within the limits."""
        return data_weight * self.epsilon + prior_weight * self.radius

    def energy(self, squared: float, value: float) -> float:
        """−2·log of the density whose level bounds C, here χ². On the edge of C it is ``max_energy``."""
        return squared

    @property
    def max_energy(self) -> float:
        return self.epsilon**2


@dataclass(frozen=True)
class LevelLimits:
    """½‖Φx − y‖² + weight·f(Ψx) ≤ level: the region of the Gaussian likelihood."""

    weight: float
    level: float
    least: float = 0.0
    """A lower bound on f."""

    def admit(self, squared: Any, value: Any) -> Any:
        return squared / 2 + self.weight * value <= self.level

    def support(self, data_weight: float, prior_weight: float) -> float:
        residual = math.sqrt(2 * (self.level - self.weight * self.least))
        if prior_weight == 0:
            return data_weight * residual
        if self.weight * data_weight < prior_weight * residual:
            residual = self.weight * data_weight / prior_weight
        return data_weight * residual + prior_weight * (self.level - residual**2 / 2) / self.weight

    def energy(self, squared: float, value: float) -> float:
        return squared + 2 * self.weight * value

    @property
    def max_energy(self) -> float:
        return 2 * self.level


Limits = BoundedLimits | LevelLimits


@dataclass(frozen=True)
class Candidate(Record):
    """A point with its prior value f(Ψx), or an upper bound on it: all that decides whether it is in C."""

    point: Point
    value: float

    def toward(self, other: "Candidate", share: float) -> "Candidate":
        value = self.value + share * (other.value - self.value)
        return Candidate(self.point.toward(other.point, share), value)


def feasible_step(limits: Limits, start: Candidate, anchor: Candidate, margin: float = 1e-7) -> float | None:
    """The least share of the way from ``start`` to ``anchor`` that is within the limits, to 3 %, if any is.

    It lies inside them by the ``margin``, so that the direct operator agrees.
    """
    shares = torch.logspace(-9, 0, 700, dtype=torch.float64, device="cpu")
    shares = torch.cat([shares.new_zeros(1), shares])
    squared = start.point.squared_toward(anchor.point, shares)
    values = start.value + shares * (anchor.value - start.value)
    inside = shares[limits.admit(squared * (1 + margin), values + margin * values.abs())]
    return float(inside[0]) if len(inside) else None


class Confinement(NamedTuple):
    """⟨slope, x⟩ ≤ data_weight·‖Φx − y‖ + prior_weight·f(x) − constant, for every x in the box.

    The slope has one sign, away from a bound on the pixels. So C is bounded, and the posterior proper.
    """

    slope: Tensor
    constant: float
    data_weight: float
    prior_weight: float


@dataclass(frozen=True)
class CredibleRegion:
    """C = {x in the prior's box, with (‖Φx − y‖, f(Ψx)) within ``limits``}."""

    misfit: Misfit
    prior: Prior
    limits: Limits
    interior: Candidate
    """A point well inside the limits. Moving toward it makes any image in the box a member."""
    min_energy: float
    """The smallest ``limits.energy`` that was found, from which the room left in C is measured."""
    confinement: Confinement | None = None
    """What the proofs of a convex potential need."""

    @property
    def room(self) -> float:
        """How far the energy may rise above its least value."""
        return self.limits.max_energy - self.min_energy

    def candidate(self, point: Point) -> Candidate:
        return Candidate(point, float(self.prior.value(point.image)))

    def member_near(self, start: Candidate) -> Tensor:
        """An image of C on the way from ``start`` to the interior point."""
        share = feasible_step(self.limits, start, self.interior)
        image = start.point.image.lerp(self.interior.point.image, 1.0 if share is None else share)
        return self.prior.clip(image)

    def contains(self, image: Tensor) -> bool:
        """Membership, in float64 and by the direct operator."""
        if not torch.equal(image, self.prior.clip(image)):
            return False
        return bool(self.limits.admit(self.misfit.exact_squared(image), float(self.prior.value(image))))

    def verified(self, image: Tensor) -> Tensor:
        """``image`` if the direct operator finds it in C, and otherwise a member near it."""
        if self.contains(image):
            return image
        image = self.member_near(self.candidate(self.misfit.exact(image)))
        return image if self.contains(image) else self.interior.point.image
