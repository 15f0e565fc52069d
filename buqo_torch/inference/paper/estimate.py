"""The MAP estimate, and the questions that can be put to it."""

import dataclasses
import math
import time
from collections.abc import Mapping
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.checks import check_alpha, check_threshold
from buqo_torch.core.errors import InputError, NoStructureError
from buqo_torch.core.masks import Mask, boolean_mask, flat_indices, in_channels, structure_mask
from buqo_torch.core.tensors import as_tensor, check_finite, length
from buqo_torch.inference.paper.control import Controls
from buqo_torch.inference.paper.credible import Regions
from buqo_torch.inference.paper.model import Mode, Model
from buqo_torch.inference.paper.result import FluxInterval, Result, Verdict
from buqo_torch.inference.paper.stored import resumable_loop, store_estimate
from buqo_torch.physics.density import long_step
from buqo_torch.physics.misfit import Misfit
from buqo_torch.priors import ConvexPrior
from buqo_torch.sets.credible import CredibleRegion
from buqo_torch.sets.structures import Background, Intersection, Localized, Structure
from buqo_torch.solvers import StructureSet, make_solver
from buqo_torch.solvers.certified import Certified
from buqo_torch.solvers.flux import FluxSearch
from buqo_torch.solvers.loop import Loop, Monitor
from buqo_torch.solvers.registry import Separation, Solver, check_budget

_STRUCTURE_TAGS = {Localized: "localized", Background: "background", Intersection: "intersection"}


