"""Finds a Lagrange multiplier while the iteration runs, so that no step or weight needs tuning."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from buqo_torch.sets.records import Record

_FIRST_GAIN = 0.7
_MOST_GAIN = 4.0
_SLOW_FALL = 0.7
_LEAST_GAIN = 0.05
_STRETCHES = np.geomspace(1, 16, 25)
_LEAST_STRETCH = 1.25
_LEAST_EPOCH = 1.15
_MOST_SHARE = 0.8


@dataclass
class Steering(Record):
    """Integral control of the pressure that other terms put on the data, so that it fills the room they have.

    The load above its least value grows at most as the square of the pressure. The error is half the
    logarithm of its share of the room, so one gain suits every problem. Overshooting lowers the gain, and
    a slow approach raises it.
    """

    gain: float = _FIRST_GAIN
    error: float = 0.0

    def factor(self, load: float, least: float, capacity: float, harmless: float = 0.0) -> float:
        """What to multiply the pressure by. Errors within ``harmless`` are left, since every change rings."""
        error = 0.5 * math.log(max((load - least) / (capacity - least), 0.05))
        if abs(error) <= harmless:
            return 1.0
        if error * self.error < 0:
            self.gain = max(self.gain / 2, _LEAST_GAIN)
        elif abs(error) > _SLOW_FALL * abs(self.error) > 0:
            self.gain = min(self.gain * 1.25, _MOST_GAIN)
        self.error = error
        return math.exp(-min(max(self.gain * error, -1.0), 1.0))


@dataclass
class Relaxation(Record):
    """Holds the pull above its optimum while that gives the better lower bound.

    Any pull gives a valid bound. A stronger one stretches the iterate k times as far from the best fit, which
    divides by k what unconverged multipliers cost. But the bound is then a tangent taken outside C, and the
    iterate gives no upper bound. Each change rings for a while, so changes are rare.
    """

    stretch: float = 1.0
    tight_pull: float = 0.0
    since: int = 0

    def revise(self, iteration: int, pull: float, outlook: "Outlook") -> float:
        """The pull to go on with; while ``stretch`` exceeds 1, it is not to be steered."""
        if self.stretch == 1:
            if outlook.loss > outlook.patience or iteration < _LEAST_EPOCH * self.since:
                return pull
            self.tight_pull = pull
        elif iteration < 2 * self.since:
            return pull
        stretch = 1.0 if outlook.loss > outlook.cost else self._best_stretch(outlook)
        if abs(math.log(stretch / self.stretch)) < math.log(_LEAST_STRETCH):
            return pull
        self.stretch, self.since = stretch if stretch > _LEAST_STRETCH else 1.0, iteration
        share = outlook.reach * outlook.curvature
        return self.tight_pull * self.stretch * (1 - share) / (1 - self.stretch * share)

    def _best_stretch(self, outlook: "Outlook") -> float:
        """The optimum where the data's misfit is one parabola above its least value."""
        stretches = _STRETCHES[
            (_STRETCHES * outlook.reach * outlook.curvature < _MOST_SHARE) | (_STRETCHES == 1)
        ]
        residual = np.sqrt(1 + (stretches**2 - 1) * outlook.room)
        loss = outlook.reach * (stretches - residual * (residual - 1) / (stretches * outlook.room) - 1)
        return float(stretches[np.argmin(loss + outlook.cost * self.stretch / stretches)])


class Outlook(NamedTuple):
    """Where the width of a bracket comes from, in the bracket's units."""

    loss: float
    """The upper bound, less the lower bound that converged multipliers would give."""
    cost: float
    """What the multipliers' defects take from that."""
    patience: float
    """A loss that is small enough to turn from the upper bound to the lower."""
    reach: float
    """How far the objective has come from the interior point."""
    curvature: float
    room: float
    """The share of the capacity that lies above the least load."""
