"""Checks of the arguments that the simulators share."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

from buqo_torch.core.errors import InputError


def whole(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def positive(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive, finite number, not {value!r}.")
    return float(value)


def image_shape(shape: Sequence[int]) -> tuple[int, int]:
    try:
        height, width = shape
    except (TypeError, ValueError) as error:
        raise InputError(f"An image's shape is (H, W), not {shape!r}.") from error
    return whole(height, "The image's height"), whole(width, "The image's width")
