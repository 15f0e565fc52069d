"""The components of an observation, with errors from the inverse of the finished fit's Fisher matrix."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import grid_sample, normalize

from buqo_torch.core.errors import InputError
from buqo_torch.core.records import Record
from buqo_torch.core.tensors import as_tensor, cast, check_finite
from buqo_torch.image.regions import coordinates
from buqo_torch.inference.components.fit import Fit, inverse
from buqo_torch.inference.components.gains import solution_intervals
from buqo_torch.inference.components.model import (
    FLUX,
    FWHM,
    INDEX,
    PLACE,
    SHAPE,
    SIZE,
    SKEW,
    DataSets,
    Gaussians,
    Samples,
    moments,
)
from buqo_torch.inference.components.search import MatchedFilter
from buqo_torch.inference.components.selection import Errors, Rules, Selection
from buqo_torch.physics.observation import Observation
from buqo_torch.physics.radio import RadioInterferometry
from buqo_torch.physics.wide_field import WideFieldSampler


@dataclass(frozen=True)
class Component(Record):
    """A fitted point or Gaussian, or the sum of those that make one source.

    Lengths are in pixels. Errors are one standard deviation, and include blending and the gains.
    """

    row: float
    column: float
    row_error: float
    column_error: float
    flux: float
    """The total, corrected for the primary beam."""
    flux_error: float
    significance: float
    resolved: bool
    major: float
    """The full width at half maximum, without the beam, as is ``minor``. Zero unless ``resolved``."""
    minor: float
    angle: float
    """Of the major axis, in degrees from the north through the east."""
    major_error: float | None
    minor_error: float | None
    size_limit: float | None
    """An upper limit on the full width, unless ``resolved``."""
    spectral_index: float | None
    """α in flux ∝ frequency^α, where the band measures it to better than 1."""
    spectral_index_error: float | None
    fluxes: tuple[float, ...]
    """In each of several data sets. Their errors leave out the flux scale's."""
    flux_errors: tuple[float, ...]
    variability: float | None
    """How many σ those differ by, with the flux scale's error. None unless they share band and pointing."""
    changed: bool | None
    source: int
    """Its place among ``Components.sources``."""


class Flux(NamedTuple):
    flux: float
    flux_error: float
    flux_upper: float


