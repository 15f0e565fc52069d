"""Which components, and which of their parameters, the data ask for: stepwise regression on the visibilities.

Each round frees what lowers χ² most, be it the flux of a peak of the residual or the width of a component,
with all that is free already and the gains marginalised. It then refits, and takes back what no longer pays.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from buqo_torch.inference.components.fit import Fit, inverse
from buqo_torch.inference.components.gains import Gains
from buqo_torch.inference.components.model import (
    CROSS,
    FLUX,
    INDEX,
    PLACE,
    PLUS,
    SHAPE,
    SIZE,
    SKEW,
    moments,
    squared_distances,
)
from buqo_torch.inference.components.search import Map, MatchedFilter
from buqo_torch.physics.balance import NoiseBalance


@dataclass(frozen=True)
class Rules:
    max_components: int = 60
    few: int = 4
    patience: float = math.inf
    """The most extended components times bins that are fitted, once there are over a ``few``."""
    rounds: int = 30
    worth: float = 3.0
    """The standard deviations at which a width, an ellipticity, a spectral index or gains are fitted."""
    margin: float = 0.8
    """The share of the threshold down to which peaks are tried. They lie between pixels, and until they are
    fitted they count as noise."""
    depth: float = 0.25
    """Of a round's first choice, in standard deviations: the least for which its linear model holds."""
    crowded: float = 0.02
    """A peak with this share of a map's power is tried, though the map's rms would hide it."""
    probes: int = 48
    """The peaks that a round considers."""
    widest_gains: float = 0.3
    """The largest prior width of the gains, as a share of the amplitude and in radians."""
    unexplained: float = 3.0
    """With such gains, a residual of so many σ shows that the data are not calibrated."""
    turns: tuple[float, float] = (2.0, 0.5)
    """The radians by which the outermost component may turn within an averaged bin: at first, and at last."""
    steps: tuple[int, int] = (8, 12)
    """Of Levenberg–Marquardt, likewise."""
    settled: float = 0.02
    """A round's fit ends when a step gains this share of what all its steps did."""


