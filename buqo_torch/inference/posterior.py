"""The posterior distribution of an image, and the computation of its mode."""

import copy
import math
import time
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.checks import check_positive
from buqo_torch.core.errors import InputError, ModelMismatchError
from buqo_torch.inference import noise as noise_model
from buqo_torch.inference.estimate import Estimate
from buqo_torch.inference.mode import Mode
from buqo_torch.inference.model import Likelihood, Model
from buqo_torch.inference.stored import restore_estimate, resumable_loop
from buqo_torch.physics.misfit import Misfit, Point
from buqo_torch.physics.observation import Observation
from buqo_torch.priors import Prior, WaveletL1
from buqo_torch.sets.credible import BoundedLimits, Candidate, CredibleRegion
from buqo_torch.solvers import make_solver
from buqo_torch.solvers.loop import Loop, Monitor
from buqo_torch.solvers.registry import MapProblem, MapSolution, MapSolver

Precision = Literal["auto", "float32", "float64"]

# Above this ‖y‖/ε, moves that the data barely see are so large that float32 rounds them by a visible amount.
_MOST_FLOAT32_SIGNAL = 2e4
# A MAP that is proved to be this near its optimum can support a rejection even if it did not converge.
_NEAR_OPTIMAL = 0.05
# Without a fit there is no C at all, so it gets this many iterations however few the MAP does.
_LEAST_FIT_BUDGET = 5000


class _Optimum(NamedTuple):
    image: Tensor
    objective: float
    solution: MapSolution
    lower_bound: float

    @property
    def gap(self) -> float:
        return max(1 - self.lower_bound / self.objective, 0.0) if self.objective > 0 else 0.0


