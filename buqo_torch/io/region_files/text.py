"""The text of region files, and the numbers in it."""

import codecs
import math
import re

from buqo_torch.io.angles import DEGREES, NUMBER, plain, sexagesimal
from buqo_torch.io.region_files.shapes import Length, ShapeError


def decode(content: bytes) -> str:
    encoding = "utf-8"
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    text = content.decode(encoding, errors="surrogateescape" if encoding == "utf-8" else "replace")
    # Bytes that are not UTF-8. Syntax and numbers are ASCII, so a wrong code page can only misspell a name.
    text = re.sub("[\udc80-\udcff]", lambda bad: bytes([ord(bad[0]) & 255]).decode("cp1252", "replace"), text)
    # Files that were joined keep a mark each; DOS ends a file with Ctrl-Z.
    return re.sub("[\ufeff\u200b\x1a]", "", text)


def lines(text: str, strip: bool = True) -> list[tuple[int, str]]:
    """The lines that are not blank, with their numbers."""
    numbered = enumerate(re.split(r"\r*\n|\r", text), 1)
    return [(number, line.strip() if strip else line) for number, line in numbered if line.strip()]


def size(token: str, angular: bool | None) -> Length:
    """A number with a unit. A bare one is in degrees if ``angular``, else in pixels; None forbids it."""
    match = NUMBER.fullmatch(plain(token))
    if match and math.isfinite(value := float(match[1])):
        if match[2] in DEGREES:
            return Length(value * DEGREES[match[2]], True)
        if match[2] in ("p", "i", "pix"):
            return Length(value, False)
        if not match[2] and angular is not None:
            return Length(value, angular)
    raise ShapeError(f"{token[:40]} is not a number with a known unit")


def coordinate(token: str, angular: bool | None, hours: bool, first_pixel: int) -> Length:
    """``hours`` says how to take 12:30:49.4, which does not say so itself."""
    degrees = sexagesimal(token, hours)
    length = size(token, angular) if degrees is None else Length(degrees, True)
    return length if length.angular else Length(length.value - first_pixel, False)


def angle(token: str) -> float:
    length = size(token, True)
    if not length.angular:
        raise ShapeError(f"{token} is not an angle")
    return length.value
