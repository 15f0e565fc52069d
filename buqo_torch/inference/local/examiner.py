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
            _measure(system, [case for _, case in trying])
            for row, case in trying:
                cases[row] = case if case is cases[row] else cases[row].or_better(case)
            trying = [(row, coarser) for row, case in trying if (coarser := case.coarser())]
        _settle_shapes(system, cases)
        results += [case.result() for case in cases]
    return results


def _measure(system: System, cases: list[Case]) -> None:
    questions = [question for case in cases for question in (case.contrast, case.flux)]
    answers = answer(system, questions)
    for case, contrast, flux in zip(cases, answers[::2], answers[1::2], strict=True):
        case.judge(contrast, flux)


def _settle_shapes(system: System, cases: list[Case]) -> None:
    asked = [(case, questions) for case in cases if (questions := case.shape_questions())]
    answers = answer(system, [each for _, questions in asked for each in questions], related=3, direct=False)
    for number, (case, _) in enumerate(asked):
        case.judge_shape(answers[3 * number : 3 * number + 3])
