"""Source catalogues: PyBDSF's in CSV, ASCII or FITS, and any other table with a position on each row."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from buqo_torch.core.errors import InputError
from buqo_torch.io.angles import DEGREES, position
from buqo_torch.io.formats import reading
from buqo_torch.io.region_files import text
from buqo_torch.io.region_files.shapes import Entry, Length, Shape, ShapeError
from buqo_torch.io.sky import OWN_FRAME

_COLUMNS = {
    "ra": "ra raj2000 ra_j2000 ra_icrs right_ascension alpha_j2000",
    "dec": "dec de dej2000 decj2000 dec_j2000 de_icrs dec_icrs declination delta_j2000",
    "name": "name source_name gaus_id source_id id source",
    "major": "maj major radius",
    "minor": "min minor",
    "angle": "pa",
}
_WITH_UNIT = re.compile(
    r"(.*?)(?:[\s_]*[(\[](.*)[)\]]|[\s_]+(deg|degrees|rad|arcmin|arcsec|mas|hours?|h|hms|dms))?"
)

Row = tuple[int, Sequence[str]]


def is_fits_table(path: Path) -> bool:
    from astropy.io import fits

    with (
        reading(path, "FITS file"),
        path.open("rb") as file,
        fits.open(file, ignore_missing_end=True) as units,
    ):
        return not units[0].header.get("NAXIS") and [type(unit) for unit in units[1:2]] in (
            [fits.BinTableHDU],
            [fits.TableHDU],
        )


def parse_fits_table(path: Path) -> list[Entry]:
    from astropy.io import fits

    with reading(path, "FITS table"), path.open("rb") as file, fits.open(file, memmap=False) as units:
        table = units[1]
        titles = [f"{each.name} [{each.unit}]" if each.unit else each.name for each in table.columns]
        if not _columns(titles):
            raise InputError(f"{path} has no columns RA and DEC. Name the positions' columns so.")
        return list(
            _entries(titles, [(number, list(map(str, row))) for number, row in enumerate(table.data, 1)])
        )


def parse_text_table(content: str) -> list[Entry] | None:
    """None unless some line, which may be a comment, names the columns of a position."""
    lines = text.lines(content, strip=False)
    for place, (_, line) in enumerate(lines[:200]):
        for delimiter in (",", ";", "\t", "|", " "):
            titles = _cells(re.sub(r"(?i)^[# ]*(format *=)?", "", line), delimiter)
            if _columns(titles):
                rows = [
                    (number, _cells(row, delimiter))
                    for number, row in lines[place + 1 :]
                    if row.lstrip()[0] != "#"
                ]
                return list(_entries(titles, [row for row in rows if any(row[1]) and row[1] != titles]))
    return None


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    try:
        return [
            cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        ]
    except csv.Error:
        return [line]


def _columns(titles: Sequence[str]) -> dict[str, tuple[int, str]]:
    """The place and the unit of each column that is of use; empty without a position."""
    found: dict[str, tuple[int, str]] = {}
    for place, title in enumerate(titles):
        if match := _WITH_UNIT.fullmatch(" ".join(title.lower().split())):
            found.setdefault(match[1].replace(" ", "_").strip("_."), (place, match[2] or match[3] or ""))
    columns = {
        key: found[name]
        for key, names in _COLUMNS.items()
        for name in reversed(names.split())
        if name in found
    }
    for key in {"major", "minor"} & columns.keys():
        # PyBDSF's sizes are in degrees. Those of other tables are only used if they state their unit.
        columns[key] = (columns[key][0], columns[key][1] or "deg" * ("isl_id" in found))
        if columns[key][1] not in DEGREES:
            del columns[key]
    return columns if {"ra", "dec"} <= columns.keys() else {}


def _entries(titles: Sequence[str], rows: Sequence[Row]) -> Iterator[Entry]:
    columns = _columns(titles)
    for number, cells in rows:
        values = {key: cells[place].strip() for key, (place, _) in columns.items() if place < len(cells)}
        entry = Entry(number, values.get("name", ""))
        entry.name = f"source_{entry.name}" if entry.name.isdigit() else entry.name
        try:
            if any(cells[len(titles) :]) or not {"ra", "dec"} <= values.keys():
                raise ShapeError(f"it has {len(cells)} values for {len(titles)} columns")
            entry.parts.append((True, _shape(values, {key: unit for key, (_, unit) in columns.items()})))
        except (ShapeError, ValueError) as error:
            entry.problem = f"line {number}: {error}"
        yield entry


def _shape(values: dict[str, str], units: dict[str, str], radius: float = 4.0) -> Shape:
    """A source without a size gets this ``radius`` in pixels, which is about a beam."""
    # A comma that survives within a cell is a decimal comma.
    values = {key: value.replace(",", ".") for key, value in values.items()}

    def scaled(key: str) -> str:
        size = 15.0 if units[key] in ("h", "hour", "hours") else DEGREES.get(units[key], 1.0)
        try:
            return repr(float(values[key]) * size)
        except ValueError:
            return values[key]

    centre = [Length(value, True) for value in position(scaled("ra"), scaled("dec"))]
    major, minor, angle = (
        float(scaled(key) or "nan") if key in values else math.nan for key in ("major", "minor", "angle")
    )
    if not 0 < major < math.inf:
        return Shape("ellipse", OWN_FRAME, centre, [Length(radius, False)] * 2)
    if not (0 < minor < math.inf and math.isfinite(angle)):
        minor, angle = major, 0.0
    # As in PyBDSF's own region files, the full widths at half maximum serve as radii.
    return Shape("ellipse", OWN_FRAME, centre, [Length(major, True), Length(minor, True)], angle + 90)
