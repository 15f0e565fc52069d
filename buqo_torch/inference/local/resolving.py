"""What the operator can measure, and in which space, from trial designs in the middle of what it sees."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, max_pool3d

from buqo_torch.core.krylov import inners, norms
from buqo_torch.image.regions import Box, Patch, depths, hearts
from buqo_torch.image.scales import nearest_scale
from buqo_torch.inference.local.designer import Designer, Slab
from buqo_torch.inference.local.probes import contrast_at
from buqo_torch.inference.local.system import System
from buqo_torch.inference.local.torus import Torus, margins_for
from buqo_torch.inference.local.tuning import TUNING


class Trial(NamedTuple):
    """A design at one stop."""

    bias: float
    """Its bound, for each unit of the image's flux or of its norm."""
    noise: float
    """Where the data have unit noise."""
    defect: float
    """‖d‖/‖w‖"""


class Resolving:
    """The trials depend on the operator alone, so the data sets of one system share them."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._heart = _heart_of(system)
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

    def designer_for(self, box: Box) -> Designer:
        """For probes within a box."""
        return Slab(self._system, box) if self.splits else self.designer

    @cached_property
    def splits(self) -> bool:
        """Whether a volume is solved for in slabs. A plane gains more from taking its regions as a batch."""
        system = self._system
        is_scan = system.grid.dims > 2 and system.is_complex
        return is_scan and system.observation.splitting_gram(torch.float64) is not None

    @cached_property
    def _choice(self) -> tuple[Designer, bool]:
        """The plain designer, and whether the coverage is dense enough for a torus.

        Equalising slows a design where coils mix the frequencies, and where it shifts the effort to those
        that a very sparse array lacks. The data have no say, so the threshold need not pay for the choice.
        """
        system = self._system
        bare, equalised = Designer(system), Designer(system, equalises=True)
        if system.is_complex or system.grid.dims > 2:
            return bare, False
        trials = self._first_trials(equalised)
        first = next(trials)
        if first.defect < TUNING.small_defect:
            is_open = not system.confined and not system.has_channels
            has_room = is_open and min(system.shape) >= TUNING.least_torus
            return equalised, has_room and next(trials).noise < TUNING.torus_noise * first.noise
        del trials  # It holds a solver's images.
        return (equalised if first.defect < next(self._first_trials(bare)).defect else bare), False

    def _flat(self) -> tuple[Tensor, Tensor, Tensor]:
        """A flat image, its design c, and Hc."""
        system, stops = self._system, TUNING.majorant_stops
        flat = Patch(system.grid.box, system.support.double())
        solver = self.plain.solver(ones := self.plain.targets([system.in_gauge(flat)], [1.0]))
        self.operator_calls += next(solver.run(stops[1:2] if system.nonnegative and stops[1:] else stops)) + 2
        return ones, solver.solution, system.direct(solver.solution)

    @cached_property
    def flat_share(self) -> float:
        """The share of a flat image's norm that the data see. Most of an image's norm is of that kind."""
        ones, _, response = self._flat()
        return float(norms(response) / norms(ones))

    @cached_property
    def flat_majorant(self) -> tuple[Tensor, float] | None:
        """A design c with Hc ≥ 1 on every pixel, and √⟨c, Hc⟩; None where the total flux is not measured."""
        _, design, response = self._flat()
        least = float(torch.where(self._system.support, response, math.inf).min())
        if not least > 1 / TUNING.generosity_of_flux:
            return None
        return design[0] / least, float(inners(design, response).clamp_min(0).sqrt()) / least

    def forecast(self, scale: float, size: float) -> tuple[float, float]:
        """The bias in standard deviations, and the defect, that a finished design would have.

        ``size`` is the image's flux, or the bound on its norm, in units of the noise.
        """

        def bias_of(trial: Trial) -> float:
            return trial.bias * size / trial.noise

        def settles(trials: list[Trial]) -> bool:
            now, final = bias_of(trials[-1]), bias_of(_extrapolated(trials))
            defect = trials[-1].defect
            if defect > (1 + TUNING.hopeless_defect) / 2 or len(trials) == len(TUNING.stops) - 1:
                return True
            # The first stop says little else of how a design will end.
            is_clear = defect > 2 * TUNING.unmeasured_defect or not 0.5 < final < 3
            return (len(trials) > 1 and now <= 1) or (len(trials) > 2 and is_clear)

        # The shortest run that settles it, so that the forecast does not depend on who asked before.
        known = self._trials.get(scale, [])
        trials = next((known[:count] for count in range(1, len(known) + 1) if settles(known[:count])), [])
        if not trials:
            self._trials[scale] = trials
            for trial in self._trials_of(None, scale, TUNING.stops[:-1]):
                trials.append(trial)
                if settles(trials):
                    break
        final = _extrapolated(trials)
        return bias_of(final), final.defect

    def finest(self, size: float, worthwhile: float = 1.5) -> float:
        """The finest scale whose bias would be about as small as its noise, or as small as it gets.

        A coarser one must lower the bias by a ``worthwhile`` factor, or something else holds it up. Where no
        scale is measured, it is the one from which the search began.
        """
        scales = self._system.grid.scales()

        def forecast(index: int) -> tuple[float, float]:
            return self.forecast(scales[index], size)

        def is_good(index: int) -> bool:
            bias, defect = forecast(index)
            return defect < TUNING.unmeasured_defect and bias <= 1.5

        def is_worth_leaving(index: int) -> bool:
            bias, defect = forecast(index)
            return defect > TUNING.small_defect or worthwhile * forecast(index + 1)[0] < bias

        index = first = scales.index(nearest_scale(scales, max(2.0, self._beam_width)))
        if is_good(index):
            while index > 0 and is_good(index - 1):
                index -= 1
        while index < len(scales) - 1 and not is_good(index) and is_worth_leaving(index):
            is_far = forecast(index)[1] > TUNING.hopeless_defect
            if is_far and scales[index] > TUNING.beams * self._beam_width > 0:
                break  # The beam is no obstacle here, so holes are.
            index = min(index + 1 + is_far, len(scales) - 1)
        return scales[index if is_good(index) or forecast(index)[1] <= TUNING.small_defect else first]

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
        scale = min(TUNING.beams * self._beam_width or 2.0, min(self._system.grid.shape) / 8)
        return self._trials_of(designer, max(scale, 1.0), TUNING.stops[:2])

    def _trials_of(self, designer: Designer | None, scale: float, stops: Sequence[int]) -> Iterator[Trial]:
        system, counted = self._system, 0
        probe = system.in_gauge(contrast_at(self._heart, scale, system.grid, system.device))
        designer = designer or self.designer_for(probe.box)
        targets = designer.targets([probe], [scale])
        solver, size = designer.solver(targets), max(float(norms(targets)), 1e-300)
        for _ in solver.run(stops):
            self.operator_calls += int(solver.calls) - counted
            counted, defect = int(solver.calls), designer.field(solver.residual)
            noise = math.sqrt(max(float(inners(solver.solution, targets - solver.residual)), 1e-300))
            bias = norm = float(norms(defect))
            if system.nonnegative:
                bias = TUNING.majorant_cost * float(defect.abs().sum()) / system.unknowns
            yield Trial(bias, noise, norm / size)


def _heart_of(system: System, most_side: int = 128) -> list[int]:
    """The deepest pixel of what the measurements see. A large image is searched in blocks."""
    grid, reach = system.grid, system.planes(system.noise[None]).abs()
    block, unseen = math.ceil(max(grid.shape) / most_side), (reach <= 1e-9 * reach.max()).float()
    pool = (max_pool2d, max_pool3d)[grid.dims - 2]
    seen = pool(unseen, block, ceil_mode=True) == 0
    if not seen.any():  # Holes are everywhere.
        seen = pool(-unseen, block, ceil_mode=True) == 0
    return (block * hearts(depths(seen, grid.spacing), grid.spacing, least=1)[0]).tolist()


def _extrapolated(trials: list[Trial]) -> Trial:
    """To the last stop, as a power of the iterations."""
    if len(trials) <= 2:
        return trials[-1]
    before, now = TUNING.stops[len(trials) - 2 : len(trials)]
    power = math.log(TUNING.stops[-1] / now) / math.log(now / before)
    old, new = trials[-2:]
    bias = new.bias * min(new.bias / max(old.bias, 1e-300), 1.0) ** power
    return Trial(bias, new.noise, new.defect * min(new.defect / max(old.defect, 1e-300), 1.0) ** power)
