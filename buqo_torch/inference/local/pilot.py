"""One linear estimate of the whole image, from which the contrast at every place and scale is read.

H is symmetric, so filtering the solution of Hx = b by w estimates θ everywhere at once. Its defect is not
bounded, so a pilot proves nothing. It says where to ask, and how far the data scatter there.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from buqo_torch.inference.local import scatter
from buqo_torch.inference.local.lattice import SURROUND, Lattice, blurred, phase_of, resolutions
from buqo_torch.inference.local.resolving import Resolving
from buqo_torch.inference.local.system import System, inner
from buqo_torch.inference.local.tuning import TUNING
from buqo_torch.physics.observation import Observation

# Beyond both, the excess is more likely a wrong model than a wrong σ.
_DOUBTFUL_VARIANCE, _DOUBTFUL_SHARE = 2.5**2, 0.1
_BRIGHTNESS_BLUR = 2.0
# In standard deviations: below this, a phase is mostly that of the noise.
_FAINT = 4.0
_ENOUGH_VALUES = 200


@dataclass(frozen=True)
class Level:
    """The pilot at one resolution, on its lattice."""

    lattice: Lattice
    contrast: np.ndarray
    noise: np.ndarray
    """With the excess."""
    excess: np.ndarray


class _Data(NamedTuple):
    backprojection: Tensor
    noise: Tensor
    mean_eigenvalue: float
    energy: float


class _Fit(NamedTuple):
    """The least-squares images of the data and of simulated noise, after as many iterations."""

    image: Tensor
    noise: Tensor
    calls: int


class Pilot:
    """What one data set shows before any region is chosen.

    Attributes:
        backprojection: b, divided as the system's H is.
        unit: the noise of ⟨a, b⟩ where ⟨a, Ha⟩ = 1.
        image: the linear estimate, as one plane.
        brightness: a smooth, non-negative picture of the image; None where it may be signed.
        limit: the assumed bound on the total flux of a non-negative image, or on the norm of any other.
        failure: why nothing can be measured, if so.
    """

    def __init__(
        self, system: System, resolving: Resolving, observation: Observation, data: _Data, fit: _Fit
    ) -> None:
        self.system, self.resolving, self.observation = system, resolving, observation
        self.backprojection, self.unit = data.backprojection, 1 / math.sqrt(data.mean_eigenvalue)
        self.operator_calls = fit.calls + 7
        self.support = system.support.numpy(force=True)
        misfit = float(observation.evaluate(fit.image, adjoint=False).norm_squared)
        fitted = system.gram(fit.noise[None])
        absorbed = float(inner(fit.noise[None], 2 * data.noise[None] - fitted)) * data.mean_eigenvalue
        self.variance = scatter.from_misfit(misfit, absorbed, observation.degrees_of_freedom)
        self.failure = _failure(self.variance, misfit / max(data.energy, 1e-300))

        self.image, self._noise = system.plane(fit.image), self._kept(system.plane(fit.noise))
        self._residuals = [
            self._kept(system.plane(observation.scrambled_backprojection(image, seed)))
            for image, seed in ((fit.image, None), (fit.noise, 0), (None, 0))
        ]
        self._levels: dict[float, Level] = {}
        self._phases: dict[float, np.ndarray] = {}
        self.brightness: Tensor | None = None
        self.limit = self._leaking = TUNING.generosity_of_norm * float(torch.linalg.vector_norm(fit.image))
        if system.nonnegative:
            self._measure_brightness(fit, math.sqrt(data.energy) * self.unit)

    @cached_property
    def finest(self) -> float:
        """The finest resolution at which a faint source could be proved."""
        return self.resolving.finest(
            resolutions(self.image.shape), self._leaking / self.unit / math.sqrt(self.variance)
        )

    @cached_property
    def designers_backprojection(self) -> Tensor:
        return self.resolving.designer.backprojection(self.observation, self.backprojection, self.unit)

    @cached_property
    def total_flux(self) -> tuple[float, float]:
        """An estimate that errs high, and its noise; infinite where the data do not measure it."""
        if not self.system.nonnegative or self.resolving.flat_cover is None:
            return math.inf, 0.0
        cover, noise = self.resolving.flat_cover
        measured = float(inner(cover[None], self.backprojection[None]))
        # An error in the shortest baselines must not bring it below what the rest of the data show.
        return max(measured, self.limit / TUNING.generosity_of_flux), noise * self.unit

    @property
    def is_measured(self) -> bool:
        """Whether the data measure a contrast at any resolution."""
        return math.isfinite(self.bias(self.finest))

    def forecast(self, resolution: float) -> tuple[float, float]:
        return self.resolving.forecast(resolution, self._leaking / self.unit)

    def bias(self, resolution: float) -> float:
        """What a design's bias would be, roughly, in thermal standard deviations; infinite if it fails."""
        bias, defect = self.forecast(min(resolution, self.finest))
        return bias if defect < TUNING.unmeasured_defect else math.inf

    def level(self, resolution: float) -> Level:
        if resolution not in self._levels:
            self._levels[resolution] = self._level(Lattice(self.image.shape, resolution))
        return self._levels[resolution]

    def phase(self, width: float) -> np.ndarray:
        """That of a complex image at low resolution.

        In air it would follow the noise and wind about, so there it gives way to that of a far wider blur.
        """
        if width not in self._phases:
            faint = _FAINT * math.sqrt(np.mean(np.abs(blurred(self._noise, width)[self.support]) ** 2))
            wider = self.phase(widest) if width < (widest := max(self.image.shape) / 8) else 0
            self._phases[width] = phase_of(self.image, width, faint * wider).astype(np.complex64)
        return self._phases[width]

    def in_phase(self, resolution: float) -> np.ndarray:
        """The part of the image that is in phase with its surroundings."""
        if not self.system.is_complex:
            return self.image
        return (self.image * self.phase(SURROUND * resolution).conj()).real

    @cached_property
    def _coarsest_checked(self) -> float:
        """Beyond this resolution the image holds too few values to show an excess, so this one's stands.

        It keeps clear of the finest, where the pilot's own sidelobes pass for an excess.
        """
        enough = math.sqrt(self.support.sum() / (2 * math.pi * _ENOUGH_VALUES))
        return max(each for each in resolutions(self.image.shape) if each <= max(enough, 1.6 * self.finest))

    def _kept(self, array: np.ndarray) -> np.ndarray:
        """These are estimates, so a large image keeps them in single precision, if its units fit in that."""
        if self.support.size < TUNING.compact_pixels or not 1e-12 < self.unit < 1e12:
            return array
        return array.astype(np.complex64 if np.iscomplexobj(array) else np.float32)

    def _measure_brightness(self, fit: _Fit, least_flux: float) -> None:
        shape = fit.image.shape
        images, noises = (each.reshape(-1, *shape[-2:]).numpy(force=True) for each in (fit.image, fit.noise))
        smooth = np.stack([blurred(image, _BRIGHTNESS_BLUR) for image in images])
        self.limit = TUNING.generosity_of_flux * max(float(smooth.clip(min=0).sum()), least_flux)
        noise = float(blurred(noises[0], _BRIGHTNESS_BLUR)[self.support].std())
        brightness = (smooth - min(float(np.median(smooth)), 0.0) - 2 * noise).clip(min=0)
        self._leaking = max(float(brightness.sum()), least_flux)
        self.brightness = torch.from_numpy(self._kept(brightness)).reshape(shape).to(self.system.device)

    def _level(self, lattice: Lattice) -> Level:
        system, inside = self.system, lattice.sample(self.support)
        contrast, gain = lattice.contrast(self.in_phase(lattice.resolution)), lattice.edge_gain()
        power = lattice.pool(np.abs(lattice.contrast(self._noise) / gain) ** 2, inside)
        thermal = np.maximum(np.sqrt(power / (1 + system.is_complex)) * gain, 1e-12 * self.unit)
        # A scrambled residual spreads over all that the coils see, whatever the prior's support.
        seen = lattice.sample(self._residuals[2] != 0)
        has_coils = (maps := self.observation.coil_maps) is not None and maps.shape[-3] > 1
        variance = np.maximum(scatter.from_residual(lattice, self._residuals, seen, has_coils), self.variance)
        if not system.is_complex:
            dips = scatter.from_dips(
                lattice, self.image, self._noise, inside, system.nonnegative, self.variance
            )
            variance = np.maximum(variance, dips)
        excess = np.sqrt(variance)
        if not system.is_complex and lattice.resolution > self._coarsest_checked:
            excess = np.maximum(excess, self.level(self._coarsest_checked).excess.min())
        return Level(lattice, self._kept(contrast), self._kept(thermal * excess), self._kept(excess))


