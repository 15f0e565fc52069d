"""Trades the tightness of a lower bound for the speed at which its multipliers converge."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from buqo_torch.core.records import Record

_STRETCHES = np.geomspace(1, 16, 25)
_LEAST_STRETCH = 1.25
_LEAST_EPOCH = 1.15
_MOST_SHARE = 0.8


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

    def revise(self, iteration: int, pull: float, outlook: Outlook, steady: bool) -> float:
        """The pull to go on with; while ``stretch`` exceeds 1, it is not to be steered."""
        if self.stretch == 1:
            if not steady or abs(outlook.loss) > outlook.patience or iteration < _LEAST_EPOCH * self.since:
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

    def _best_stretch(self, outlook: Outlook) -> float:
        """The optimum where the data's misfit is one parabola above its least value."""
        stretches = _STRETCHES[
            (_STRETCHES * outlook.reach * outlook.curvature < _MOST_SHARE) | (_STRETCHES == 1)
        ]
        residual = np.sqrt(1 + (stretches**2 - 1) * outlook.room)
        loss = outlook.reach * (stretches - residual * (residual - 1) / (stretches * outlook.room) - 1)
        return float(stretches[np.argmin(loss + outlook.cost * self.stretch / stretches)])
