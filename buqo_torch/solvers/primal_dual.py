"""The MAP image, by the accelerated primal-dual iteration."""

import dataclasses
import math
from dataclasses import dataclass, field

from buqo_torch.core.records import Record
from buqo_torch.core.tensors import dot
from buqo_torch.physics.misfit import Point
from buqo_torch.sets.credible import BoundedLimits, Candidate, feasible_step
from buqo_torch.solvers.certificate import Certificate, Inequality
from buqo_torch.solvers.descent import Descent
from buqo_torch.solvers.loop import Assessment, Loop
from buqo_torch.solvers.registry import MapProblem, MapSolution, check_budget, register_solver
from buqo_torch.solvers.steering import Steering

_LEAST_CHECKS = 5
# The first weight errs on the large side, which clears what the data do not see sooner.
_FIRST_WEIGHT = 4.0


@register_solver("primal_dual", kind="map")
@dataclass(frozen=True)
class PrimalDual:
    """Stops when the objective's relative error is estimated to be below ``tolerance``."""

    tolerance: float = 1e-3
    max_iterations: int = 5000

    def __post_init__(self) -> None:
        check_budget(self.tolerance, self.max_iterations)

    def solve(self, problem: MapProblem, loop: Loop) -> MapSolution:
        ending = loop.run("map", _MapSearch(problem, self.tolerance), self.max_iterations)
        return dataclasses.replace(ending.answer, converged=ending.converged, iterations=ending.iterations)


@dataclass
class MapState(Record):
    descent: Descent
    weight: float
    steering: Steering = field(default_factory=Steering)
    estimates: list[float] = field(default_factory=list)


class _MapSearch:
    """Minimises ½‖Φx − y‖² + weight·f(Ψx). Under a bound ε, the weight is steered until the residual is ε."""

    def __init__(self, problem: MapProblem, tolerance: float) -> None:
        self._problem, self._tolerance = problem, tolerance
        self._misfit, self._prior = problem.misfit, problem.prior
        self._fit = Candidate(problem.fit, float(problem.prior.value(problem.fit.image)))
        descent = Descent.start(problem.fit, problem.misfit, problem.prior)
        self.state = MapState(descent, problem.weight or self._first_weight())

    def step(self) -> None:
        self.state.descent.step(self._misfit, self._prior, weight=self.state.weight)

    def assess(self, iteration: int) -> Assessment:
        state, epsilon = self.state, self._problem.epsilon
        state.descent.keep_precise(self._misfit, self._prior)
        squared, value = state.descent.squared(), state.descent.value(self._misfit, self._prior)
        # The Lagrangian over the weight: to first order, the value that x would have at the right residual.
        state.estimates.append(value + (squared - (epsilon or 0.0) ** 2) / (2 * state.weight))
        recent = state.estimates[2 * len(state.estimates) // 3 - 1 :]
        # An error that falls as 1/k is twice its fall over the last third of the run; a faster one is less.
        error = 2 * (max(recent) - min(recent))
        if epsilon is not None:
            least, capacity = self._fit.point.squared, epsilon**2
            share = max(1 - (capacity - least) / max(squared - least, capacity - least), 0.0)
            error += abs(value + share * (self._fit.value - value) - state.estimates[-1])
            _, data, prior = state.descent.excursion(self._fit.point.image, self._misfit)
            filled, trend = (squared - least) / (capacity - least), state.descent.trend() / (capacity - least)
            state.weight *= state.steering.factor(filled, trend, -prior, data)
        state.descent.adapt(iteration, self._prior)
        scale = value
        if epsilon is None:
            # C's level lies about N above the minimum, so there is no need to resolve much less than that.
            scale = min(max(value, state.descent.x.numel() / state.weight), state.estimates[-1])
        error /= max(scale, 1e-300)
        # Momentum can take long to gather, so a fall that is still speeding up says nothing of what is left.
        earlier = state.estimates[len(state.estimates) // 3 - 1] - recent[0]
        speeding_up = recent[0] - recent[-1] > max(earlier, 1e-3 * self._tolerance * scale)
        done = error <= self._tolerance and len(state.estimates) >= _LEAST_CHECKS and not speeding_up
        values = {"objective": value, "residual": math.sqrt(squared), "error": error}
        return Assessment(values, "the objective settled" if done else None)

    def conclude(self) -> MapSolution:
        descent, epsilon = self.state.descent, self._problem.epsilon
        point = self._misfit.exact(descent.image(self._misfit, self._prior))
        image = point.image
        if epsilon is not None:
            share = feasible_step(BoundedLimits(epsilon, math.inf), Candidate(point, 0.0), self._fit)
            image = image.lerp(self._fit.point.image, 1.0 if share is None else share)
        return MapSolution(image, self._lower_bound(point))

    def _first_weight(self) -> float:
        """Shrinking by the weight against the mean curvature would about fill the room below ε."""
        assert self._problem.epsilon is not None
        room = self._problem.epsilon**2 - self._fit.point.squared
        coefficients = self._prior.transform.analysis(self._fit.point.image)
        # Far outside the dual ball, the projection is a subgradient of f.
        far = 1e6 * coefficients.numel() / max(self._fit.value, 1e-300)
        normal = self._prior.norm.project_dual_ball(coefficients * far, 1.0)
        force = self._prior.transform.adjoint(normal, self._fit.point.image.shape)
        return _FIRST_WEIGHT * math.sqrt(room * self._misfit.spectrum.mean / max(dot(force, force), 1e-300))

    def _lower_bound(self, point: Point) -> float:
        certificate = Certificate(
            self._misfit, self._prior, None, self.state.descent.multiplier(self._misfit)
        )
        return max(self._bound(certificate.inequality(point)), 0.0)

    def _bound(self, inequality: Inequality) -> float:
        """With w = 0 the inequality reads data_weight·‖Φx − y‖ + prior_weight·f(Ψx) ≥ constant."""
        constant, data_weight, prior_weight = inequality
        if prior_weight == 0:
            return 0.0
        if self._problem.epsilon is not None:
            return (constant - data_weight * self._problem.epsilon) / prior_weight
        scale = self.state.weight / prior_weight
        return scale * constant - (scale * data_weight) ** 2 / 2
