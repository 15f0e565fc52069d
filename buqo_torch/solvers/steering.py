"""Finds a Lagrange multiplier while the iteration runs, so that no step or weight needs tuning."""

import math
from dataclasses import dataclass

from buqo_torch.sets.records import Record

_MOST_GAIN = 0.7
_LEAST_GAIN = 0.05


@dataclass
class Steering(Record):
    """Integral control of the pressure that other terms put on the data, so that it fills the room they have.

    The load above its least value grows at most as the square of the pressure. The error is half the
    logarithm of its share of the room, so one gain suits every problem. Overshooting lowers the gain.
    """

    gain: float = _MOST_GAIN
    error: float = 0.0

    def factor(self, load: float, least: float, capacity: float) -> float:
        """What to multiply the pressure by."""
        error = 0.5 * math.log(max((load - least) / (capacity - least), 0.05))
        overshot = error * self.error < 0
        self.gain = max(0.6 * self.gain, _LEAST_GAIN) if overshot else min(1.03 * self.gain, _MOST_GAIN)
        self.error = error
        return math.exp(-min(self.gain * error, 1.0))
