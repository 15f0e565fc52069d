"""Checks on arguments and settings. Importing this loads nothing heavy."""

import math
from numbers import Integral
from typing import Any

from buqo_torch.core.errors import InputError


def check_alpha(alpha: float, pixels: int) -> None:
    """The credible region is proved for 4·exp(−N/3) < α < 1."""
    least = 4 * math.exp(-pixels / 3)
    if not least < alpha < 1:
        raise InputError(
            f"alpha={alpha} is outside the range of the theorem, which is {least:.3g} < alpha < 1 for "
            f"{pixels} pixels. For a level of 99 %, set alpha=0.01."
        )


def check_level(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise InputError(f"alpha must lie between 0 and 1, not {alpha}. For a level of 99 %, set alpha=0.01.")


def check_threshold(threshold: float) -> None:
    if not 0 <= threshold < 1:
        raise InputError(f"threshold={threshold} is not a share from 0 to below 1. The paper's is 0.03.")


def is_whole(value: Any, least: float = 0, most: float = math.inf) -> bool:
    """Whether ``value`` is an integer in the range. True and False are not."""
    return not isinstance(value, bool) and isinstance(value, Integral) and least <= int(value) <= most


def check_count(count: Any, name: str, least: int = 1) -> int:
    if not is_whole(count, least):
        raise InputError(f"{name} must be a whole number of at least {least}, not {count!r}.")
    return int(count)


def check_positive(value: float | None, name: str) -> None:
    if value is not None and not 0 < value < math.inf:
        raise InputError(f"{name} must be positive and finite, not {value}. Leave it unset for the default.")


def check_width(width: float | None, shape: tuple[int, ...], name: str) -> None:
    if width is not None and width > max(shape):
        raise InputError(
            f"{name}={width:g} is wider than the image's {max(shape)} pixels. Give it in pixels."
        )
