"""Checks on a test's settings, which can run before the MAP is computed."""

import math
from numbers import Integral
from typing import Any

from buqo_torch.errors import InputError
from buqo_torch.sets.masks import check_mask

__all__ = ["check_alpha", "check_count", "check_mask", "check_positive", "check_threshold"]


def check_alpha(alpha: float, pixels: int) -> None:
    """The credible region is proved for 4·exp(−N/3) < α < 1."""
    least = 4 * math.exp(-pixels / 3)
    if not least < alpha < 1:
        raise InputError(
            f"alpha={alpha} is outside the range of the theorem, which is {least:.3g} < alpha < 1 for "
            f"{pixels} pixels. For a level of 99 %, set alpha=0.01."
        )


def check_threshold(threshold: float) -> None:
    if not 0 <= threshold < 1:
        raise InputError(f"threshold={threshold} is not a share from 0 to below 1. The paper's is 0.03.")


def check_count(count: Any, name: str) -> None:
    if isinstance(count, bool) or not isinstance(count, Integral) or int(count) < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {count!r}.")


def check_positive(value: float | None, name: str) -> None:
    if value is not None and not 0 < value < math.inf:
        raise InputError(f"{name} must be positive and finite, not {value}. Leave it unset for the default.")
