"""How long to iterate on a design or a majorant, and which stop to keep. No bound depends on it to hold.

There is one rule: go on while the bias exceeds its tolerance, and the last stage narrowed the interval.
The tolerance keeps a margin from the threshold, so that rounding does not decide an outcome.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from buqo_torch.core.krylov import ConjugateResiduals
from buqo_torch.inference.local.bounds import Bounds
from buqo_torch.inference.local.designer import Designer
from buqo_torch.inference.local.tuning import TUNING

Judge = Callable[[int, ConjugateResiduals], tuple[Tensor, Tensor]]
"""At a stop, for each of the solver's rows: its cost, and whether its bias exceeds the tolerance."""


def best_solutions(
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


def tolerance(bounds: Bounds, rows: Tensor, estimate: Tensor, noise: Tensor) -> Tensor:
    """The bias that leaves a margin to the threshold, or is harmless beside the number itself."""
    height = torch.maximum(estimate, -bounds.dark[rows] * estimate)
    distance = (height / noise.clamp_min(1e-300) - bounds.threshold[rows]).abs()
    harmless = torch.maximum(bounds.precision[rows] * estimate.abs(), bounds.harmless[rows])
    return harmless.maximum(
        (TUNING.margin * distance).clamp(*TUNING.bias_in_noise) * noise * bounds.leniency[rows]
    )
