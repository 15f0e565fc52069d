"""Clark's CLEAN: exact residuals in the major cycles, and a shifted dirty beam in the minor ones."""

import math
from collections.abc import Callable

import numpy as np

Residual = Callable[[np.ndarray], tuple[np.ndarray, float]]
"""From a model, the dirty image of what it leaves, and the height below which a peak there is noise."""


def clean(residual_of: Residual, dirty_beam: np.ndarray, cycles: int = 30) -> tuple[np.ndarray, float]:
    """The model that leaves the lowest peak, and that peak. The beam is twice as wide, with a peak of 1."""
    model = best = np.zeros(np.array(dirty_beam.shape) // 2)
    least = math.inf
    for _ in range(cycles):
        residual, floor = residual_of(model)
        if (peak := np.abs(residual).max()) < least:
            best, least = model.copy(), peak
        if not floor < peak < 2 * least:  # With a strong w-term the beam varies, and CLEAN diverges.
            break
        _minor_cycle(model, residual, dirty_beam)
    return best, least


def _minor_cycle(
    model: np.ndarray,
    residual: np.ndarray,
    beam: np.ndarray,
    gain: float = 0.2,
    depth: float = 0.3,
    pixels: int = 4000,
    steps: int = 5000,
) -> None:
    """Clean the highest ``pixels`` down to ``depth`` of the peak, with this loop ``gain``."""
    sizes, count = np.abs(residual), min(pixels, residual.size)
    level = max(depth * sizes.max(), np.partition(sizes.ravel(), -count)[-count])
    rows, columns = np.nonzero(sizes >= level)
    values, (height, width) = residual[rows, columns], model.shape
    for _ in range(steps):
        at = np.abs(values).argmax()
        if abs(values[at]) < level:
            break
        step = gain * values[at]
        model[rows[at], columns[at]] += step
        values -= step * beam[height + rows - rows[at], width + columns - columns[at]]
