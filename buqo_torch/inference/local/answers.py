"""Answers a batch of questions: a design for each, and a cover where that lowers its bias."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from buqo_torch.inference.local.bounds import Batch, Question
from buqo_torch.inference.local.envelopes import envelopes_of
from buqo_torch.inference.local.stopping import (
    best_solutions,
    cover_judge,
    design_judge,
    is_too_biased,
    is_useless,
)
from buqo_torch.inference.local.system import norms
from buqo_torch.inference.local.tuning import TUNING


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
    step = len(questions) if questions[0].pilot.system.batch_size > 1 else 1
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
    resolving, resolutions = questions[0].pilot.resolving, [each.resolution for each in questions]
    designer, batch = resolving.designer, Batch(questions)
    system, targets = designer.system, designer.targets([each.weights for each in questions], resolutions)
    designs, responses, calls = best_solutions(designer, targets, TUNING.stops, design_judge(batch, targets))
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
        would_gain = (hoped < bias) & ~is_useless(batch, rows, estimate, noise, hoped, shares)
        rows = rows[would_gain & is_too_biased(batch, rows, estimate, noise, bias)]
    if system.nonnegative and len(rows):
        defects = defects[rows]
        envelopes = system.confine(envelopes_of(defects, [resolutions[row] for row in rows.tolist()]))
        judge = cover_judge(batch, rows, defects, envelopes, noise[rows])
        covers, responses, cover_calls = best_solutions(resolving.plain, envelopes, TUNING.cover_stops, judge)
        bias[rows] = torch.minimum(bias[rows], batch.covered_bias(rows, defects, covers, responses))
        calls.index_add_(0, rows, cover_calls)
    table = torch.stack([estimate, noise, bias, shares], 1).tolist()
    return [Answer._make([*row, count, ()]) for row, count in zip(table, calls.tolist(), strict=True)], images
