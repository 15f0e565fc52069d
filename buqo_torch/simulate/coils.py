"""Sensitivity maps of a ring of receiver coils."""

from collections.abc import Sequence

import numpy as np

from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import checked_shape
from buqo_torch.simulate.arguments import positive, whole


def coil_maps(shape: Sequence[int], coils: int, *, distance: float = 1.5) -> np.ndarray:
    """Smooth complex maps (coils, H, W) whose root-sum-of-squares is 1 in every pixel.

    Each coil has the field of a wire normal to the slice, 1/(z − z_c) with z = column + i·row, before the
    maps are normalised. In a volume they lie in two rings, and fade with the distance from their own.

    Args:
        shape: the image's (H, W), or (D, H, W).
        coils: how many, evenly spaced on a circle.
        distance: that circle's radius in half fields of view, above √2. More distant coils have flatter maps,
            which tell aliased pixels apart less well.
    """
    *depth, height, width = checked_shape(shape, (2, 3))
    coils = whole(coils, "The number of coils")
    if positive(distance, "The coils' distance") <= np.sqrt(2):
        raise InputError(f"The coils' distance must exceed √2 to clear the image's corners, not {distance}.")
    rows, columns = ((2 * np.arange(side) + 1) / side - 1 for side in (height, width))
    positions = distance * np.exp(2j * np.pi * np.arange(coils) / coils)
    maps = 1 / (columns + 1j * rows[:, None] - positions[:, None, None])
    if depth:
        gaps = (2 * np.arange(depth[0]) + 1) / depth[0] - 1 - (np.arange(coils)[:, None] % 2 - 0.5)
        maps = maps[:, None] / (1 + 1j * gaps[..., None, None]) ** 2
    return maps / np.linalg.norm(maps, axis=0)
