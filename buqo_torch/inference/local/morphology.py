"""Whether a detection is compact: whether it keeps its contrast in every direction.

A straight edge or ridge has none along itself. The contrast along φ is c + p·cos 2φ + q·sin 2φ, so three
answers give every direction. A structure has one weakest direction, so requiring all costs no correction.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from buqo_torch.inference.local.answers import Answer
from buqo_torch.inference.local.kernels import blur, grown
from buqo_torch.inference.local.tuning import TUNING

LEAST_RESOLUTION = 2.0
"""Any finer, and the steps of a slanting edge on the pixel grid would be compact."""

_LEAST_FALL = 0.2
_DIRECTIONS = np.linspace(0, 2 * math.pi, 360, endpoint=False)


def can_be_settled(centre: tuple[int, int], resolution: float, shape: tuple[int, ...]) -> bool:
    """Beside the image's edge the weights are cut, and a direction's contrast is no longer exact."""
    return all(
        3 * resolution <= at <= side - 1 - 3 * resolution for at, side in zip(centre, shape, strict=True)
    )


def falls(image: np.ndarray, centre: tuple[int, int], resolution: float, sign: float) -> np.ndarray:
    """How far the blurred image falls from the centre to a ring around it; or rises, for a negative sign."""
    row, column = centre
    top, bottom, left, right = grown((row, row + 1, column, column + 1), 7 * resolution, image.shape)
    smooth, middle = blur(image[top:bottom, left:right], resolution), (row - top, column - left)
    ring = np.array(middle)[:, None] + 2.5 * resolution * np.array([np.sin(_DIRECTIONS), np.cos(_DIRECTIONS)])
    around = ndimage.map_coordinates(smooth, ring, order=1, mode="nearest")
    return math.copysign(1, sign) * (smooth[middle] - around)


def is_flank(fall: np.ndarray, contrast: float) -> bool:
    """Whether no two opposite sides fall away, as on the flat ground beside an edge."""
    return bool(fall.reshape(2, -1).min(0).max() < abs(contrast) / 2)


def stands_out(fall: np.ndarray) -> bool:
    """Whether every side falls away. Inside a round rim the image curves both ways, but one side is level."""
    return bool(fall.min() > _LEAST_FALL * abs(fall.mean()))


def margins(answers: Sequence[Answer], sign: float, threshold: float) -> tuple[float, float]:
    """By how much the weakest direction is proved to keep its share, and by how much it clearly does not.

    The ``answers`` are for c, p and q.
    """
    estimates, noises, biases = np.array([each[:3] for each in answers]).T
    correlations = np.array([each.correlations for each in answers])
    kept = np.full_like(_DIRECTIONS, math.copysign(1 - TUNING.roundness, sign))
    mixes = np.stack([kept, np.cos(_DIRECTIONS), np.sin(_DIRECTIONS)], 1)
    noise = np.sqrt(np.einsum("da,ab,db->d", mixes * noises, correlations, mixes * noises).clip(min=0))
    along, bias = mixes @ estimates, np.abs(mixes) @ biases
    return float((along - bias - threshold * noise).min()), float(-(along + 2 * noise).min())


def rough_answers(estimates: Sequence[float], noise: float) -> list[Answer]:
    """For c, p and q as a pilot estimates them, with the contrast's ``noise`` the same in all directions."""
    noises = noise, noise / math.sqrt(2), noise / math.sqrt(2)
    return [
        Answer(estimate, each, 0.0, 0.0, 0, row)
        for estimate, each, row in zip(estimates, noises, np.eye(3).tolist(), strict=True)
    ]
