"""The visibilities of Gaussian components, and their derivatives.

A component gives F·exp(−i k·p + 2πi·w·(1 − n) − kᵀΣk/2 + α·log ν), with Σ = [[v + e₁, e₂], [e₂, v − e₁]]. But
for the w-term, each parameter multiplies one known number of each visibility: a column of the ``basis``.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

# Columns of the parameters and the basis: SIZE is v, and SKEW e. After FLUX come its changes by data set.
ROW, COLUMN, SIZE, INDEX, FLUX = 0, 1, 2, 5, 6
PLACE, SHAPE, SKEW = slice(0, SIZE), slice(SIZE, INDEX), slice(SIZE + 1, INDEX)
FWHM = math.sqrt(8 * math.log(2))


@dataclass(frozen=True)
class Samples:
    y: Tensor
    weights: Tensor
    """1/σ²."""
    basis: Tensor
    """(M, parameters + 1). The last column is 2πw."""

    @classmethod
    def of(
        cls, y: Tensor, weights: Tensor, k: Tensor, w: Tensor, log_frequency: Tensor, sets: Tensor
    ) -> Self:
        """``sets`` (M, data sets) is 1 where a visibility belongs. FLUX is their weighted mean."""
        changes = (sets - weights @ sets / weights.sum())[:, 1:]
        shape = [-(k[0] ** 2 + k[1] ** 2) / 2, (k[1] ** 2 - k[0] ** 2) / 2, -k[0] * k[1]]
        columns = [*k, *shape, log_frequency, torch.ones_like(w), *changes.T, math.tau * w]
        return cls(y, weights, torch.stack(columns, 1))

    def curvature(self, width: float = 0.0) -> Tensor:
        """That of the dirty beam at its peak, (2, 2), for a probe of this width. Its inverse is the beam."""
        weights, k = self.tapered(width), self.basis[:, PLACE]
        return (k.T * weights) @ k / weights.sum()

    def tapered(self, width: float) -> Tensor:
        return self.weights * torch.exp(2 * width**2 * self.basis[:, SIZE])


@dataclass(frozen=True)
class Gaussians:
    values: Tensor
    """(components, parameters), with places in pixels from the image's centre."""
    free: Tensor
    """Which of them are fitted."""
    cell: Tensor
    """A pixel's two sides in radians, or zeros without a w-term."""

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Tensor | slice) -> Self:
        return replace(self, values=self.values[index], free=self.free[index])

    def with_probes(self, places: Tensor, widths: Tensor | float = 0.0) -> Self:
        """With more components, which have no flux and nothing free."""
        values = self.values.new_zeros(len(places), self.values.shape[1])
        values[:, PLACE], values[:, SIZE] = places, widths**2
        free = torch.zeros_like(values, dtype=torch.bool)
        return replace(self, values=torch.cat([self.values, values]), free=torch.cat([self.free, free]))

    @property
    def covariances(self) -> Tensor:
        size, plus, cross = self.values[:, SHAPE].T
        return torch.stack([size + plus, cross, cross, size - plus], 1).view(-1, 2, 2)

    def squared_distances(self, places: Tensor, beam: Tensor) -> Tensor:
        """(components, places), in each component's standard deviations once it is blurred by the beam."""
        offsets = places - self.values[:, None, PLACE]
        return (offsets @ torch.linalg.inv(self.covariances + beam) * offsets) @ beam.new_ones(2)

    def merged(self, members: Tensor) -> Self:
        """With one ellipse in place of these components."""
        values, free, kept = self.values.clone(), self.free.clone(), torch.ones_like(self.free[:, 0])
        values[members[0]], free[members[0]] = moments(values[members])[0], free[members].any(0)
        free[members[0], SHAPE], kept[members[1:]] = True, False
        return replace(self, values=values, free=free)[kept]

    def sources(self, beam: Tensor) -> list[Tensor]:
        """Chains of components of which each lies within a full width of the next, once blurred by the beam.

        The width is the two's geometric mean, so that a halo does not swallow the points upon it.
        """
        squared = self.squared_distances(self.values[:, PLACE], beam)
        linked = (squared * squared.T < FWHM**4).double()
        for _ in range(len(self).bit_length()):
            linked = (linked @ linked).sign()
        return [row.nonzero()[:, 0] for row in linked.unique(dim=0)] if len(self) else []

    def unit_visibilities(self, basis: Tensor) -> Tensor:
        """(M, components), for a flux of 1."""
        squared = (self.values[:, PLACE] * self.cell).square().sum(1).clamp(max=1)
        angles = torch.outer(basis[:, -1], squared / (1 + (1 - squared).sqrt()))
        angles.addmm_(basis[:, PLACE], self.values[:, PLACE].T, alpha=-1)
        sizes = (basis[:, SIZE:FLUX] @ self.values[:, SIZE:FLUX].T).clamp_(-30, 30).exp_()
        return torch.complex(angles.cos().mul_(sizes), angles.sin_().mul_(sizes))

    def predict(self, basis: Tensor, values_at_once: int = 2**16) -> Tensor:
        fluxes = self.values[:, FLUX:].to(torch.complex128)
        parts = basis.split(values_at_once // max(len(self), 1))
        sums = [(self.unit_visibilities(part) @ fluxes * part[:, FLUX:-1]).sum(1) for part in parts]
        return torch.cat(sums)

    def jacobian(self, basis: Tensor, factors: Tensor, chosen: Tensor) -> Tensor:
        """(M, 2, chosen): the real and imaginary parts of the derivatives of ``factors`` times the model."""
        component, parameter = chosen.nonzero().T
        unit = self.unit_visibilities(basis).mul_(factors[:, None])
        whole = unit * (basis[:, FLUX:-1] @ self.values[:, FLUX:].T)
        carrier = component + len(self) * ((parameter >= SIZE).long() + (parameter >= FLUX))
        mixing = torch.eye(basis.shape[1]).to(basis)[parameter]
        cosines = self.values[:, PLACE] * self.cell
        slopes = cosines * self.cell / (1 - cosines.square().sum(1, keepdim=True)).clamp(min=1e-6).sqrt()
        mixing[:, -1] = -slopes[component, parameter.clamp(max=COLUMN)] * (parameter < SIZE)
        parts = [whole.imag, whole.real, unit.real, -whole.real, whole.imag, unit.imag]
        carriers = torch.cat(parts, 1).view(len(basis), 2, -1)
        return carriers.gather(2, carrier.expand(len(basis), 2, -1)).mul_((basis @ mixing.T)[:, None])


def moments(values: Tensor) -> tuple[Tensor, Tensor]:
    """The one Gaussian with these components' flux, centroid and spread; and its derivatives by each."""
    own, shares = values.clone(), values[:, FLUX] / values[:, FLUX].sum()
    down, across = (own[:, PLACE] - shares @ own[:, PLACE]).T
    own[:, SHAPE] += torch.stack([down**2 + across**2, down**2 - across**2, 2 * down * across], 1) / 2
    mean = torch.cat([shares @ own[:, :FLUX], own[:, FLUX:].sum(0)])
    slopes = torch.eye(len(mean)).to(values).repeat(len(values), 1, 1)
    slopes[:, SHAPE, ROW] = torch.stack([down, down, across], 1)
    slopes[:, SHAPE, COLUMN] = torch.stack([across, -across, down], 1)
    slopes[:, :FLUX] *= shares[:, None, None]
    slopes[:, :FLUX, FLUX] = (own - mean)[:, :FLUX] / mean[FLUX]
    return mean, slopes


class DataSets:
    """Sets whose frequencies differ by more than ``same_band`` measure a spectrum, and not a change."""

    same_band = 0.1

    def __init__(
        self, numbers: Tensor, frequencies: Tensor, weights: Tensor, scale_error: float, known: dict
    ) -> None:
        self.numbers = numbers.unique(return_inverse=True)[1]
        self.members = torch.nn.functional.one_hot(self.numbers).to(weights)
        totals = weights @ self.members
        self._middles = (weights * frequencies.log()) @ self.members / totals
        self.log_frequency = frequencies.log() - self._middles[self.numbers]
        self.has_band = bool(self.log_frequency.abs().max() > 1e-6)
        self.log_frequency *= self.has_band
        # From the mean flux and its changes to each set's flux.
        self._mixing = torch.eye(len(totals)).to(totals) - totals / totals.sum()
        self._mixing[:, 0] = 1
        self._scale_error, self._one_pointing = scale_error, known.get("one_pointing", True)
        self._divided_index = known.get("spectral_index", 0.0)

    def compare(
        self, terms: Tensor, covariance: Tensor, index: tuple[float, float], limit: float
    ) -> dict[str, Any]:
        """The fields of a ``Component``, given its flux terms and its spectral index within the sets."""
        fluxes, covariance = self._mixing @ terms, self._mixing @ covariance @ self._mixing.T
        several, variability, errors = len(fluxes) > 1, None, covariance.diagonal().abs().sqrt()
        index = (index[0] + self._divided_index, index[1]) if self.has_band else (0, math.inf)
        total = covariance + torch.diag(self._scale_error * fluxes) ** 2
        if several and self._one_pointing and self._middles.max() - self._middles.min() <= self.same_band:
            changes = torch.eye(len(fluxes)).to(fluxes).diff(dim=0)
            squared = changes @ fluxes @ torch.linalg.solve(changes @ total @ changes.T, changes @ fluxes)
            tail = torch.special.gammaincc(squared.new_tensor(len(changes) / 2), squared.abs() / 2)
            variability = float(-torch.special.ndtri(tail / 2) if tail > 1e-300 else squared.sqrt())
        elif several and self._one_pointing and (fluxes > 2 * errors).all():
            design = torch.stack([self._middles - self._middles.mean(), torch.ones_like(fluxes)])
            weighted = design @ torch.linalg.inv(total / torch.outer(fluxes, fluxes))
            spread = torch.linalg.inv(weighted @ design.T)
            between = float(spread[0] @ weighted @ fluxes.log()), math.sqrt(spread[0, 0])
            index = min(index, between, key=lambda each: each[1])
        return {
            "spectral_index": index[0] if index[1] < 1 else None,
            "spectral_index_error": index[1] if index[1] < 1 else None,
            "fluxes": tuple(fluxes.tolist()) * several,
            "flux_errors": tuple(errors.tolist()) * several,
            "variability": variability,
            "changed": None if variability is None else variability > limit,
        }
