"""The MAP image, by the accelerated primal-dual iteration."""

import dataclasses
import math
from dataclasses import dataclass, field

from buqo_torch.core.records import Record
from buqo_torch.core.tensors import dot
from buqo_torch.physics.misfit import Point
from buqo_torch.priors import ConvexPrior
from buqo_torch.sets.credible import Candidate
from buqo_torch.solvers.descent import Iterate, Penalty
from buqo_torch.solvers.loop import Assessment, Loop
from buqo_torch.solvers.registry import MapProblem, MapSolution, check_budget, register_solver
from buqo_torch.solvers.smooth import descent_for
from buqo_torch.solvers.tuning import Tuning


@register_solver("primal_dual", kind="map")
@dataclass(frozen=True)
class PrimalDual:
    """Stops when the objective's relative error is estimated to be below ``tolerance``."""

    tolerance: float = 1e-3
    max_iterations: int = 5000
    tuning: Tuning = field(default=Tuning(), repr=False)

    def __post_init__(self) -> None:
        check_budget(self.tolerance, self.max_iterations)

    def solve(self, problem: MapProblem, loop: Loop) -> MapSolution:
        ending = loop.run("map", _MapSearch(problem, self.tolerance, self.tuning), self.max_iterations)
        return dataclasses.replace(ending.answer, converged=ending.converged, iterations=ending.iterations)


@dataclass
class MapState(Record):
    iterate: Iterate
    penalty: Penalty
    objectives: list[float] = field(default_factory=list)


class _MapSearch:
    """Minimises ½‖Φx − y‖² + weight·f(Ψx). Under a bound ε, the weight is found as well."""

    def __init__(self, problem: MapProblem, tolerance: float, tuning: Tuning) -> None:
        self._problem, self._tolerance, self._tuning = problem, tolerance, tuning
        self._descent = descent_for(problem.misfit, problem.prior, tuning, tuning.map_momentum)
        self._fit = Candidate(problem.fit, float(problem.prior.value(problem.fit.image)))
        at, weight = self._descent.start(problem.fit), problem.weight or self._first_weight()
        weight *= problem.misfit.unit
        # A potential's own minimum may fit the data, and the weight would then grow without end.
        self.state = MapState(at, Penalty(at.x.new_full((), weight), 1e9 * weight))

    def step(self) -> None:
        at, penalty = self.state.iterate, self.state.penalty
        self._descent.step(at, weight=penalty.weight)
        if self._problem.epsilon is not None and at.u_image is not None:
            moved = at.u_image if at.preconditioner is None else at.u_image * at.preconditioner
            penalty.update(self._descent, at, self._problem.epsilon**2, (at.u_image * moved).sum())

    def assess(self, iteration: int) -> Assessment:
        at, descent, epsilon = self.state.iterate, self._descent, self._problem.epsilon
        objectives, weight = self.state.objectives, float(self.state.penalty.weight) / descent.misfit.unit
        squared = descent.checked_misfit(at)
        value = descent.prior_value(descent.image(at))
        if at.preconditioner is None and iteration >= self._tuning.precondition_at:
            descent.precondition(at, self._tuning.precondition_cap)
        descent.balance_steps(at)

        # The Lagrangian over the weight: to first order, the value that x would have at the right residual.
        objectives.append(value + (squared - (epsilon or 0.0) ** 2) / (2 * weight))
        window = math.ceil(self._tuning.error_window * len(objectives))
        recent = objectives[-window - 1 :]
        error = self._tuning.error_factor * (max(recent) - min(recent))
        if epsilon is None:
            # C's level lies about N above the minimum, so there is no need to resolve much less than that.
            scale = min(max(value, descent.prior.unknowns(at.x.shape) / weight), objectives[-1])
        else:
            # What it would cost to move x toward the fit until it is within ε.
            room, least = epsilon**2 - self._fit.point.squared, self._fit.point.squared
            share = 1 - room / max(squared - least, room)
            error, scale = error + abs(value + share * (self._fit.value - value) - objectives[-1]), value
        if isinstance(descent.prior, ConvexPrior) and not descent.prior.scales_itself:
            # A potential has any offset, and may end at zero.
            size = max(abs(objectives[-1]), abs(self._fit.value - value) / 100)
            scale = min(size, descent.prior.unknowns(at.x.shape) / (self._problem.weight or 1.0))
        error /= max(scale, 1e-300)
        done = error <= self._tolerance and len(objectives) > 2 * window + 2
        # Momentum can take long to gather, so a fall that is still speeding up says nothing of what is left.
        if done and recent[0] - recent[-1] > 1e-3 * self._tolerance * scale:
            done = recent[0] - recent[-1] <= objectives[-2 * window - 1] - recent[0]
        values = {"objective": value, "residual": math.sqrt(squared), "error": error}
        return Assessment(values, "the objective settled" if done else None)

    def conclude(self) -> MapSolution:
        point = self._problem.misfit.exact(self._descent.image(self.state.iterate))
        return MapSolution(point.image, max(self._lower_bound(point), self._problem.prior.least))

    def _first_weight(self) -> float:
        """Shrinking by the weight against the mean curvature would about fill the room below ε."""
        problem, prior = self._problem, self._problem.prior
        assert problem.epsilon is not None
        force = prior.subgradient(problem.fit.image)
        room = problem.epsilon**2 - problem.fit.squared
        weight = math.sqrt(room * problem.misfit.spectrum.mean / (dot(force, force) or 1.0))
        return self._tuning.first_weight * weight

    def _lower_bound(self, point: Point) -> float:
        """With w = 0 the certificate reads data_weight·‖Φx − y‖ + prior_weight·f(Ψx) ≥ constant."""
        problem, at = self._problem, self.state.iterate
        certificate = self._descent.certificate(at, None, self._descent.prior_dual(at))
        constant, data_weight, prior_weight = certificate.inequality(point)
        if prior_weight == 0:
            return -math.inf
        if problem.weight is None:
            assert problem.epsilon is not None
            return (constant - data_weight * problem.epsilon) / prior_weight
        scale = problem.weight / prior_weight
        return scale * constant - (scale * data_weight) ** 2 / 2
