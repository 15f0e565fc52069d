"""What the operator can measure, and in which space, from trial designs in the middle of what it sees."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from buqo_torch.inference.local import kernels
from buqo_torch.inference.local.designer import Designer
from buqo_torch.inference.local.system import System, inner
from buqo_torch.inference.local.torus import Torus, margins_for
from buqo_torch.inference.local.tuning import TUNING

_FIRST_RESOLUTION = 2.0
# A coarser rung must lower the bias by this factor, or what holds it up is not the resolution.
_WORTHWHILE = 1.5
_SMALL_DEFECT = 0.05
_BEAMS = 1.6
"""A contrast of this many beam widths has about the frequencies that the data have."""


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

    @property
    def plain(self) -> Designer:
        """On the image's own pixels."""
        return self._choice[0]

    @cached_property
    def designer(self) -> Designer:
        system, (plain, wants_torus) = self._system, self._choice
        widened = system.observation.widened(margins_for(system.shape)) if wants_torus else None
        return plain if widened is None else Torus(system, widened)

    @cached_property
    def _choice(self) -> tuple[Designer, bool]:
        """The plain designer, and whether the coverage is dense enough for a torus.

        Equalising slows a design where coils mix the frequencies, and where it shifts the effort to those
        that a very sparse array lacks. The data have no say, so the threshold need not pay for the choice.
        """
        system = self._system
        bare, equalised = Designer(system), Designer(system, equalises=True)
        if system.is_complex:
            return bare, False
        trials = self._first_trials(equalised)
        first = next(trials)
        if first.defect < _SMALL_DEFECT:
            has_room = (
                not system.confined and len(system.shape) == 2 and min(system.shape) >= TUNING.least_torus
            )
            return equalised, has_room and next(trials).noise < TUNING.torus_noise * first.noise
        del trials  # It holds a solver's images.
        return (equalised if first.defect < next(self._first_trials(bare)).defect else bare), False

    @cached_property
    def flat_cover(self) -> tuple[Tensor, float] | None:
        """A design c with Hc ≥ 1 on every pixel, and √⟨c, Hc⟩; None where the total flux is not measured."""
        system = self._system
        ones = system.confine(torch.ones(1, *system.shape, dtype=torch.float64, device=system.device))
        solver = self.plain.solver(ones)
        self.operator_calls += next(solver.run(TUNING.cover_stops[1:2] or TUNING.cover_stops)) + 2
        response = system.direct(solver.solution)
        least = float(torch.where(system.support, response, math.inf).min())
        if not least > 1 / TUNING.generosity_of_flux:
            return None
        return solver.solution[0] / least, math.sqrt(
            max(float(inner(solver.solution, response)), 0.0)
        ) / least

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
            defect = trials[-1].defect
            if defect > (1 + TUNING.hopeless_defect) / 2:
                return True
            # The first stop says little else of how a design will end.
            is_clear = defect > 2 * TUNING.unmeasured_defect or not 0.5 < final < 3
            return (len(trials) > 1 and now <= 1) or (len(trials) > 2 and is_clear)

        # The shortest run that settles it, so that the forecast does not depend on who asked before.
        for _ in range(2):
            known = self._trials.get(resolution, [])
            for count in range(1, len(known) + 1):
                if settles(known[:count]) or count == len(TUNING.stops) - 1:
                    final = _extrapolated(known[:count])
                    return bias_of(final), final.defect
            self._trials[resolution] = known = []
            for trial in self._trials_of(self.designer, resolution, TUNING.stops[:-1]):
                known.append(trial)
                if settles(known):
                    break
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

        rung = first = int(
            np.abs(np.log(np.divide(ladder, max(_FIRST_RESOLUTION, self._beam_width)))).argmin()
        )
        if is_good(rung):
            while rung > 0 and is_good(rung - 1):
                rung -= 1
        while rung < len(ladder) - 1 and not is_good(rung) and is_worth_leaving(rung):
            defect = self.forecast(ladder[rung], brightness)[1]
            is_far = defect > TUNING.hopeless_defect
            if is_far and ladder[rung] > _BEAMS * self._beam_width > 0:
                break  # The beam is no obstacle here, so holes are.
            rung = min(rung + 1 + is_far, len(ladder) - 1)
        measured = is_good(rung) or self.forecast(ladder[rung], brightness)[1] <= _SMALL_DEFECT
        return ladder[rung if measured else first]

    @cached_property
    def _beam_width(self) -> float:
        """The standard deviation of a Gaussian that is as curved as the dirty beam's peak; 0 if unknown."""
        if self._system.is_complex or len(self._system.shape) > 2 or min(self._system.shape) < 3:
            return 0.0
        beam = Designer(self._system).dirty_beam()
        row, column = (side // 2 for side in beam.shape)
        peak, below, beside = beam[[row, row + 1, row], [column, column, column + 1]].tolist()
        curvature = 2 * (1 - max(below, beside) / peak) if peak > 0 else math.inf
        return 1 / math.sqrt(max(curvature, 1e-9))

    def _first_trials(self, designer: Designer) -> Iterator[Trial]:
        resolution = min(_BEAMS * self._beam_width or _FIRST_RESOLUTION, min(self._support.shape) / 8)
        return self._trials_of(designer, max(resolution, 1.0), TUNING.stops[:2])

    def _trials_of(self, designer: Designer, resolution: float, stops: Sequence[int]) -> Iterator[Trial]:
        system, counted = self._system, 0
        patch = kernels.contrast(self._heart, resolution, self._support.shape).times(self._support)
        targets = designer.targets([patch], [resolution])
        solver, size = designer.solver(targets), max(float(targets.norm()), 1e-300)
        for _ in solver.run(stops):
            self.operator_calls, counted = (
                self.operator_calls + int(solver.calls) - counted,
                int(solver.calls),
            )
            noise = math.sqrt(max(float(inner(solver.solution, targets - solver.residual)), 1e-300))
            defect = designer.field(solver.residual)
            norm = float(torch.linalg.vector_norm(defect))
            leak = (
                TUNING.cover_cost * float(defect.abs().sum()) / system.unknowns
                if system.nonnegative
                else norm
            )
            yield Trial(leak, noise, norm / size)


def _extrapolated(trials: list[Trial]) -> Trial:
    """To the last stop, as a power of the iterations."""
    if len(trials) <= 2:
        return trials[-1]
    before, now = TUNING.stops[len(trials) - 2 : len(trials)]
    power = math.log(TUNING.stops[-1] / now) / math.log(now / before)
    old, new = trials[-2:]
    leak = new.leak * min(new.leak / max(old.leak, 1e-300), 1.0) ** power
    return Trial(leak, new.noise, new.defect * min(new.defect / max(old.defect, 1e-300), 1.0) ** power)
