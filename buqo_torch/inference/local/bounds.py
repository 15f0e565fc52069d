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
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from buqo_torch.inference.local.conjugate_residuals import ConjugateResiduals
from buqo_torch.inference.local.designer import Designer
from buqo_torch.inference.local.envelopes import envelopes_of
from buqo_torch.inference.local.kernels import Patch
from buqo_torch.inference.local.survey import Survey
from buqo_torch.inference.local.system import inner, norms
from buqo_torch.inference.local.tuning import TUNING

_COVER_MULTIPLES = (0.5, 0.7, 0.85, 1.0, 1.15, 1.35, 1.6, 2.0, 3.0, 5.0)
# A cover's own noise is allowed for at this much above the threshold, which takes under 1 % of its risk.
COVER_MARGIN = 2.0
_SHORT_RUN = 50

_Judge = Callable[[int, ConjugateResiduals, Tensor], tuple[Tensor, Tensor]]
"""At a stop, given the least cost so far of each of the solver's rows: its cost, and whether to go on."""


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
    dark: bool = True
    """Whether a negative number would be a finding too."""


class Answer(NamedTuple):
    """θ lies within threshold·noise + bias of the estimate."""

    estimate: float
    noise: float
    bias: float
    defect: float
    """‖d‖/‖w‖"""
    operator_calls: int
    correlations: Sequence[float] = ()
    """Of its noise with that of each related answer."""


def answer(questions: Sequence[Question], related: Sequence[int] = ()) -> list[Answer]:
    """Design, cover and check an estimate for each question.

    ``related`` are rising indices of questions, in runs of three, whose correlations are wanted.
    """
    if not questions:
        return []
    # Where even one region is large, its questions take turns.
    step = len(questions) if questions[0].survey.system.batch_size > 1 else 1
    answers, kept = [], []
    for first in range(0, len(questions), step):
        some = questions[first : first + step]
        found, images = _answered(some, [row - first for row in related if 0 <= row - first < step])
        answers += found
        kept.append(images)
    if related:
        designs, responses = torch.cat(kept, 1).unflatten(1, (-1, 3)).flatten(3)
        precise = torch.promote_types(designs.dtype, torch.float64)
        covariances = (designs.to(precise).conj() @ responses.to(precise).mT).real
        sizes = covariances.diagonal(dim1=1, dim2=2).clamp_min(1e-300).sqrt()
        correlations = (covariances / sizes[:, None] / sizes[..., None]).flatten(0, 1).tolist()
        for row, each in zip(related, correlations, strict=True):
            answers[row] = answers[row]._replace(correlations=each)
    return answers


def _answered(questions: Sequence[Question], kept: list[int]) -> tuple[list[Answer], Tensor]:
    """The answers, and the ``kept`` ones' a stacked on their Ha, in the iteration's precision."""
    resolving, resolutions = questions[0].survey.resolving, [each.resolution for each in questions]
    designer, batch = resolving.designer, _Batch(questions)
    system, targets = designer.system, designer.targets([each.weights for each in questions], resolutions)
    designs, responses, calls = _best(designer, targets, TUNING.stops, batch.design_judge(targets))
    rows = torch.arange(len(targets), device=system.device)
    estimate, noise = batch.estimate(rows, designs), batch.noise(rows, designs, responses)
    defects = designer.field(responses - targets).abs()
    bias = batch.uncovered_bias(rows, defects)
    shares = norms(defects) / norms(designer.field(targets)).clamp_min(1e-300)
    dtype = system.dtype.to_complex() if system.is_complex else system.dtype
    images = torch.stack([designs[kept].to(dtype), responses[kept].to(dtype)])
    del targets, designs, responses

    if system.nonnegative:
        hoped = batch.cover_cost(rows, defects)
        would_gain = (hoped < bias) & ~batch.is_useless(rows, estimate, noise, hoped, shares)
        rows = rows[would_gain & batch.is_too_biased(rows, estimate, noise, bias)]
    if system.nonnegative and len(rows):
        defects = defects[rows]
        envelopes = system.confine(envelopes_of(defects, [resolutions[row] for row in rows.tolist()]))
        judge = batch.cover_judge(rows, defects, envelopes, noise[rows])
        covers, responses, cover_calls = _best(resolving.plain, envelopes, TUNING.cover_stops, judge)
        bias[rows] = torch.minimum(bias[rows], batch.covered_bias(rows, defects, covers, responses))
        calls.index_add_(0, rows, cover_calls)
    table = torch.stack([estimate, noise, bias, shares], 1).tolist()
    return [Answer._make([*row, count, ()]) for row, count in zip(table, calls.tolist(), strict=True)], images


