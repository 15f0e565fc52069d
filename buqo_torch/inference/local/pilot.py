"""One linear estimate of each image of a batch, from which the contrast at every place and scale is read.

H is symmetric, so filtering the solution of Hx = b by w estimates θ everywhere at once. Its defect is not
bounded, so a pilot estimate proves nothing. It says where to ask, and how far the data scatter there.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from buqo_torch.core.krylov import inners, norms
from buqo_torch.core.tensors import cast, last_axes
from buqo_torch.image.filters import smooth_phase
from buqo_torch.image.regions import bounding_boxes
from buqo_torch.image.scales import SURROUND, Lattice
from buqo_torch.inference.local import scatter
from buqo_torch.inference.local.designer import Designer, Slab
from buqo_torch.inference.local.resolving import Resolving
from buqo_torch.inference.local.system import System
from buqo_torch.inference.local.tuning import TUNING
from buqo_torch.physics.balance import NoiseBalance
from buqo_torch.physics.observation import Observation


class Level(NamedTuple):
    """The pilot at one scale, on its lattice."""

    lattice: Lattice
    contrast: Tensor
    noise: Tensor
    """With the excess."""
    excess: Tensor


class Pilot:
    """What data sets show before any region is chosen. All have the system's H, up to a factor.

    Every attribute has an entry for each data set, its *item*.

    Attributes:
        backprojections: b, divided as the system's H is.
        units: the noise of ⟨a, b⟩ where ⟨a, Ha⟩ = 1.
        images: the linear estimates, each as one plane.
        brightness: a smooth, non-negative picture of each image; None where they may be signed.
        limits: the bound on the total flux of a non-negative image, or on the norm of any other.
        variances: that of the noise, in units of the stated σ²; at least 1.
        failures: why nothing can be measured, if so.
    """

    def __init__(self, system: System, observations: Sequence[Observation]) -> None:
        self.system, self.observations, self.resolving = system, observations, Resolving(system)
        self.items, axes = range(len(observations)), (-1,) + (1,) * len(system.shape)
        noises = system.confine(torch.stack([each.noise_backprojection(seed=0) for each in observations]))
        means = system.mean_eigenvalues(noises)
        evaluations = (each.evaluate(None) for each in observations)
        energies, gradients = map(torch.stack, zip(*evaluations, strict=True))
        self.backprojections = system.confine(gradients) / -means.view(axes)
        noises = noises / means.view(axes)
        self.units: list[float] = means.rsqrt().tolist()
        del gradients

        fits, noise_fits, self.operator_calls = self._fits(noises)
        absorbed = inners(noise_fits, 2 * noises - system.gram(noise_fits)) * means
        del noises
        self._balances = [
            NoiseBalance(float(each.evaluate(fit, adjoint=False).norm_squared), part, each.degrees_of_freedom)
            for each, fit, part in zip(observations, fits, absorbed.tolist(), strict=True)
        ]
        self.variances = [each.excess() for each in self._balances]
        self.failures = list(map(self._failure, self._balances, energies.tolist()))
        self.images, self._noises = system.planes(fits), self._kept(system.planes(noise_fits))
        self._residuals = [self._scrambled(*each) for each in ((fits, None), (noise_fits, 0), (None, 0))]
        self._levels: dict[float, Level] = {}
        self._phases: dict[float, Tensor] = {}
        self.brightness: Tensor | None = None
        if system.nonnegative:
            sizes = self._picture(fits, noise_fits, least=(energies / means).sqrt())
            guesses = TUNING.generosity_of_flux * self._seen_fluxes
            stated = system.brightest * system.unknowns
        else:
            sizes, seen = [], max(self.resolving.flat_share, TUNING.least_flat_share)
            guesses = TUNING.generosity_of_norm * norms(fits) / seen
            stated = system.brightest * math.sqrt(system.unknowns)
        # A guess serves only if the prior states no bound. A design's bias grows with the size.
        self.limits: list[float] = [stated if math.isfinite(stated) else each for each in guesses.tolist()]
        self._sizes = [each / unit for each, unit in zip(sizes or self.limits, self.units, strict=True)]

    @cached_property
    def finest(self) -> list[float]:
        """The finest scale at which a faint source could be proved."""
        return [self.resolving.finest(self._sizes[i] / math.sqrt(self.variances[i])) for i in self.items]

    @cached_property
    def designer_backprojections(self) -> Tensor:
        """Each b in the space of the designs."""
        return self.resolving.designer.backprojections(self.observations, self.backprojections, self.units)

    def resolved(self, images: Tensor) -> Tensor:
        """Real images for attribution, blurred by up to a pixel where the data do not resolve single ones.

        Noise and errors are amplified in that detail, and a fill would turn them into contrast.
        """
        images = images.abs() if self.system.is_complex else images
        if max(self.finest) == 1:
            return images
        return torch.stack(list(map(self.system.grid.blur, images, (min(s - 1, 1) for s in self.finest))))

    @cached_property
    def total_fluxes(self) -> list[tuple[float, float]]:
        """An estimate that errs high, and its noise; infinite where the data do not measure it."""
        if not self.system.nonnegative or self.resolving.flat_majorant is None:
            return [(math.inf, 0.0) for _ in self.items]
        majorant, noise = self.resolving.flat_majorant
        # An error in the shortest baselines must not bring it below what the rest of the data show.
        measured = inners(self.backprojections, majorant[None]).maximum(self._seen_fluxes)
        return [(flux, noise * unit) for flux, unit in zip(measured.tolist(), self.units, strict=True)]

    def is_measured(self, item: int) -> bool:
        """Whether the data measure a contrast at any scale."""
        return math.isfinite(self.bias(item, math.inf))

    def forecast(self, item: int, scale: float) -> tuple[float, float]:
        return self.resolving.forecast(scale, self._sizes[item])

    def bias(self, item: int, scale: float) -> float:
        """What a design's bias would be, roughly, in thermal standard deviations; infinite if it fails."""
        bias, defect = self.forecast(item, min(scale, self.finest[item]))
        return bias if defect < TUNING.unmeasured_defect else math.inf

    def column(self, values: Sequence[float]) -> Tensor:
        """One number for each item, shaped to broadcast."""
        return self._noises.real.new_tensor(values).view(-1, *(1,) * self.system.grid.dims)

    def level(self, scale: float) -> Level:
        if scale not in self._levels:
            self._levels[scale] = self._level(Lattice(self.system.grid, scale))
        return self._levels[scale]

    def phase(self, width: float, faint: float = 4.0) -> Tensor:
        """That of complex images at low resolution.

        Below ``faint`` standard deviations it would follow the noise, so it gives way to a far wider blur's.
        """
        if width not in self._phases:
            grid, fallback = self.system.grid, self.column([0.0])
            if width < grid.extent / 8:
                smooth = self.system.confine(grid.blur(self._noises, width))
                noises = norms(smooth) / math.sqrt(self.system.pixels)
                fallback = faint * noises.view(-1, *fallback.shape[1:]) * self.phase(grid.extent / 8)
            phase = smooth_phase(self.images, grid.pixels(width), fallback=fallback)
            self._phases[width] = cast(phase, torch.float32)
        return self._phases[width]

    def in_phase(self, scale: float, images: Tensor | None = None) -> Tensor:
        """The part of the ``images``, by default its own, that is in phase with their surroundings."""
        images = self.images if images is None else images
        return (images * self.phase(SURROUND * scale).conj()).real if self.system.is_complex else images

    def _kept(self, images: Tensor) -> Tensor:
        """These are estimates, so a large image keeps them in single precision, if its units fit in that."""
        is_large = self.system.support.numel() >= TUNING.compact_pixels
        units_fit = all(1e-12 < each < 1e12 for each in self.units)
        return cast(images, torch.float32) if is_large and units_fit else images

    def _fits(self, noises: Tensor) -> tuple[Tensor, Tensor, list[int]]:
        """The least-squares images of the data and of simulated noise, and the operator calls of each item.

        Each pair iterates until the latest steps fit little more of the data than they do of noise.
        """
        system, stops = self.system, TUNING.pilot_stops
        fits = torch.stack([self.backprojections, noises], 1).flatten(0, 1)
        (box,) = bounding_boxes(system.support[None])
        designer = Slab(system, box) if self.resolving.splits else Designer(system)
        solved = last_axes(fits, designer.box)
        solver = designer.solver(solved.clone())
        solution, residual = solver.solution, solver.residual
        for stop in solver.run(stops):
            of_data, of_noise = inners(solver.solution - solution, residual - solver.residual).view(-1, 2).T
            solved[solver.rows] = solver.solution
            solver.keep(((of_data > 3 * of_noise) | (stop == stops[0])).repeat_interleave(2))
            solution, residual = solver.solution, solver.residual
        return fits[::2], fits[1::2], (solver.calls.view(-1, 2).sum(1) + 7).tolist()

    def _scrambled(self, fits: Tensor | None, seed: int | None) -> Tensor:
        images = [
            each.scrambled_backprojection(None if fits is None else fits[item], seed)
            for item, each in enumerate(self.observations)
        ]
        return self._kept(self.system.planes(torch.stack(images)))

    def _picture(self, fits: Tensor, noise_fits: Tensor, least: Tensor, width: float = 2.0) -> list[float]:
        """Sets the ``brightness``, and gives each one's flux."""
        system = self.system
        smooth = system.grid.blur(fits, width).flatten(1)
        noise = system.grid.blur(noise_fits, width)[..., system.support].flatten(1).std(1, correction=0)
        self._seen_fluxes = smooth.clamp_min(0).sum(1).maximum(least)
        brightness = (smooth - (smooth.median(1).values.clamp_max(0) + 2 * noise)[:, None]).clamp_min(0)
        self.brightness = self._kept(brightness).view(fits.shape)
        return brightness.sum(1).maximum(least).tolist()

    def _failure(self, balance: NoiseBalance, energy: float) -> str | None:
        factor, unexplained = math.sqrt(balance.excess()), balance.squared / max(energy, 1e-300)
        if factor > TUNING.doubtful_noise[0] and unexplained > TUNING.doubtful_noise[1]:
            return (
                f"no image explains {min(unexplained, 1):.0%} of the data's energy, at {factor:.3g} times "
                "the stated noise. Check the calibration, sigma, and that the image (data.shape) holds all "
                "that the data see"
            )
        if self.system.is_complex and self.resolving.flat_share < TUNING.least_flat_share:
            return "the data miss the image's mean, so its phase is unknown. Measure the centre of k-space"
        return None

    @cached_property
    def _most_dips(self) -> tuple[Tensor, Tensor]:
        """The most variance that dips below zero, and dips below the sky's floor, may stand for.

        A valley of the image is a dip too, so they count only as far as the misfit shows errors. But no
        valley reaches below a zero that the data measure, and a weak misfit clears nothing.
        """

        def hidden(variance: float) -> float:
            return 1 + TUNING.hidden_error * max(variance - 1, 0)

        below_zero = [1.0 for _ in self.items]
        if self.system.nonnegative:
            has_zero = self.resolving.flat_majorant is not None
            below_zero = [
                math.inf if has_zero or each.standard_error > TUNING.weak_misfit else hidden(each.variance)
                for each in self._balances
            ]
        return self.column(below_zero), self.column(list(map(hidden, self.variances)))

    def _coarsest_checked(self, item: int, enough_values: int = 200) -> float:
        """Beyond this scale the image holds too few values to show an excess, so this one's stands.

        It keeps clear of the finest, where the pilot's own sidelobes pass for an excess.
        """
        grid = self.system.grid
        enough = (self.system.pixels * math.prod(grid.spacing) / enough_values) ** (1 / grid.dims)
        coarsest = max(enough / math.sqrt(2 * math.pi), TUNING.beams * self.finest[item])
        return max(each for each in grid.scales() if each <= coarsest)

    def _level(self, lattice: Lattice) -> Level:
        system = self.system
        inside, gain = lattice.sample(system.support), lattice.edge_gain(self._noises.real)
        power = lattice.pool((lattice.contrast(self._noises) / gain).abs() ** 2, inside).clamp_min(0)
        thermal = ((power / (1 + system.is_complex)).sqrt() * gain).maximum(1e-12 * self.column(self.units))
        maps = system.observation.coil_maps
        has_coils = maps is not None and maps.shape[-system.grid.dims - 1] > 1
        variance = scatter.from_residual(lattice, self._residuals, has_coils)
        variance = variance.maximum(self.column(self.variances))
        if not system.is_complex:
            dips = scatter.from_dips(lattice, self._kept(self.images), self._noises, inside, *self._most_dips)
            variance, checked = variance.maximum(dips), list(map(self._coarsest_checked, self.items))
            for scale in {each for each in checked if each < lattice.scale}:
                least = self.level(scale).excess.amin(tuple(range(1, variance.ndim)), keepdim=True) ** 2
                variance = variance.maximum(least * self.column([each == scale for each in checked]))
        excess, contrast = variance.sqrt().expand_as(thermal), lattice.contrast(self.in_phase(lattice.scale))
        return Level(lattice, self._kept(contrast), thermal * excess, excess)