class Estimate:
    """The MAP image x† of a ``Posterior``. All its tests share one credible region, and the work behind it.

    Attributes:
        image: x†, on the data's device and in their precision.
        objective: f(Ψx†) under bounded noise; the negative log-posterior under the Gaussian likelihood.
        residual: ‖Φx† − y‖, in units of the stated σ.
        epsilon: its bound.
        noise_scale: what the noise check multiplied σ by.
        regularization: λ.
        measurements: how many are in use.
        converged: whether the solver met its tolerance.
        gap: a proved bound on the objective's relative error, often far above the error itself.
        iterations: those of the MAP's solver.
        operator_calls: the cost, with the fit and the noise check.
        seconds: the same in time.
        warnings: what a reader of the verdicts should know.
    """

    def __init__(self, model: Model, mode: Mode) -> None:
        scaled, observation = model.for_noise(mode.spectrum, mode.noise_scale), model.observation
        self._model, self._mode, self._prior = model, mode, scaled.prior
        self._misfit = Misfit(observation, torch.float32 if mode.float32 else torch.float64, mode.spectrum)
        self._regions = Regions(scaled, mode, self._misfit)
        self.warnings = (*mode.warnings, *self._regions.confine(self._misfit))
        self.image = self._outgoing(mode.point.image)
        self.objective, self.regularization = mode.objective, mode.regularization
        self.residual, self.epsilon = math.sqrt(mode.point.squared), mode.epsilon
        self.noise_scale, self.measurements = mode.noise_scale, observation.measurements
        self.converged, self.gap = mode.converged, mode.gap
        self.iterations, self.seconds = mode.iterations, mode.seconds
        self.operator_calls = mode.operator_calls + self._misfit.calls

    def to(self, device: torch.device | str) -> "Estimate":
        """A copy on another device.

        Args:
            device: where the copy's image and data are kept, and it computes.
        """
        return Estimate(self._model.to(device), self._mode.to(device))

    def state_dict(self) -> dict[str, Any]:
        """Plain data from which ``Posterior.restore`` gives this estimate again."""
        return store_estimate(self._model, self._mode)

    @torch.no_grad()
    def test(
        self,
        structure: Structure,
        alpha: float = 0.01,
        *,
        threshold: float = 0.03,
        solver: str | Solver = "certified",
        image: Tensor | ArrayLike | None = None,
        flux: bool = False,
        monitor: Monitor | None = None,
        resume: Mapping[str, Any] | None = None,
    ) -> Result:
        """Test H₀, "the structure is absent", at level ``alpha``.

        Args:
            structure: ``Localized``, ``Background`` or ``Intersection``.
            alpha: all verdicts of one estimate hold together at level 1 − α.
            threshold: η. H₀ is rejected when ρ, the share of the structure that C demands, exceeds it.
            solver: a registered name, or what ``make_solver`` gives.
            image: another reconstruction in which to take the structure. S and the scale of ρ come from it,
                once clipped to the prior's box; C still comes from the MAP. A rejection that
                a wrong background, or another structure in the region, explains becomes ``undecided``.
            flux: whether to add the region's flux interval.
            monitor: called with a ``Progress`` every few iterations.
            resume: a snapshot of the same test.

        Raises:
            NoStructureError: if ``image`` has nothing in the region. Where the MAP has nothing, the verdict
                is ``not_rejected``.

        Examples:
            >>> import torch, buqo_torch as buqo
            >>> sky, blank = torch.zeros(16, 16), torch.zeros(16, 16, dtype=torch.bool)
            >>> sky[4, 4], blank[10:13, 10:13] = 1.0, True
            >>> physics = buqo.MultiCoilMRI(torch.ones(1, 16, 16), mask=torch.ones(16, 16))
            >>> estimate = buqo.Posterior(physics, physics.A(sky), sigma=0.1).map()
            >>> estimate.test(buqo.Localized(blank)).summary()
            'not confirmed: an image without it fits the data'
        """
        began = time.perf_counter()
        check_threshold(threshold)
        method: Solver = make_solver(solver) if isinstance(solver, str) else solver
        region = self._region(alpha)
        reference = None if image is None else self._incoming(image)
        built = self._structure_set(structure, reference)
        settings = {
            "alpha": alpha,
            "threshold": threshold,
            "flux": flux,
            "map_objective": self.objective,
            "structure": _STRUCTURE_TAGS.get(type(structure), type(structure).__name__),
            "variant": getattr(structure, "variant", None),
            "level": getattr(structure, "level", None),
            "intensity": built.intensity,
            "mask": built.mask,
        }
        loop = resumable_loop(region.misfit, monitor, resume, self._model, method, settings)
        mistrust, map_image = self._mistrust(built.mask), self._mode.point.image
        withheld = mistrust or self._mode.withheld
        if mistrust:
            found = Separation(map_image, built.without, 0.0, reason=mistrust, history=[[0, 0, 1.0]])
        elif not built.is_visible(self._misfit.unit):
            reason = "the MAP has nothing in this region"
            found = Separation(map_image, map_image, 0.0, reason=reason, history=[[0, 0.0, 0.0]])
        else:
            # Where nothing may be confirmed, only a counter-example is of use, and those are found early.
            search = Certified(tolerance=1, max_iterations=300) if withheld else method
            found = search.solve(region, built, threshold, loop)
        distance = length(found.credible - found.without)
        upper = 1.0 if mistrust else distance and distance / built.intensity
        wider = self._wider(region, alpha, built.mask)
        if _decide(found, upper, threshold, withheld)[0] == "rejected":
            certified = method if type(method) is Certified else Certified()
            controls = Controls(region, wider, dataclasses.replace(certified, tolerance=1), threshold, loop)
            withheld = controls.of_the_limits(built, found)
            if not withheld and built.linearised and isinstance(structure, Localized):
                withheld = controls.of_a_network(structure, built.image)
            if not withheld and reference is not None and isinstance(structure, Localized):
                withheld = controls.of_a_reconstruction(structure, reference - built.without, map_image)
        verdict, lower, reason = _decide(found, upper, threshold, withheld)
        calls, seconds = region.misfit.calls, time.perf_counter() - began
        interval = self._flux(wider, built.mask, loop) if flux else None
        credible, at = self._outgoing(found.credible), "reconstruction" if built.image is reference else "MAP"
        return Result(
            verdict=verdict,
            certified=found.rho_lower is not None,
            rho=upper,
            rho_lower=lower,
            rho_upper=upper,
            alpha=alpha,
            threshold=threshold,
            mask=built.mask,
            closest_credible=credible,
            closest_without=self._outgoing(found.without),
            counter_example=credible if upper == 0 else None,
            history=tuple((int(count), 0.0 if withheld else low, high) for count, low, high in found.history),
            iterations=found.iterations,
            operator_calls=calls,
            seconds=seconds,
            stop_reason=reason,
            flux_interval=interval,
            assumptions=(f"the inpainting network was linearised at the {at}",) * built.linearised,
        )

    @torch.no_grad()
    def flux_interval(
        self,
        mask: Mask,
        alpha: float = 0.01,
        *,
        tolerance: float = FluxSearch.tolerance,
        max_iterations: int = FluxSearch.max_iterations,
        monitor: Monitor | None = None,
    ) -> FluxInterval:
        """The least and the greatest sum over ``mask`` among credible images, with all other pixels free.

        Args:
            mask: the region, as for ``Localized``.
            alpha: all intervals of one estimate hold together at level 1 − α.
            tolerance: each end is proved, and is tightened to this share of its reach from the estimate.
            max_iterations: the budget of each end.
            monitor: called with a ``Progress`` every few iterations.
        """
        check_budget(tolerance, max_iterations)
        inside = structure_mask(mask, self.image, self._model.observation.grid.dims, boolean_mask)
        region = self._wider(self._region(alpha), alpha, inside)
        return self._flux(region, inside, Loop(region.misfit, monitor), tolerance, max_iterations)

    def _region(self, alpha: float) -> CredibleRegion:
        """C, with its own count of operator calls."""
        check_alpha(alpha, self._model.unknowns)
        return self._regions.credible(self._misfit.fresh(), alpha)

    def _wider(self, region: CredibleRegion, alpha: float, mask: Tensor) -> CredibleRegion:
        free_pixels = int(mask.sum()) * (self.image.numel() // mask.numel())
        return self._regions.wider(region.misfit, alpha, free_pixels)

    def _mistrust(self, mask: Tensor) -> str | None:
        """Why C says nothing of this region, either way."""
        return self._model.observation.model_fails(mask) if self._mode.explained else self._mode.withheld

    def _structure_set(self, structure: Structure, image: Tensor | None) -> StructureSet:
        if not isinstance(structure, Structure):
            raise InputError(f"Give a structure, such as Localized(mask), not a {type(structure).__name__}.")
        if image is not None:
            built = StructureSet(structure, image, self._prior)
            if not built.is_visible(self._misfit.unit):
                raise NoStructureError(
                    "The image has no structure in this region: it already looks as it would without one. "
                    "Move the region onto a feature of the image."
                )
            # A blank MAP is a credible image without the structure, whatever surrounds it in the image.
            smooth = isinstance(self._prior, ConvexPrior)
            if self.image.any() if smooth else self._regions.map.value > 1e-6 * self._misfit.unit:
                return built
        return StructureSet(structure, self._mode.point.image, self._prior)

    def _flux(
        self,
        region: CredibleRegion,
        mask: Tensor,
        loop: Loop,
        tolerance: float = FluxSearch.tolerance,
        max_iterations: int = FluxSearch.max_iterations,
    ) -> FluxInterval:
        pixels, calls = in_channels(flat_indices(mask), mask, self.image), region.misfit.calls
        estimate = float(self._mode.point.image.take(pixels).sum())
        if self._mistrust(mask):
            lower, upper = (float(end.take(pixels).sum()) for end in self._prior.box(self._mode.point.image))
            return FluxInterval(estimate, lower, upper, estimate, estimate, 0, converged=False)
        step = long_step(region.misfit, self._prior.support)
        least, negated_most = (
            loop.run("flux", FluxSearch(region, pixels, sign, tolerance, step), max_iterations)
            for sign in (1.0, -1.0)
        )
        return FluxInterval(
            estimate=estimate,
            lower=least.answer.proved,
            upper=-negated_most.answer.proved,
            attained_lower=min(least.answer.attained, estimate),
            attained_upper=max(-negated_most.answer.attained, estimate),
            operator_calls=region.misfit.calls - calls,
            converged=least.converged and negated_most.converged,
        )

    def _incoming(self, image: Tensor | ArrayLike) -> Tensor:
        values, shape = as_tensor(image, "image", self.image.device), self.image.shape
        dims = self._model.observation.grid.dims
        if values.is_complex() or values.numel() != shape.numel() or values.shape[-dims:] != shape[-dims:]:
            raise InputError(
                f"The image is {values.dtype} of shape {tuple(values.shape)}, but a real one of shape "
                f"{tuple(shape)} is needed. Give one reconstruction, on the MAP's grid."
            )
        check_finite(values, "image", "Fill those pixels.")
        return self._prior.clip(values.detach().double().reshape(shape))

    def _outgoing(self, image: Tensor) -> Tensor:
        return image.to(self._model.observation.dtype, copy=True)


def _decide(
    found: Separation, upper: float, threshold: float, withheld: str | None
) -> tuple[Verdict, float, str]:
    """The verdict, the lower bound and the reason. ``withheld`` says why nothing may be confirmed, if so."""
    lower = 0.0 if withheld else min(found.rho_lower or 0.0, upper)
    if upper <= threshold:
        return "not_rejected", lower, found.reason
    if withheld:
        return "undecided", lower, withheld
    rejected = found.converged if found.rho_lower is None else lower > threshold
    return "rejected" if rejected else "undecided", lower, found.reason