class _Batch:
    """The questions' data, as tensors along the batch."""

    def __init__(self, questions: Sequence[Question]) -> None:
        surveys = list({id(each.survey): each.survey for each in questions}.values())
        self._designer, self._system = surveys[0].resolving.designer, surveys[0].system
        self._owners = torch.tensor(
            [surveys.index(each.survey) for each in questions], device=self._system.device
        )
        self._for_designs = _stacked([survey.designers_backprojection for survey in surveys])
        self._for_covers = _stacked([survey.backprojection for survey in surveys])
        self._brightness = _stacked(
            [survey.brightness for survey in surveys if survey.brightness is not None]
        )
        numbers = [
            (
                each.survey.unit * each.excess,
                each.threshold,
                each.precision,
                each.harmless,
                each.dark,
                _limit(each),
            )
            for each in questions
        ]
        columns = torch.tensor(numbers, dtype=torch.float64, device=self._system.device).T
        self._unit, self._threshold, self._precision, self._harmless, self._dark, self._limit = columns

    def estimate(self, rows: Tensor, designs: Tensor) -> Tensor:
        return self._against(self._for_designs, rows, designs)

    def noise(self, rows: Tensor, designs: Tensor, responses: Tensor) -> Tensor:
        return inner(designs, responses).clamp_min(0).sqrt() * self._unit[rows]

    def uncovered_bias(self, rows: Tensor, defects: Tensor) -> Tensor:
        """The bound that takes no cover of its own. ``defects`` are each |d|."""
        sizes = defects.flatten(1).amax(1) if self._system.nonnegative else norms(defects)
        bias = sizes * self._limit[rows]
        if math.isfinite(self._system.brightest):
            bias = torch.minimum(bias, self._system.brightest * defects.flatten(1).sum(1))
        return bias

    def cover_cost(self, rows: Tensor, defects: Tensor) -> Tensor:
        """About what a cover of its own would give."""
        return TUNING.cover_cost * self._against(self._brightness, rows, defects)

    def is_too_biased(self, rows: Tensor, estimate: Tensor, noise: Tensor, bias: Tensor) -> Tensor:
        height, reach = torch.maximum(estimate, -self._dark[rows] * estimate), self._threshold[rows] * noise
        undecided = (height < reach + noise + bias) & (height + bias > reach)
        harmless = torch.maximum(self._precision[rows] * estimate.abs(), self._harmless[rows])
        # Precision is worth most where it may decide a detection, and least where there is nothing.
        spare = torch.where(height > reach, ((height - reach) / noise).clamp(0.05, 0.5), 0.5)
        tolerated = torch.where(undecided, spare, 2.0) * TUNING.bias_in_noise * noise
        return bias > torch.maximum(tolerated, harmless)

    def is_useless(
        self, rows: Tensor, estimate: Tensor, noise: Tensor, bias: Tensor, shares: Tensor
    ) -> Tensor:
        """A design that misses a large share of the weights may detect, but it gives no upper limit."""
        holds_zero = estimate.abs() <= self._threshold[rows] * noise + bias
        return (shares >= TUNING.unmeasured_defect) & holds_zero & (bias > self._harmless[rows])

    def design_judge(self, targets: Tensor) -> _Judge:
        sizes = norms(self._designer.field(targets)).clamp_min(1e-300)

        def judge(stop: int, solver: ConjugateResiduals, earlier: Tensor) -> tuple[Tensor, Tensor]:
            rows, defects = solver.rows, self._designer.field(solver.residual).abs()
            estimate = self.estimate(rows, solver.solution)
            noise = self.noise(rows, solver.solution, targets[rows] - solver.residual)
            bias = uncovered = self.uncovered_bias(rows, defects)
            if self._system.nonnegative:
                bias = torch.minimum(bias, self.cover_cost(rows, defects))
            # At first, going on is cheaper than a cover.
            judged = uncovered if stop == TUNING.stops[0] else bias
            reach, shares = self._threshold[rows] * noise + bias, norms(defects) / sizes[rows]
            is_useless = self.is_useless(rows, estimate, noise, judged, shares)
            # Mending that is worth far more noise.
            cost = torch.where(is_useless, reach * (2 * shares / TUNING.unmeasured_defect) ** 3, reach)
            # On a sparse array further steps only add noise.
            is_gaining = cost < 0.98 * earlier
            return cost, is_gaining & (is_useless | self.is_too_biased(rows, estimate, noise, judged))

        return judge

    def cover_judge(self, covered: Tensor, defects: Tensor, envelopes: Tensor, noise: Tensor) -> _Judge:
        enough = 1.3 * self._against(self._brightness, covered, envelopes) + 0.1 * noise

        def judge(stop: int, solver: ConjugateResiduals, earlier: Tensor) -> tuple[Tensor, Tensor]:
            rows = solver.rows
            bias = self.covered_bias(
                covered[rows], defects[rows], solver.solution, envelopes[rows] - solver.residual
            )
            # Until a cover fits, its bound may well rise. A longer run must have more to gain.
            return bias, bias > enough[rows] * max(1, stop / _SHORT_RUN)

        return judge

    def covered_bias(self, rows: Tensor, defects: Tensor, covers: Tensor, responses: Tensor) -> Tensor:
        reach = (self._threshold[rows] + COVER_MARGIN) * self.noise(rows, covers, responses)
        seen = (self._against(self._for_covers, rows, covers) + reach).clamp_min(0)
        shortfalls = torch.stack(
            [torch.sub(defects, responses, alpha=each).flatten(1).amax(1) for each in _COVER_MULTIPLES]
        )
        multiples = torch.tensor(_COVER_MULTIPLES, dtype=seen.dtype, device=seen.device)
        return (multiples[:, None] * seen + shortfalls.clamp_min(0) * self._limit[rows]).amin(0)

    def _against(self, of_surveys: Tensor, rows: Tensor, images: Tensor) -> Tensor:
        return inner(images, of_surveys if len(of_surveys) == 1 else of_surveys[self._owners[rows]])


