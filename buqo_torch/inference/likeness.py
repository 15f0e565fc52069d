"""Whether a confirmed region holds what a reconstruction shows there, and not something else.

A test confirms that a region differs from its surroundings. A lesion invented on top of real anatomy shares
its region with a structure that the data do demand. The MAP tells the two apart: it is a credible image, so
the data do not demand what it lacks.
"""

import math

from torch import Tensor
from torch.nn.functional import pad

from buqo_torch.core.tensors import dot, last_axes
from buqo_torch.image.filters import gaussian_blur
from buqo_torch.image.regions import bounding_boxes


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
    (box,), margins = bounding_boxes(mask[None]), (math.ceil(3 * max(blurs)),) * 2 * mask.ndim
    patches = (pad(last_axes(each, box), margins).double() for each in (shown, credible))
    first, second = ([gaussian_blur(each, blur, mask.ndim, "zero") for blur in blurs] for each in patches)
    pairs = [(first[0], each) for each in second] + [(each, second[0]) for each in first[1:]]
    return any(_unexplained(*pair) <= most_unexplained for pair in pairs)


def _unexplained(shown: Tensor, credible: Tensor) -> float:
    """The peak of what the best positive multiple of ``credible`` leaves of ``shown``, over its own peak."""
    if not (product := dot(shown, credible)) > 0:
        return math.inf
    return float((shown - product / dot(credible, credible) * credible).abs().max() / shown.abs().max())
