"""The local test for many regions, whose questions are answered in batches."""

from collections.abc import Sequence

from buqo_torch.inference.local.bounds import answer
from buqo_torch.inference.local.case import Case, Options, Region
from buqo_torch.inference.local.lattice import resolutions
from buqo_torch.inference.local.multiplicity import Multiplicity
from buqo_torch.inference.local.result import LocalResult
from buqo_torch.inference.local.system import System

__all__ = ["Options", "Region", "examine"]


def examine(system: System, regions: Sequence[Region], options: Options) -> list[LocalResult]:
    """One result for each region. Their surveys are of one system, and their answers do not interact."""
    if not regions:
        return []
    ladder = [options.resolution] if options.resolution else resolutions(system.shape)
    support, results = regions[0].survey.support, []
    multiplicity = Multiplicity(options.alpha, support, ladder, system.is_complex, options.fixed)
    for first in range(0, len(regions), system.batch_size):
        cases = [Case(region, options, multiplicity) for region in regions[first : first + system.batch_size]]
        trying = [(row, case) for row, case in enumerate(cases) if case.reason is None]
        while trying:
            _measure(system, trying, cases)
            trying = [(row, coarser) for row, case in trying if (coarser := case.coarser())]
        _measure(system, [(row, finer) for row, case in enumerate(cases) if (finer := case.finer())], cases)
        _settle_shapes(system, cases)
        results += [case.result() for case in cases]
    return results


def _measure(system: System, trying: list[tuple[int, Case]], best: list[Case]) -> None:
    """Judges the cases, and keeps each in its row of ``best`` if it says more than the one there."""
    answers = answer(system, [question for _, case in trying for question in (case.contrast, case.flux)])
    for (row, case), contrast, flux in zip(trying, answers[::2], answers[1::2], strict=True):
        case.judge(contrast, flux)
        best[row] = case if case is best[row] else best[row].or_better(case)


def _settle_shapes(system: System, cases: list[Case]) -> None:
    asked = [(case, questions) for case in cases if (questions := case.shape_questions())]
    answers = answer(system, [each for _, questions in asked for each in questions], related=3, direct=False)
    for number, (case, _) in enumerate(asked):
        case.judge_shape(answers[3 * number : 3 * number + 3])
