"""CASA's region text format (CRTF), which CARTA writes too.

The parser of the ``regions`` package is not used: it takes sky positions for pixels where a line names no
frame, and makes a box too wide by 1/cos δ.
"""

import re

from buqo_torch.io.region_files import text
from buqo_torch.io.region_files.shapes import Entry, Length, Shape, ShapeError
from buqo_torch.io.sky import FRAMES, OWN_FRAME

_NUMBERS = {"box": 4, "centerbox": 4, "rotbox": 5, "circle": 3, "annulus": 4, "ellipse": 5}
_MARKERS = ("symbol", "text", "line", "vector")
_LINE = re.compile(r"([-+]?)\s*(ann\s+)?([a-z]+)\s*(\[.*)", re.I)
_TELLTALE = re.compile(r"#\s*CRTF|[-+]?\s*(ann\s+)?[a-z]+\s*\[\s*\[", re.I)
_SETTING = re.compile(r"""(\w+)\s*=\s*(?:"([^"]*)"|'([^']*)'|(\[[^\]]*\]|[^,\s]+))""")


def is_crtf(content: str) -> bool:
    return any(_TELLTALE.match(line) for _, line in text.lines(content))


def parse_crtf(content: str) -> list[Entry]:
    entries, defaults = [], dict[str, str]()
    for number, line in text.lines(content):
        if line.startswith("#"):
            continue
        if line.lower().startswith("global"):
            defaults |= _settings(line)
            continue
        entry = Entry(number)
        entries.append(entry)
        try:
            match = _LINE.fullmatch(line)
            if not match:
                raise ShapeError(f"{line[:40]} is not a CRTF shape")
            arguments, rest = _bracketed(match[4])
            settings = _settings(rest)
            entry.name, entry.excluded = settings.get("label", ""), match[1] == "-"
            shape = _shape(match[3].lower(), arguments, (defaults | settings).get("coord"))
            if match[2]:
                raise ShapeError("it is an annotation. Remove its ann to test it")
            entry.parts.append((True, shape))
        except ValueError as error:
            entry.problem = f"line {number}: {error}"
    return entries


def _settings(line: str) -> dict[str, str]:
    return {key.lower(): "".join(values) for key, *values in _SETTING.findall(line)}


def _bracketed(line: str) -> tuple[str, str]:
    depth = 0
    for place, character in enumerate(line):
        depth += (character == "[") - (character == "]")
        if not depth:
            return line[: place + 1], line[place + 1 :]
    raise ShapeError("its bracket is not closed; the file may be truncated")


def _shape(kind: str, arguments: str, system: str | None) -> Shape:
    if kind in _MARKERS:
        raise ShapeError(f"a {kind} has no area. Draw a circle, an ellipse, a box or a polygon")
    if kind not in (*_NUMBERS, "poly"):
        raise ShapeError(f"{kind[:40]} is not a CRTF shape")
    system = (system or "image").lower().removesuffix("_vla")
    if system not in (*FRAMES, "image"):
        raise ShapeError(f"{system.upper()} coordinates are not supported. Save it in J2000 or ICRS")
    frame = FRAMES.get(system, OWN_FRAME)
    tokens = [token for piece in re.split(r"[\[\],]", arguments) if (token := piece.strip())]
    count = len(tokens)
    if not (count >= 6 and count % 2 == 0 if kind == "poly" else count == _NUMBERS[kind]):
        raise ShapeError(f"a {kind} cannot have {count} numbers")
    positions = tokens if kind in ("poly", "box") else tokens[:2]
    points = [text.coordinate(token, None, n % 2 == 0, 0) for n, token in enumerate(positions)]
    if kind in ("poly", "box"):
        return Shape("polygon" if kind == "poly" else "corners", frame, points)
    sizes = [text.size(token, None) for token in tokens[2:4]]
    angle = text.angle(tokens[4]) if count == 5 else 0.0
    if kind == "ellipse":
        # The position angle is that of the first semi-axis, from the north through the east.
        return Shape(kind, frame, points, sizes, angle + 90)
    if kind in ("circle", "annulus"):
        return Shape("ellipse", frame, points, [size for size in sorted(sizes, reverse=True) for _ in "xy"])
    return Shape("box", frame, points, [Length(size.value / 2, size.angular) for size in sizes], angle)
