"""Whether a confirmed region holds what a reconstruction shows there, and not something else.

A test confirms that a region differs from its surroundings. A lesion invented on top of real anatomy shares
its region with a structure that the data do demand. The MAP tells the two apart: it is a credible image, so
the data do not demand what it lacks.
"""

import math

import numpy as np
from scipy import ndimage
from torch import Tensor

UNLIKE_THE_MAP = "the data demand something here, but the MAP lacks much of what the reconstruction shows"

# Pairs of blurs, in pixels: either image may be the sharper one, and neither is compared pixel by pixel.
_WIDER = (1.4, 2.0, 2.8, 4.0)
_BLURS = ((1.0, 1.0), *((1.0, width) for width in _WIDER), *((width, 1.0) for width in _WIDER))
_MARGIN = 12
# Of the structure's peak. Noise and blur in a true structure mostly leave less, and an invented lesion more.
_MOST_UNEXPLAINED = 1 / 3


def is_alike(shown: Tensor, credible: Tensor, mask: Tensor) -> bool:
    """Whether two images' excesses over their fills in ``mask`` agree, up to brightness and resolution."""
    rows, columns = np.nonzero(mask.numpy(force=True))
    window = (..., slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1))
    margins = [(0, 0)] * (shown.ndim - 2) + [(_MARGIN, _MARGIN)] * 2
    patches = [np.pad(each.numpy(force=True)[window], margins) for each in (shown, credible)]
    return any(_unexplained(*map(_blurred, patches, widths)) <= _MOST_UNEXPLAINED for widths in _BLURS)


def _blurred(patch: np.ndarray, width: float) -> np.ndarray:
    return ndimage.gaussian_filter(patch, (0,) * (patch.ndim - 2) + (width, width), mode="constant")


def _unexplained(shown: np.ndarray, credible: np.ndarray) -> float:
    """The peak of what the best positive multiple of ``credible`` leaves of ``shown``, over its own peak."""
    product = float(np.vdot(shown, credible))
    if not product > 0:
        return math.inf
    remainder = shown - product / np.vdot(credible, credible) * credible
    return float(np.abs(remainder).max() / np.abs(shown).max())
