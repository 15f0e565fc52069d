"""Whether a confirmed region holds what a reconstruction shows there, and not something else.

A test confirms that a region differs from its surroundings. A lesion invented on top of real anatomy shares
its region with a structure that the data do demand. The MAP tells the two apart: it is a credible image, so
the data do not demand what it lacks.
"""

import math

import numpy as np
from scipy import ndimage
from torch import Tensor


def is_alike(
    shown: Tensor,
    credible: Tensor,
    mask: Tensor,
    blurs: tuple[float, ...] = (1.0, 1.4, 2.0, 2.8, 4.0),
    most_unexplained: float = 1 / 3,
) -> bool:
    """Whether two images' excesses over their fills in ``mask`` agree, up to brightness and resolution.

    One image gets the first of the ``blurs``, in pixels, and the other each in turn: either may be sharper.
    Noise in a true structure mostly leaves less than ``most_unexplained`` of its peak, and an invention more.
    """
    rows, columns = np.nonzero(mask.numpy(force=True))
    window = (..., slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1))
    margins = [(0, 0)] * (shown.ndim - 2) + [(math.ceil(3 * max(blurs)),) * 2] * 2
    patches = [np.pad(each.numpy(force=True)[window], margins) for each in (shown, credible)]
    pairs = (pair for blur in blurs for pair in ((blurs[0], blur), (blur, blurs[0])))
    return any(_unexplained(*map(_blurred, patches, pair)) <= most_unexplained for pair in pairs)


def _blurred(patch: np.ndarray, width: float) -> np.ndarray:
    return ndimage.gaussian_filter(patch, (0,) * (patch.ndim - 2) + (width, width), mode="constant")


def _unexplained(shown: np.ndarray, credible: np.ndarray) -> float:
    """The peak of what the best positive multiple of ``credible`` leaves of ``shown``, over its own peak."""
    product = float(np.vdot(shown, credible))
    if not product > 0:
        return math.inf
    remainder = shown - product / np.vdot(credible, credible) * credible
    return float(np.abs(remainder).max() / np.abs(shown).max())