def pilots(system: System, observations: Sequence[Observation]) -> list[Pilot]:
    """One pilot for each observation, all of which have the system's H up to a factor."""
    data = [_data(system, observation) for observation in observations]
    fits = _fits(system, data)
    resolving = Resolving(system)
    return [Pilot(system, resolving, *each) for each in zip(observations, data, fits, strict=True)]


def _data(system: System, observation: Observation) -> _Data:
    own = observation is system.observation
    noise = system.noise if own else system.confine(observation.noise_backprojection(seed=0))
    mean = system.mean_eigenvalue_from(noise)
    energy, _, gradient = observation.evaluate(None)
    assert gradient is not None
    return _Data(system.confine(gradient / -mean), noise / mean, mean, float(energy))


def _fits(system: System, data: Sequence[_Data]) -> list[_Fit]:
    """Iterates until the latest steps fit little more of the data than they do of noise."""
    solver = system.solver(torch.stack([part for each in data for part in each[:2]]))
    solution, residual, fits = solver.solution, solver.residual, {}
    for stop in solver.run(TUNING.pilot_stops):
        of_data, of_noise = inner(solver.solution - solution, residual - solver.residual).view(-1, 2).T
        done = (of_data <= 3 * of_noise) & (stop > TUNING.pilot_stops[0]) | (stop == TUNING.pilot_stops[-1])
        rows, calls = solver.rows.tolist(), solver.calls.view(-1, 2).sum(1).tolist()
        for place in done.nonzero()[:, 0].tolist():
            item = rows[2 * place] // 2
            fits[item] = _Fit(solver.solution[2 * place], solver.solution[2 * place + 1], calls[item])
        solver.keep(~done.repeat_interleave(2))
        solution, residual = solver.solution, solver.residual
    return [fits[item] for item in range(len(data))]


def _failure(variance: float, unexplained: float) -> str | None:
    if variance <= _DOUBTFUL_VARIANCE or unexplained <= _DOUBTFUL_SHARE:
        return None
    return (
        f"no image explains {min(unexplained, 1):.0%} of the data's energy, at {math.sqrt(variance):.3g} "
        "times the stated noise. Check the calibration, sigma, and that the image (data.shape) holds all "
        "that the data see"
    )
