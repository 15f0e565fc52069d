"""What a fit's residual shows of the errors: the stations' gains, and each data set's variance."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from buqo_torch.inference.components.fit import Fit
from buqo_torch.inference.components.gains import Gains
from buqo_torch.inference.components.rules import Rules
from buqo_torch.physics.balance import NoiseBalance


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
            balance = NoiseBalance(
                float(squares @ members), absorbed * float(members.mean()), 2 * int(members.sum())
            )
            generous = balance.variance * math.exp(2 * balance.standard_error)
            if balance.excess() > 1:
                variances[index] = balance.variance
            elif (self.least_variance or 0) < generous < self.rules.margin:
                variances[index] = generous
        return variances