def _stacked(images: list[Tensor]) -> Tensor:
    return images[0][None] if len(images) == 1 else torch.stack(images) if images else torch.empty(0)


def _limit(question: Question) -> float:
    """F, or B."""
    flux, noise = question.survey.total_flux
    return min(question.survey.limit, flux + (question.threshold + COVER_MARGIN) * noise * question.excess)


def _best(
    designer: Designer, targets: Tensor, stops: Sequence[int], judge: _Judge
) -> tuple[Tensor, Tensor, Tensor]:
    """For each target, the solution a of least cost among the stops, its Ha, and the calls that it took."""
    solver = designer.solver(targets)
    best, responses = torch.zeros_like(targets), torch.zeros_like(targets)
    costs = torch.full((len(targets),), math.inf, dtype=torch.float64, device=targets.device)
    for stop in solver.run(stops):
        rows = solver.rows
        earlier = costs[rows]
        cost, unfinished = judge(stop, solver, earlier)
        better = (cost < earlier).nonzero()[:, 0]
        best[rows[better]], costs[rows] = solver.solution[better], torch.fmin(cost, earlier)
        responses[rows[better]] = targets[rows[better]] - solver.residual[better]
        solver.keep(unfinished)
    calls = solver.calls + 1
    del solver
    if len(best) == 1:
        del responses
        return best, designer.direct(best), calls
    return best, designer.checked(best, responses), calls
