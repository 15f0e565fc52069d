"""From the data to a ``Mode``: the best fit, the noise check, λ and the MAP."""

import dataclasses
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from buqo_torch.core.errors import InputError, ModelMismatchError
from buqo_torch.inference.paper.credible import prior_scale
from buqo_torch.inference.paper.model import Mode, Model
from buqo_torch.inference.paper.noise import (
    Noise,
    NoiseCheck,
    mismatch_advice,
    nominal_radius,
    require_reachable,
    trust_noise,
)
from buqo_torch.inference.paper.stored import resumable_loop
from buqo_torch.physics.misfit import Misfit, Point
from buqo_torch.priors import ConvexPrior
from buqo_torch.sets.credible import BoundedLimits, Candidate, CredibleRegion
from buqo_torch.solvers.loop import Loop, Monitor
from buqo_torch.solvers.registry import MapProblem, MapSolution, MapSolver

Precision = Literal["auto", "float32", "float64"]


class _Optimum(NamedTuple):
    image: Tensor
    objective: float
    solution: MapSolution
    lower_bound: float

    @property
    def gap(self) -> float:
        excess = max(self.objective - self.lower_bound, 0.0)
        return excess and excess / max(abs(self.objective), excess)


@dataclass(frozen=True)
class MapSearch:
    model: Model
    method: MapSolver
    precision: Precision
    max_iterations: int
    float32_signal: float = 2e4
    """Above this ‖y‖/ε, moves that the data barely see are so large that float32 rounds them visibly."""
    near_optimal: float = 0.05
    """A MAP that is proved to be this near its optimum can support a rejection, converged or not."""
    fit_iterations: int = 5000
    """Without a fit there is no C at all, so it gets this many iterations however few the MAP does."""

    def run(self, monitor: Monitor | None, resume: Mapping[str, Any] | None) -> Mode:
        began, model, prior = time.perf_counter(), self.model, self.model.prior
        radius = model.epsilon or nominal_radius(model.observation.degrees_of_freedom)
        misfit = Misfit(model.observation, torch.float64, support=prior.support)
        origin = misfit.exact(prior.clip(torch.zeros_like(misfit.noise())))
        signal = math.sqrt(origin.squared) / radius
        if self.precision == "float32" or (self.precision == "auto" and signal < self.float32_signal):
            misfit.dtype = torch.float32
        blank = self._blank(misfit, origin)

        loop = resumable_loop(misfit, monitor, resume, model, self.method)
        budget = max(self.max_iterations, self.fit_iterations)
        if model.check_noise:
            noise = NoiseCheck().run(misfit, prior, origin, loop, budget)
        else:
            noise = trust_noise(misfit, prior, origin, radius, loop, budget)
        epsilon, regularization, stages = radius * noise.scale, model.strength, []
        prior, blank_is_least = model.for_noise(misfit.spectrum, noise.scale).prior, True
        if isinstance(prior, ConvexPrior):
            descended = prior.clip(blank.image - prior.subgradient(blank.image))
            blank_is_least = torch.equal(descended, blank.image)
            if not prior.scales_itself:
                prior.check_near(noise.fit.image)
        if regularization == "fit" and prior.least < 0:
            raise InputError(
                "A ConvexPrior states its own strength. Leave regularization out, or give a number."
            )
        if model.likelihood == "bounded" or regularization is None:
            if blank.squared <= epsilon**2 and blank_is_least:
                noise, value = self._without_signal(noise, blank, epsilon), float(prior.value(blank.image))
                stages.append(_Optimum(blank.image, value, MapSolution(blank.image), value))
                regularization = regularization or "fit"
            else:
                require_reachable(noise, epsilon, model.observation)
                stages.append(self._bounded(MapProblem(misfit, prior, noise.fit, epsilon), loop))
                regularization = regularization or model.unknowns / stages[0].objective
        if regularization == "fit":
            fitted = float(prior.value(noise.fit.image))
            # MacKay's evidence rule. Coil maps leave many pixels undetermined, as those of a second set.
            determined = noise.absorbed if model.observation.coil_maps is not None else 0
            regularization = (determined or model.unknowns) / prior_scale(misfit, prior, fitted, epsilon)
        if model.likelihood == "gaussian":
            start = misfit.exact(stages[0].image) if stages else noise.fit
            problem = MapProblem(misfit, prior, start, weight=regularization * noise.scale**2)
            stages.append(self._gaussian(problem, blank, noise.scale**2, loop))

        # Under the Gaussian likelihood the first stage sets λ, so C depends on both.
        unfinished = [stage.gap for stage in stages if not stage.solution.converged]
        warnings, withheld = self._caveats(noise, max(unfinished, default=None))
        return Mode(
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

    def _blank(self, misfit: Misfit, origin: Point) -> Point:
        """The best image without features: zero, or any constants that the prior ignores."""
        prior, shape = self.model.prior, origin.image.shape
        if prior.support is not None or prior.transform.tight:
            return origin
        if float(prior.value(torch.ones_like(origin.image))) > 1e-9:
            return origin
        pixels = math.prod(self.model.observation.grid.shape)
        channels = torch.eye(shape.numel() // pixels, dtype=torch.float64, device=origin.image.device)
        flats = channels[..., None].expand(-1, -1, pixels).reshape(-1, *shape)
        bends = torch.stack([misfit.gram(flat) for flat in flats]).flatten(1) @ flats.flatten(1).T
        levels = -torch.linalg.pinv(bends) @ (flats.flatten(1) @ origin.gradient.flatten())
        return misfit.moved(origin, self._in_box(origin.image + torch.tensordot(levels, flats, 1)))

    def _without_signal(self, noise: Noise, blank: Point, epsilon: float) -> Noise:
        if not noise.explained:
            raise ModelMismatchError(
                f"The model does not explain these data: the best fit leaves {noise.scale:.3g} times the "
                "stated noise, and the zero image fits within that. Check sigma, and that the image lies "
                f"within the prior's bounds. {mismatch_advice(self.model.observation)}"
            )
        warning = (
            f"The zero image (or a flat one) fits the data: it leaves {math.sqrt(blank.squared):.5g}, within "
            f"epsilon = {epsilon:.5g}. So the MAP is blank and confirms nothing, though the local test may "
            "still detect a source. If sigma is too large, correct it."
        )
        fit = min(noise.fit, blank, key=lambda point: point.squared)
        return dataclasses.replace(noise, fit=fit, warnings=(warning, *noise.warnings))

    def _in_box(self, image: Tensor) -> Tensor:
        return self.model.prior.clip(image.double().reshape(self.model.observation.shape))

    def _bounded(self, problem: MapProblem, loop: Loop) -> _Optimum:
        """Whatever the solver gives becomes an image within ε, whose prior value is at least the optimum."""
        assert problem.epsilon is not None
        solution, limits = self.method.solve(problem, loop), BoundedLimits(problem.epsilon, math.inf)
        fitting = CredibleRegion(problem.misfit, problem.prior, limits, Candidate(problem.fit, 0.0), 0.0)
        image = fitting.verified(self._in_box(solution.image))
        return _Optimum(image, float(problem.prior.value(image)), solution, solution.lower_bound)

    def _gaussian(self, problem: MapProblem, blank: Point, variance: float, loop: Loop) -> _Optimum:
        assert problem.weight is not None
        solution = self.method.solve(problem, loop)
        image = self._in_box(solution.image)
        weight, value = problem.weight, problem.prior.value
        objective = problem.misfit.exact_squared(image) / 2 + weight * float(value(image))
        # An iteration only approaches a blank MAP, and its specks would be taken for structures.
        if (least := blank.squared / 2 + weight * float(value(blank.image))) < objective:
            image, objective = blank.image, least
        return _Optimum(image, objective / variance, solution, solution.lower_bound / variance)

    def _caveats(self, noise: Noise, unfinished_gap: float | None) -> tuple[list[str], str | None]:
        """The warnings, and why no structure may be confirmed, if none may."""
        warnings, support = list(noise.warnings), self.model.prior.support
        withheld = None if noise.explained else "the model does not explain the data"
        if support is not None:
            warnings.append(
                f"Every result assumes that the image is zero outside a support of {support.sum()} pixels."
            )
        if not self.model.observation.exact:
            warnings.append(
                "The physics does not compute in float64, so bounds hold only to float32 rounding."
            )
        if unfinished_gap is not None:
            warnings.append(
                f"The MAP did not converge; its objective is proved within {unfinished_gap:.1%} of the "
                "optimum. Raise its max_iterations."
            )
            if unfinished_gap > self.near_optimal:
                withheld = withheld or "the MAP did not converge"
        return warnings, withheld
