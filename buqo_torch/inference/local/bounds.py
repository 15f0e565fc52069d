"""Proved bounds on θ = Re⟨w, x⟩ for the true image x.

With b = Φᴴy, and a design a that does not depend on y, Re⟨a, b⟩ is normal with mean θ + Re⟨d, x⟩ and variance
⟨a, Ha⟩, where d = Ha − w is the defect. The bias Re⟨d, x⟩ is bounded in one of two ways:

- if x ≥ 0, by t⟨Hc, x⟩ + F·max(|d| − tHc) for any cover c and any t ≥ 0, with F a bound on Σx. The data
  measure ⟨Hc, x⟩ as ⟨c, b⟩. A flat cover, which all questions share, may give a smaller F than is assumed;
- otherwise by ‖d‖·B, with B a bound on ‖x‖.

Where the prior bounds every pixel, Σ|d| times that bound serves too.

Any a and c give a valid bound. The iterations only make it tight, and the direct operator has the last word.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from buqo_torch.inference.local.kernels import Patch
from buqo_torch.inference.local.pilot import Pilot
from buqo_torch.inference.local.system import inner, norms
from buqo_torch.inference.local.tuning import TUNING

_COVER_MULTIPLES = (0.5, 0.7, 0.85, 1.0, 1.15, 1.35, 1.6, 2.0, 3.0, 5.0)
# A cover's own noise is allowed for at this much above the threshold, which takes under 1 % of its risk.
COVER_MARGIN = 2.0


class Question(NamedTuple):
    pilot: Pilot
    weights: Patch
    resolution: float
    threshold: float
    """How many standard deviations the interval reaches."""
    excess: float
    """The factor by which the data scatter beyond their stated noise."""
    harmless: float = 0.0
    """A bias that is small enough, whatever the noise."""
    precision: float = 0.0
    """The same, as a share of the estimate."""
    dark: bool = True
    """Whether a negative number would be a finding too."""


class Batch:
    """The questions' data, as tensors along the batch."""

    def __init__(self, questions: Sequence[Question]) -> None:
        pilots = list({id(each.pilot): each.pilot for each in questions}.values())
        self.designer, self.system = pilots[0].resolving.designer, pilots[0].system
        self._owners = torch.tensor(
            [pilots.index(each.pilot) for each in questions], device=self.system.device
        )
        self._for_designs = _stacked([pilot.designers_backprojection for pilot in pilots])
        self._for_covers = _stacked([pilot.backprojection for pilot in pilots])
        self._brightness = _stacked([pilot.brightness for pilot in pilots if pilot.brightness is not None])
        numbers = [
            (
                each.pilot.unit * each.excess,
                each.threshold,
                each.precision,
                each.harmless,
                each.dark,
                _limit(each),
            )
            for each in questions
        ]
        columns = torch.tensor(numbers, dtype=torch.float64, device=self.system.device).T
        self._unit, self.threshold, self.precision, self.harmless, self.dark, self._limit = columns

    def estimate(self, rows: Tensor, designs: Tensor) -> Tensor:
        return self._against(self._for_designs, rows, designs)

    def noise(self, rows: Tensor, designs: Tensor, responses: Tensor) -> Tensor:
        return inner(designs, responses).clamp_min(0).sqrt() * self._unit[rows]

    def uncovered_bias(self, rows: Tensor, defects: Tensor) -> Tensor:
        """The bound that takes no cover of its own. ``defects`` are each |d|."""
        sizes = defects.flatten(1).amax(1) if self.system.nonnegative else norms(defects)
        bias = sizes * self._limit[rows]
        if math.isfinite(self.system.brightest):
            bias = torch.minimum(bias, self.system.brightest * defects.flatten(1).sum(1))
        return bias

    def on_brightness(self, rows: Tensor, images: Tensor) -> Tensor:
        """About ⟨image, x⟩."""
        return self._against(self._brightness, rows, images)

    def cover_cost(self, rows: Tensor, defects: Tensor) -> Tensor:
        """About what a cover of its own would give."""
        return TUNING.cover_cost * self.on_brightness(rows, defects)

    def covered_bias(self, rows: Tensor, defects: Tensor, covers: Tensor, responses: Tensor) -> Tensor:
        reach = (self.threshold[rows] + COVER_MARGIN) * self.noise(rows, covers, responses)
        seen = (self._against(self._for_covers, rows, covers) + reach).clamp_min(0)
        shortfalls = torch.stack(
            [torch.sub(defects, responses, alpha=each).flatten(1).amax(1) for each in _COVER_MULTIPLES]
        )
        multiples = torch.tensor(_COVER_MULTIPLES, dtype=seen.dtype, device=seen.device)
        return (multiples[:, None] * seen + shortfalls.clamp_min(0) * self._limit[rows]).amin(0)

    def _against(self, of_pilots: Tensor, rows: Tensor, images: Tensor) -> Tensor:
        return inner(images, of_pilots if len(of_pilots) == 1 else of_pilots[self._owners[rows]])


def _stacked(images: list[Tensor]) -> Tensor:
    return images[0][None] if len(images) == 1 else torch.stack(images) if images else torch.empty(0)


def _limit(question: Question) -> float:
    """F, or B."""
    flux, noise = question.pilot.total_flux
    return min(question.pilot.limit, flux + (question.threshold + COVER_MARGIN) * noise * question.excess)
