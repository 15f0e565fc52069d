"""The default solver: a proved bracket on ρ = dist(C, S)/‖x† − x†_S‖."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from buqo_torch.core.masks import gather
from buqo_torch.core.records import Record
from buqo_torch.core.tensors import dot, length
from buqo_torch.physics.misfit import Point
from buqo_torch.sets.credible import Candidate, CredibleRegion, feasible_step
from buqo_torch.solvers.bracketing import Bracket, Bracketing, Minorant
from buqo_torch.solvers.loop import Assessment, Loop
from buqo_torch.solvers.registry import Separation, check_budget, register_solver, separation_of
from buqo_torch.solvers.structure_projection import Multipliers, StructureSet

_LEAST_ASCENTS, _MOST_ASCENTS = 2, 5
_FIRST_ROUNDS = 8
# Once ρ is known to be small, the search for an image in both sets goes on for this many more iterations.
_COUNTER_EXAMPLE_PATIENCE = 200
_MET = "an image in both sets was found"


@register_solver("certified")
@dataclass(frozen=True)
class Certified:
    """Stops once the verdict is proved and the bracket on ρ is no wider than ``tolerance``."""

    tolerance: float = 0.05
    max_iterations: int = 20000

    def __post_init__(self) -> None:
        check_budget(self.tolerance, self.max_iterations)

    def solve(
        self, region: CredibleRegion, structure: StructureSet, threshold: float, loop: Loop
    ) -> Separation:
        # Two members of S are often in C already: x†_S, and the interior point's projection.
        inside = region.interior.point
        anchor = region.candidate(region.misfit.moved(inside, structure.without))
        if met := _counter_example(region, anchor):
            return met
        values = gather(inside.image, structure.patch.pixels)
        multipliers = structure.projection.start(values)
        multipliers = structure.projection.refine(
            values, multipliers, 1e-3 * structure.intensity, _FIRST_ROUNDS
        )
        nearest = region.candidate(
            region.misfit.moved(inside, structure.member_near(inside.image, multipliers))
        )
        if met := _counter_example(region, nearest):
            return met
        search = _DistanceSearch(
            region, structure, threshold, self.tolerance, anchor, nearest.point, multipliers
        )
        return separation_of(loop.run("test", search, self.max_iterations))


def _counter_example(region: CredibleRegion, candidate: Candidate) -> Separation | None:
    image = candidate.point.image
    if region.limits.admit(candidate.point.squared, candidate.value) and region.contains(image):
        return Separation(image, image, 0.0, reason=_MET, history=[[region.misfit.calls, 0.0, 0.0]])
    return None


@dataclass
class DistanceState(Record):
    bracket: Bracket
    multipliers: Multipliers
    without: Tensor
    """The image of S that pairs with ``bracket.best``."""
    small_since: int | None = None
    history: list[list[float]] = field(default_factory=list)


class _DistanceSearch(Bracketing):
    """Brackets g = ½dist²(x, S), reporting ρ. Its gradient x − P_S(x) needs only the patch."""

    curvature = 1.0
    most_pull = 1e3
    # The first guess is nearly right, so only slow modes are left, and momentum need not gather from rest.
    head_start = 60

    def __init__(
        self,
        region: CredibleRegion,
        structure: StructureSet,
        threshold: float,
        tolerance: float,
        anchor: Candidate,
        outside: Point,
        multipliers: Multipliers,
    ) -> None:
        """``anchor`` is x†_S, and ``outside`` the interior point's projection on S, with its multipliers."""
        super().__init__(region, structure.patch.pixels)
        self._structure, self._patch, self._anchor = structure, structure.patch, anchor
        self._threshold, self._tolerance = threshold, tolerance
        inside, without = region.interior.point, outside.image

        # Along the line between the two the problem is a parabola, whose answer is the first guess.
        move = without - inside.image
        bend = max(dot(move, outside.gradient - inside.gradient), 1e-300)
        share = min(math.sqrt((region.room) / bend), 0.95)
        pull = bend * self.misfit.unit**2 / max(dot(move, move), 1e-300) * share / (1 - share)
        upper = length(move) / structure.intensity
        self._farthest = max(upper, 1.0)
        bracket = self._start(inside.toward(outside, share), max(pull, 1e-9), 0.0, upper, inside.image)
        self.state = DistanceState(bracket, multipliers, without, history=[[self.misfit.calls, 0.0, upper]])

    @property
    def bracket(self) -> Bracket:
        return self.state.bracket

    def gradient(self, values: Tensor) -> Tensor:
        self.state.multipliers = self._ascended(values)
        return values - self._structure.projection.primal(values, self.state.multipliers.duals)

    def minorant(self, values: Tensor) -> Minorant:
        normal, support = self._structure.projection.separation(values, self._ascended(values))
        size = length(normal)
        # A normal at the level of rounding points nowhere.
        meaningful = size > 1e-9 * self._structure.intensity
        return Minorant(normal, support, size * self._structure.intensity if meaningful else 0.0)

    def width(self) -> float:
        bracket = self.bracket
        return min(bracket.upper - bracket.lower, abs(bracket.upper - self._threshold))

    def useful_bound(self) -> float:
        bracket = self.bracket
        if bracket.lower <= self._threshold < bracket.upper:
            return self._threshold
        return min(bracket.upper - self._tolerance, (2 * bracket.lower + bracket.upper) / 3)

    def patience(self) -> float:
        margin = min(self.reach(), self.bracket.upper - self._threshold)
        return min(max(self._tolerance / 5, 0.002), margin / 15)

    def reach(self) -> float:
        return max(1 - self.bracket.upper / self._farthest, 1e-3)

    def assess(self, iteration: int) -> Assessment:
        state, bracket = self.state, self.bracket
        if current := self.advance(iteration):
            self._lower_upper(current)
        if bracket.upper <= self._threshold and state.small_since is None:
            state.small_since = iteration
        if self._stop(iteration):
            self._verify()
        if [bracket.lower, bracket.upper] != state.history[-1][1:]:
            state.history.append([self.misfit.calls, bracket.lower, bracket.upper])
        return Assessment({"rho_lower": bracket.lower, "rho_upper": bracket.upper}, self._stop(iteration))

    def conclude(self) -> Separation:
        state, bracket = self.state, self.bracket
        if bracket.descent.steps_from_centre and not bracket.best_verified:
            self.raise_lower()
        self._verify()
        state.history.append([self.misfit.calls, bracket.proved, bracket.upper])
        data, prior = bracket.sensitivity
        return Separation(
            bracket.best, state.without, bracket.proved, history=state.history, multipliers=(data, prior)
        )

    def _ascended(self, values: Tensor) -> Multipliers:
        """The more momentum there is, the less lag in the projection it takes to make x oscillate."""
        multipliers = self.state.multipliers
        count = min(_LEAST_ASCENTS + int(self.bracket.descent.momentum / 200), _MOST_ASCENTS)
        for _ in range(count if self._patch.conditions else 0):
            multipliers = self._structure.projection.ascend(values, multipliers.duals)
        return multipliers

    def _stop(self, iteration: int) -> str | None:
        lower, upper = self.bracket.lower, self.bracket.upper
        if upper == 0:
            return _MET
        if lower <= self._threshold < upper or (upper - lower > self._tolerance and self._tolerance < 1):
            return None
        searching = lower == 0 and self._tolerance < 1
        if searching and iteration < (self.state.small_since or 0) + _COUNTER_EXAMPLE_PATIENCE:
            return None
        return "the verdict is proved and the bracket is within the tolerance"

    def _lower_upper(self, current: Candidate) -> None:
        state, bracket, region = self.state, self.bracket, self.region
        credible = region.member_near(current)
        values = gather(credible, self.pixels)
        rough = (
            length(values - self._structure.projection.primal(values, state.multipliers.duals))
            / self._structure.intensity
        )
        may_meet = bracket.lower == 0 and rough < 0.5 and region.limits.admit(current.point.squared, 0.0)
        if rough >= bracket.upper and not may_meet:
            return
        without = self._structure.member_near(credible, state.multipliers)
        distance = length(credible - without) / self._structure.intensity
        if may_meet:
            candidate = region.candidate(self.misfit.moved(bracket.descent.centre, without))
            share = feasible_step(region.limits, candidate, self._anchor)
            if share is not None:
                credible = without = self.prior.clip(without.lerp(self._anchor.point.image, share))
                distance = 0.0
        if distance < bracket.upper:
            bracket.upper, bracket.best, bracket.best_verified = distance, credible, False
            state.without = without

    def _verify(self) -> None:
        bracket = self.bracket
        if not bracket.best_verified:
            bracket.best, bracket.best_verified = self.region.verified(bracket.best), True
            bracket.upper = length(bracket.best - self.state.without) / self._structure.intensity
        self.verify_lower()
