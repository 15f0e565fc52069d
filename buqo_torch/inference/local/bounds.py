"""Proved bounds on θ = Re⟨w, x⟩ for the true image x.

With b = Φᴴy, and a design a that does not depend on y, Re⟨a, b⟩ is normal with mean θ + Re⟨d, x⟩ and variance
⟨a, Ha⟩, where d = Ha − w is the defect. The bias Re⟨d, x⟩ is bounded in one of two ways:

- if x ≥ 0, by t⟨Hc, x⟩ + F·max(|d| − tHc) for any cover c and any t ≥ 0, with F a bound on Σx. The data
  measure ⟨Hc, x⟩ as ⟨c, b⟩;
- otherwise by ‖d‖·B, with B a bound on ‖x‖.

Where the prior bounds every pixel, Σ|d| times that bound serves too.

Any a and c give a valid bound. The iterations only make it tight, and the direct operator has the last word.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from buqo_torch.inference.local.conjugate_residuals import ConjugateResiduals
from buqo_torch.inference.local.kernels import Patch
from buqo_torch.inference.local.survey import Survey
from buqo_torch.inference.local.system import System, inner
from buqo_torch.inference.local.tuning import TUNING

_COVER_MULTIPLES = (0.0, 0.5, 0.7, 0.85, 1.0, 1.15, 1.35, 1.6, 2.0, 3.0, 5.0)
# A cover's own noise is allowed for at this much above the threshold, which takes under 1 % of its risk.
COVER_MARGIN = 2.0

_Judge = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
"""From some rows with their solutions and residuals: each one's cost, and whether it is good enough."""


class Question(NamedTuple):
    survey: Survey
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


class Answer(NamedTuple):
    """θ lies within threshold·noise + bias of the estimate."""

    estimate: float
    noise: float
    bias: float
    defect: float
    """‖d‖/‖w‖"""
    operator_calls: int
    correlations: list[float]
    """Of its noise with that of the related answers."""


