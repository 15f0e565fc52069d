"""Which components, and which of their parameters, the data ask for: stepwise regression on the visibilities.

Each round frees what lowers χ² most, be it the flux of a peak of the residual or the width of a component,
with all that is free already and the gains marginalised. It then refits, and takes back what no longer pays.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from buqo_torch.core.checks import check_count
from buqo_torch.core.errors import InputError
from buqo_torch.inference.components.fit import Fit, inverse
from buqo_torch.inference.components.gains import Gains
from buqo_torch.inference.components.model import FLUX, INDEX, PLACE, SHAPE, SIZE, SKEW, Gaussians
from buqo_torch.inference.components.search import Map, MatchedFilter, highest_peaks
from buqo_torch.physics.balance import NoiseBalance


@dataclass(frozen=True)
class Rules:
    alpha: float = 0.01
    max_components: int = 60
    flux_scale_error: float = 0.05
    patience: float = math.inf
    """The most extended components, beyond a few, times averaged visibilities. Past it the fit gives up."""
    worth: float = 3.0
    """The standard deviations at which a width, an ellipticity, a spectral index or gains are fitted."""
    margin: float = 0.8
    """The share of the threshold from which peaks are tried: they lie between pixels, and count as noise."""
    depth: float = 0.25
    """Of a round's first choice, in standard deviations: the least for which its linear model holds."""
    crowded: float = 0.02
    """A peak with this share of a map's power, or of χ², is tried, though the map's rms would hide it."""
    rounds: int = 30
    probes: int = 48
    """The peaks that a round considers."""
    widest_gains: float = 0.3
    """The largest prior width of the gains, as a share of the amplitude and in radians."""
    unexplained: float = 3.0
    """With such gains, a residual of so many σ shows that the data are not calibrated."""
    few_stations: int = 6
    """With up to so many at a time, gains can imitate over a third of the data."""
    turns: tuple[float, float] = (2.0, 0.5)
    """The radians by which the outermost component may turn within an averaged bin: at first, and at last."""

    def __post_init__(self) -> None:
        check_count(self.max_components, "max_components")
        if not (0 < self.alpha < 1 and 0 <= self.flux_scale_error < 1):
            raise InputError("alpha and flux_scale_error must be shares between 0 and 1, such as 0.01.")


@dataclass
class Errors:
    stated: Tensor
    """The weights, which each data set's ``variances`` divide."""
    sets: Tensor
    """(M, data sets), 1 where a visibility belongs."""
    variances: Tensor
    intervals: list[Gains]
    """The gains' possible solution intervals, from the shortest."""
    least_variance: float | None
    """A smaller χ² is not believed to show the noise. None keeps σ as it is."""
    rules: Rules

    def calibrated(self, fit: Fit, rival: Callable[[Fit], float] = lambda fit: 0, passes: int = 10) -> Fit:
        """Gains and variances for a sky, in turn until they agree. New gains must beat the ``rival`` χ²."""
        intervals = self.intervals if len(fit.sky) else []
        for _ in range(passes):
            gains, absorbed, before = None, 0.0, self.variances
            if intervals:
                _, amplitude, data = fit.turned()
                data += amplitude[:, None] * torch.view_as_real(fit.factors.log())
                solutions = [each.likeliest(amplitude, data, self.rules.widest_gains) for each in intervals]
                gains, evidence, absorbed = max(solutions, key=lambda solution: solution[1])
                intervals = [gains]
                if evidence < self.rules.worth**2 or (not fit.gains and evidence < rival(fit)):
                    gains, absorbed, intervals = None, 0.0, []
            fit = fit.with_data(fit.samples, gains)
            fit = self.weighted(fit, self._measured(fit, absorbed + int(fit.sky.free.sum())))
            if torch.allclose(before, self.variances, rtol=0.02):
                break
        return fit

    def weighted(self, fit: Fit, variances: Tensor) -> Fit:
        self.variances = variances
        return fit.with_data(replace(fit.samples, weights=self.stated / (self.sets @ variances)), fit.gains)

    def is_uncalibrated(self, fit: Fit) -> bool:
        """Whether neither components, nor gains as wide as their prior allows, explain the data."""
        is_widest = fit.gains is not None and fit.gains.widths.max() > 0.99 * self.rules.widest_gains
        return bool((is_widest or not fit.sky) and self.variances.max() > self.rules.unexplained**2)

    def _measured(self, fit: Fit, absorbed: float) -> Tensor:
        variances, squares = torch.ones_like(self.variances), self.stated * fit.residual.abs() ** 2
        for index, members in enumerate(self.sets.T if self.least_variance is not None else ()):
            own = absorbed * float(members.mean())
            balance = NoiseBalance(float(squares @ members), own, 2 * int(members.sum()))
            generous = balance.variance * math.exp(2 * balance.standard_error)
            if balance.excess() > 1:
                variances[index] = balance.variance
            elif (self.least_variance or 0) < generous < self.rules.margin:
                variances[index] = generous
        return variances


