"""The default solver: a proved bracket on ρ = dist(C, S)/‖x† − x†_S‖."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from buqo_torch.core.masks import add_at
from buqo_torch.core.records import Record
from buqo_torch.core.tensors import dot, length
from buqo_torch.physics.misfit import Point
from buqo_torch.sets.credible import Candidate, CredibleRegion, feasible_step
from buqo_torch.solvers.bracketing import Bracket, Bracketing, Minorant
from buqo_torch.solvers.loop import Assessment, Loop
from buqo_torch.solvers.registry import Separation, check_budget, register_solver, separation_of
from buqo_torch.solvers.structure_projection import StructureSet
from buqo_torch.solvers.tuning import Tuning

_MET = "an image in both sets was found"


@register_solver("certified")
@dataclass(frozen=True)
class Certified:
    """Stops once the verdict is proved and the bracket on ρ is no wider than ``tolerance``."""

    tolerance: float = 0.05
    max_iterations: int = 20000
    tuning: Tuning = field(default=Tuning(), repr=False)

    def __post_init__(self) -> None:
        check_budget(self.tolerance, self.max_iterations)

    def solve(
        self, region: CredibleRegion, structure: StructureSet, threshold: float, loop: Loop
    ) -> Separation:
        # Two members of S are often in C already: x†_S, and the interior point's projection.
        inside, projection = region.interior.point, structure.projection
        anchor = region.candidate(region.misfit.moved(inside, structure.without))
        if met := _counter_example(region, anchor):
            return met
        values = inside.image.take(structure.patch.pixels)
        duals = projection.refine(values, None, 1e-3 * structure.intensity, rounds=8)
        nearest = region.candidate(region.misfit.moved(inside, structure.member_near(inside.image, duals)))
        if met := _counter_example(region, nearest):
            return met
        search = _DistanceSearch(self, region, structure, threshold, anchor, nearest.point, duals)
        return separation_of(loop.run("test", search, self.max_iterations))


def _counter_example(region: CredibleRegion, candidate: Candidate) -> Separation | None:
    image = candidate.point.image
    if region.limits.admit(candidate.point.squared, candidate.value) and region.contains(image):
        return Separation(image, image, 0.0, reason=_MET, history=[[region.misfit.calls, 0.0, 0.0]])
    return None


@dataclass
class DistanceState(Record):
    bracket: Bracket
    normal: Tensor
    """w = θ(z − P_S z) on the patch: the dual variable of θg."""
    duals: Tensor
    """Algorithm 3's, on the scale of w."""
    without: Tensor
    """The image of S that pairs with ``bracket.best``."""
    small_since: int | None = None
    history: list[list[float]] = field(default_factory=list)