def answer(
    system: System, questions: Sequence[Question], related: int = 1, direct: bool = True
) -> list[Answer]:
    """Design, cover and check an estimate for each question.

    The questions come in runs of ``related`` ones. The check is in float64: by the ``direct`` operator, or
    else by its Gram form, which is right to about 1e-9.
    """
    if not questions:
        return []
    check = system.direct if direct else system.gram
    # Where even one region is large, its questions take turns.
    step = len(questions) if system.batch_size > 1 else 1
    parts = [
        _solved(system, questions[first : first + step], check) for first in range(0, len(questions), step)
    ]
    table, designs, responses = (torch.cat(each) for each in zip(*parts, strict=True))
    designs, responses = (
        each.reshape(len(questions) // related, related, -1) for each in (designs, responses)
    )
    covariances = (designs.conj() @ responses.mT).real
    sizes = covariances.diagonal(dim1=1, dim2=2).clamp_min(1e-300).sqrt()
    correlations = (covariances / sizes[:, None] / sizes[..., None]).flatten(0, 1).tolist()
    return [
        Answer(estimate, noise, bias, defect, int(calls), each)
        for (estimate, noise, bias, defect, calls), each in zip(table.tolist(), correlations, strict=True)
    ]


def _solved(
    system: System, questions: Sequence[Question], check: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """The answers' numbers as a table, the designs a, and each Ha."""
    weights = system.weights([each.weights for each in questions])
    batch = _Batch(system, weights, questions)
    designs, calls = _best(system, weights, TUNING.stops, batch.judge_design)
    responses = check(designs)
    defects, rows = responses - weights, torch.arange(len(weights), device=weights.device)
    noise = batch.noise(rows, designs, responses)
    if system.nonnegative:
        defects = defects.abs()
        envelopes = system.confine(_envelopes(defects, [each.resolution for each in questions]))
        judge = batch.cover_judge(defects, envelopes, noise)
        covers, cover_calls = _best(system, envelopes, TUNING.cover_stops, judge)
        bias = batch.covered_bias(rows, defects, covers, check(covers))
        calls = calls + cover_calls + 1
    else:
        bias = _norms(defects) * batch.limit
    if math.isfinite(system.brightest):
        bias = torch.minimum(bias, system.brightest * defects.abs().flatten(1).sum(1))
    shares = _norms(defects) / _norms(weights).clamp_min(1e-300)
    return torch.stack([batch.estimate(rows, designs), noise, bias, shares, calls + 1], 1), designs, responses


class _Batch:
    """The questions' data, as tensors along the batch."""

    def __init__(self, system: System, weights: Tensor, questions: Sequence[Question]) -> None:
        self._system, self._weights = system, weights
        surveys = list({id(each.survey): each.survey for each in questions}.values())
        self._owners = torch.tensor([surveys.index(each.survey) for each in questions], device=weights.device)
        self._backprojections = torch.stack([survey.backprojection for survey in surveys])
        brightness = [survey.brightness for survey in surveys if survey.brightness is not None]
        self._brightness = torch.stack(brightness) if brightness else None
        numbers = [
            (each.survey.unit * each.excess, each.threshold, each.precision, each.harmless, each.survey.limit)
            for each in questions
        ]
        columns = torch.tensor(numbers, dtype=torch.float64, device=weights.device).T
        self._unit, self._threshold, self._precision, self._harmless, self.limit = columns

    def estimate(self, rows: Tensor, designs: Tensor) -> Tensor:
        return inner(designs, self._backprojections[self._owners[rows]])

    def noise(self, rows: Tensor, designs: Tensor, responses: Tensor) -> Tensor:
        return inner(designs, responses).clamp_min(0).sqrt() * self._unit[rows]

    def judge_design(self, rows: Tensor, designs: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
        estimate, threshold = self.estimate(rows, designs).abs(), self._threshold[rows]
        noise = self.noise(rows, designs, self._weights[rows] - residuals)
        if self._system.nonnegative:
            bias = TUNING.cover_cost * self._seen(rows, residuals.abs())
        else:
            bias = _norms(residuals) * self.limit[rows]
        # Precision is worth most where it may decide a detection, and least where there is nothing.
        undecided = estimate < (threshold + 1) * noise + bias
        share = torch.where(undecided & (estimate + bias > threshold * noise), 0.5, 2.0)
        harmless = torch.maximum(self._precision[rows] * estimate, self._harmless[rows])
        return threshold * noise + bias, bias <= torch.maximum(share * TUNING.bias_in_noise * noise, harmless)

    def cover_judge(self, defects: Tensor, envelopes: Tensor, noise: Tensor) -> _Judge:
        def judge(rows: Tensor, covers: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
            bias = self.covered_bias(rows, defects[rows], covers, envelopes[rows] - residuals)
            return bias, bias <= 1.3 * self._seen(rows, envelopes[rows]) + 0.1 * noise[rows]

        return judge

    def covered_bias(self, rows: Tensor, defects: Tensor, covers: Tensor, responses: Tensor) -> Tensor:
        reach = (self._threshold[rows] + COVER_MARGIN) * self.noise(rows, covers, responses)
        seen = (self.estimate(rows, covers) + reach).clamp_min(0)
        biases = [
            multiple * seen
            + torch.sub(defects, responses, alpha=multiple).flatten(1).amax(1).clamp_min(0) * self.limit[rows]
            for multiple in _COVER_MULTIPLES
        ]
        return torch.stack(biases).amin(0)

    def _seen(self, rows: Tensor, images: Tensor) -> Tensor:
        """About ⟨image, x⟩."""
        assert self._brightness is not None
        return inner(images, self._brightness[self._owners[rows]])


def _best(system: System, targets: Tensor, stops: Sequence[int], judge: _Judge) -> tuple[Tensor, Tensor]:
    """For each target, the solution of least cost among the stops, and the products with H that it took."""
    solver = ConjugateResiduals(system, targets)
    best = torch.zeros_like(targets)
    costs = torch.full((len(targets),), math.inf, dtype=torch.float64, device=targets.device)
    for _ in solver.run(stops):
        rows, solutions = solver.rows, solver.solution
        cost, enough = judge(rows, solutions, solver.residual)
        earlier = costs[rows]
        better = cost < earlier
        best[rows[better]], costs[rows] = solutions[better], torch.fmin(cost, earlier)
        # On a sparse array further steps only add noise.
        solver.keep(~enough & (cost < 0.98 * earlier))
    return best, solver.calls


def _norms(images: Tensor) -> Tensor:
    return inner(images, images).sqrt()


def _envelopes(defects: Tensor, resolutions: Sequence[float]) -> Tensor:
    """Smooth images that lie about above the ``defects``, and that the data can therefore measure."""
    envelopes = torch.empty_like(defects)
    for resolution in set(resolutions):
        rows = [row for row, each in enumerate(resolutions) if each == resolution]
        planes = defects[rows].reshape(-1, 1, *defects.shape[-2:])
        reach = round(1.2 * resolution)
        planes = max_pool2d(planes, (2 * reach + 1, 1), 1, (reach, 0))
        planes = max_pool2d(planes, (1, 2 * reach + 1), 1, (0, reach))
        envelopes[rows] = 1.15 * _blurred(planes, 0.8 * resolution).view(len(rows), *defects.shape[1:])
    return envelopes


def _blurred(planes: Tensor, width: float) -> Tensor:
    """By a Gaussian, with the edges mirrored."""
    for _ in range(2):
        side = planes.shape[-1]
        angles = torch.arange(side + 1, dtype=planes.dtype, device=planes.device) * (math.pi / side)
        spectrum = torch.fft.rfft(torch.cat([planes, planes.flip(-1)], -1))
        planes = torch.fft.irfft(spectrum * torch.exp(-((width * angles) ** 2) / 2))[..., :side].mT
    return planes.contiguous()
