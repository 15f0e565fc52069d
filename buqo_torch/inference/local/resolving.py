"""How fine a contrast the operator can measure, from trial designs in the middle of what it sees."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch

from buqo_torch.inference.local import kernels
from buqo_torch.inference.local.conjugate_residuals import ConjugateResiduals
from buqo_torch.inference.local.system import System, inner
from buqo_torch.inference.local.tuning import TUNING

_FIRST_RESOLUTION = 2.0
# A coarser rung must lower the bias by this factor, or what holds it up is not the resolution.
_WORTHWHILE = 1.5
_SMALL_DEFECT = 0.05


class Trial(NamedTuple):
    """A design at one stop."""

    leak: float
    """The bias bound for each unit of the image's flux, or of its norm."""
    noise: float
    """Where the data have unit noise."""
    defect: float
    """‖d‖/‖w‖"""


class Resolving:
    """The trials depend on the operator alone, so the data sets of one system share them."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._support = system.support.numpy(force=True)
        reach = np.abs(system.plane(system.noise))  # zero in a hole that no measurement sees
        self._heart = kernels.heart(kernels.patch_of(reach > 1e-9 * reach.max()), least=1)
        self._trials: dict[float, list[Trial]] = {}
        self.operator_calls = 0

    def forecast(self, resolution: float, brightness: float) -> tuple[float, float]:
        """The bias in standard deviations, and the defect, that a finished design would have.

        ``brightness`` is the image's flux, or the bound on its norm, in units of the noise.
        """

        def bias_of(trial: Trial) -> float:
            return trial.leak * brightness / trial.noise

        def settles(trials: list[Trial]) -> bool:
            now, final = (
                bias_of(each) / TUNING.bias_in_noise for each in (trials[-1], _extrapolated(trials))
            )
            hopeless = trials[-1].defect > 2 * TUNING.unmeasured_defect
            return (
                now <= 1
                or trials[-1].defect > (1 + TUNING.hopeless_defect) / 2
                or (len(trials) > 1 and (hopeless or not 0.2 < final < 5))
            )

        # The shortest run that settles it, so that the forecast does not depend on who asked before.
        for _ in range(2):
            known = self._trials.get(resolution, [])
            for count in range(1, len(known) + 1):
                if settles(known[:count]) or count == len(TUNING.stops) - 1:
                    final = _extrapolated(known[:count])
                    return bias_of(final), final.defect
            self._trials[resolution] = list(self._run(resolution, settles))
        raise AssertionError("a run ends only once it settles")

    def finest(self, ladder: list[float], brightness: float) -> float:
        """The finest rung whose bias would be about as small as its noise, or as small as it gets.

        Where no rung is measured, it is the one from which the search began.
        """

        def is_good(rung: int) -> bool:
            bias, defect = self.forecast(ladder[rung], brightness)
            return defect < TUNING.unmeasured_defect and bias <= 1.5 * TUNING.bias_in_noise

        def is_worth_leaving(rung: int) -> bool:
            bias, defect = self.forecast(ladder[rung], brightness)
            return (
                defect > _SMALL_DEFECT or _WORTHWHILE * self.forecast(ladder[rung + 1], brightness)[0] < bias
            )

        rung = first = int(np.abs(np.log(np.divide(ladder, _FIRST_RESOLUTION))).argmin())
        if is_good(rung):
            while rung > 0 and is_good(rung - 1):
                rung -= 1
        while rung < len(ladder) - 1 and not is_good(rung) and is_worth_leaving(rung):
            is_far = self.forecast(ladder[rung], brightness)[1] > TUNING.hopeless_defect
            rung = min(rung + 1 + is_far, len(ladder) - 1)
        measured = is_good(rung) or self.forecast(ladder[rung], brightness)[1] <= _SMALL_DEFECT
        return ladder[rung if measured else first]

    def _run(self, resolution: float, settles: Callable[[list[Trial]], bool]) -> Iterator[Trial]:
        system, trials = self._system, []
        patch = kernels.contrast(self._heart, resolution, self._support.shape).times(self._support)
        weights = system.weights([patch])
        solver, size = ConjugateResiduals(system, weights), max(float(weights.norm()), 1e-300)
        for _ in solver.run(TUNING.stops[:-1]):
            noise = math.sqrt(max(float(inner(solver.solution, weights - solver.residual)), 1e-300))
            norm = float(torch.linalg.vector_norm(solver.residual))
            leak = (
                TUNING.cover_cost * float(solver.residual.abs().sum()) / system.unknowns
                if system.nonnegative
                else norm
            )
            trials.append(Trial(leak, noise, norm / size))
            yield trials[-1]
            if settles(trials):
                break
        self.operator_calls += int(solver.calls)


def _extrapolated(trials: list[Trial]) -> Trial:
    """To the last stop, as a power of the iterations."""
    if len(trials) == 1:
        return trials[0]
    before, now = TUNING.stops[len(trials) - 2 : len(trials)]
    power = math.log(TUNING.stops[-1] / now) / math.log(now / before)
    old, new = trials[-2:]
    leak = new.leak * min(new.leak / max(old.leak, 1e-300), 1.0) ** power
    return Trial(leak, new.noise, new.defect * min(new.defect / max(old.defect, 1e-300), 1.0) ** power)
