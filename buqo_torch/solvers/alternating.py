"""The paper's solvers: alternating projections (Algorithm 1) and forward-backward (Algorithm 4).

Neither proves a lower bound. An unfinished run overstates the distance, so it cannot reject H₀.
"""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.records import Record
from buqo_torch.core.tensors import length
from buqo_torch.priors import ConvexPrior
from buqo_torch.sets.credible import CredibleRegion
from buqo_torch.solvers.loop import Assessment, Loop
from buqo_torch.solvers.registry import (
    Projector,
    Separation,
    check_budget,
    register_solver,
    registered,
    separation_of,
)
from buqo_torch.solvers.structure_projection import StructureSet


@register_solver("dual", kind="structure")
@dataclass(frozen=True)
class StructureProjection:
    """The paper's Algorithm 3, whose state is its duals."""

    structure: StructureSet
    max_rounds: int = 20

    def project(self, target: Tensor, accuracy: float, state: Tensor | None) -> tuple[Tensor, Tensor]:
        values = target.take(self.structure.patch.pixels)
        duals = self.structure.projection.refine(values, state, accuracy, self.max_rounds)
        return self.structure.member_near(target, duals), duals


@register_solver("pocs")
@dataclass(frozen=True)
class AlternatingProjections:
    """c ← P_C(s), then s ← P_S(c), until both images or their distance change by less than ``tolerance``."""

    tolerance: float = 1e-5
    max_iterations: int = 5000
    credible_projector: str | None = field(default=None, kw_only=True)
    """By default ``"primal_dual"``, the paper's Algorithm 2, or ``"penalty"`` for a convex potential."""
    structure_projector: str = field(default="dual", kw_only=True)
    accuracy: float = field(default=1e-3, kw_only=True)
    """That of P_C, as a share of the structure's intensity; P_S gets ten times better."""

    def __post_init__(self) -> None:
        check_budget(self.tolerance, self.max_iterations)
        registered(self.credible_projector or "penalty", "credible")
        registered(self.structure_projector, "structure")

    def solve(
        self, region: CredibleRegion, structure: StructureSet, threshold: float, loop: Loop
    ) -> Separation:
        method = _Alternation(self, region, structure)
        return separation_of(loop.run("test", method, self.max_iterations, check_every=1))


@register_solver("fb")
@dataclass(frozen=True)
class ForwardBackward(AlternatingProjections):
    """c ← P_C(c + step·(s − c)) and s ← P_S(s + step·(c − s)) at once; it stops as ``pocs`` does."""

    step: float = 0.9

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.step < 1:
            raise InputError(f"The step of the fb solver must lie strictly between 0 and 1, not {self.step}.")


@dataclass
class AlternationState(Record):
    credible: Tensor
    without: Tensor
    projection: Any
    duals: Any
    """The states of the two projectors."""
    distance: float
    settled: bool = False
    history: list[list[float]] = field(default_factory=list)


class _Alternation:
    """An outer step holds two inner iterations, each of which reads from the device once a round."""

    def __init__(
        self, solver: AlternatingProjections, region: CredibleRegion, structure: StructureSet
    ) -> None:
        self._region, self._structure, self._tolerance = region, structure, solver.tolerance
        self._step, self._accuracy = getattr(solver, "step", None), solver.accuracy * structure.intensity
        default = "penalty" if isinstance(region.prior, ConvexPrior) else "primal_dual"
        self._on_credible: Projector = registered(solver.credible_projector or default, "credible")(region)
        self._on_structure: Projector = registered(solver.structure_projector, "structure")(structure)
        credible, without = region.interior.point.image, structure.without
        self.state = AlternationState(credible, without, None, None, length(credible - without))

    def step(self) -> None:
        state = self.state
        target = state.without if self._step is None else state.credible.lerp(state.without, self._step)
        credible, state.projection = self._on_credible.project(target, self._accuracy, state.projection)
        target = credible if self._step is None else state.without.lerp(state.credible, self._step)
        without, state.duals = self._on_structure.project(target, self._accuracy / 10, state.duals)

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
        """A projector may be a user's, so both images are checked to be members."""
        credible, without = self._region.verified(self.state.credible), self.state.without
        return Separation(credible, self._structure.verified(without), history=self.state.history)
