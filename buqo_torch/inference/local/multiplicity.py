"""The price of having looked: thresholds at which all the intervals that could be asked for hold together.

A union bound shares α among every question that a user, a search or this test itself could have chosen. So
the choice may depend on the data in any way, and the number of regions does not matter.
"""

import math
from dataclasses import dataclass

from scipy.special import ndtri_exp

from buqo_torch.image.scales import Lattice
from buqo_torch.inference.local.system import System
from buqo_torch.inference.local.tuning import TUNING


@dataclass(frozen=True)
class Shares:
    """Of α. What is left goes to the noise of the majorants."""

    contrast: float = 0.7
    shape: float = 0.04
    flux: tuple[float, float, float] = (0.17, 0.05, 0.02)
    """In a ball, in an ellipsoid, and in any other outline."""


class Multiplicity:
    """Thresholds in standard deviations: for ``fixed`` regions named beforehand, or, with None, for any.

    ``choices`` is the number of scales that a fixed region may have.
    """

    shares = Shares()

    def __init__(self, alpha: float, system: System, scales: list[float], fixed: int | None) -> None:
        self._alpha, self._system, self.scales, self.fixed = alpha, system, scales, fixed
        self._places = sum(int(Lattice(system.grid, each).sample(system.support).sum()) for each in scales)

    def contrast(self, choices: int = 1) -> float:
        return self._threshold(self.shares.contrast, self._log_contrasts(choices))

    def shape(self, choices: int) -> float:
        # Each of its three designs has a stop of its own.
        stops = 2 * math.log(len(TUNING.stops))
        return self._threshold(self.shares.shape, self._log_contrasts(choices) + stops)

    def flux(self, choices: int, alike: list[bool], code_lengths: list[float]) -> tuple[int, float]:
        """Of a region's ball, its ellipsoid and itself, the first that is ``alike``, and its threshold."""
        if self.fixed:
            return 2, self._threshold(sum(self.shares.flux), self._log_contrasts(choices))
        kind = next(each for each in range(3) if alike[each] and code_lengths[each] < math.inf)
        return kind, self._threshold(self.shares.flux[kind], code_lengths[kind] + math.log(len(self.scales)))

    def _log_contrasts(self, choices: int) -> float:
        return math.log(max(self.fixed * choices if self.fixed else self._places, 1))

    def _threshold(self, share: float, log_questions: float) -> float:
        log_choices = log_questions + math.log(len(TUNING.stops))
        return threshold_for(share * self._alpha, log_choices, self._system.is_complex)


def threshold_for(risk: float, log_choices: float, any_phase: bool) -> float:
    """For either sign; or for the modulus of a complex normal, which holds for every phase at once."""
    log_risk = math.log(risk) - log_choices
    return math.sqrt(-2 * log_risk) if any_phase else -float(ndtri_exp(log_risk - math.log(2)))
