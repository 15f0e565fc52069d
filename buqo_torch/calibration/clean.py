"""The minor cycle of Clark's CLEAN."""

import numpy as np

_STEPS, _ACTIVE_PIXELS = 5000, 4000
_LOOP_GAIN, _DEPTH = 0.2, 0.3


def minor_cycle(model: np.ndarray, residual: np.ndarray, dirty_beam: np.ndarray) -> None:
    """Add components to ``model`` for the top of ``residual``. The beam is twice as wide, with peak 1."""
    sizes, count = np.abs(residual), min(_ACTIVE_PIXELS, residual.size)
    depth = max(_DEPTH * sizes.max(), np.partition(sizes.ravel(), -count)[-count])
    rows, columns = np.nonzero(sizes >= depth)
    values, (height, width) = residual[rows, columns], model.shape
    for _ in range(_STEPS):
        at = np.abs(values).argmax()
        if abs(values[at]) < depth:
            break
        step = _LOOP_GAIN * values[at]
        model[rows[at], columns[at]] += step
        values -= step * dirty_beam[height + rows - rows[at], width + columns - columns[at]]
