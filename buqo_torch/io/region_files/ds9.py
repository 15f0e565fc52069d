"""DS9's region syntax.

The parser of the ``regions`` package is not used: it gives up on a whole file at one bad line, and passes
over physical coordinates and the shapes that it lacks.
"""

import re
from collections.abc import Iterator

from buqo_torch.io.region_files import text
from buqo_torch.io.region_files.shapes import Entry, Length, Shape, ShapeError
from buqo_torch.io.sky import FRAMES, OWN_FRAME

PIXELS = "image"

_AREAS = ("circle", "annulus", "ellipse", "box", "rotbox", "polygon")
_MARKERS = ("point", "text", "line", "vector", "segment", "ruler", "compass", "projection")
_SECTORS = ("panda", "epanda", "bpanda", "pie")
_SYSTEMS = (*FRAMES, PIXELS, "physical", "linear", "amplifier", "detector", "wcs[a-z]?")
_SYSTEM = re.compile(rf"({'|'.join(_SYSTEMS)})(?:\s+|$)", re.I)
_SHAPE = re.compile(r"([-+!]?)\s*(?:\w+\s+(?=point))?([a-z]+)\s*(.*)", re.I)
_KNOWN = re.compile(rf"[-+!]?\s*({'|'.join(_AREAS + _MARKERS + _SECTORS)}|composite)\s*[(\d+-]", re.I)
# DS9 writes its own extensions as comments, so that other programs pass over them.
_IN_COMMENT = re.compile(rf"#\s*(?=-?({'|'.join(_MARKERS[1:])}|composite)\s*\()", re.I)
_FURTHER = re.compile(rf"\s*[-+!&|*]*\s*!?\s*({'|'.join(_AREAS + _SECTORS)})\s*\(", re.I)
_STRING = re.compile(r"""\{([^}]*)\}|(?<==)\s*(?:"([^"]*)"|'([^']*)')""")


def is_ds9(content: str) -> bool:
    return "region file format" in content[:200].lower() or any(
        _KNOWN.match(body) or _SYSTEM.match(body) for _, body, _, _ in _statements(content)
    )


def parse_ds9(content: str, system: str | None = None) -> list[Entry]:
    """Without a coordinate system, numbers are pixels, as in DS9, unless the position has units of angle."""
    entries: list[Entry] = []
    composite = None
    for line, body, properties, name in _statements(content):
        if stated := _SYSTEM.match(body):
            system, body = stated[1].lower(), body[stated.end() :]
        if not body or body.lower().startswith(("global", "tile")):
            continue
        continued = body.endswith("||")
        match = _SHAPE.fullmatch(body.removesuffix("||").strip())
        sign, kind, arguments = (match[1], match[2].lower(), match[3]) if match else ("", body, "")
        excluded = sign in ("-", "!") or bool(re.search(r"\binclude\s*=\s*0", properties, re.I))
        if kind == "composite":
            composite = Entry(line, name, excluded=excluded)
            entries.append(composite)
            continue
        entry = composite or Entry(line, name, excluded=excluded)
        entry.name = entry.name or name
        try:
            if not (composite and kind in _MARKERS):
                entry.parts.append((not (composite and excluded), _shape(kind, arguments, system)))
        except ValueError as error:
            entry.problem = f"line {line}: {error}"
        if composite is None:
            entries.append(entry)
        composite = entry if continued else None
    return entries


def _statements(content: str) -> Iterator[tuple[int, str, str, str]]:
    """The line number, the shape or coordinate system, its properties and its text."""
    for number, line in text.lines(content):
        if opening := _IN_COMMENT.match(line):
            line = line[opening.end() :]
        elif line.startswith("#"):
            continue
        # Strings may hold any separator, so they are set aside first.
        strings = [next(filter(None, match.groups()), "") for match in _STRING.finditer(line)]
        places = iter(range(len(strings)))
        line = _STRING.sub(lambda _: f"{{{next(places)}}}", line)  # noqa: B023
        commented = False
        for statement in map(str.strip, line.split(";")):
            if commented and not (_KNOWN.match(statement) or _SYSTEM.fullmatch(statement)):
                continue
            body, mark, properties = statement.partition("#")
            commented |= bool(mark)
            closed = re.fullmatch(r"(.*?\)\s*(?:\|\|)?)(.*)", body)
            if closed and not _FURTHER.match(closed[2]):
                body, properties = closed[1], f"{closed[2]} {properties}"
            named = re.search(r"\btext\s*=\s*\{(\d+)\}", properties, re.I) or re.search(r"\{(\d+)\}", body)
            yield number, body.strip(), properties, strings[int(named[1])] if named else ""


def _shape(kind: str, arguments: str, system: str | None) -> Shape:
    if kind in _MARKERS:
        raise ShapeError(f"a {kind} has no area. Draw a circle, an ellipse, a box or a polygon")
    if kind in _SECTORS:
        raise ShapeError(f"a {kind} is not supported. Draw a polygon")
    if kind not in _AREAS:
        raise ShapeError(f"{kind[:40]} is not a DS9 shape")
    if arguments.count("(") != arguments.count(")"):
        raise ShapeError("its parenthesis is not closed; the file may be truncated")
    if re.search("|".join(_AREAS + _SECTORS), arguments, re.I):
        raise ShapeError("it joins several shapes. Give each a line, with a - before those to cut out")
    # n= divides an annulus into rings, which are tested together.
    tokens = re.findall(r"[^\s,()]+", re.sub(r"\bn\s*=\s*\d+", "", arguments))
    if system is None:
        system = "wcs" if tokens and text.coordinate(tokens[0], False, True, 1).angular else PIXELS
    if system not in (*FRAMES, PIXELS, "physical", "wcs"):
        raise ShapeError(f"{system} coordinates are not supported. Save it in image or sky coordinates")
    on_sky, frame = system not in (PIXELS, "physical"), FRAMES.get(system, OWN_FRAME)
    hours = frame in ("fk4", "fk5", "icrs", OWN_FRAME)
    count = len(tokens)
    valid = {"circle": count == 3, "polygon": count >= 6 and count % 2 == 0}
    if not valid.get(kind, count >= 4):
        raise ShapeError(f"a {kind} cannot have {count} numbers")
    positions = tokens if kind == "polygon" else tokens[:2]
    points = [text.coordinate(token, on_sky, hours and n % 2 == 0, 1) for n, token in enumerate(positions)]
    if kind == "polygon":
        return Shape(kind, frame, points)
    round_ = kind in ("circle", "annulus")
    turned = not round_ and count % 2 == 1
    sizes = [text.size(token, on_sky) for token in tokens[2 : count - turned]]
    if kind.endswith("box"):
        sizes = [Length(size.value / 2, size.angular) for size in sizes]
    rings = sorted(zip(sizes, sizes, strict=True) if round_ else zip(sizes[::2], sizes[1::2], strict=True))
    halves = (*rings[-1], *rings[0]) if len(rings) > 1 else rings[0]
    angle = text.angle(tokens[-1]) if turned else 0.0
    return Shape("box" if kind.endswith("box") else "ellipse", frame, points, halves, angle)