class _DistanceSearch(Bracketing):
    """Brackets g = ½dist²(x, S), reporting ρ. One step of Algorithm 3 an iteration stands for P_S."""

    def __init__(
        self,
        solver: Certified,
        region: CredibleRegion,
        structure: StructureSet,
        threshold: float,
        anchor: Candidate,
        outside: Point,
        duals: Tensor,
    ) -> None:
        """``anchor`` is x†_S, and ``outside`` the interior point's projection on S, with its ``duals``."""
        super().__init__(region, structure.patch.pixels, solver.tuning)
        self._structure, self._projection, self._anchor = structure, structure.projection, anchor
        self._threshold, self._tolerance = threshold, solver.tolerance
        self._box = [end.take(self.pixels) for end in self.prior.box(outside.image)]

        # Along the line between the two the problem is a parabola, whose answer is the first guess.
        inside = region.interior.point
        move = outside.image - inside.image
        bend, distance = max(dot(move, outside.gradient - inside.gradient), 1e-300), length(move)
        share = min(math.sqrt(region.room / bend), 0.95)
        force = max(bend * self.misfit.unit**2 / max(distance**2, 1e-300) * share, 1e-9)
        upper = distance / structure.intensity
        start = inside.toward(outside, share)
        bracket = self.start(start, force / (1 - share), self.tuning.max_penalty, 0.0, upper)
        normal, duals = -force * move.take(self.pixels), force * duals
        history = [[self.misfit.calls, 0.0, upper]]
        self.state = DistanceState(bracket, normal, duals, outside.image, history=history)

    @property
    def bracket(self) -> Bracket:
        return self.state.bracket

    def prox(self, trial: Tensor, step: float) -> None:
        """w ← (v − P_S v)/(a + 1/θ), with v = clip(t − aw) + aw: a dual step, as for the prior."""
        state, unit = self.state, self.misfit.unit
        values = self.bracket.iterate.centre.image.take(self.pixels).add_(trial.take(self.pixels), alpha=unit)
        values.sub_(state.normal, alpha=step).clamp_(*self._box).add_(state.normal, alpha=step)
        scale = self.bracket.penalty.weight.reciprocal().add_(step)
        duals = self._projection.ascend(values, state.duals * scale)
        state.normal = (values - self._projection.primal(values, duals)).div_(scale)
        state.duals = duals.div_(scale)
        self._damping = scale.mul_(self.bracket.penalty.weight)
        add_at(trial, self.pixels, state.normal, -step / unit)

    def force_squared(self) -> Tensor:
        # The proximal step passes on only 1/(1 + aθ) of a change in θ.
        return self.state.normal.square().sum().div_(self._damping)

    def minorant(self) -> Minorant:
        state, largest, intensity = self.state, self.misfit.spectrum.largest, self._structure.intensity
        values = state.without.take(self.pixels)
        normal, support = self._projection.separation(values, state.normal, state.duals, intensity)
        return Minorant(normal * largest, support * largest, length(normal) * largest * intensity)

    def assess(self, iteration: int) -> Assessment:
        state, bracket = self.state, self.bracket
        if self.check_is_due():
            scale = self._projection.steps.sqrt().mul_(self.misfit.unit * self.tuning.patch_balance)
            self._lower_upper(self.current([state.duals / scale] if scale.numel() else []))
        if bracket.upper > 0 and self.proof_is_due():
            self._prove()
        if bracket.upper <= self._threshold and state.small_since is None:
            state.small_since = iteration
        if self._stop(iteration):
            self._verify()
        if [bracket.lower, bracket.upper] != state.history[-1][1:]:
            state.history.append([self.misfit.calls, bracket.lower, bracket.upper])
        return Assessment({"rho_lower": bracket.lower, "rho_upper": bracket.upper}, self._stop(iteration))

    def conclude(self) -> Separation:
        state, bracket = self.state, self.bracket
        if not self._stop(bracket.iterate.steps):
            self._lower_upper(self.current())
            self.raise_lower(-math.inf)
        self._verify()
        state.history.append([self.misfit.calls, bracket.proved, bracket.upper])
        data, prior = bracket.multipliers
        return Separation(
            bracket.best, state.without, bracket.proved, history=state.history, multipliers=(data, prior)
        )

    def _prove(self) -> None:
        """While the verdict is open, aim beyond C by what the defect costs.

        Any θ gives a valid bound. A larger one is less tight, but the defect weighs less against it.
        """
        bracket, lower, upper = self.bracket, self.bracket.lower, self.bracket.upper
        narrower = min(upper - self._tolerance, (2 * lower + upper) / 3)
        cost = self.raise_lower(self._threshold if lower <= self._threshold < upper else narrower)
        undecided = bracket.lower <= self._threshold < upper and cost < math.inf
        bracket.extra_energy = max(cost, 0.0) if undecided else 0.0

    def _stop(self, iteration: int) -> str | None:
        lower, upper = self.bracket.lower, self.bracket.upper
        if upper == 0:
            return _MET
        if lower <= self._threshold < upper or (upper - lower > self._tolerance and self._tolerance < 1):
            return None
        searching = lower == 0 and self._tolerance < 1
        if searching and iteration < (self.state.small_since or 0) + self.tuning.counter_example_patience:
            return None
        return "the verdict is proved and the bracket is within the tolerance"

    def _lower_upper(self, current: Candidate) -> None:
        state, bracket, region, structure = self.state, self.bracket, self.region, self._structure
        credible = region.member_near(current)
        values = credible.take(self.pixels)
        duals = self._projection.ascend(values, state.duals / bracket.penalty.weight)
        rough = length(values - self._projection.primal(values, duals)) / structure.intensity
        may_meet = bracket.lower == 0 and rough < 0.5 and region.limits.admit(current.point.squared, 0.0)
        if rough >= bracket.upper and not may_meet:
            return
        without = structure.member_near(credible, duals)
        distance = length(credible - without) / structure.intensity
        if may_meet:
            candidate = region.candidate(self.misfit.moved(bracket.iterate.centre, without))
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
