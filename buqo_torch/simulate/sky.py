"""A synthetic radio sky."""

from collections.abc import Sequence

import numpy as np

from buqo_torch.simulate.canvas import Canvas, step

_SCENE_SEED = 28
# Row, column, standard deviation and peak. The first two are Structures 2 and 3.
_COMPACT_SOURCES = (
    (153.6, 250.5, 1.0, 0.8),
    (89.0, 14.0, 1.0, 0.021),
    (141.0, 121.0, 1.0, 0.5),
    (208.0, 203.0, 2.2, 0.93),
    (203.5, 208.0, 1.6, 0.4),
    (206.0, 204.0, 6.0, 0.03),
    (196.0, 31.0, 2.6, 0.3),
    (194.0, 33.0, 6.0, 0.015),
    (52.0, 218.0, 1.1, 0.012),
    (236.0, 110.0, 1.0, 0.06),
    (30.0, 60.0, 1.2, 0.005),
)


def supernova_remnant(shape: Sequence[int] = (256, 256)) -> np.ndarray:
    """A filamentary shell among compact sources: float64, peak 1, with four decades of dynamic range.

    At 256×256 it has the paper's three kinds of source where its W28 image has them: a faint, extended
    one in [26:57, 137:178], a bright, compact one in [149:159, 246:256] and a faint, compact one in
    [81:97, 9:20]. Diffuse emission and sources below 1e-3 fill the background.

    Args:
        shape: the image's (H, W). Every shape shows the same scene.
    """
    canvas, rng = Canvas(shape), np.random.default_rng(_SCENE_SEED)
    sky = _shell(canvas, rng) + _cloud(canvas, rng) + _background(canvas, rng)
    for row, column, width, peak in _COMPACT_SOURCES:
        sky += peak * canvas.blob(row, column, width, width)
    return sky / sky.max()


def _shell(canvas: Canvas, rng: np.random.Generator) -> np.ndarray:
    """Rippled shock fronts, sharp outside and trailing inward, brightest on one side."""
    radius = canvas.radius(138, 124, 60, 66, tilt=0.4) + 0.045 * canvas.texture(rng, 40, 200)
    side = 0.06 + canvas.blob(112, 172, 38, 30) + 0.45 * canvas.blob(180, 85, 22, 26)
    shell = 0.0035 * step((1 - radius) / 0.035) * np.exp(0.45 * canvas.texture(rng, 6, 60))
    for position, peak in ((1.0, 0.085), (0.88, 0.075), (0.74, 0.05), (0.56, 0.03)):
        depth = 63 * (position - radius) + 1.6 * canvas.texture(rng, 14, 70)
        front = step(depth / max(1.0, canvas.pixel / 2)) * np.exp(-np.abs(depth) / 2.6)
        shell += peak * side * front * np.exp(0.65 * canvas.texture(rng, 8, 60))
    return shell


def _cloud(canvas: Canvas, rng: np.random.Generator) -> np.ndarray:
    """Structure 1: a faint wisp with a ridge."""
    body = step((1 - canvas.radius(41, 157, 8, 14, tilt=0.2)) / 0.3)
    ridge = np.exp(-0.5 * canvas.radius(40, 158, 2, 8, tilt=0.2) ** 2)
    return 8e-4 * body * np.exp(0.2 * canvas.texture(rng, 6, 30)) + 1.2e-3 * ridge


def _background(canvas: Canvas, rng: np.random.Generator, sources: int = 60) -> np.ndarray:
    background = 0.92e-4 * np.exp(0.35 * canvas.texture(rng, 8, 200))
    for row, column, size, brightness in rng.random((sources, 4)):
        width = 1 + 2 * size
        background += (2e-4 + 5e-4 * brightness) * canvas.blob(255 * row, 255 * column, width, width)
    return background
