"""The credible region C: the images in a box whose residual and prior value are jointly within limits."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from buqo_torch.core.records import Record
from buqo_torch.physics.misfit import Misfit, Point
from buqo_torch.priors import Prior

# Shares of the way to an anchor, 3 % apart.
_SHARES = np.concatenate([[0.0], np.geomspace(1e-9, 1, 700)])
# Points are placed this far inside the limits, so that the direct operator agrees that they are inside.
_MARGIN = 1e-7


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

    def load(self, squared: float, value: float) -> float:
        """The quantity that the data's multiplier holds at ``capacity``."""
        return squared

    @property
    def capacity(self) -> float:
        return self.epsilon**2


@dataclass(frozen=True)
class LevelLimits:
    """½‖Φx − y‖² + weight·f(Ψx) ≤ level: the region of the Gaussian likelihood."""

    weight: float
    level: float

    def admit(self, squared: Any, value: Any) -> Any:
        return squared / 2 + self.weight * value <= self.level

    def support(self, data_weight: float, prior_weight: float) -> float:
        residual = math.sqrt(2 * self.level)
        if self.weight * data_weight < prior_weight * residual:
            residual = self.weight * data_weight / prior_weight
        return data_weight * residual + prior_weight * (self.level - residual**2 / 2) / self.weight

    def load(self, squared: float, value: float) -> float:
        return squared + 2 * self.weight * value

    @property
    def capacity(self) -> float:
        return 2 * self.level


Limits = BoundedLimits | LevelLimits


@dataclass(frozen=True)
class Scored(Record):
    """A point with its prior value f(Ψx), or an upper bound on it."""

    point: Point
    value: float

    def toward(self, other: "Scored", share: float) -> "Scored":
        return Scored(self.point.toward(other.point, share), self.value + share * (other.value - self.value))


def retreat(limits: Limits, start: Scored, anchor: Scored) -> float | None:
    """The least share of the way from ``start`` to ``anchor`` that is within the limits, if any is."""
    if limits.admit(start.point.squared * (1 + _MARGIN), start.value * (1 + _MARGIN)):
        return 0.0
    squared = start.point.squared_toward(anchor.point, _SHARES)
    values = start.value + _SHARES * (anchor.value - start.value)
    inside = limits.admit(squared * (1 + _MARGIN), values * (1 + _MARGIN))
    return float(_SHARES[inside.argmax()]) if inside.any() else None


@dataclass(frozen=True)
class CredibleRegion:
    """C = {x in the prior's box, with (‖Φx − y‖, f(Ψx)) within ``limits``}."""

    misfit: Misfit
    prior: Prior
    limits: Limits
    interior: Scored
    """A point well inside the limits. Moving toward it makes any image in the box a member."""
    least_load: float
    """The smallest ``limits.load`` that was found, from which the room left in C is measured."""

    def score(self, point: Point) -> Scored:
        return Scored(point, float(self.prior.value(point.image)))

    def member_near(self, start: Scored) -> Tensor:
        """An image of C on the way from ``start`` to the interior point."""
        share = retreat(self.limits, start, self.interior)
        image = start.point.image.lerp(self.interior.point.image, 1.0 if share is None else share)
        return image.clamp_(*self.prior.bounds)

    def contains(self, image: Tensor) -> bool:
        """Membership, in float64 and by the direct operator."""
        lower, upper = self.prior.bounds
        if not (lower <= float(image.min()) and float(image.max()) <= upper):
            return False
        return bool(self.limits.admit(self.misfit.exact_squared(image), float(self.prior.value(image))))

    def verified(self, image: Tensor) -> Tensor:
        """``image`` if the direct operator finds it in C, and otherwise a member near it."""
        if self.contains(image):
            return image
        image = self.member_near(self.score(self.misfit.exact(image)))
        return image if self.contains(image) else self.interior.point.image
