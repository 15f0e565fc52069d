"""Proved bounds as text. They are rounded outwards, so that the text never claims more than the proof."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal


def flux_range(interval: dict[str, float | None], digits: int = 4) -> str:
    ends = (interval["lower"], ROUND_FLOOR), (interval["upper"], ROUND_CEILING)
    return " to ".join(bound(value, way, digits) for value, way in ends)


def bound(value: float | None, way: str = ROUND_CEILING, digits: int = 2) -> str:
    return "no limit" if value is None else f"{float(Context(digits, way).create_decimal(repr(value))):.4g}"


def with_error(value: float | None, error: float | None) -> str:
    """An estimate, to the second digit of its error, which is rounded up."""
    if value is None or not error:
        return "–" if value is None else f"{value:.4g}"
    error = float(Context(2, ROUND_CEILING).create_decimal(repr(error)))
    place = math.floor(math.log10(error)) - 1
    if -7 <= place <= 3:
        return f"{value:.{max(0, -place)}f} ± {error:.{max(0, -place)}f}"
    return f"({value / 10 ** (place + 1):.1f} ± {error / 10 ** (place + 1):.1f})e{place + 1}"


def percent_at_least(share: float | None) -> str:
    return _percent(share, ROUND_FLOOR)


def percent_at_most(share: float | None) -> str:
    return _percent(share, ROUND_CEILING)


def _percent(share: float | None, way: str) -> str:
    if share is None:
        return "–"
    return f"{(10_000 * Decimal(repr(share))).to_integral_value(way) / 100:.2f} %"