class Posterior:
    """p(x | y) for y = Φx + noise.

    Args:
        physics: Φ. One of ours, a deepinv ``LinearPhysics``, or any object with ``A`` and ``A_adjoint``.
        y: the measurements of one image. Everything is computed on their device.
        sigma: the noise's standard deviation (of the real part, and of the imaginary part).
        prior: by default ``WaveletL1()``, the paper's.
        likelihood: ``"bounded"`` for ‖Φx − y‖ ≤ εσ, or ``"gaussian"`` (the paper's §5.2).
        epsilon: ε, in units of σ. Giving it turns the noise check off.
        regularization: λ in the prior exp(−λf). By default N/f at the MAP of the bounded likelihood.
        check_noise: whether to check σ against the data, and scale it up where it is too small.
        precision: that of the iterations. Bounds are always proved in float64.
    """

    def __init__(
        self,
        physics: Any,
        y: Tensor | ArrayLike,
        sigma: Tensor | ArrayLike,
        prior: Prior | None = None,
        *,
        likelihood: Likelihood = "bounded",
        epsilon: float | None = None,
        regularization: float | None = None,
        check_noise: bool = True,
        precision: Precision = "auto",
    ) -> None:
        if likelihood not in ("bounded", "gaussian"):
            raise InputError(f"Unknown likelihood {likelihood!r}. Use bounded or gaussian.")
        if precision not in ("auto", "float32", "float64"):
            raise InputError(f"Unknown precision {precision!r}. Use auto, float32 or float64.")
        if prior is not None and not isinstance(prior, Prior):
            raise InputError(f"The prior must be a Prior, such as WaveletL1(), not {prior!r}.")
        check_positive(epsilon, "epsilon")
        check_positive(regularization, "regularization")
        with torch.no_grad():
            observation = physics if isinstance(physics, Observation) else Observation(physics, y, sigma)
        self._precision = precision
        self._model = Model(
            observation,
            (prior or WaveletL1()).to(observation.device),
            likelihood,
            None if epsilon is None else float(epsilon),
            None if regularization is None else float(regularization),
            check_noise and epsilon is None,
        )
        self.prior.unknowns(observation.shape)  # Refuses a support of another shape.

    @property
    def prior(self) -> Prior:
        return self._model.prior

    @property
    def likelihood(self) -> Likelihood:
        return self._model.likelihood

    @property
    def _observation(self) -> Observation:
        return self._model.observation

    @classmethod
    def _from_observation(cls, observation: Observation, prior: Prior | None = None, **settings: Any) -> Self:
        """For data that are already whitened, such as those that the command shards among ranks."""
        return cls(observation, (), (), prior, **settings)

    def to(self, device: torch.device | str) -> Self:
        """The posterior on ``device``. As with a tensor, this one stays where it is."""
        moved = copy.copy(self)
        moved._model = self._model.to(device)
        return moved

    @torch.no_grad()
    def map(
        self,
        tolerance: float = 1e-3,
        max_iterations: int = 5000,
        *,
        solver: str | MapSolver = "primal_dual",
        monitor: Monitor | None = None,
        resume: Mapping[str, Any] | None = None,
    ) -> Estimate:
        """Compute the MAP image to a relative ``tolerance`` on its objective.

        However early it stops, the image fits the data within ε, so C is never too small.
        """
        began = time.perf_counter()
        method: MapSolver = (
            make_solver(solver, "map", tolerance=tolerance, max_iterations=max_iterations)
            if isinstance(solver, str)
            else solver
        )
        radius = self._model.epsilon or noise_model.nominal_radius(self._observation.degrees_of_freedom)
        needs_radius = self.likelihood == "bounded" or self._model.regularization is None
        origin = self._origin()
        misfit = Misfit(
            self._observation,
            self._loop_dtype(math.sqrt(origin.squared) / radius),
            support=self.prior.support,
        )
        misfit.calls += 1
        blank = self._blank(misfit, origin)
        if needs_radius:
            _require_signal(blank, radius, 1.0)

        loop = resumable_loop(misfit, monitor, resume, self._model, method)
        budget = max(max_iterations, _LEAST_FIT_BUDGET)
        if self._model.check_noise:
            noise = noise_model.check_noise(misfit, self.prior, origin, loop, budget)
        else:
            noise = noise_model.trust_noise(misfit, self.prior, origin, radius, loop, budget)
        epsilon, regularization, stages = radius * noise.scale, self._model.regularization, []
        if needs_radius:
            _require_signal(blank, epsilon, noise.scale)
            noise_model.require_reachable(noise, epsilon)
            stages.append(self._bounded(method, MapProblem(misfit, self.prior, noise.fit, epsilon), loop))
        regularization = regularization or self._model.unknowns / stages[0].objective
        if self.likelihood == "gaussian":
            problem = MapProblem(misfit, self.prior, noise.fit, weight=regularization * noise.scale**2)
            stages.append(self._gaussian(method, problem, noise.scale**2, loop))

        # Under the Gaussian likelihood the first stage sets λ, so C depends on both.
        unfinished = [stage.gap for stage in stages if not stage.solution.converged]
        warnings, withheld = self._caveats(noise, max(unfinished, default=None))
        mode = Mode(
            point=misfit.exact(stages[-1].image),
            fit=noise.fit,
            spectrum=misfit.spectrum,
            float32=misfit.dtype == torch.float32,
            objective=stages[-1].objective,
            epsilon=epsilon,
            noise_scale=noise.scale,
            absorbed=noise.absorbed,
            variance=noise.variance,
            explained=noise.explained,
            regularization=regularization,
            converged=not unfinished,
            gap=stages[-1].gap,
            iterations=sum(stage.solution.iterations for stage in stages),
            operator_calls=misfit.calls,
            seconds=time.perf_counter() - began,
            warnings=warnings,
            withheld=withheld,
        )
        return Estimate(self._model, mode)

    @torch.no_grad()
    def restore(self, state: Mapping[str, Any]) -> Estimate:
        """The estimate that ``Estimate.state_dict`` saved, which must be of these data and this model."""
        return Estimate(self._model, restore_estimate(self._model, state))

    def _origin(self) -> Point:
        """The image of the box that is nearest to zero."""
        observation = self._observation
        image = self._in_box(torch.zeros(observation.shape, dtype=torch.float64, device=observation.device))
        squared, _, gradient = observation.evaluate(image if image.any() else None)
        assert gradient is not None
        return Point(image, gradient, float(squared))

    def _blank(self, misfit: Misfit, origin: Point) -> float:
        """The misfit of the best image without features: zero, or any constants that the prior ignores."""
        if self.prior.support is not None or self.prior.transform.tight:
            return origin.squared
        if float(self.prior.value(torch.ones_like(origin.image))) > 1e-9:
            return origin.squared
        shape = origin.image.shape
        channels = torch.eye(shape[:-2].numel(), dtype=torch.float64, device=origin.image.device)
        flats = channels[..., None, None].expand(-1, -1, *shape[-2:]).reshape(-1, *shape)
        bends = torch.stack([misfit.gram(flat) for flat in flats]).flatten(1) @ flats.flatten(1).T
        levels = -torch.linalg.pinv(bends) @ (flats.flatten(1) @ origin.gradient.flatten())
        return misfit.moved(origin, self._in_box(origin.image + torch.tensordot(levels, flats, 1))).squared

    def _loop_dtype(self, signal: float) -> torch.dtype:
        if self._precision == "auto":
            return torch.float32 if signal < _MOST_FLOAT32_SIGNAL else torch.float64
        return torch.float32 if self._precision == "float32" else torch.float64

    def _in_box(self, image: Tensor) -> Tensor:
        return self.prior.clip(image.double().reshape(self._observation.shape))

    def _bounded(self, method: MapSolver, problem: MapProblem, loop: Loop) -> _Optimum:
        """Whatever the solver gives becomes an image within ε, whose prior value is at least the optimum."""
        assert problem.epsilon is not None
        solution, limits = method.solve(problem, loop), BoundedLimits(problem.epsilon, math.inf)
        fitting = CredibleRegion(problem.misfit, self.prior, limits, Candidate(problem.fit, 0.0), 0.0)
        image = fitting.verified(self._in_box(solution.image))
        return _Optimum(image, float(self.prior.value(image)), solution, solution.lower_bound)

    def _gaussian(self, method: MapSolver, problem: MapProblem, variance: float, loop: Loop) -> _Optimum:
        assert problem.weight is not None
        solution = method.solve(problem, loop)
        image = self._in_box(solution.image)
        objective = problem.misfit.exact_squared(image) / 2 + problem.weight * float(self.prior.value(image))
        return _Optimum(image, objective / variance, solution, solution.lower_bound / variance)

    def _caveats(
        self, noise: noise_model.Noise, unfinished_gap: float | None
    ) -> tuple[list[str], str | None]:
        """The warnings, and why no structure may be confirmed, if none may."""
        warnings = list(noise.warnings)
        withheld = None if noise.explained else "the model does not explain the data"
        if not self._observation.exact:
            warnings.append(
                "The physics does not compute in float64, so bounds hold only to float32 rounding."
            )
        if unfinished_gap is not None:
            warnings.append(
                f"The MAP did not converge; its objective is proved within {unfinished_gap:.1%} of the "
                "optimum. Raise its max_iterations."
            )
            if unfinished_gap > _NEAR_OPTIMAL:
                withheld = withheld or "the MAP did not converge"
        return warnings, withheld


def _require_signal(blank_squared: float, epsilon: float, noise_scale: float) -> None:
    if blank_squared > epsilon**2:
        return
    if noise_scale > 1:
        raise ModelMismatchError(
            f"The model does not explain these data: the best fit leaves {noise_scale:.3g} times the stated "
            "noise, and the zero image fits within that. Check the calibration, the field of view, sigma, "
            "and that the image lies within the prior's bounds."
        )
    raise ModelMismatchError(
        f"The zero image (or a flat one) fits the data: it leaves {math.sqrt(max(blank_squared, 0)):.5g}, "
        f"within epsilon = {epsilon:.5g}. So no structure can be confirmed. If sigma is too large, correct "
        "it or set a smaller epsilon."
    )
