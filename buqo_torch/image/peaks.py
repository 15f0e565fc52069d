"""Peaks of images, and how round they are."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from buqo_torch.image.filters import maximum_filter


def local_maxima(images: Tensor, reach: int | Sequence[int] = 1, dims: int = 2) -> Tensor:
    """Where no pixel within ``reach`` along every axis is higher. A plateau is all maxima."""
    return images == maximum_filter(images, reach, dims)


def highest_first(heights: Tensor, chosen: Tensor) -> Tensor:
    """The indices (K, axes) of the ``chosen`` pixels, from the highest."""
    return chosen.nonzero()[heights[chosen].argsort(descending=True, stable=True)]


def curvatures(images: Tensor, spacing: Sequence[float] = (1.0, 1.0)) -> tuple[Tensor, Tensor]:
    """The mean of the Hessian's eigenvalues, and the most by which one of them can differ from it.

    In two dimensions they are the mean plus and minus the second. ``spacing`` has an entry for each axis.
    """
    dims, axes = len(spacing), range(-len(spacing), 0)

    def moved(values: Tensor, axis: int, shift: int) -> Tensor:
        side = values.shape[axis]
        places = torch.arange(side, device=values.device) + shift
        return values.index_select(axis, places.clamp(0, side - 1))

    def slope(values: Tensor, axis: int) -> Tensor:
        return (moved(values, axis, 1) - moved(values, axis, -1)) / (2 * spacing[axis])

    bends = [(moved(images, i, 1) + moved(images, i, -1) - 2 * images) / spacing[i] ** 2 for i in axes]
    mean = torch.stack(bends).mean(0)
    squares = [(bend - mean) ** 2 for bend in bends]
    squares += [2 * slope(slope(images, one), other) ** 2 for one, other in itertools.combinations(axes, 2)]
    return mean, torch.stack(squares).sum(0).sqrt() * math.sqrt(1 - 1 / dims)