class Selection:
    """``run`` leaves the ``fit`` to all the visibilities, and the same fit to their ``binned`` means.

    Attributes:
        beam: the covariance of the Gaussian that has the dirty beam's curvature.
        excess: how many times the residual image exceeds the noise that the visibilities' scatter implies.
    """

    def __init__(self, fit: Fit, search: MatchedFilter, errors: Errors, threshold: float) -> None:
        self.fit = self.binned = fit
        self.search, self.errors, self.threshold, self.rules = search, errors, threshold, errors.rules
        self.is_full, self.is_abandoned, self.excess = False, False, 1.0
        self.beam = inverse(fit.samples.curvature() + 1e-8 * torch.eye(2).to(errors.stated))
        halves = [side // 2 + 0.5 for side in search.physics.shape]
        self._limits = self.beam.new_tensor([*halves, 4 * search.widest**2, search.widest**2])

    def run(self) -> None:
        self.fit = self.errors.calibrated(self.fit)
        for _ in range(self.rules.rounds):
            if self._round():
                break
        self._take(self.averaged(last=True).refined(self._limits))
        self.fit = self.errors.calibrated(self.fit)
        if self.errors.least_variance is not None and not self.is_abandoned:
            # Errors that last add up in an image. Only the positive ones have been fitted away.
            points, usual = self.search.maps(self.fit)[0], self.search.threshold(1.0)
            excess, dip = points.excess(self.rules.worth), -float(points.heights.min())
            self.excess = max(excess, dip / usual) if excess > 1 or dip > self.threshold else 1.0
            self.fit = self.errors.weighted(self.fit, self.errors.variances * self.excess**2)
        self.binned = self.averaged(last=True)
        while self._prune(self.threshold, self.rules.worth) or self._merge():
            pass

    def averaged(self, last: bool, probes: Tensor | None = None) -> Fit:
        """While the residual image is far above its noise, a part of the data serves as well as all."""
        sky = self.fit.sky.with_probes(self.beam.new_zeros(1, 2) if probes is None else probes)
        reach = (sky.values[:, PLACE].abs().amax(1) + 2 * sky.values[:, SIZE].sqrt()).max()
        reach += 4 * self.beam.trace().sqrt()
        return self.fit.averaged(float(reach), self.rules.turns[last], thinning=self.excess**2 / 4)

    def _round(self) -> bool:
        """Whether it was the last."""
        rules, errors, before, maps = self.rules, self.errors, self.fit, self.search.maps(self.fit)
        self.excess, level = maps[0].excess(rules.worth), rules.margin * self.threshold
        needed = self.excess * min(self.threshold, math.sqrt(rules.crowded * maps[0].beams))
        needed = min(needed, math.sqrt(rules.crowded * before.misfit))
        noise = max(1, needed / level) if self.excess > 1 else 1
        sky = self._grown(maps, noise * level, noise * rules.worth)
        extended = int((sky.values[:, SIZE] > self.beam.trace()).sum())
        if before.sky and extended > 4 and extended * len(self.binned.samples.y) > rules.patience:
            self.is_abandoned, self.fit = True, Fit(before.samples, sky[:0])
            return True
        was_full, self.is_full = self.is_full, len(sky) >= rules.max_components
        self.fit, variances = before if sky is before.sky else replace(before, sky=sky), errors.variances
        self._take(self.averaged(last=False).refined(self._limits))
        self._prune(noise * level, noise * rules.worth)
        has_grown = self.fit.sky.free.sum() > before.sky.free.sum()
        if has_grown and before.misfit - self.fit.misfit > (noise * level) ** 2:
            self.fit = errors.calibrated(self.fit, self._two_best_peaks)
            return was_full
        self.fit = errors.calibrated(self.fit)
        has_new_gains = bool(self.fit.gains and not before.gains)
        return was_full or not (has_new_gains or (errors.variances < 0.98 * variances).any())

    def _two_best_peaks(self, fit: Fit) -> float:
        """Gains would absorb much of a sky that is yet to be fitted, so they must explain more than that."""
        return 2 * max(float(each.heights.max()) for each in self.search.maps(fit)) ** 2

    def _grown(self, maps: list[Map], level: float, worth: float) -> Gaussians:
        """With the peaks that reach ``level``, and the other parameters that reach ``worth``, set free."""
        rules, count = self.rules, len(self.fit.sky)
        places, widths, scores = highest_peaks(maps, rules.margin * level, rules.depth, rules.probes)
        sky = self.fit.sky.with_probes(places, widths)
        costs = torch.full_like(sky.values, math.inf)
        costs[:count, SIZE:FLUX], costs[count:, FLUX] = worth**2, level**2
        offered, free = costs.isfinite() | sky.free, sky.free.clone()
        if not offered.any():
            return self.fit.sky
        normal = replace(self.averaged(False, places[:1] if len(places) else None), sky=sky).normal(offered)
        normal.gradient[len(normal.gradient) - len(scores) :] = scores  # Exact, however far out they lie.
        matrix, gradient = normal.given(free[offered])
        (component, parameter), costs, first, has_knots = offered.nonzero().T, costs[offered], 0.0, False
        is_skew = (parameter > SIZE) & (parameter < INDEX)
        while True:
            gains = gradient**2 / matrix.diagonal()
            is_known = matrix.diagonal() <= 1e-6 * normal.matrix.diagonal()
            allowed = ~(free[offered] | is_known) & (gains > costs.clamp(min=rules.depth**2 * first))
            allowed &= torch.where(is_skew, free[component, SIZE], (gradient > 0) | (parameter == INDEX))
            allowed &= (parameter != FLUX) | (free[:, FLUX].sum() < rules.max_components)
            # Within a beam, a row of knots looks like one ellipse. Knots come first, and may be merged later.
            has_knots |= bool((allowed & (parameter == FLUX)).any())
            if not (allowed := allowed & ~(is_skew & self._is_compact(sky)[component] & has_knots)).any():
                break
            best = int(torch.where(allowed, gains - costs, -math.inf).argmax())
            first, pivot = first or float(gains[best]), matrix[best] / matrix[best, best]
            free[component[best], parameter[best]] = True
            if parameter[best] == FLUX:
                sky.values[component[best], FLUX] = gradient[best] / matrix[best, best]
            matrix, gradient = matrix - torch.outer(matrix[best], pivot), gradient - gradient[best] * pivot
        kept = free[:, FLUX].clone()
        free[:, PLACE] = free[:, FLUX:] = True
        free[:, SIZE] |= sky.values[:, SIZE] > 0
        free[:, SKEW] = free[:, SKEW].any(1, keepdim=True)
        return replace(sky, free=free)[kept] if first else self.fit.sky

    def _is_compact(self, sky: Gaussians) -> Tensor:
        return sky.values[:, SIZE] < self.beam.trace() / 2

    def _take(self, binned: Fit) -> None:
        gains = self.fit.gains and binned.gains and replace(self.fit.gains, values=binned.gains.values)
        self.fit, self.binned = replace(self.fit, sky=binned.sky, gains=gains), binned

    def _prune(self, level: float, worth: float) -> bool:
        """Drop the components below ``level``, one at a time, and hold the parameters below ``worth``.

        The other components' places and shapes are held meanwhile. Else none of a jet's would count.
        """
        if not (sky := self.fit.sky):
            return False
        free = sky.free.flatten()
        matrix = self.beam.new_zeros(len(free), len(free))
        matrix[free[:, None] & free] = self.binned.normal(sky.free).unscaled.flatten()
        matrix = matrix.view(*sky.free.shape, *sky.free.shape)
        while sky:
            covariance = inverse(matrix[:, FLUX, :, FLUX])
            significance, least = (sky.values[:, FLUX] / covariance.diagonal().abs().sqrt()).min(0)
            if significance >= level:
                own = torch.einsum("cia,ab,cjb->cij", matrix[..., FLUX], covariance, matrix[..., FLUX])
                own = (matrix.diagonal(0, 0, 2).permute(2, 0, 1) - own)[:, :FLUX, :FLUX]
                scores = sky.values[:, :FLUX] / inverse(own).diagonal(0, 1, 2).abs().sqrt()
                free = sky.free.clone()
                # Of a Gaussian wider than the beam, the error says nothing about a point.
                free[:, SHAPE] &= ((scores[:, SIZE] > worth) | ~self._is_compact(sky))[:, None]
                free[:, SKEW] &= scores[:, SKEW].norm(dim=1, keepdim=True) > worth
                free[:, INDEX] &= scores[:, INDEX].abs() > worth
                sky = replace(sky, values=sky.values * free, free=free)
                break
            kept = torch.arange(len(sky)).to(least) != least
            matrix, sky = matrix[kept][:, :, kept], sky[kept]
        if has_changed := bool(sky.free.sum() < self.fit.sky.free.sum()):
            self._take(replace(self.binned, sky=sky).refined(self._limits))
        return has_changed

    def _merge(self) -> bool:
        """Replace a source's components by one ellipse, or else the least needed one and its neighbour."""
        if len(sky := self.fit.sky) < 2:
            return False
        variances, goal = torch.zeros_like(sky.values), self.binned.misfit + self.threshold**2
        variances[sky.free] = inverse(self.binned.normal(sky.free).unscaled).diagonal()
        cost, least = (sky.values[:, FLUX] ** 2 / variances[:, FLUX]).min(0)
        nearest = sky.squared_distances(sky.values[least, None, PLACE], self.beam)[:, 0].argsort()
        groups = [each for each in sky.sources(self.beam) if len(each) > 1]
        for members in groups + [nearest[:2]] * bool(cost < self.threshold**2):
            trial = replace(self.binned, sky=sky.merged(members)).refined(self._limits, goal)
            if trial.misfit < goal:
                self._take(trial.refined(self._limits))
                return True
        return False
