"""From a finished fit to components and sources, with errors from the inverse of its Fisher matrix."""

import math
from dataclasses import replace
from statistics import NormalDist

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import as_tensor
from buqo_torch.inference.components.fit import inverse
from buqo_torch.inference.components.model import (
    COLUMN,
    FLUX,
    FWHM,
    INDEX,
    PLACE,
    ROW,
    SHAPE,
    SIZE,
    SKEW,
    moments,
    squared_distances,
)
from buqo_torch.inference.components.result import Component, Flux
from buqo_torch.inference.components.selection import Selection
from buqo_torch.inference.components.sets import DataSets
from buqo_torch.physics.radio import RadioInterferometry


class Report:
    """Attributes:
    groups: the indices of each source's components, for the sources that lie where the model holds.
    """

    def __init__(
        self, selection: Selection, physics: RadioInterferometry, sets: DataSets, alpha: float
    ) -> None:
        self.selection, self._physics, self._sets = selection, physics, sets
        self.sky = sky = selection.fit.sky
        self._centre, self._limit = (
            sky.values.new_tensor(physics.shape) // 2,
            NormalDist().inv_cdf(1 - alpha / 2),
        )
        self._offered = sky.free.clone()
        self._offered[:, SIZE], self._offered[:, INDEX] = True, sets.has_band
        self._normal = selection.binned.normal(self._offered)
        self._fitted, self._sized, self._spectral = (self._freed(each) for each in (FLUX, SIZE, INDEX))
        is_flux = self._offered.nonzero()[:, 1] == FLUX
        self._flux_covariance = inverse(self._normal.unscaled[is_flux][:, is_flux])
        self.every_group = sorted(
            sky.sources(selection.beam), key=lambda members: -float(sky.values[members, FLUX].sum())
        )
        self.groups = [members for members in self.every_group if self._holds(sky.values[members, PLACE])]

    def describe(self, members: Tensor, source: int) -> Component:
        mean, covariance = self._moments(members, *self._fitted)
        fluxes, response = (
            (self.sky.values[:, FLUX] / self.selection.excesses())[members],
            self._response(mean[PLACE]),
        )
        errors = covariance.diagonal().abs().sqrt()
        resolved = len(members) > 1 or bool(self.sky.free[members, SIZE].any())
        # The axes' variances are v ± |e|.
        skew = torch.nn.functional.normalize(mean[SKEW], dim=0)
        axes = torch.stack([torch.cat([skew.new_ones(1), sign * skew]) for sign in (1, -1)])
        variances = (axes @ mean[SHAPE]).relu()
        spreads = (axes @ covariance[SHAPE, SHAPE] @ axes.T).diagonal().abs().sqrt()
        sizes = (FWHM * variances.sqrt()).tolist()
        size_errors = (FWHM * ((variances + spreads).sqrt() - variances.sqrt())).tolist()
        sized, spread = self._moments(members, *self._sized)
        limit = FWHM * float(sized[SIZE].relu() + self._limit * spread[SIZE, SIZE].abs().sqrt()) ** 0.5
        spectral, spread = self._moments(members, *self._spectral)
        index = float(spectral[INDEX]), float(spread[INDEX, INDEX].abs().sqrt()) or math.inf
        return Component(
            row=float(mean[ROW] + self._centre[ROW]),
            column=float(mean[COLUMN] + self._centre[COLUMN]),
            row_error=float(errors[ROW]),
            column_error=float(errors[COLUMN]),
            flux=float(mean[FLUX]) / response,
            flux_error=float(errors[FLUX]) / response,
            significance=float(fluxes @ inverse(self._flux_covariance[members][:, members]) @ fluxes) ** 0.5,
            resolved=resolved,
            major=sizes[0],
            minor=sizes[1],
            angle=-math.degrees(math.atan2(skew[1], skew[0])) / 2 + 0.0,
            major_error=size_errors[0] if resolved else None,
            minor_error=size_errors[1] if resolved else None,
            size_limit=None if resolved else limit,
            **self._sets.compare(
                mean[FLUX:] / response, covariance[FLUX:, FLUX:] / response**2, index, self._limit
            ),
            source=source,
        )

    def flux_at(self, positions: Tensor | ArrayLike, at_once: int = 128) -> list[Flux]:
        places, found = as_tensor(positions, "positions").to(self._centre), []
        if (
            places.shape[-1:] != (2,)
            or not ((places >= -0.5) & (places <= places.new_tensor(self._physics.shape) - 0.5)).all()
        ):
            raise InputError(f"Give positions as (row, column) within the image of {self._physics.shape}.")
        for part in (places.view(-1, 2) - self._centre).split(at_once) if places.numel() else ():
            sky, count = self.sky.with_probes(part), int(self.sky.free.sum())
            chosen = sky.free.clone()
            chosen[len(self.sky) :, FLUX] = True
            matrix, gradient, *_ = replace(self.selection.averaged(True, part), sky=sky).normal(chosen)
            passed = inverse(matrix[:count, :count]) @ matrix[:count, count:]
            precisions = matrix.diagonal()[count:] - (matrix[:count, count:] * passed).sum(0)
            values = (gradient[count:] - gradient[:count] @ passed) / precisions
            for place, value, precision in zip(part, values, precisions, strict=True):
                near = squared_distances(self.sky.values[:, PLACE] - place, self.selection.beam) < FWHM**2 / 4
                if near.any():
                    mean, covariance = self._moments(near.nonzero()[:, 0], *self._fitted)
                    value, precision = mean[FLUX], 1 / covariance[FLUX, FLUX]
                flux, error = (
                    float(each) / self._response(place) for each in (value, precision.abs().rsqrt())
                )
                flux, error = (flux, error) if self._holds(place) else (math.nan, math.nan)
                found.append(Flux(flux, error, max(flux, 0) + self._limit * error))
        return found

    def within(self, mask: Tensor, one_source: bool) -> Component | None:
        mask = mask.to(self._centre.device)
        inside, middle = (
            mask[self._pixels(self.sky.values[:, PLACE])],
            mask.nonzero().double().mean(0) - self._centre,
        )
        held = {
            number: group[inside[group]] for number, group in enumerate(self.groups) if inside[group].any()
        }
        if not held:
            return None
        nearest = min(
            held, key=lambda number: float(self.sky.values[held[number], PLACE].mean(0).dist(middle))
        )
        return self.describe(held[nearest] if one_source else torch.cat([*held.values()]), nearest)

    def restored(self, beam: Tensor) -> Tensor:
        """The components, blurred by a beam of this covariance and unit peak."""
        image, covariances = self._centre.new_zeros(self._physics.shape), self.sky.covariances + beam
        for index, peak in enumerate(self.sky.values[:, FLUX] * (beam.det() / covariances.det()).sqrt()):
            image += peak * self.distances(slice(index, index + 1), beam)[0].clamp_(max=99).mul_(-0.5).exp_()
        return image

    def distances(self, members: Tensor | slice, beam: Tensor) -> Tensor:
        """Squared, (members, H, W)."""
        sky = self.sky[members]
        precision = torch.linalg.inv(sky.covariances + beam)[..., None, None]
        rows, columns = (
            torch.arange(side).to(beam) - side // 2 - sky.values[:, axis, None]
            for axis, side in enumerate(self._physics.shape)
        )
        rows, columns = rows[:, :, None], columns[:, None]
        return precision[:, 0, 0] * rows**2 + columns * (
            2 * precision[:, 0, 1] * rows + precision[:, 1, 1] * columns
        )

    def _freed(self, parameter: int) -> tuple[Tensor, Tensor, Tensor]:
        """The values, their covariance and which it is of, if all components had this parameter free."""
        values, free = self.sky.values.clone(), self.sky.free.clone()
        free[:, parameter], chosen = self._offered[:, parameter], self._offered
        kept, known = free[chosen], self.sky.free[chosen]
        matrix, gradient, *_ = self._normal
        # What the free parameters have not converged by is no sign of the new one.
        gradient = gradient - matrix[:, known] @ inverse(matrix[known][:, known]) @ gradient[known]
        covariance = inverse(matrix[kept][:, kept])
        values[free] += covariance @ (gradient * ~known)[kept]
        return values, covariance, free

    def _moments(
        self, members: Tensor, values: Tensor, covariance: Tensor, free: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The parameters of the one Gaussian that has these components' moments, and their covariance."""
        mean, slopes = moments(values[members])
        whole = values.new_zeros(len(mean), *values.shape)
        whole[:, members] = slopes.transpose(0, 1)
        return mean, whole[:, free] @ covariance @ whole[:, free].T

    def _pixels(self, places: Tensor) -> tuple[Tensor, ...]:
        return (
            (places + self._centre)
            .round()
            .relu()
            .minimum(places.new_tensor(self._physics.shape) - 1)
            .long()
            .unbind(-1)
        )

    def _holds(self, places: Tensor) -> bool:
        validity = self._physics.validity
        if self.selection.is_uncalibrated or self.selection.is_abandoned:
            return False
        return validity is None or bool(validity[0].to(places.device)[self._pixels(places)].all())

    def _response(self, place: Tensor) -> float:
        if (beam := self._physics.primary_beam) is None:
            return 1.0
        point = (2 * (place + self._centre) / (place.new_tensor(beam.shape) - 1) - 1).flip(0).view(1, 1, 1, 2)
        return float(
            torch.nn.functional.grid_sample(
                beam[None, None], point, padding_mode="border", align_corners=True
            ).clamp(min=1e-9)
        )
