"""The paper's solvers: alternating projections (Algorithm 1) and forward-backward (Algorithm 4).

Neither proves a lower bound. An unfinished run overstates the distance, so it cannot reject H₀.
"""

from dataclasses import dataclass, field

from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.masks import gather
from buqo_torch.core.records import Record
from buqo_torch.core.tensors import length
from buqo_torch.sets.credible import CredibleRegion
from buqo_torch.solvers.credible_projection import CredibleProjection, ProjectionState
from buqo_torch.solvers.loop import Assessment, Loop
from buqo_torch.solvers.registry import Separation, check_budget, register_solver, separation_of
from buqo_torch.solvers.structure_projection import StructureSet


@register_solver("pocs")
@dataclass(frozen=True)
class AlternatingProjections:
    """c ← P_C(s), then s ← P_S(c), until both images or their distance change by less than ``tolerance``."""

    tolerance: float = 1e-5
    max_iterations: int = 5000

    def __post_init__(self) -> None:
        check_budget(self.tolerance, self.max_iterations)

    def solve(
        self, region: CredibleRegion, structure: StructureSet, threshold: float, loop: Loop
    ) -> Separation:
        return _solve(_Alternation(region, structure, self.tolerance, None), self.max_iterations, loop)


@register_solver("fb")
@dataclass(frozen=True)
class ForwardBackward:
    """c ← P_C(c + step·(s − c)) and s ← P_S(s + step·(c − s)) at once; it stops as ``pocs`` does."""

    tolerance: float = 1e-5
    max_iterations: int = 5000
    step: float = 0.9

    def __post_init__(self) -> None:
        check_budget(self.tolerance, self.max_iterations)
        if not 0 < self.step < 1:
            raise InputError(f"The step of the fb solver must lie strictly between 0 and 1, not {self.step}.")

    def solve(
        self, region: CredibleRegion, structure: StructureSet, threshold: float, loop: Loop
    ) -> Separation:
        return _solve(_Alternation(region, structure, self.tolerance, self.step), self.max_iterations, loop)


@dataclass
class AlternationState(Record):
    credible: Tensor
    without: Tensor
    projection: ProjectionState
    duals: Tensor | None
    distance: float
    settled: bool = False
    history: list[list[float]] = field(default_factory=list)


class _Alternation:
    """An outer step holds two inner iterations, each of which reads from the device once a round."""

    inner_accuracy = 1e-3
    """That of the projection on C, as a share of the structure's intensity; S gets ten times better."""
    credible_rounds, structure_rounds = 50, 20
    """The budgets of the two projections."""

    def __init__(
        self, region: CredibleRegion, structure: StructureSet, tolerance: float, step: float | None
    ) -> None:
        self._region, self._structure, self._tolerance, self._step = region, structure, tolerance, step
        self._projection = CredibleProjection(region)
        credible, without = region.interior.point.image, structure.without
        distance = length(credible - without)
        self.state = AlternationState(credible, without, self._projection.start(), None, distance)

    def step(self) -> None:
        state, structure = self.state, self._structure
        accuracy = self.inner_accuracy * structure.intensity
        target = state.without if self._step is None else state.credible.lerp(state.without, self._step)
        credible = self._projection.project(state.projection, target, accuracy, self.credible_rounds)
        target = credible if self._step is None else state.without.lerp(state.credible, self._step)
        values = gather(target, structure.patch.pixels)
        state.duals = structure.projection.refine(values, state.duals, accuracy / 10, self.structure_rounds)
        without = structure.member_near(target, state.duals)

        distance = length(credible - without)
        still = all(
            length(new - old) < self._tolerance * length(new)
            for new, old in ((credible, state.credible), (without, state.without))
        )
        state.settled = still or distance == 0 or abs(distance - state.distance) < self._tolerance * distance
        state.credible, state.without, state.distance = credible, without, distance

    def assess(self, iteration: int) -> Assessment:
        rho = self.state.distance / self._structure.intensity
        self.state.history.append([self._region.misfit.calls, 0.0, rho])
        return Assessment({"rho": rho}, "the paper's stopping rule is met" if self.state.settled else None)

    def conclude(self) -> Separation:
        credible = self._region.verified(self.state.credible)
        return Separation(credible, self.state.without, history=self.state.history)


def _solve(method: _Alternation, max_iterations: int, loop: Loop) -> Separation:
    return separation_of(loop.run("test", method, max_iterations, check_every=1))
