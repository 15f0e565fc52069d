"""Levenberg–Marquardt on components and gains together. The gains are eliminated interval by interval."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import normalize

from buqo_torch.image.filters import phase_of
from buqo_torch.inference.components.gains import Gains
from buqo_torch.inference.components.model import FLUX, INDEX, PLACE, SHAPE, SIZE, SKEW, Gaussians, Samples


class Normal(NamedTuple):
    """The normal equations of some parameters, with the gains marginalised."""

    matrix: Tensor
    gradient: Tensor
    gain_steps: Tensor | None
    """The gains move by its last column, less the others times the parameters' step."""
    scale: Tensor
    """Its square, added to the matrix, holds the stations' mean amplitude, whose error makes no source."""

    @property
    def unscaled(self) -> Tensor:
        return self.matrix + torch.outer(self.scale, self.scale)

    def given(self, fitted: Tensor) -> tuple[Tensor, Tensor]:
        """The matrix and the gradient that are left once these parameters have been fitted."""
        passed = inverse(self.matrix[fitted][:, fitted]) @ self.matrix[fitted]
        return self.matrix - self.matrix[:, fitted] @ passed, self.gradient - self.gradient[fitted] @ passed


def inverse(matrix: Tensor, ridge: float = 1e-10) -> Tensor:
    """Of Fisher matrices, whose parameters have any units and may be degenerate."""
    diagonal = matrix.diagonal(0, -2, -1)
    scale = torch.where(diagonal > 0, diagonal, 1).rsqrt()
    scale = scale[..., None] * scale[..., None, :]
    return torch.linalg.inv(matrix * scale + ridge * torch.eye(matrix.shape[-1]).to(matrix)) * scale


