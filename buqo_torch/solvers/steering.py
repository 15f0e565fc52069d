"""Finds a Lagrange multiplier while the iteration runs, so that no step or weight needs tuning."""

import math
from dataclasses import dataclass

from buqo_torch.core.records import Record

_FIRST_GAIN, _LEAST_GAIN, _MOST_GAIN = 0.7, 0.05, 4.0
_LAGGING_GAIN = 2.5
_SLOW_FALL = 0.7
_BALANCED = 0.15
_STEADY = 0.1
_MOST_TREND = 1.0


@dataclass
class Steering(Record):
    """Integral control of the pressure that other terms put on the data, so that it fills the room they have.

    The load above its least value grows at most as the square of the pressure. The error is half the
    logarithm of its share of the room, so the same gains suit every problem. Overshooting lowers the gain,
    and a slow approach raises it. Where the data barely see a move, the load follows the pressure hundreds of
    steps late, which shows as forces out of balance. The gain then falls with time, to prevent oscillation.
    """

    gain: float = _FIRST_GAIN
    error: float = 0.0
    checks: int = 0
    steady_checks: int = 0

    @property
    def steady(self) -> bool:
        """Whether the load has rested near the capacity for a good part of the run."""
        return self.steady_checks >= max(2, self.checks / 5)

    def factor(
        self, filled: float, trend: float, driving: float, resisting: float, harmless: float = 0.0
    ) -> float:
        """What to multiply the pressure by, when the load fills this share of the room and is about to
        gain ``trend``.

        Errors within ``harmless`` are left alone, since every change rings.
        """
        # The trend is noisy, so it may only speak while there is an error to anticipate.
        most = _MOST_TREND * abs(filled - 1)
        filled += min(max(trend, -most), most)
        error = 0.5 * math.log(max(filled, 0.05))
        balanced = abs(driving - resisting) <= _BALANCED * abs(driving)
        self.checks += 1
        self.steady_checks = self.steady_checks + 1 if balanced and abs(error) <= _STEADY else 0
        if abs(error) <= harmless:
            return 1.0
        if error * self.error < 0:
            self.gain = max(self.gain / 2, _LEAST_GAIN)
        elif balanced and abs(error) > _SLOW_FALL * abs(self.error) > 0:
            self.gain = min(self.gain * 1.25, _MOST_GAIN)
        if not balanced:
            self.gain = min(self.gain, _LAGGING_GAIN / self.checks)
        self.error = error
        return math.exp(-min(max(self.gain * error, -1.0), 1.0))
