"""The sampling mask that a file of several arrays may hold beside its k-space."""

from itertools import combinations

import numpy as np

from buqo_torch.io.mri.layout import Layout
from buqo_torch.io.mri.scan import Log
from buqo_torch.io.mri.storage import Store, take


def masked(store: Store, values: np.ndarray, stored: tuple[int, ...], layout: Layout, log: Log) -> np.ndarray:
    """Apply the file's mask, which has the k-space's ``stored`` shape or the lengths of some of its axes."""
    name = store.named("mask")
    if name is None:
        return values
    mask = store.read(name) != 0
    if mask.shape == stored:
        mask = take(store.path, mask, layout.chosen)
        placings = [layout.pairing.joined(mask) != 0 if layout.pairing else mask]
    else:
        placings = _placings(mask, values, layout)
    if not placings:
        log.warnings.append(f"Ignored the array {name}: its shape {mask.shape} does not fit the k-space.")
        return values
    if any(not np.where(placing, 0, values).any() for placing in placings):
        return values
    if _is_outline(placings[0]):
        log.warnings.append(f"Ignored the array {name}: it looks like an object's outline, not a sampling.")
        return values
    log.notes.append(f"Left out the samples at which the array {name} is zero.")
    return np.where(placings[0], values, 0)


def _placings(mask: np.ndarray, values: np.ndarray, layout: Layout) -> list[np.ndarray]:
    """Every way to lay the mask along the k-space's axes, the likeliest first."""
    sides = [side for side in mask.shape if side > 1]
    free = [axis for axis in range(values.ndim) if axis != layout.coil]
    fitting = [axes for axes in combinations(free, len(sides)) if [values.shape[a] for a in axes] == sides]
    # A column vector runs along the rows. Otherwise NumPy's habit holds: the last axes.
    column = len(sides) == 1 and mask.shape[-2:] == (sides[0], 1)
    return [
        mask.reshape([side if axis in axes else 1 for axis, side in enumerate(values.shape)])
        for axes in (fitting if column else reversed(fitting))
    ]


def _is_outline(mask: np.ndarray, crossings: float = 4) -> bool:
    """Whether the mask is solid, unlike lines or points: rows and columns cross it at most so often."""
    plane = np.squeeze(mask)
    if plane.ndim != 2:
        return False
    return all(0 < np.diff(plane, axis=axis).sum(axis).mean() <= crossings for axis in (0, 1))