class Selection:
    """``run`` leaves the final ``fit``, whose weights are the stated ones divided by ``variances``.

    Args:
        sets: (M, data sets), 1 where a visibility belongs.
        choices: the gains' possible solution intervals.
        least_variance: the bound below which χ² is not believed to show the noise; None keeps σ as it is.
    """

    def __init__(
        self,
        fit: Fit,
        search: MatchedFilter,
        sets: Tensor,
        choices: list[Gains],
        threshold: float,
        least_variance: float | None,
        rules: Rules,
    ) -> None:
        self.fit, self.search, self.threshold, self.rules = fit, search, threshold, rules
        self._sets, self._choices, self._least_variance = sets, choices, least_variance
        self._stated, self.variances, self.absorbed = fit.samples.weights, sets.new_ones(sets.shape[1]), 0.0
        self.binned, self._excesses = fit, sets.new_ones(len(search.widths))
        self.is_full, self.is_abandoned, self.excess = False, False, 1.0
        self.beam = inverse(fit.samples.curvature() + 1e-8 * torch.eye(2).to(sets))
        halves = [side // 2 + 0.5 for side in search.physics.shape]
        self._limits = sets.new_tensor([*halves, 4 * search.widest**2, search.widest**2])

    def run(self) -> None:
        rules = self.rules
        self._calibrate()
        for _ in range(rules.rounds):
            before, variances, maps = self.fit, self.variances, self.search.maps(self.fit)
            level, self.excess = rules.margin * self.threshold, maps[0].excess(rules.worth)
            if self.excess > 1:
                crowded = math.sqrt(rules.crowded * maps[0].beams)
                level = max(level, self.excess * min(self.threshold, crowded))
            self._grow(maps, level)
            was_full, self.is_full = self.is_full, len(self.fit.sky) >= rules.max_components
            extended = int((self.fit.sky.values[:, SIZE] > self.beam.trace()).sum())
            if (
                len(before.sky)
                and extended > rules.few
                and extended * len(self.binned.samples.y) > rules.patience
            ):
                self.is_abandoned, self.fit = True, replace(self.fit, sky=self.fit.sky[:0], gains=None)
                self.binned = self.averaged(last=False)
                return
            self._refit(last=False)
            self._prune(level, last=False)
            is_settled = before.misfit - self.fit.misfit < level**2
            self._calibrate(competing=not is_settled)
            is_settled &= bool(before.gains) == bool(self.fit.gains)
            if was_full or (is_settled and (self.variances > rules.margin * variances).all()):
                break
        self._refit(last=True)
        self._calibrate()
        self._widen_to_residual()
        self.binned = self.averaged(last=True)
        self._prune(self.threshold, last=True)
        while self._merge():
            self._prune(self.threshold, last=True)

    def averaged(self, last: bool, places: Tensor | None = None) -> Fit:
        """While the residual image is far above its noise, a part of the data serves as well as all."""
        values = self.fit.sky.values
        reach = values[:, PLACE].abs().amax(1) + 2 * values[:, SIZE].sqrt()
        reach = torch.cat(
            [reach, (reach[:0] if places is None else places).abs().flatten(), reach.new_zeros(1)]
        )
        return self.fit.averaged(
            float(reach.max() + 4 * self.beam.trace().sqrt()), self.rules.turns[last], self.excess**2 / 4
        )

    @property
    def is_uncalibrated(self) -> bool:
        """Whether gains as wide as their prior allows still leave the data unexplained."""
        is_widest = (
            self.fit.gains is not None and self.fit.gains.widths.max() > 0.99 * self.rules.widest_gains
        )
        return bool(is_widest and self.variances.max() > self.rules.unexplained**2)

    def excesses(self) -> Tensor:
        """How many times noisier than a point each component is, at the nearest width of the search."""
        values = self.fit.sky.values
        return self._excesses[
            (values[:, SIZE, None].sqrt() - values.new_tensor(self.search.widths)).abs().argmin(1)
        ]

    def significances(self, matrix: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
        """Each flux over its error with all shapes and places held; and each component's own parameters over
        their errors, with those of the others held. Other fluxes and the gains are always free."""
        values, flat = self.fit.sky.values, free.flatten()
        whole = matrix.new_zeros(len(flat), len(flat))
        whole[flat[:, None] & flat] = matrix.flatten()
        whole = whole.view(*free.shape, *free.shape)
        covariance = inverse(whole[:, FLUX, :, FLUX])
        own = whole.diagonal(0, 0, 2).permute(2, 0, 1)
        own = own - torch.einsum("cia,ab,cjb->cij", whole[..., FLUX], covariance, whole[..., FLUX])
        errors = inverse(own[:, :FLUX, :FLUX]).diagonal(0, 1, 2).abs().sqrt()
        return values[:, FLUX] / covariance.diagonal().abs().sqrt(), values[:, :FLUX] / errors

    def _grow(self, maps: list[Map], level: float) -> None:
        rules, count = self.rules, len(self.fit.sky)
        rows = []
        for each in maps:
            places, heights = each.peaks(rules.margin * level)
            rows.append(
                torch.column_stack(
                    [places, torch.full_like(heights, each.width), heights * each.norm, heights]
                )
            )
        peaks = torch.cat(rows)
        peaks = peaks[peaks[:, -1].argsort(descending=True, stable=True)[: rules.probes]]
        peaks = peaks[peaks[:, -1] >= rules.depth * peaks[:1, -1].sum()]
        places, widths, scores = peaks[:, :2], peaks[:, 2], peaks[:, 3]
        sky = self.fit.sky.with_probes(places, widths)
        # The χ² that each parameter must gain.
        costs = torch.full_like(sky.values, math.inf)
        costs[:count, SIZE:FLUX], costs[count:, FLUX] = self._worth(level) ** 2, level**2
        offered, free = costs.isfinite() | sky.free, sky.free.clone()
        if not offered.any():
            return
        matrix, gradient, *_ = replace(self.averaged(False, places[:1]), sky=sky).normal(offered)
        gradient[len(gradient) - len(peaks) :] = scores  # Exact, however far out they lie.
        (component, parameter), fitted, floor = offered.nonzero().T, free[offered], 1e-6 * matrix.diagonal()
        passed = inverse(matrix[fitted][:, fitted], 1e-7) @ matrix[fitted]
        matrix, gradient, first = (
            matrix - matrix[:, fitted] @ passed,
            gradient - gradient[fitted] @ passed,
            0.0,
        )
        is_skew, has_knots = (parameter == PLUS) | (parameter == CROSS), False
        is_compact = sky.values[component, SIZE] < self.beam.trace() / 2
        while True:
            gains = gradient**2 / matrix.diagonal()
            allowed = ~free[offered] & (matrix.diagonal() > floor) & (gains > costs[offered].clamp(min=first))
            allowed &= torch.where(is_skew, free[component, SIZE], (gradient > 0) | (parameter == INDEX))
            allowed &= (parameter != FLUX) | (free[:, FLUX].sum() < rules.max_components)
            # Within a beam, a row of knots looks like one ellipse. Knots come first, and may be merged later.
            has_knots = has_knots or bool((allowed & (parameter == FLUX)).any())
            allowed &= ~(is_skew & is_compact & has_knots)
            if not allowed.any():
                break
            best = int(torch.where(allowed, gains - costs[offered], -math.inf).argmax())
            first, pivot = first or rules.depth**2 * float(gains[best]), matrix[best] / matrix[best, best]
            free[component[best], parameter[best]] = True
            if parameter[best] == FLUX:
                sky.values[component[best], FLUX] = gradient[best] / matrix[best, best]
            matrix, gradient = matrix - torch.outer(matrix[best], pivot), gradient - gradient[best] * pivot
        free[:, SKEW] = free[:, SKEW].any(1, keepdim=True)
        kept = free[:, FLUX].clone()
        free[:, PLACE], free[:, FLUX:], free[:, SIZE] = True, True, free[:, SIZE] | (sky.values[:, SIZE] > 0)
        self.fit = replace(self.fit, sky=replace(sky, free=free)[kept]) if first else self.fit

    def _worth(self, level: float) -> float:
        return self.rules.worth * level / (self.rules.margin * self.threshold)

    def _refit(self, last: bool) -> None:
        self._take(self._refined(self.averaged(last), last))

    def _refined(self, fit: Fit, last: bool) -> Fit:
        return fit.refined(self._limits, self.rules.steps[last], self.rules.settled)

    def _take(self, averaged: Fit) -> None:
        gains = self.fit.gains and averaged.gains and replace(self.fit.gains, values=averaged.gains.values)
        self.fit, self.binned = replace(self.fit, sky=averaged.sky, gains=gains), averaged

    def _prune(self, level: float, last: bool) -> None:
        """Drop the components below ``level``, one at a time, and fix the parameters that do not pay."""
        while len(start := self.fit.sky):
            averaged = self.binned
            matrix, sky = averaged.normal(start.free).unscaled, start
            while len(sky):
                self.fit = replace(self.fit, sky=sky)
                fluxes, others = self.significances(matrix, sky.free)
                fluxes /= self.excesses()
                if fluxes.min() >= level:
                    break
                kept = torch.arange(len(sky), device=matrix.device) != fluxes.argmin()
                columns = kept[sky.free.nonzero()[:, 0]]
                matrix, sky = matrix[columns][:, columns], sky[kept]
            if len(sky):
                free, worth = sky.free.clone(), self.rules.worth if last else self._worth(level)
                # Of a Gaussian wider than the beam, the error says nothing about a point.
                free[:, SHAPE] &= ((others[:, SIZE] > worth) | (sky.values[:, SIZE] > self.beam.trace() / 2))[
                    :, None
                ]
                free[:, SKEW] &= others[:, SKEW].norm(dim=1, keepdim=True) > worth
                free[:, INDEX] &= others[:, INDEX].abs() > worth
                sky = replace(sky, values=sky.values * free, free=free)
            if sky.free.sum() == start.free.sum():
                break
            self._take(self._refined(replace(averaged, sky=sky), last))
            if not last:
                break

    def _merge(self) -> bool:
        """Replace a source's components by one ellipse, or else the least needed one and its neighbour."""
        if len(sky := self.fit.sky) < 2:
            return False
        variances = torch.zeros_like(sky.values)
        variances[sky.free] = inverse(self.binned.normal(sky.free).unscaled).diagonal()
        cost, least = (sky.values[:, FLUX] ** 2 / variances[:, FLUX]).min(0)
        distances = squared_distances(
            sky.values[:, PLACE] - sky.values[least, PLACE], sky.covariances + self.beam
        )
        pairs = [distances.argsort()[:2]] if cost < self.threshold**2 else []
        allowed = self.binned.misfit + self.threshold**2
        for members in [each for each in sky.sources(self.beam) if len(each) > 1] + pairs:
            values, free, kept = sky.values.clone(), sky.free.clone(), torch.ones_like(sky.free[:, 0])
            values[members[0]], kept[members[1:]] = moments(values[members])[0], False
            free[members[0]], free[members[0], SHAPE] = free[members].any(0), True
            trial = replace(self.binned, sky=replace(sky, values=values, free=free)[kept])
            if (
                trial := trial.refined(self._limits, self.rules.steps[0], self.rules.settled, allowed)
            ).misfit < allowed:
                self._take(self._refined(trial, last=True))
                return True
        return False

    def _calibrate(self, competing: bool = False, passes: int = 10) -> None:
        """Choose and solve the gains for the present sky, and measure the noise of each data set."""
        choices = self._choices if len(self.fit.sky) else []
        for _ in range(passes):
            fit, gains, self.absorbed = self.fit, None, 0.0
            if choices:
                _, amplitude, data = fit.turned()
                data = (
                    data + amplitude[:, None] * torch.view_as_real(fit.gains.logarithms())
                    if fit.gains
                    else data
                )
                solutions = [each.likeliest(amplitude, data, self.rules.widest_gains) for each in choices]
                best, evidence, absorbed = max(solutions, key=lambda solution: solution[1])
                choices = [best]
                if evidence > self.rules.worth**2 and (
                    fit.gains or not competing or evidence > self._rival()
                ):
                    gains, self.absorbed = best, absorbed
                else:
                    choices = []
            self.fit = fit.with_data(fit.samples, gains)
            before = self.variances
            self._reweigh(self._measured_variances())
            if (before / self.variances).log().abs().max() < self.rules.settled:
                break

    def _rival(self) -> float:
        """Gains would absorb much of a sky that is yet to be fitted, so they must beat its two best peaks."""
        return 2 * max(float(each.heights.max()) for each in self.search.maps(self.fit)) ** 2

    def _measured_variances(self) -> Tensor:
        variances, counts = torch.ones_like(self.variances), 2 * self._sets.sum(0)
        if self._least_variance is None:
            return variances
        squares = (self._stated * self.fit.residual.abs() ** 2) @ self._sets
        absorbed = float((self.absorbed + self.fit.sky.free.sum()) / counts.sum())
        for index, (squared, count) in enumerate(zip(squares.tolist(), counts.tolist(), strict=True)):
            balance = NoiseBalance(squared, absorbed * count, count)
            lower = balance.variance * math.exp(2 * balance.standard_error)
            if balance.excess() > 1:
                variances[index] = balance.variance
            elif self._least_variance < lower < self.rules.margin:
                variances[index] = lower
        return variances

    def _reweigh(self, variances: Tensor) -> None:
        samples = replace(self.fit.samples, weights=self._stated / (self._sets @ variances))
        self.fit, self.variances = self.fit.with_data(samples, self.fit.gains), variances

    def _widen_to_residual(self) -> None:
        """Errors that last add up in an image. They show in its rms, and in dips, which no source makes."""
        if self._least_variance is None:
            return
        excesses, usual = [], self.search.threshold(0.5)
        for each in self.search.maps(self.fit):
            excess, dip = each.excess(self.rules.worth), -float(each.heights.min())
            excesses.append(max(excess, dip / usual) if excess > 1 or dip > self.threshold else 1.0)
        self._excesses = self._excesses.new_tensor(excesses).div(excesses[0]).clamp(min=1)
        self.excess = excesses[0]
        self._reweigh(self.variances * self.excess**2)
