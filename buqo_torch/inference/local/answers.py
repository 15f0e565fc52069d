"""Answers a batch of questions: a design for each, and a majorant where that lowers its bias.

Both go on while the bias exceeds its tolerance, and the last stage narrowed the interval. The tolerance keeps
a margin from the threshold, so that rounding does not decide an outcome. No bound depends on that to hold.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from buqo_torch.core.krylov import ConjugateResiduals, norms
from buqo_torch.image.filters import maximum_filter
from buqo_torch.image.scales import Grid
from buqo_torch.inference.local.bounds import Bounds, Question
from buqo_torch.inference.local.designer import Designer
from buqo_torch.inference.local.pilot import Pilot
from buqo_torch.inference.local.tuning import TUNING

Judge = Callable[[int, ConjugateResiduals], tuple[Tensor, Tensor]]
"""At a stop, for each of the solver's rows: its cost, and whether its bias exceeds the tolerance."""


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


def answer(pilot: Pilot, questions: Sequence[Question], related: Sequence[int] = ()) -> list[Answer]:
    """``related`` are rising indices of questions, in runs of three, whose correlations are wanted."""
    if not questions:
        return []
    # Where even one region is large, or each has its own slab, the questions take turns.
    step = 1 if pilot.system.batch_size == 1 or pilot.resolving.splits else len(questions)
    answers, kept = [], []
    for first in range(0, len(questions), step):
        wanted = [row - first for row in related if 0 <= row - first < step]
        found, images = _answered(pilot, questions[first : first + step], wanted)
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


def _answered(pilot: Pilot, questions: Sequence[Question], kept: list[int]) -> tuple[list[Answer], Tensor]:
    """The answers, and the ``kept`` ones' a stacked on their Ha, in the iteration's precision."""
    bounds = Bounds(pilot, questions)
    system, designer = bounds.system, bounds.designer
    targets = designer.targets([each.probe for each in questions], [each.scale for each in questions])
    sizes = norms(designer.field(targets)).clamp_min(1e-300)

    def judge(stop: int, solver: ConjugateResiduals) -> tuple[Tensor, Tensor]:
        rows, defects = solver.rows, designer.field(solver.residual).abs()
        estimate = bounds.estimate(rows, solver.solution)
        noise = bounds.noise(rows, solver.solution, targets[rows] - solver.residual)
        bias = plain = bounds.plain_bias(rows, defects)
        if system.nonnegative:
            bias = bias.minimum(TUNING.majorant_cost * bounds.on_brightness(rows, defects))
        # At first, going on is cheaper than a majorant.
        judged, reach = plain if stop == TUNING.stops[0] else bias, bounds.threshold[rows] * noise
        missed = norms(defects) / sizes[rows] / TUNING.unmeasured_defect
        # A design that misses much of its probe may detect, but gives no limit. That is worth far more noise.
        useless = (missed >= 1) & (estimate.abs() <= reach + judged) & (judged > bounds.harmless[rows])
        cost = (reach + bias) * torch.where(useless, (2 * missed) ** 3, 1)
        return cost, useless | (judged > bounds.tolerance(rows, estimate, noise))

    # On a sparse array further steps only add noise.
    designs, responses, calls = _best_solutions(designer, targets, TUNING.stops, judge, least_gain=0.02)
    rows = torch.arange(len(targets), device=system.device)
    estimate, noise = bounds.estimate(rows, designs), bounds.noise(rows, designs, responses)
    defects = designer.field(responses - targets).abs()
    bias, shares = bounds.plain_bias(rows, defects), norms(defects) / sizes
    dtype = system.dtype.to_complex() if system.is_complex else system.dtype
    images = torch.stack([designs[kept].to(dtype), responses[kept].to(dtype)])
    del designs, responses
    targets = targets[:0].clone()

    if system.nonnegative:
        hoped = TUNING.majorant_cost * bounds.on_brightness(rows, defects)
        would_tell = (shares < TUNING.unmeasured_defect) | (estimate.abs() > bounds.threshold * noise + hoped)
        is_biased = bias > hoped.maximum(bounds.tolerance(rows, estimate, noise))
        rows = rows[(would_tell | (hoped <= bounds.harmless)) & is_biased]
    if system.nonnegative and len(rows):
        scales = [questions[row].scale for row in rows.tolist()]
        majorised, further_calls = _majorised(pilot, bounds, rows, defects[rows], scales, noise[rows])
        bias[rows] = bias[rows].minimum(majorised)
        calls.index_add_(0, rows, further_calls)
    table = torch.stack([estimate, noise, bias, shares], 1).tolist()
    return [Answer._make([*row, count, ()]) for row, count in zip(table, calls.tolist(), strict=True)], images


def _majorised(
    pilot: Pilot, bounds: Bounds, rows: Tensor, defects: Tensor, scales: list[float], noise: Tensor
) -> tuple[Tensor, Tensor]:
    """The bias bound that a majorant of each defect gives, and the calls that it took."""
    envelopes = pilot.system.confine(_envelopes(defects, scales, pilot.system.grid))
    attainable = 1.3 * bounds.on_brightness(rows, envelopes) + TUNING.bias_in_noise[0] * noise

    def judge(stop: int, solver: ConjugateResiduals) -> tuple[Tensor, Tensor]:
        own, responses = solver.rows, envelopes[solver.rows] - solver.residual
        bias = bounds.majorised_bias(rows[own], defects[own], solver.solution, responses)
        return bias, bias > attainable[own] * max(1, stop / 50)  # A longer run must have more to gain.

    # Until a majorant fits, its bound may well rise.
    majorants, responses, calls = _best_solutions(
        pilot.resolving.plain, envelopes, TUNING.majorant_stops, judge, least_gain=-math.inf
    )
    return bounds.majorised_bias(rows, defects, majorants, responses), calls


def _envelopes(defects: Tensor, scales: list[float], grid: Grid) -> Tensor:
    """Smooth images that lie about above the defects, and that the data can therefore measure."""
    envelopes = torch.empty_like(defects)
    for scale in set(scales):
        rows = [row for row, each in enumerate(scales) if each == scale]
        highest = maximum_filter(defects[rows], [round(each) for each in grid.pixels(1.2 * scale)])
        envelopes[rows] = 1.15 * grid.blur(highest, 0.8 * scale, edges="mirror")
    return envelopes


def _best_solutions(
    designer: Designer, targets: Tensor, stops: Sequence[int], judge: Judge, least_gain: float
) -> tuple[Tensor, Tensor, Tensor]:
    """For each target, the solution a of least cost among the stops, its Ha, and the calls that it took.

    A stage must lower the least cost so far by the share ``least_gain``.
    """
    solver = designer.solver(targets)
    best, responses = torch.zeros_like(targets), torch.zeros_like(targets)
    costs = torch.full((len(targets),), math.inf, dtype=torch.float64, device=targets.device)
    for stop in solver.run(stops):
        rows, (cost, is_biased) = solver.rows, judge(stop, solver)
        earlier = costs[rows]
        better = (cost < earlier).nonzero()[:, 0]
        best[rows[better]], costs[rows] = solver.solution[better], torch.fmin(cost, earlier)
        responses[rows[better]] = targets[rows[better]] - solver.residual[better]
        solver.keep(is_biased & (cost < (1 - least_gain) * earlier))
    calls = solver.calls + 1
    del solver
    if len(best) == 1:
        del responses
        return best, designer.direct(best), calls
    return best, designer.checked(best, responses), calls
