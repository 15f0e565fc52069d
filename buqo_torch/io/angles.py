"""Angles as people write them."""

import math
import re

DEGREES = {
    spelling: size
    for size, spellings in {
        180 / math.pi: "rad r",
        1.0: "deg degree degrees d °",
        1 / 60: "arcmin amin arcminute arcminutes ' ′",
        1 / 3600: "arcsec asec as arcsecond arcseconds \" '' ″",
        1e-3 / 3600: "mas masec marcsec milliarcsec milliarcsecond milliarcseconds",
        1e-6 / 3600: "uas µas μas muas microarcsec microarcsecond microarcseconds",
    }.items()
    for spelling in spellings.split()
}
"""The size of each unit."""
NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(\D*)")
"""A number and its unit, in lower case."""
_SEXAGESIMAL = re.compile(r"""([-+]?)(\d+)([:hd°. ]) ?(\d+)[:m'. ] ?(\d+\.?\d*)?[s"]?""")
# What word processors and web pages make of minus signs and quotes.
_PLAIN = str.maketrans(dict.fromkeys("−–", "-") | dict.fromkeys("″”“", '"') | dict.fromkeys("′’‘", "'"))


def plain(token: str) -> str:
    return " ".join(token.translate(_PLAIN).lower().split())


def sexagesimal(token: str, hours: bool) -> float | None:
    """Degrees, or None for another form. ``hours`` says how to take 12:30:49.4, which does not say itself."""
    match = _SEXAGESIMAL.fullmatch(plain(token))
    if not match:
        return None
    minutes, seconds = float(match[4]), float(match[5] or 0)
    if minutes >= 60 or seconds > 60:
        raise ValueError(f"{token} has more than 60 minutes or seconds")
    value = (float(match[2]) + minutes / 60 + seconds / 3600) * (-1 if match[1] == "-" else 1)
    return value * 15 if match[3] == "h" or (match[3] in ": " and hours) else value


def position(ra: str, dec: str) -> tuple[float, float]:
    """In degrees, from sexagesimal text or from numbers, which are degrees unless they have a unit."""

    def degrees(token: str, hours: bool) -> float:
        if (value := sexagesimal(token, hours)) is not None:
            return value
        match = NUMBER.fullmatch(plain(token))
        if not match or (match[2] or "deg") not in DEGREES:
            raise ValueError(f"{token[:40]!r} is not an angle")
        return float(match[1]) * DEGREES[match[2] or "deg"]

    longitude, latitude = degrees(ra, True), degrees(dec, False)
    if not (abs(longitude) <= 360 and abs(latitude) <= 90):
        raise ValueError(f"{ra}, {dec} is not a place on the sky")
    return longitude % 360, latitude
