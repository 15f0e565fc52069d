"""Proved bounds as text. They are rounded outwards, so that the text never claims more than the proof."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal


def flux_range(interval: dict[str, float | None]) -> str:
    """A flux interval, to four digits."""
    ends = (interval["lower"], ROUND_FLOOR), (interval["upper"], ROUND_CEILING)
    return " to ".join(
        "no limit" if value is None else f"{float(Context(4, way).create_decimal(repr(value))):.4g}"
        for value, way in ends
    )


def percent_at_least(share: float | None) -> str:
    return _percent(share, ROUND_FLOOR)


def percent_at_most(share: float | None) -> str:
    return _percent(share, ROUND_CEILING)


def _percent(share: float | None, way: str) -> str:
    if share is None:
        return "–"
    return f"{(10_000 * Decimal(repr(share))).to_integral_value(way) / 100:.2f} %"
