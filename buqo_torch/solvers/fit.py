"""The best fit to the data within the prior's box, which gives C an interior point and checks σ."""

import math
from dataclasses import dataclass, field

from buqo_torch.core.records import Record
from buqo_torch.physics.misfit import Misfit, Point
from buqo_torch.priors import Prior
from buqo_torch.solvers.descent import Descent
from buqo_torch.solvers.loop import Assessment

# How much the misfit may have fallen in the latter half of the run, as a share of its distance from the
# target. Calling the target unreachable takes more patience than having reached it.
_SETTLED_INSIDE = 0.3
_SETTLED_OUTSIDE = 0.03


def latter_fall(values: list[float]) -> float:
    """How much a sequence fell over its second half."""
    return values[len(values) // 2 - 1] - values[-1] if len(values) > 1 else math.inf


@dataclass
class FitState(Record):
    descent: Descent
    misfits: list[float] = field(default_factory=list)


class LeastSquares:
    """Minimises ‖Φx − y‖² over the box, until it is clear on which side of ``target`` the minimum lies."""

    def __init__(self, misfit: Misfit, prior: Prior, start: Point, target: float) -> None:
        self._misfit, self._prior, self._target = misfit, prior, target
        self.state = FitState(Descent.start(start, misfit, prior))

    def step(self) -> None:
        self.state.descent.step(self._misfit, self._prior)

    def assess(self, iteration: int) -> Assessment:
        self.state.descent.keep_precise(self._misfit, self._prior)
        squared, misfits = self.state.descent.squared(), self.state.misfits
        misfits.append(squared)
        spread = math.sqrt(2 * self._target)
        share = _SETTLED_INSIDE if squared < self._target else _SETTLED_OUTSIDE
        allowed = share * max(abs(squared - self._target), spread)
        settled = latter_fall(misfits) <= allowed
        return Assessment({"residual": math.sqrt(squared)}, "the misfit settled" if settled else None)

    def conclude(self) -> Point:
        return self._misfit.exact(self.state.descent.image(self._misfit, self._prior))
