"""Station gains, as nuisance parameters with a Gaussian prior.

A visibility of the stations p and q is multiplied by exp(a_p + a_q + i(φ_p − φ_q)). Turned to the phase of
the model, its real part shows the amplitudes a and its imaginary part the phases φ, so each solution
interval is two small linear systems. The interval and the prior's widths maximise the evidence: data without
gain errors get no gains, and keep their thermal errors.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Gains:
    slots: Tensor
    """(2, M): the places of each visibility's two stations among the intervals × stations."""
    values: Tensor
    """(2, intervals, stations): a and φ."""
    widths: Tensor
    """(2,): the prior's standard deviations."""

    @property
    def precision(self) -> Tensor:
        return self.widths.clamp(min=1e-9).view(2, 1, 1) ** -2

    def usual_stations(self) -> int:
        """How many observe in the interval of the median visibility."""
        count = self.values.shape[2]
        return int(torch.bincount(self.slots.unique() // count)[self.slots[0] // count].median())

    def logarithms(self) -> Tensor:
        """For each visibility."""
        (first, second), (amplitudes, phases) = self.slots, self.values.flatten(1)
        return torch.complex(amplitudes[first] + amplitudes[second], phases[first] - phases[second])

    def collect(self, terms: Tensor, rows: slice = slice(None), sums: Tensor | None = None) -> Tensor:
        """The adjoint of ``logarithms``: (M, 2, n) to (intervals × stations, 2, n), added to any ``sums``."""
        sums = terms.new_zeros(self.values[0].numel(), *terms.shape[1:]) if sums is None else sums
        sums.index_add_(0, self.slots[0, rows], terms)
        return sums.index_add_(0, self.slots[1, rows], terms * terms.new_tensor([[1], [-1]]))

    def by_interval(self, sums: Tensor) -> Tensor:
        return sums.transpose(0, 1).reshape(*self.values.shape, -1)

    def information(self, power: Tensor) -> Tensor:
        """The Fisher matrices (2, intervals, stations, stations), given the whitened model's |V|²."""
        _, intervals, stations = self.values.shape
        pairs = power.new_zeros(intervals * stations**2)
        pairs = pairs.index_add_(0, self.slots[0] * stations + self.slots[1] % stations, power)
        pairs = pairs.view(intervals, stations, stations)
        pairs = pairs + pairs.mT
        return torch.diag_embed(pairs.sum(-1)) + torch.stack([pairs, -pairs])

    def likeliest(self, amplitude: Tensor, data: Tensor, widest: float) -> tuple[Self, float, float]:
        """For ``data`` (M, 2) = amplitude·logarithms + unit noise: the gains, twice the logarithm of their
        evidence against none, and the degrees of freedom that they absorb."""
        strengths, modes = torch.linalg.eigh(self.information(amplitude**2))
        scores = (modes.mT @ self.by_interval(self.collect((data * amplitude[:, None])[..., None])))[..., 0]
        widths = widest * torch.logspace(0, -3, 28).to(amplitude)
        strengths = strengths.clamp(min=0)
        ratios = strengths.view(2, 1, -1) * widths[:, None] ** 2
        best = ((scores.view(2, 1, -1) * widths[:, None]) ** 2 / (1 + ratios) - ratios.log1p()).sum(2).max(1)
        gains = replace(self, widths=widths[best.indices])
        values = (modes @ (scores / (strengths + gains.precision))[..., None])[..., 0]
        absorbed = (strengths / (strengths + gains.precision)).sum()
        return replace(gains, values=values), float(best.values.sum()), float(absorbed)


def solution_intervals(stations: Tensor, times: Tensor, sets: Tensor, most: int = 2**23) -> list[Gains]:
    """Gains of 1 for each time stamp, for ever longer intervals, and for each whole data set.

    Those whose Fisher matrices would hold over ``most`` numbers are left out.
    """
    names, stations = stations.unique(return_inverse=True)
    stamps, choices, count = times.unique(), [], 0
    step = float(stamps.diff().median()) if len(stamps) > 1 else 1.0
    interval, span = 0.0, float(stamps[-1] - stamps[0]) + step
    while interval < 4 * span:
        periods = ((times - stamps[0] + step / 2) / interval).floor() if interval else times
        periods = periods.unique(return_inverse=True)[1]
        keys, periods = (periods * (sets.max() + 1) + sets).unique(return_inverse=True)
        if not count or len(keys) <= count // 2 or count > len(keys) == sets.max() + 1:
            count, values = len(keys), times.new_zeros(2, len(keys), len(names))
            if count * len(names) ** 2 <= most:
                choices.append(Gains(periods * len(names) + stations, values, times.new_zeros(2)))
        interval = 4 * (interval or step)
    return choices
