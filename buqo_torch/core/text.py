"""Numbers and names as text. Proved bounds are rounded outwards, never to claim more than the proof."""

import math
import re
from collections.abc import Iterable, Iterator
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal


def printable(text: str) -> str:
    """Names come from the user's files, and must neither break a line nor move the cursor."""
    return "".join(character if character.isprintable() else " " for character in text)


def once_each(said: Iterable[tuple[str, str]]) -> Iterator[str]:
    """Of (place, text) pairs, the texts that differ only in their numbers are given once."""
    kinds: dict[str, list[tuple[str, str]]] = {}
    for place, text in said:
        kinds.setdefault(re.sub(r"[-+\d.,]+(e[-+]?\d+)?", "", text), []).append((place, text))
    for (place, text), *others in kinds.values():
        yield f"In {place}{f', and likewise in {len(others)} more' * bool(others)}: {text}"


def sigmas(significance: float | None) -> str:
    if significance is None:
        return "–"
    return _rounded(max(significance, 0), -int(significance < 10), ROUND_FLOOR) + "σ"


def at_most(limit: float) -> str:
    """To two significant digits."""
    return _rounded(limit, _second_digit(limit), ROUND_CEILING)


def with_error(value: float | None, error: float | None) -> str:
    """An estimate, to the second digit of its error."""
    if value is None or not error:
        return "–" if value is None else f"{value:.4g}"
    return f"{_rounded(value, _second_digit(error), ROUND_HALF_EVEN)} ± {at_most(error)}"


def span(interval: dict[str, float | None], digits: int = 4) -> str:
    return " to ".join(
        "no limit" if end is None else f"{float(Context(digits, way).create_decimal(str(end))):.4g}"
        for end, way in ((interval["lower"], ROUND_FLOOR), (interval["upper"], ROUND_CEILING))
    )


def percent(share: float | None, way: str = ROUND_CEILING) -> str:
    return "–" if share is None else _rounded(Decimal(str(share)).scaleb(2), -2, way) + " %"


def _second_digit(value: float) -> int:
    """Its power of ten."""
    return math.floor(math.log10(max(value, 1e-300))) - 1


def _rounded(value: float | Decimal, place: int, way: str) -> str:
    """With every digit down to 10^place."""
    units = int(Decimal(str(value)).scaleb(-place).to_integral_value(way))
    if -7 <= place <= 4:
        return f"{units * 10.0**place:.{max(-place, 0)}f}"
    return f"{units * 10.0**place:.{len(str(abs(units))) - 1}e}"
