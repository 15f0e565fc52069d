"""The local test for many regions, whose questions are answered in batches."""

from dataclasses import dataclass
from itertools import accumulate, pairwise

from buqo_torch.inference.local import morphology
from buqo_torch.inference.local.answers import Answer, answer
from buqo_torch.inference.local.case import Case
from buqo_torch.inference.local.comparison import Reconstructions
from buqo_torch.inference.local.multiplicity import Multiplicity
from buqo_torch.inference.local.pilot import Pilot
from buqo_torch.inference.local.placement import Region
from buqo_torch.inference.local.questions import Enquiry, Questions
from buqo_torch.inference.local.result import LocalResult


@dataclass(frozen=True)
class Options:
    alpha: float
    dark: bool
    resolution: float | None
    fixed: int | None
    """How many regions were named before the data were seen; None where they may have been chosen."""


def examine(
    pilot: Pilot, regions: list[Region], options: Options, shown: Reconstructions | None = None
) -> list[LocalResult]:
    """One result for each region. Their answers do not interact."""
    system = pilot.system
    scales = [options.resolution] if options.resolution else system.grid.scales()
    enquiry = Enquiry(pilot, Multiplicity(options.alpha, system, scales, options.fixed), options.dark, shown)
    batches = (
        regions[first : first + system.batch_size] for first in range(0, len(regions), system.batch_size)
    )
    return [case.result() for batch in batches for case in _best_cases(enquiry, batch)]


def _best_cases(enquiry: Enquiry, regions: list[Region]) -> list[Case]:
    best = Questions(enquiry, regions, None).cases()
    latest = {row: case for row, case in enumerate(best) if case.reason is None}
    _judge(enquiry.pilot, list(latest.values()))

    def again(scales: dict[int, list[float]]) -> dict[int, Case]:
        if not (rows := [row for row in scales if scales[row]]):
            return {}
        cases = Questions(enquiry, [regions[row] for row in rows], [scales[row] for row in rows]).cases()
        _judge(enquiry.pilot, cases)
        for row, case in zip(rows, cases, strict=True):
            best[row] = best[row].or_better(case)
        return dict(zip(rows, cases, strict=True))

    while latest:
        latest = again({row: case.coarser() for row, case in latest.items()})
    again({row: case.finer() for row, case in enumerate(best)})
    return best


def _judge(pilot: Pilot, cases: list[Case]) -> None:
    starts = list(accumulate((len(case.questions) for case in cases), initial=0))
    related = [start + index for start, case in zip(starts, cases, strict=False) for index in case.on_shape]
    answers = answer(pilot, [question for case in cases for question in case.questions], related)
    for case, (start, end) in zip(cases, pairwise(starts), strict=True):
        case.judge(answers[start:end])
    if related:
        _judge_shapes(pilot, [case for case in cases if case.on_shape], [answers[row] for row in related])


def _judge_shapes(pilot: Pilot, cases: list[Case], answers: list[Answer]) -> None:
    as_tensor = pilot.backprojections.real.new_tensor
    table = as_tensor([(*each[:3], *each.correlations) for each in answers]).view(-1, 3, 6)
    signs, thresholds = as_tensor([(c.interval.estimate, c.shape_threshold) for c in cases]).T
    margins = morphology.margins(table[..., :3], table[..., 3:], signs, thresholds)
    for case, (compact, _) in zip(cases, margins, strict=True):
        case.morphology = "compact" if compact > 0 and case.outcome == "detected" else None