@dataclass(frozen=True)
class Fit:
    samples: Samples
    sky: Gaussians
    gains: Gains | None = None

    @cached_property
    def model(self) -> Tensor:
        return self.sky.predict(self.samples.basis)

    @cached_property
    def factors(self) -> Tensor:
        return self.gains.logarithms().exp() if self.gains else torch.ones_like(self.samples.y)

    @cached_property
    def residual(self) -> Tensor:
        return self.samples.y - self.factors * self.model

    @cached_property
    def misfit(self) -> float:
        """χ², with the gains' prior."""
        prior = (self.gains.values**2 * self.gains.precision).sum() if self.gains else 0
        return float((self.samples.weights * self.residual.conj() @ self.residual).real + prior)

    def with_data(self, samples: Samples, gains: Gains | None) -> Self:
        """Other weights or gains for the same visibilities, which spares predicting them again."""
        other = replace(self, samples=samples, gains=gains)
        vars(other)["model"] = self.model
        return other

    def turned(self) -> tuple[Tensor, Tensor, Tensor]:
        """Whitened and turned to the model's phase: the factor on the sky, the model and the residual."""
        root, seen = self.samples.weights.sqrt(), self.factors * self.model
        turn = root * phase_of(seen).conj()
        return turn * self.factors, root * seen.abs(), torch.view_as_real(turn * self.residual)

    def averaged(self, reach: float, turn: float, thinning: float = 1, least: int = 4096) -> Self:
        """The residual averaged over bins across which a point within ``reach`` pixels turns by ``turn``.

        The model is put back exactly, so only its later changes suffer from the averaging. Without gains,
        only one bin in ``thinning`` is kept, but no fewer than ``least``.
        """
        basis, weights, gains = self.samples.basis, self.samples.weights, self.gains
        scales = basis.new_zeros(basis.shape[1])
        scales[PLACE], scales[INDEX], scales[FLUX:] = reach, 8, 8
        scales[-1] = (reach * self.sky.cell.max()) ** 2 / 2
        bins = torch.zeros_like(weights, dtype=torch.long)
        for key in (*(basis * scales / turn).round().long().T, *(gains.slots if gains else ())):
            if count := int(key.max() - key.min()):
                bins = bins.unique(return_inverse=True)[1] if bins.max() > 2**62 // (count + 1) else bins
                bins = bins * (count + 1) + key - key.min()
        kept, bins = bins.unique(return_inverse=True)
        terms = torch.cat([basis, torch.view_as_real(self.residual)], 1) * weights[:, None]
        sums = terms.new_zeros(len(kept), terms.shape[1]).index_add_(0, bins, terms)
        means = sums / sums[:, FLUX, None]
        if not gains and (thinning := min(thinning, len(kept) / least)) > 1:
            lots = torch.arange(len(kept)).to(weights).square() * math.sqrt(2) % 1 < 1 / thinning
            means, sums = means[lots], sums[lots] * thinning
        if gains:
            slots = gains.slots.new_zeros(2, len(kept)).scatter_(1, bins.expand(2, -1), gains.slots)
            gains = replace(gains, slots=slots)
        samples = Samples(torch.complex(*means[:, -2:].T), sums[:, FLUX], means[:, :-2])
        fit = replace(self, samples=samples, gains=gains)
        return fit.with_data(replace(samples, y=samples.y + fit.factors * fit.model), gains)

    def normal(self, chosen: Tensor, values_at_once: int = 2**17) -> Normal:
        (factors, amplitude, residual), gains, count = self.turned(), self.gains, int(chosen.sum()) + 1
        matrix, sums, step = amplitude.new_zeros(count, count), None, values_at_once // count + 1
        for rows in (slice(first, first + step) for first in range(0, len(amplitude), step)):
            jacobian = self.sky.jacobian(self.samples.basis[rows], factors[rows], chosen)
            columns = torch.cat([jacobian, residual[rows, :, None]], 2)
            matrix.addmm_(columns.view(-1, count).T, columns.view(-1, count))
            sums = gains.collect(columns.mul_(amplitude[rows, None, None]), rows, sums) if gains else None
        if gains is None or sums is None:
            return Normal(matrix[:-1, :-1], matrix[:-1, -1], None, 0 * matrix[0, 1:])
        coupling, information = gains.by_interval(sums), gains.information(amplitude**2)
        coupling[..., -1] -= gains.precision * gains.values
        shares = information[0].diagonal(0, -2, -1)[..., None].clone()
        information.diagonal(0, -2, -1).add_(gains.precision)
        covariance = torch.linalg.inv(information)
        steps = covariance @ coupling
        spread = (shares * (covariance[0] @ shares)).sum().sqrt().clamp(min=1e-150)
        scale = (shares * steps[0]).sum((0, 1)) / spread
        matrix -= coupling.reshape(-1, count).T @ steps.view(-1, count)
        return Normal(matrix[:-1, :-1], matrix[:-1, -1], steps, scale[:-1])

    def refined(self, limits: Tensor, goal: float = math.inf, steps: int = 10, settled: float = 0.02) -> Self:
        """Until a step gains less than the share ``settled`` of the total, or too little for the ``goal``.

        ``limits`` are the largest offsets along the image's axes, and variances along a component's.
        """
        fit, damping = self, 1e-5
        for left in range(steps if len(self.sky) else 0, 0, -1):
            normal = fit.normal(fit.sky.free)
            while not (trial := fit._moved(normal, damping, limits)).misfit <= fit.misfit + settled / 10:
                if (damping := damping * 10) > 100:
                    return fit
            gain, fit, damping = fit.misfit - trial.misfit, trial, damping / 10
            if gain < max(settled * max(self.misfit - fit.misfit, 1), (fit.misfit - goal) / left):
                break
        return fit

    def _moved(self, normal: Normal, damping: float, limits: Tensor, passes: int = 4) -> Self:
        """A step that would make a flux or a minor axis negative is taken again, with that held at zero."""
        values, free, count = self.sky.values.clone(), self.sky.free, len(self.sky)
        bounds, each = values.new_zeros(2, count, *values.shape), torch.arange(count, device=values.device)
        bounds[0, each, each, FLUX] = bounds[1, each, each, SIZE] = 1
        bounds[1, each, each, SKEW] = -normalize(values[:, SKEW])
        bounds, diagonal = bounds.flatten(0, 1)[:, free], normal.matrix.diagonal()
        scale = torch.where(diagonal > 0, diagonal, 1).rsqrt()
        matrix = normal.matrix * scale * scale[:, None] + damping * torch.eye(len(scale)).to(scale)
        bounds, start = normalize(bounds * scale, eps=1e-300), values[free] / scale
        held = torch.zeros_like(bounds[:, 0], dtype=torch.bool)
        for _ in range(passes):
            stiff = 1e6 * bounds[held].T @ bounds[held]
            step = torch.linalg.solve(matrix + stiff, normal.gradient * scale - stiff @ start)
            if not (crossed := (bounds @ (start + step) < 0) & ~held).any():
                break
            held |= crossed
        values[free] += step * scale
        values[:, PLACE].clamp_(-limits[:2], limits[:2])
        values[:, FLUX].clamp_(min=0)
        size, skew = values[:, SIZE], values[:, SKEW].norm(dim=1)
        major, minor = (size + skew).relu().minimum(limits[2]), (size - skew).relu().minimum(limits[3])
        skews = normalize(values[:, SKEW]) * (major - minor)[:, None]
        values[:, SHAPE], gains = torch.cat([(major + minor)[:, None], skews], 1) / 2, self.gains
        if gains and normal.gain_steps is not None:
            moved = torch.cat([(self.sky.values - values)[free], values.new_ones(1)])
            gains = replace(gains, values=gains.values + normal.gain_steps @ moved)
        return replace(self, sky=replace(self.sky, values=values), gains=gains)
