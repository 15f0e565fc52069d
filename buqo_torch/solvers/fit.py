"""The best fit to the data within the prior's box, which gives C an interior point and checks σ."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from buqo_torch.core.records import Record
from buqo_torch.core.tensors import dot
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
    perturbed: Descent | None = None
    """The same iteration on perturbed data. Set it to None once it has nothing more to show."""
    misfits: list[float] = field(default_factory=list)


class LeastSquares:
    """Minimises ‖Φx − y‖² over the box, until it is clear on which side of ``target`` the minimum lies.

    With a ``probe`` Re Φᴴn, the data y + n are fitted alongside, which shows how much noise the fit absorbs.
    """

    def __init__(
        self, misfit: Misfit, prior: Prior, start: Point, target: float, probe: Tensor | None = None
    ) -> None:
        self._misfit, self._prior, self._target, self._probe = misfit, prior, target, probe
        self.state = FitState(Descent.start(start, misfit, prior))
        if probe is not None:
            self.state.perturbed = Descent.start(self._perturbed(start), misfit, prior)

    def step(self) -> None:
        self.state.descent.step(self._misfit, self._prior)
        if self.state.perturbed is not None:
            self.state.perturbed.step(self._misfit, self._prior)

    def assess(self, iteration: int) -> Assessment:
        descent, perturbed, misfits = self.state.descent, self.state.perturbed, self.state.misfits
        descent.keep_precise(self._misfit, self._prior)
        if perturbed is not None and descent.steps_from_centre == 0:
            # Through the first fit's centre, so that the errors of the two stay alike.
            image = perturbed.image(self._misfit, self._prior)
            centre = self._misfit.moved(self._perturbed(descent.centre), image)
            perturbed.move_centre(centre, self._misfit, self._prior)
        squared = descent.squared()
        misfits.append(squared)
        spread = math.sqrt(2 * self._target)
        share = _SETTLED_INSIDE if squared < self._target else _SETTLED_OUTSIDE
        allowed = share * max(abs(squared - self._target), spread)
        settled = latter_fall(misfits) <= allowed
        return Assessment({"residual": math.sqrt(squared)}, "the misfit settled" if settled else None)

    def conclude(self) -> Point:
        return self._misfit.exact(self.state.descent.image(self._misfit, self._prior))

    def absorbed(self) -> float:
        """‖n‖² − ‖n − Jn‖², with J the derivative of the fitted data."""
        assert self.state.perturbed is not None and self._probe is not None
        point = self.state.descent.point(self._misfit, self._prior)
        other = self.state.perturbed.point(self._misfit, self._prior)
        return dot(other.image - point.image, self._probe - other.gradient + point.gradient)

    def _perturbed(self, point: Point) -> Point:
        assert self._probe is not None
        return Point(point.image, point.gradient - self._probe, 0.0)
