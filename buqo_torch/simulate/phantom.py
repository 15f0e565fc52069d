"""A synthetic axial slice of a head, with two lesions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from buqo_torch.simulate.canvas import Canvas, step


class Lesion(NamedTuple):
    """A bright disk, in pixels of the 256×256 phantom; `contrast` is what it adds to the white matter."""

    row: int
    column: int
    radius: float
    contrast: float


CLEAR_LESION = Lesion(row=92, column=92, radius=4.0, contrast=0.45)
FAINT_LESION = Lesion(row=164, column=164, radius=3.0, contrast=0.12)

_SCENE_SEED = 3
_SCALP, _SKULL, _FLUID, _GREY, _WHITE = 1.0, 0.06, 0.14, 0.36, 0.55


def brain_phantom(shape: Sequence[int] = (256, 256)) -> np.ndarray:
    """Scalp, skull, folded cortex, white matter, deep nuclei and ventricles: float64, peak 1, T1-like.

    `CLEAR_LESION` and `FAINT_LESION` lie in uniform white matter.

    Args:
        shape: the image's (H, W). Every shape shows the same scene.
    """
    canvas, rng = Canvas(shape), np.random.default_rng(_SCENE_SEED)
    edge = 0.7 * max(canvas.pixel, 1.0)
    rows, columns = canvas.rows - 128, canvas.columns - 128
    # About the distance in pixels below the skin of a head that is narrower at the front.
    depth = 100 * (1 - np.hypot(rows / 114, columns / (92 + 0.05 * rows)))
    angle = np.arctan2(rows, columns) + 0.035 * canvas.texture(rng, 25, 80)
    folds = (0.5 + 0.5 * np.cos(26 * angle)) ** 3 * (10 + 2.5 * canvas.texture(rng, 30, 90))
    fissure = 30 * np.exp(-0.5 * (columns / 2.5) ** 2)
    furrows = np.maximum(folds, fissure)

    layers = [
        (depth, _SCALP),
        (depth - 4, _SKULL),
        (depth - 9, _FLUID),
        (depth - 11.5 - 0.08 * furrows**2 / (1 + furrows / 20), _GREY),
        (depth - 17 - 1.2 * furrows, _WHITE),
    ]
    for side in (-1, 1):
        layers += [
            (8 * (1 - canvas.radius(126, 128 + 30 * side, 17, 7, tilt=0.2 * side)), 0.44),
            (4 * (1 - canvas.radius(108, 128 + 9 * side, 19, 5, tilt=-0.3 * side)), _FLUID),
            (4 * (1 - canvas.radius(150, 128 + 11 * side, 18, 4.5, tilt=0.4 * side)), _FLUID),
        ]
    image = np.zeros_like(depth)
    for inside, intensity in layers:
        image += (intensity - image) * step(inside / edge)
    for row, column, radius, contrast in (CLEAR_LESION, FAINT_LESION):
        image += contrast * step((radius - canvas.radius(row, column, 1, 1)) / edge)
    return image / image.max()
