"""The best fit to the data within the prior's box, which gives C an interior point and checks σ."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from buqo_torch.core.records import Record
from buqo_torch.core.tensors import dot
from buqo_torch.physics.misfit import Misfit, Point
from buqo_torch.priors import Prior
from buqo_torch.solvers.descent import Descent, Iterate
from buqo_torch.solvers.loop import Assessment
from buqo_torch.solvers.tuning import Tuning


def latter_fall(values: list[float]) -> float:
    """How much a sequence fell over its second half."""
    return values[len(values) // 2 - 1] - values[-1] if len(values) > 1 else math.inf


@dataclass
class FitState(Record):
    iterate: Iterate
    perturbed: Iterate | None
    """The same iteration on perturbed data. Set it to None once it has nothing more to show."""
    precondition_at: int
    misfits: list[float] = field(default_factory=list)


class LeastSquares:
    """Minimises ‖Φx − y‖² over the box, until it is clear on which side of ``target`` the minimum lies.

    With a ``probe`` Re Φᴴn, the data y + n are fitted alongside, which shows how much noise the fit absorbs.
    """

    def __init__(
        self, misfit: Misfit, prior: Prior, start: Point, target: float, probe: Tensor | None = None
    ) -> None:
        self._target, self._probe, tuning = target, probe, Tuning()
        self._descent = descent = Descent(misfit, prior, tuning, tuning.fit_momentum)
        perturbed = None if probe is None else descent.start(self._perturbed(start))
        self.state = FitState(descent.start(start), perturbed, tuning.precondition_at)

    def step(self) -> None:
        self._descent.step(self.state.iterate)
        if self.state.perturbed is not None:
            self._descent.step(self.state.perturbed)

    def assess(self, iteration: int) -> Assessment:
        state, descent, tuning = self.state, self._descent, self._descent.tuning
        squared = descent.checked_misfit(state.iterate)
        if iteration >= state.precondition_at:
            state.precondition_at *= tuning.precondition_growth
            descent.precondition(state.iterate)
        if state.perturbed is not None:
            state.perturbed.preconditioner = state.iterate.preconditioner
            if state.iterate.steps_from_centre == 0:
                # Through the first fit's centre, so that the errors of the two stay alike.
                centre, image = self._perturbed(state.iterate.centre), descent.image(state.perturbed)
                descent.recentre(state.perturbed, descent.misfit.moved(centre, image))
        state.misfits.append(squared)
        # Calling the target unreachable takes more patience than having reached it.
        share = tuning.settled_inside if squared < self._target else tuning.settled_outside
        allowed = share * max(abs(squared - self._target), math.sqrt(2 * self._target))
        settled = latter_fall(state.misfits) <= allowed
        return Assessment({"residual": math.sqrt(squared)}, "the misfit settled" if settled else None)

    def conclude(self) -> Point:
        return self._descent.misfit.exact(self._descent.image(self.state.iterate))

    def absorbed(self) -> float:
        """‖n‖² − ‖n − Jn‖², with J the derivative of the fitted data."""
        assert self.state.perturbed is not None and self._probe is not None
        point, other = (self._descent.point(each, 0.0) for each in (self.state.iterate, self.state.perturbed))
        return dot(other.image - point.image, self._probe - other.gradient + point.gradient)

    def _perturbed(self, point: Point) -> Point:
        assert self._probe is not None
        return Point(point.image, point.gradient - self._probe, 0.0)
