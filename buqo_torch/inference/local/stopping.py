"""How long to iterate on a design or a cover, and which stop to keep. No bound depends on it to hold."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from buqo_torch.core.krylov import ConjugateResiduals
from buqo_torch.inference.local.bounds import Batch
from buqo_torch.inference.local.designer import Designer
from buqo_torch.inference.local.system import norms
from buqo_torch.inference.local.tuning import TUNING

_SHORT_RUN = 50

_Judge = Callable[[int, ConjugateResiduals, Tensor], tuple[Tensor, Tensor]]
"""At a stop, given the least cost so far of each of the solver's rows: its cost, and whether to go on."""


def best_solutions(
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


def is_too_biased(batch: Batch, rows: Tensor, estimate: Tensor, noise: Tensor, bias: Tensor) -> Tensor:
    height, reach = torch.maximum(estimate, -batch.dark[rows] * estimate), batch.threshold[rows] * noise
    undecided = (height < reach + noise + bias) & (height + bias > reach)
    harmless = torch.maximum(batch.precision[rows] * estimate.abs(), batch.harmless[rows])
    # Precision is worth most where it may decide a detection, and least where there is nothing.
    spare = torch.where(height > reach, ((height - reach) / noise).clamp(0.05, 0.5), 0.5)
    tolerated = torch.where(undecided, spare, 2.0) * TUNING.bias_in_noise * noise
    return bias > torch.maximum(tolerated, harmless)


def is_useless(
    batch: Batch, rows: Tensor, estimate: Tensor, noise: Tensor, bias: Tensor, shares: Tensor
) -> Tensor:
    """A design that misses a large share of the weights may detect, but it gives no upper limit."""
    holds_zero = estimate.abs() <= batch.threshold[rows] * noise + bias
    return (shares >= TUNING.unmeasured_defect) & holds_zero & (bias > batch.harmless[rows])


def design_judge(batch: Batch, targets: Tensor) -> _Judge:
    sizes = norms(batch.designer.field(targets)).clamp_min(1e-300)

    def judge(stop: int, solver: ConjugateResiduals, earlier: Tensor) -> tuple[Tensor, Tensor]:
        rows, defects = solver.rows, batch.designer.field(solver.residual).abs()
        estimate = batch.estimate(rows, solver.solution)
        noise = batch.noise(rows, solver.solution, targets[rows] - solver.residual)
        bias = uncovered = batch.uncovered_bias(rows, defects)
        if batch.system.nonnegative:
            bias = torch.minimum(bias, batch.cover_cost(rows, defects))
        # At first, going on is cheaper than a cover.
        judged = uncovered if stop == TUNING.stops[0] else bias
        reach, shares = batch.threshold[rows] * noise + bias, norms(defects) / sizes[rows]
        useless = is_useless(batch, rows, estimate, noise, judged, shares)
        # Mending that is worth far more noise.
        cost = torch.where(useless, reach * (2 * shares / TUNING.unmeasured_defect) ** 3, reach)
        # On a sparse array further steps only add noise.
        is_gaining = cost < 0.98 * earlier
        return cost, is_gaining & (useless | is_too_biased(batch, rows, estimate, noise, judged))

    return judge


def cover_judge(batch: Batch, covered: Tensor, defects: Tensor, envelopes: Tensor, noise: Tensor) -> _Judge:
    enough = 1.3 * batch.on_brightness(covered, envelopes) + 0.1 * noise

    def judge(stop: int, solver: ConjugateResiduals, earlier: Tensor) -> tuple[Tensor, Tensor]:
        rows = solver.rows
        bias = batch.covered_bias(
            covered[rows], defects[rows], solver.solution, envelopes[rows] - solver.residual
        )
        # Until a cover fits, its bound may well rise. A longer run must have more to gain.
        return bias, bias > enough[rows] * max(1, stop / _SHORT_RUN)

    return judge
