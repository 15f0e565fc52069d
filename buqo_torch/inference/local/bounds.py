"""Proved bounds on θ = Re⟨w, x⟩ for the true image x.

With b = Φᴴy, and a design a that does not depend on y, Re⟨a, b⟩ is normal with mean θ + Re⟨d, x⟩ and variance
⟨a, Ha⟩, where d = Ha − w is the defect. The bias Re⟨d, x⟩ is bounded in one of two ways:

- if x ≥ 0, by t⟨Hc, x⟩ + F·max(|d| − tHc) for any t ≥ 0, with F a bound on Σx. The *majorant* c is a second
  design, with Hc about above |d|, and the data measure ⟨Hc, x⟩ as ⟨c, b⟩. A flat one may give a smaller F;
- otherwise by ‖d‖·B, with B a bound on ‖x‖.

Where the prior bounds every pixel, Σ|d| times that bound serves too.

Any a and c give a valid bound. The iterations only make it tight, and the direct operator has the last word.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from buqo_torch.core.krylov import inners, norms
from buqo_torch.core.tensors import last_axes
from buqo_torch.image.regions import Patch, union
from buqo_torch.inference.local.pilot import Pilot
from buqo_torch.inference.local.tuning import TUNING


class Question(NamedTuple):
    item: int
    probe: Patch
    scale: float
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
    leniency: float = 1.0
    """A factor on the tolerance of its bias."""


class Bounds:
    """The terms of the questions' intervals. ``rows`` say to which questions a batch of images belongs."""

    def __init__(self, pilot: Pilot, questions: Sequence[Question]) -> None:
        self._pilot, self.system = pilot, pilot.system
        self.designer = pilot.resolving.designer_for(reduce(union, (each.probe.box for each in questions)))
        whole = pilot.designer_backprojections
        self._backprojections = last_axes(whole, self.designer.box) if pilot.resolving.splits else whole
        self._items = torch.tensor([each.item for each in questions], device=self.system.device)
        numbers = [(q.threshold, q.precision, q.harmless, q.dark, q.leniency) for q in questions]
        terms = [(pilot.units[q.item] * q.excess, _limit(pilot, q)) for q in questions]
        table = partial(torch.tensor, dtype=torch.float64, device=self.system.device)
        self.threshold, self._precision, self.harmless, self._dark, self._leniency = table(numbers).T
        self._unit, self._limit = table(terms).T

    def estimate(self, rows: Tensor, designs: Tensor) -> Tensor:
        return self._against(self._backprojections, rows, designs)

    def noise(self, rows: Tensor, designs: Tensor, responses: Tensor) -> Tensor:
        return inners(designs, responses).clamp_min(0).sqrt() * self._unit[rows]

    def plain_bias(self, rows: Tensor, defects: Tensor) -> Tensor:
        """The bound that takes no majorant of its own. ``defects`` are each |d|."""
        sizes = defects.flatten(1).amax(1) if self.system.nonnegative else norms(defects)
        bias = sizes * self._limit[rows]
        if math.isfinite(self.system.brightest):
            bias = torch.minimum(bias, self.system.brightest * defects.flatten(1).sum(1))
        return bias

    def majorised_bias(
        self,
        rows: Tensor,
        defects: Tensor,
        majorants: Tensor,
        responses: Tensor,
        multiples: Sequence[float] = (0.5, 0.7, 0.85, 1.0, 1.15, 1.35, 1.6, 2.0, 3.0, 5.0),
    ) -> Tensor:
        """The least bound over the ``multiples`` t."""
        reach = (self.threshold[rows] + TUNING.majorant_margin) * self.noise(rows, majorants, responses)
        seen = (self._against(self._pilot.backprojections, rows, majorants) + reach).clamp_min(0)
        shortfalls = torch.stack([defects.sub(responses, alpha=t).flatten(1).amax(1) for t in multiples])
        bounds = seen.new_tensor(multiples)[:, None] * seen + shortfalls.clamp_min(0) * self._limit[rows]
        return bounds.amin(0)

    def tolerance(self, rows: Tensor, estimate: Tensor, noise: Tensor) -> Tensor:
        """The bias that leaves a margin to the threshold, or is harmless beside the number itself."""
        height = torch.maximum(estimate, -self._dark[rows] * estimate)
        distance = (height / noise.clamp_min(1e-300) - self.threshold[rows]).abs()
        margin = (TUNING.margin * distance).clamp(*TUNING.bias_in_noise) * noise * self._leniency[rows]
        return margin.maximum(self._precision[rows] * estimate.abs()).maximum(self.harmless[rows])

    def on_brightness(self, rows: Tensor, images: Tensor) -> Tensor:
        """About ⟨image, x⟩."""
        assert self._pilot.brightness is not None
        return self._against(self._pilot.brightness, rows, images)

    def _against(self, of_items: Tensor, rows: Tensor, images: Tensor) -> Tensor:
        return inners(images, of_items if len(of_items) == 1 else of_items[self._items[rows]])


def _limit(pilot: Pilot, question: Question) -> float:
    """F, or B."""
    flux, noise = pilot.total_fluxes[question.item]
    reach = (question.threshold + TUNING.majorant_margin) * noise * question.excess
    return min(pilot.limits[question.item], flux + reach)
