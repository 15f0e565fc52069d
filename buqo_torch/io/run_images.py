"""The arrays of a run folder, and the windows that they cover."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

Window = Sequence[int]
"""The first index and the end along each axis in turn: rows ``[0]:[1]`` and columns ``[2]:[3]``."""

Array = TypeVar("Array", bound=Any)


def whole_tests(shape: Sequence[int], room: int = 2**28) -> int:
    """How many tests keep whole closest images within ``room`` bytes; later ones keep a window."""
    return max(1, room // (32 * math.prod(shape)))


def surroundings(mask: np.ndarray) -> tuple[int, ...]:
    """A window around the mask, square where the image allows, with room to see the neighbourhood."""
    pixels = np.argwhere(mask)
    first, end = pixels.min(0), pixels.max(0) + 1
    side = (extent := (end - first).max()) + 2 * max(8, extent // 4)
    starts = np.minimum((first + end - side) // 2, np.subtract(mask.shape, side)).clip(0)
    return window_of(starts, np.minimum(starts + side, mask.shape))


def window_of(starts: Any, ends: Any) -> tuple[int, ...]:
    return tuple(int(edge) for pair in np.broadcast(starts, ends) for edge in pair)


def cut(image: Array, window: Window) -> Array:
    return image[..., *map(slice, window[::2], window[1::2])]


def placed(patch: np.ndarray, window: Window, within: Window, fill: float = 0) -> np.ndarray:
    """``patch``, which covers ``window``, filled out to cover ``within``."""
    margins = np.subtract(window, within).reshape(-1, 2) * (1, -1)
    return np.pad(patch, [(0, 0)] * (patch.ndim - len(margins)) + margins.tolist(), constant_values=fill)


def plane(image: np.ndarray, dims: int = 2) -> np.ndarray:
    """A real image or volume as it is; the root sum of squares of a complex one, or of several channels."""
    channels = image.reshape(-1, *image.shape[-dims:])
    return channels[0] if len(channels) == 1 and np.isrealobj(image) else np.linalg.norm(channels, axis=0)
