"""The local test for many regions, whose questions are answered in batches."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

from buqo_torch.inference.local.answers import answer
from buqo_torch.inference.local.case import Case, Options, Region
from buqo_torch.inference.local.lattice import resolutions
from buqo_torch.inference.local.multiplicity import Multiplicity
from buqo_torch.inference.local.result import LocalResult
from buqo_torch.inference.local.system import System

__all__ = ["Options", "Region", "examine"]


def examine(system: System, regions: Sequence[Region], options: Options) -> list[LocalResult]:
    """One result for each region. Their pilots are of one system, and their answers do not interact."""
    if not regions:
        return []
    ladder = [options.resolution] if options.resolution else resolutions(system.shape)
    support, results = regions[0].pilot.support, []
    multiplicity = Multiplicity(options.alpha, support, ladder, system.is_complex, options.fixed)
    for first in range(0, len(regions), system.batch_size):
        cases = [Case(region, options, multiplicity) for region in regions[first : first + system.batch_size]]
        trying = [(row, case) for row, case in enumerate(cases) if case.reason is None]
        while trying:
            _measure(trying, cases)
            trying = [(row, coarser) for row, case in trying if (coarser := case.coarser())]
        _measure([(row, finer) for row, case in enumerate(cases) if (finer := case.finer())], cases)
        results += [case.result() for case in cases]
    return results


def _measure(trying: list[tuple[int, Case]], best: list[Case]) -> None:
    """Judges the cases, and keeps each in its row of ``best`` if it says more than the one there."""
    starts = list(accumulate((len(case.questions) for _, case in trying), initial=0))
    related = [
        start + index for start, (_, case) in zip(starts, trying, strict=False) for index in case.on_shape
    ]
    answers = answer([question for _, case in trying for question in case.questions], related)
    for (row, case), (start, end) in zip(trying, pairwise(starts), strict=True):
        case.judge(answers[start:end])
        best[row] = case if case is best[row] else best[row].or_better(case)