class Components(Sequence[Component]):
    """The components that pass the threshold, brightest first. They are fitted, and not proved.

    Attributes:
        sources: the components grouped where they lie within a beam. Their totals are far better known.
        threshold: the significance that noise reaches with a chance of α.
        noise, noise_scale: the error of an isolated point's flux, and its ratio to what σ says.
        gain_errors: the stations' scatter in amplitude (a share) and phase (radians), if the data show any.
        warnings: what may make them wrong.
    """

    def __init__(self, selection: Selection, physics: RadioInterferometry, sets: DataSets) -> None:
        fit, errors = selection.fit, selection.errors
        self._selection, self._physics, self._sets, self._sky = selection, physics, sets, fit.sky
        self._sides = selection.beam.new_tensor(physics.shape)
        self._limit = NormalDist().inv_cdf(1 - errors.rules.alpha / 2)
        self._is_void = selection.is_abandoned or errors.is_uncalibrated(fit)
        self._offered = fit.sky.free.clone()
        self._offered[:, SIZE], self._offered[:, INDEX] = True, sets.has_band
        self._normal = selection.binned.normal(self._offered)
        self._solutions = {parameter: self._freed(parameter) for parameter in (FLUX, SIZE, INDEX)}
        groups = sorted(fit.sky.sources(selection.beam), key=lambda each: -fit.sky.values[each, FLUX].sum())
        self._groups = [each for each in groups if self._holds(fit.sky.values[each, PLACE])]

        self.sources = tuple(self._described(each, index) for index, each in enumerate(self._groups))
        found = (self._described(one, i) for i, each in enumerate(self._groups) for one in each[:, None])
        self._listed = sorted(found, key=lambda each: -each.flux)
        self.threshold, self.noise = selection.threshold, float(fit.samples.weights.sum().rsqrt())
        self.noise_scale = float((errors.stated.sum() / fit.samples.weights.sum()).sqrt())
        self.gain_errors = tuple(fit.gains.widths.tolist()) if fit.gains else None
        self.warnings = tuple(self._warnings(withheld=len(groups) - len(self._groups)))

    def __len__(self) -> int:
        return len(self._listed)

    def __getitem__(self, index: Any) -> Any:
        return self._listed[index]

    def __repr__(self) -> str:
        return f"Components({len(self)} in {len(self.sources)} sources)"

    def flux_at(self, positions: Tensor | ArrayLike, at_once: int = 128) -> list[Flux]:
        """The flux of a point at each (row, column), negative too, with its error and an upper limit.

        Within half a beam of a component, it is that component's. It is NaN where the model does not hold.
        """
        places, found = as_tensor(positions, "positions").to(self._sides), []
        if places.shape[-1:] != (2,) or not ((places >= -0.5) & (places <= self._sides - 0.5)).all():
            raise InputError(f"Give positions as (row, column) within the image of {self._physics.shape}.")
        for part in filter(len, (places.view(-1, 2) - self._sides // 2).split(at_once)):
            sky = self._sky.with_probes(part)
            chosen = sky.free.clone()
            chosen[len(self._sky) :, FLUX] = True
            normal = replace(self._selection.averaged(True, part), sky=sky).normal(chosen)
            matrix, gradient = normal.given(sky.free[chosen])
            close = sky[len(self._sky) :].squared_distances(self._sky.values[:, PLACE], self._selection.beam)
            for index, (place, near) in enumerate(zip(part, close < FWHM**2 / 4, strict=True), -len(part)):
                flux, variance = gradient[index] / matrix[index, index], 1 / matrix[index, index]
                if near.any():
                    mean, covariance = self._moments(near.nonzero()[:, 0])
                    flux, variance = mean[FLUX], covariance[FLUX, FLUX]
                scale = 1 / self._response(place) if self._holds(place) else math.nan
                value, error = scale * float(flux), scale * float(variance.abs().sqrt())
                found.append(Flux(value, error, max(value, 0) + self._limit * error))
        return found

    def within(self, mask: Tensor, one_source: bool = False) -> Component | None:
        """The sum of the components whose centres lie in a region, or of those of its most central source."""
        places, mask = self._sky.values[:, PLACE], torch.as_tensor(mask).to(self._sides.device)
        inside, middle = mask[self._pixels(places)], mask.nonzero().double().mean(0) - self._sides // 2
        held = {index: each[inside[each]] for index, each in enumerate(self._groups) if inside[each].any()}
        if not held:
            return None
        nearest = min(held, key=lambda index: places[held[index]].mean(0).dist(middle))
        return self._described(held[nearest] if one_source else torch.cat([*held.values()]), nearest)

    def masks(self, reach: float = 2.5) -> list[Tensor]:
        """Each source's pixels within ``reach`` standard deviations, once it is blurred by the beam."""
        return [(self._distances(each, self._selection.beam) <= reach**2).any(0) for each in self._groups]

    def _blurred(self, beam: Tensor) -> Tensor:
        """The fitted sky, under a beam of this covariance and unit peak."""
        peaks = self._sky.values[:, FLUX] * (beam.det() / (self._sky.covariances + beam).det()).sqrt()
        parts = (
            peak * (-self._distances(slice(i, i + 1), beam)[0].clamp(max=99) / 2).exp()
            for i, peak in enumerate(peaks)
        )
        return sum(parts, beam.new_zeros(self._physics.shape))

    def _distances(self, members: Tensor | slice, beam: Tensor) -> Tensor:
        pixels = coordinates(self._physics.shape, beam.device) - self._sides // 2
        return self._sky[members].squared_distances(pixels, beam).view(-1, *self._physics.shape)

    def _described(self, members: Tensor, source: int) -> Component:
        mean, covariance = self._moments(members)
        row, column = (mean[PLACE] + self._sides // 2).tolist()
        errors = covariance.diagonal().abs().sqrt().tolist()
        is_flux, fluxes = self._offered.nonzero()[:, 1] == FLUX, self._sky.values[members, FLUX]
        blended = inverse(self._normal.unscaled[is_flux][:, is_flux])[members][:, members]
        resolved = len(members) > 1 or bool(self._sky.free[members, SIZE].any())
        response = self._response(mean[PLACE])
        # The axes' variances are v ± |e|.
        skew = normalize(mean[SKEW], dim=0)
        axes = torch.stack([torch.cat([skew.new_ones(1), sign * skew]) for sign in (1, -1)])
        widths = FWHM * (axes @ mean[SHAPE]).relu().sqrt()
        spreads = FWHM**2 * (axes @ covariance[SHAPE, SHAPE] @ axes.T).diagonal().abs().sqrt()
        width_errors = ((widths**2 + spreads).sqrt() - widths).tolist() if resolved else [None, None]
        size, size_error = self._estimate(members, SIZE)
        terms = mean[FLUX:] / response, covariance[FLUX:, FLUX:] / response**2
        return Component(
            row=row,
            column=column,
            row_error=errors[0],
            column_error=errors[1],
            flux=float(mean[FLUX]) / response,
            flux_error=errors[FLUX] / response,
            significance=float(fluxes @ inverse(blended) @ fluxes) ** 0.5,
            resolved=resolved,
            major=float(widths[0]),
            minor=float(widths[1]),
            angle=0.0 - math.degrees(math.atan2(skew[1], skew[0])) / 2,
            major_error=width_errors[0],
            minor_error=width_errors[1],
            size_limit=None if resolved else FWHM * math.sqrt(max(size, 0) + self._limit * size_error),
            source=source,
            **self._sets.compare(*terms, self._estimate(members, INDEX), self._limit),
        )

    def _freed(self, parameter: int) -> tuple[Tensor, Tensor, Tensor]:
        """The values, their covariance and which it is of, if all components had this parameter free."""
        values, free, offered = self._sky.values.clone(), self._sky.free.clone(), self._offered
        free[:, parameter] = offered[:, parameter]
        covariance = inverse(self._normal.matrix[free[offered]][:, free[offered]])
        values[free] += covariance @ self._normal.given(self._sky.free[offered])[1][free[offered]]
        return values, covariance, free

    def _moments(self, members: Tensor, freed: int = FLUX) -> tuple[Tensor, Tensor]:
        """The parameters of the one Gaussian that has these components' moments, and their covariance."""
        values, covariance, free = self._solutions[freed]
        mean, slopes = moments(values[members])
        whole = values.new_zeros(len(mean), *values.shape)
        whole[:, members] = slopes.transpose(0, 1)
        return mean, whole[:, free] @ covariance @ whole[:, free].T

    def _estimate(self, members: Tensor, parameter: int) -> tuple[float, float]:
        mean, covariance = self._moments(members, parameter)
        return float(mean[parameter]), float(covariance[parameter, parameter].abs().sqrt())

    def _pixels(self, places: Tensor) -> tuple[Tensor, ...]:
        return (places + self._sides // 2).round().relu().minimum(self._sides - 1).long().unbind(-1)

    def _holds(self, places: Tensor) -> bool:
        validity = self._physics.validity
        is_valid = not validity or bool(validity[0].to(places.device)[self._pixels(places)].all())
        return is_valid and not self._is_void

    def _response(self, place: Tensor) -> float:
        if (beam := self._physics.primary_beam) is None:
            return 1.0
        point = (2 * (place + self._sides // 2) / (self._sides - 1) - 1).flip(0).view(1, 1, 1, 2)
        return max(float(grid_sample(beam[None, None], point, "bilinear", "border", True)), 1e-9)

    def _warnings(self, withheld: int, notable: float = 1.3, contrast: float = 100) -> Iterator[str]:
        """Gains of a few per cent make components from this ``contrast`` of fluxes on."""
        selection, errors, values = self._selection, self._selection.errors, self._sky.values
        if selection.is_abandoned:
            yield "No components were fitted: this extended sky takes many. components.fit=true insists."
        elif self._is_void:
            yield "No components explain these data, so none is listed. Calibrate the gains and weights."
        if self._is_void or not len(values):
            return
        if not 1 / notable < self.noise_scale < notable:
            scale = f"The fit's residual shows {self.noise_scale:.2g} times the stated noise."
            doubt = f" Components below {2 * self.threshold:.0f}σ may be errors of calibration."
            yield scale + doubt if selection.excess > 1 else scale
        if selection.is_full:
            yield "The fit stopped at components.max_components, and the rest of the sky counts as noise."
        if withheld:
            yield f"{withheld} fitted source(s) lie where the model does not hold, and are not listed."
        if (values[:, PLACE].abs() > self._sides / 2 - 1).any():
            yield "A component lies on the image's edge. Emission beyond makes false ones; widen data.shape."
        if not errors.intervals and values[:, FLUX].max() > contrast * values[:, FLUX].min():
            yield "The stations are not known, so errors of their gains may have made faint components."
        if errors.intervals and (count := errors.intervals[0].usual_stations()) <= errors.rules.few_stations:
            yield f"With {count} stations at a time, gains can hide or make a source beside a bright one."


@torch.no_grad()
def fit_components(
    observation: Observation, known: dict[str, Any], rules: Rules, check_noise: bool, searches: float
) -> Components:
    """``known`` is as ``Measurements.samples``. The field is one of so many ``searches``, which share α."""
    physics = observation._physics
    if not isinstance(physics, RadioInterferometry):
        raise InputError("Components are fitted to visibilities. Give a RadioInterferometry as the physics.")
    if observation.shard[1] > 1:
        raise InputError("A fit of components needs all the visibilities. Set fabric.shard=false.")
    factors = observation._whitening * (1 if physics.weights is None else physics.weights)
    factors = factors.expand(physics.k.shape[1])
    used = factors != 0

    def given(name: str, default: Any, axes: tuple[int, ...] = ()) -> Tensor:
        values, shape = as_tensor(known.get(name, default), name).to(physics.device), (*axes, len(used))
        if name in known and values.shape != shape:
            raise InputError(f"{name} has shape {tuple(values.shape)}. Give it the shape {shape}.")
        check_finite(values := values.expand(shape)[..., used], name)
        return cast(values, torch.float64)

    weights, frequencies, wide = factors[used].abs() ** 2, given("frequencies", 1.0), _w_term(physics, used)
    if frequencies.min() <= 0 or ("stations" in known) != ("times" in known):
        raise InputError("Give positive frequencies, and both stations and times or neither.")
    sets = DataSets(given("sets", 0), frequencies, weights, rules.flux_scale_error, known)
    # A reader gives w even where the image can do without it. A very bright point cannot.
    w = given("w", physics._sampler.w if wide else 0.0)
    cell = weights.new_tensor(known.get("cell_size", wide.get("cell_size", 0.0))).expand(2)
    y, k = given("y", observation._data / factors), physics.k[:, used]
    samples = Samples.of(y, weights, k, w, sets.log_frequency, sets.members)
    search = MatchedFilter(RadioInterferometry(k, physics.shape, **wide), samples)
    stations, times = given("stations", 0, (2,)), given("times", 0)
    intervals = solution_intervals(stations, times, sets.numbers) if "stations" in known else []
    # Only a reader knows that a small χ² does not come from channels that share their noise.
    least_variance = (1e-4 if known.get("independent") else math.inf) if check_noise else None
    errors = Errors(weights, sets.members, sets.members[0] * 0 + 1, intervals, least_variance, rules)
    nothing = weights.new_zeros(0, samples.basis.shape[1] - 1)
    fit = Fit(samples, Gaussians(nothing, nothing.bool(), cell))
    selection = Selection(fit, search, errors, search.threshold(rules.alpha / searches))
    selection.run()
    return Components(selection, physics, sets)


def _w_term(physics: RadioInterferometry, used: Tensor) -> dict[str, Any]:
    """The keywords that give another physics the same one."""
    if not isinstance(sampler := physics._sampler, WideFieldSampler):
        return {}
    row, column = (side // 2 for side in physics.shape)
    depths = sampler.depth[[row - 1, row], [column, column - 1]]
    return {"w": sampler.w[used], "cell_size": (-depths * (2 + depths)).sqrt().clamp(min=1e-30).tolist()}
