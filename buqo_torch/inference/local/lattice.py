"""The resolutions and positions at which a contrast may be asked for, and images filtered at them."""

import math
from functools import lru_cache

import numpy as np
from scipy import ndimage, sparse

RUNGS_PER_OCTAVE = 3
SURROUND = 2.0
"""The width of the surroundings' Gaussian, over that of the core."""
_POOL = 10
"""How far a local average reaches, in resolutions."""


def resolutions(shape: tuple[int, ...]) -> list[float]:
    """The ladder, from one pixel to an eighth of the image."""
    coarsest = min(max(max(shape[-2:]) / 8, 4), 32)
    rungs = math.floor(RUNGS_PER_OCTAVE * math.log2(coarsest) + 1e-9)
    return [2 ** (rung / RUNGS_PER_OCTAVE) for rung in range(rungs + 1)]


class Lattice:
    """Pixels half a resolution apart: a source between them loses at most a few per cent of its contrast."""

    def __init__(self, shape: tuple[int, ...], resolution: float, step: int | None = None) -> None:
        self.shape, self.resolution = shape[-2:], resolution
        self.step = step or max(1, min(round(resolution / 2), min(self.shape) // 2))
        self.rows, self.columns = (_points(side, self.step) for side in self.shape)

    def sample(self, image: np.ndarray) -> np.ndarray:
        return image[self.rows[0] :: self.step, self.columns[0] :: self.step]

    def nearest(self, row: float, column: float) -> tuple[int, int]:
        """The indices of the point that is nearest to a pixel."""
        return int(np.abs(self.rows - row).argmin()), int(np.abs(self.columns - column).argmin())

    def blur(self, image: np.ndarray, factor: float = 1.0) -> np.ndarray:
        """Gaussian means about the points, of ``factor`` times the resolution."""
        down, across = (_gaussians(side, self.step, factor * self.resolution) for side in self.shape)
        return (across @ (down @ image).T).T

    def contrast(self, image: np.ndarray) -> np.ndarray:
        return self.blur(image) - self.blur(image, SURROUND)

    def edge_gain(self) -> np.ndarray:
        """How much noisier a mean is near the image's edges, where it has fewer pixels."""
        matrices = (_gaussians(side, self.step, self.resolution) for side in self.shape)
        down, across = (np.asarray(each.power(2).sum(1)).ravel() for each in matrices)
        return np.sqrt(np.outer(down / down.min(), across / across.min()))

    def pool(self, values: np.ndarray, counted: np.ndarray | None = None) -> np.ndarray:
        """Local means, over enough independent values to measure a scatter; of the ``counted`` ones alone."""
        if counted is not None:
            return self.pool(values * counted) / np.maximum(self.pool(counted.astype(float)), 1e-9)
        return ndimage.uniform_filter(values, 2 * round(_POOL * self.resolution / self.step) + 1).clip(min=0)

    def independent(self, share: np.ndarray | float, local: bool) -> np.ndarray:
        """How many independent values there are in this share of a pool, or of the image."""
        sides = [min(side, 2 * _POOL * self.resolution) if local else side for side in self.shape]
        return np.maximum(share * math.prod(sides) / (2 * math.pi * self.resolution**2), 1e-3)


def _points(side: int, step: int) -> np.ndarray:
    return np.arange(side // 2 % step, side, step)


@lru_cache(maxsize=128)
def _gaussians(side: int, step: int, width: float) -> sparse.csr_matrix:
    points, reach = _points(side, step), math.ceil(5 * width)
    offsets = np.arange(-reach, reach + 1)
    columns = points[:, None] + offsets
    inside = (columns >= 0) & (columns < side)
    weights = np.exp(-((offsets / width) ** 2) / 2) * inside
    weights /= weights.sum(1, keepdims=True)
    return sparse.csr_matrix((weights[inside], (inside.nonzero()[0], columns[inside])), (len(points), side))


def blurred(image: np.ndarray, width: float) -> np.ndarray:
    return Lattice(image.shape, width, step=1).blur(image)


def phase_of(image: np.ndarray, width: float, bias: np.ndarray | float = 0.0) -> np.ndarray:
    """A complex image's phase at low resolution, as numbers of modulus one. Faint parts take ``bias``'s."""
    return np.exp(1j * np.angle(blurred(image, width) + bias))
