"""Checks of the arguments that the simulators share."""

import math
from numbers import Real
from typing import Any

from buqo_torch.core.checks import check_count
from buqo_torch.core.errors import InputError


def whole(value: Any, name: str, least: int = 1) -> int:
    check_count(value, name, least)
    return int(value)


def positive(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive, finite number, not {value!r}.")
    return float(value)
