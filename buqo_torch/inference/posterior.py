"""The posterior distribution of an image, from which every computation starts."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, Literal, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.checks import check_positive, check_width
from buqo_torch.core.errors import InputError
from buqo_torch.core.masks import Mask
from buqo_torch.inference.components.components import Components, fit_components
from buqo_torch.inference.components.selection import Rules
from buqo_torch.inference.local.result import LocalResult, Measure
from buqo_torch.inference.local.significance import SignificanceMap
from buqo_torch.inference.local.tester import LocalTester, checked_options
from buqo_torch.inference.paper.estimate import Estimate
from buqo_torch.inference.paper.map_search import MapSearch, Precision
from buqo_torch.inference.paper.model import Likelihood, Model
from buqo_torch.inference.paper.stored import restore_estimate
from buqo_torch.physics.observation import Observation
from buqo_torch.priors import Prior, WaveletL1
from buqo_torch.priors.probe import checked_prior
from buqo_torch.solvers import make_solver
from buqo_torch.solvers.loop import Monitor
from buqo_torch.solvers.registry import MapSolver


class Posterior:
    """Measurements y = Φx + noise and their model. Every test and fit of one image starts here.

    Args:
        physics: Φ. One of ours, a deepinv ``LinearPhysics``, or any object with ``A`` and ``A_adjoint``.
        y: the measurements of one image. Everything is computed on their device.
        sigma: the noise's standard deviation (of the real part, and of the imaginary part).
        prior: by default ``WaveletL1()``, the paper's.
        likelihood: ``"bounded"`` for ‖Φx − y‖ ≤ εσ, or ``"gaussian"`` (the paper's §5.2).
        epsilon: ε, in units of σ. Giving it turns the noise check off.
        regularization: λ in the prior exp(−λf). By default N/f at the MAP of the bounded likelihood.
            ``"fit"`` takes N/f at the best fit, which is smaller, and gives a sharper Gaussian MAP. With
            coil maps, its N counts only the degrees of freedom that the fit determines.
        check_noise: whether to check σ against the data, and scale it up where it is too small.
        precision: that of the iterations. Bounds are always proved in float64.

    Attributes:
        warnings: what may make the model wrong, if the data come from a file.

    Examples:
        >>> import torch, buqo_torch as buqo
        >>> sky, mask = torch.zeros(16, 16), torch.zeros(16, 16, dtype=torch.bool)
        >>> sky[5, 9], mask[3:8, 7:12] = 1.0, True
        >>> physics = buqo.MultiCoilMRI(torch.ones(1, 16, 16), mask=torch.ones(16, 16))
        >>> estimate = buqo.Posterior(physics, physics.A(sky), sigma=0.1).map()
        >>> estimate.test(buqo.Localized(mask)).verdict
        'rejected'
    """

    warnings: tuple[str, ...] = ()
    # A cut-out's centre may have been chosen in a field this many times its size, which all shares α.
    _searches = 1.0
    _samples: Mapping[str, Any] = MappingProxyType({})

    def __init__(
        self,
        physics: Any,
        y: Tensor | ArrayLike,
        sigma: Tensor | ArrayLike,
        prior: Prior | None = None,
        *,
        likelihood: Likelihood = "bounded",
        epsilon: float | None = None,
        regularization: float | Literal["fit"] | None = None,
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
        if not isinstance(regularization, str):
            check_positive(regularization, "regularization")
        elif regularization != "fit":
            raise InputError(f"Unknown regularization {regularization!r}. Give a positive number, or fit.")
        with torch.no_grad():
            observation = physics if isinstance(physics, Observation) else Observation(physics, y, sigma)
            prior = (prior or WaveletL1()).on_grid(observation.grid).to(observation.device)
            prior = checked_prior(prior, observation.shape, observation.device)
        self._precision = precision
        self._model = Model(
            observation,
            prior,
            likelihood,
            None if epsilon is None else float(epsilon),
            regularization if isinstance(regularization, str | None) else float(regularization),
            check_noise and epsilon is None,
        )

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
        """A copy on another device. As with a tensor, this one stays where it is.

        Args:
            device: where the copy's data are kept, and it computes.
        """
        moved = copy.copy(self)
        moved._model = self._model.to(device)
        vars(moved).pop("_local", None)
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
        """Compute the MAP image. However early it stops, it fits the data within ε, so C is never too small.

        Args:
            tolerance: the relative error of the objective at which to stop.
            max_iterations: the solver's budget.
            solver: a registered name; or what ``make_solver`` gives, with its own tolerance and budget.
            monitor: called with a ``Progress`` every few iterations.
            resume: a snapshot of the same call.
        """
        method: MapSolver = (
            make_solver(solver, "map", tolerance=tolerance, max_iterations=max_iterations)
            if isinstance(solver, str)
            else solver
        )
        search = MapSearch(self._model, method, self._precision, max_iterations)
        return Estimate(self._model, search.run(monitor, resume))

    def local_test(
        self,
        mask: Mask,
        alpha: float = 0.01,
        *,
        variant: Literal["radio", "mri"] | None = None,
        resolution: float | None = None,
        fixed: bool = False,
        image: Tensor | ArrayLike | None = None,
    ) -> LocalResult:
        """Measure a region's contrast and flux, with proved intervals. It needs no MAP.

        Of the prior it uses only the support and the bounds. MRI images are taken as complex, and the
        proof is then for weights that follow their estimated phase.

        Args:
            mask: the region, (H, W) or (D, H, W). It may have been drawn after looking at the data. With a
                channel axis, the channels that it marks are summed; without one, all are.
            alpha: the chance that any interval on these data misses.
            variant: ``"mri"`` detects dark structures too. It is the default where images may be complex.
            resolution: the standard deviation in pixels of the blur. By default it is chosen from the data.
            fixed: whether the region is the only one, and was named before the data were seen. That lowers
                the threshold, and the contrast is then taken at the region's centre.
            image: a reconstruction, real or complex, whose contrast is compared with the data's.

        Examples:
            >>> import torch, buqo_torch as buqo
            >>> rows, columns = torch.meshgrid(torch.arange(32.0), torch.arange(32.0), indexing="ij")
            >>> distance = torch.hypot(rows - 12, columns - 18)
            >>> physics = buqo.MultiCoilMRI(torch.ones(1, 32, 32), mask=torch.ones(32, 32))
            >>> posterior = buqo.Posterior(physics, physics.A(1 + 0.2 * (distance <= 3)), sigma=1.0)
            >>> local = posterior.local_test(distance <= 4)
            >>> local.outcome, local.morphology
            ('detected', 'compact')
        """
        options = {"variant": variant, "resolution": resolution, "fixed": fixed, "image": image}
        return self.local_tests([mask], alpha, **options)[0]  # type: ignore[arg-type]

    def local_tests(
        self,
        masks: Sequence[Mask],
        alpha: float = 0.01,
        *,
        variant: Literal["radio", "mri"] | None = None,
        resolution: float | None = None,
        fixed: bool = False,
        image: Tensor | ArrayLike | None = None,
        regions: int | None = None,
        monitor: Monitor | None = None,
    ) -> list[LocalResult]:
        """``local_test`` for several regions, in batches that fit the memory. It takes the same arguments.

        Args:
            masks: the regions.
            fixed: whether all the regions were named before the data were seen. They then share ``alpha``.
            regions: with ``fixed``, how many regions there are in all, if these are only some of them.
            monitor: called with a ``Progress`` every few iterations.
        """
        check_width(resolution, self._observation.shape, "resolution")
        variant = variant or ("radio" if self._observation.complexified() is None else "mri")
        options = checked_options(alpha, variant, resolution, fixed, max(regions or 0, len(masks)))
        options = options if fixed else replace(options, alpha=alpha / self._searches)
        return self._local.test(masks, options, image, monitor)

    def significance_map(
        self, alpha: float = 0.01, *, image: Tensor | ArrayLike | None = None, monitor: Monitor | None = None
    ) -> SignificanceMap:
        """Estimate the local test's significance at every pixel, to find what to test.

        Args:
            alpha: the level of the threshold that the map reports.
            image: a reconstruction, whose disagreement with the data is mapped too.
            monitor: called with a ``Progress`` every few iterations.
        """
        return self._local.significance_map(alpha / self._searches, image, monitor)

    def measure(self, weights: Tensor | ArrayLike, alpha: float = 0.01, *, in_phase: bool = False) -> Measure:
        """A proved interval on Re⟨weights, x⟩, for weights that were fixed before the data were seen.

        Args:
            weights: of the image's shape, such as ``mask / mask.sum()`` for a mean. Without the channel axis,
                they act on the sum of the channels.
            alpha: the chance that this interval misses. Divide it among several.
            in_phase: whether the weights follow a complex image's smooth phase, and so measure its magnitude.

        Examples:
            >>> import torch, buqo_torch as buqo
            >>> physics = buqo.MultiCoilMRI(torch.ones(1, 16, 16), mask=torch.ones(16, 16))
            >>> posterior = buqo.Posterior(physics, physics.A(torch.full((16, 16), 2.0)), sigma=1.0)
            >>> mean = posterior.measure(torch.ones(16, 16) / 256)
            >>> mean.lower < 2 < mean.upper < 2.02, mean.basis
            (True, 'data')
        """
        return self._local.measure(weights, alpha, in_phase)

    def change(
        self,
        earlier: "Posterior",
        weights: Tensor | ArrayLike,
        alpha: float = 0.01,
        *,
        in_phase: bool = False,
    ) -> Measure:
        """``measure`` of this image, less that of an earlier one. It takes the same arguments.

        Args:
            earlier: a scan of the same subject, on the same grid and in the same units, with its own noise.
        """
        return self._local.measure(weights, alpha, in_phase, earlier._local)

    def components(
        self,
        alpha: float = 0.01,
        *,
        max_components: int = Rules.max_components,
        stations: Tensor | ArrayLike | None = None,
        times: Tensor | ArrayLike | None = None,
        frequencies: Tensor | ArrayLike | None = None,
        flux_scale_error: float = 0.05,
    ) -> Components:
        """Fit points and Gaussians to radio visibilities. It takes them for the sky: fitted, not proved.

        Args:
            alpha: about the chance that noise makes any component.
            max_components: the most to fit.
            stations: (2, M), the numbers of each visibility's stations, whose gains are then fitted too.
            times: (M,), needed with ``stations``. A file's reader gives both, and the ``frequencies``.
            frequencies: (M,), for spectral indices.
            flux_scale_error: the share by which the flux scale of each of several data sets may be wrong.

        Examples:
            >>> import torch, buqo_torch as buqo
            >>> from buqo_torch.simulate import array_sampling
            >>> k = torch.tensor(array_sampling(12, reach=1.5))
            >>> y = 2 * torch.exp(-1j * (3.4 * k[0] - 5.2 * k[1]))
            >>> (point,) = buqo.Posterior(buqo.RadioInterferometry(k, (32, 32)), y, sigma=1.0).components()
            >>> round(point.row, 2), round(point.column, 2), round(point.flux, 2), point.resolved
            (19.4, 10.8, 2.0, False)
        """
        given = {"stations": stations, "times": times, "frequencies": frequencies}
        return self._components(Rules(alpha, max_components, flux_scale_error), **given)

    def _components(self, rules: Rules, **given: Any) -> Components:
        known = {**self._samples, **{name: each for name, each in given.items() if each is not None}}
        return fit_components(self._observation, known, rules, self._model.check_noise, self._searches)

    @cached_property
    def _local(self) -> LocalTester:
        return LocalTester(self._observation, self.prior, self._precision)

    @torch.no_grad()
    def restore(self, state: Mapping[str, Any]) -> Estimate:
        """A saved estimate.

        Args:
            state: what ``Estimate.state_dict`` gave, for these data and this model.
        """
        return Estimate(self._model, restore_estimate(self._model, state))
