"""Drawing in the coordinates of a 256×256 image, so that a scene is the same at any resolution."""

from collections.abc import Sequence

import numpy as np

from buqo_torch.core.tensors import checked_shape

_SIDE = 256


class Canvas:
    """The centres of the pixels of an image, as `rows` (H, 1) and `columns` (1, W), and shapes on them."""

    def __init__(self, shape: Sequence[int]) -> None:
        height, width = checked_shape(shape)
        self.rows = (np.arange(height)[:, None] + 0.5) * _SIDE / height - 0.5
        self.columns = (np.arange(width)[None, :] + 0.5) * _SIDE / width - 0.5
        self.pixel = _SIDE / min(height, width)

    def radius(self, row: float, column: float, down: float, across: float, tilt: float = 0.0) -> np.ndarray:
        """The distance from a centre, scaled to 1 on the ellipse with these semi-axes, tilted in radians."""
        rows, columns, cosine, sine = self.rows - row, self.columns - column, np.cos(tilt), np.sin(tilt)
        return np.hypot((cosine * rows - sine * columns) / down, (sine * rows + cosine * columns) / across)

    def blob(self, row: float, column: float, down: float, across: float) -> np.ndarray:
        """A Gaussian of peak 1 with these standard deviations, widened if it would fall between pixels."""
        down, across = max(down, self.pixel / 2), max(across, self.pixel / 2)
        profile = np.exp(-0.5 * ((self.rows - row) / down) ** 2)
        return profile * np.exp(-0.5 * ((self.columns - column) / across) ** 2)

    def texture(
        self, rng: np.random.Generator, shortest: float, longest: float, count: int = 400
    ) -> np.ndarray:
        """A random field of unit variance: ``count`` waves of these lengths, the long ones stronger."""
        lengths = shortest * (longest / shortest) ** rng.random(count)
        directions, phases = np.exp(2j * np.pi * rng.random((2, count)))
        waves = 2 * np.pi * directions / lengths
        amplitudes = phases * np.sqrt(2 * lengths / lengths.sum())
        down = amplitudes * np.exp(1j * self.rows * waves.real)
        return (down @ np.exp(1j * waves.imag[:, None] * self.columns)).real


def step(distance: np.ndarray) -> np.ndarray:
    """A smooth step from 0 to 1, about two units wide, where the distance turns positive."""
    return 0.5 + 0.5 * np.tanh(distance)
