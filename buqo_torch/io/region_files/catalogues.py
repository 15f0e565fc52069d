"""Source catalogues: any table with a position on each row.

astropy reads the formats that describe themselves. Delimited text is split here, because astropy gives up on
a whole file at one bad row, and takes neither decimal commas nor titles after a preamble.
"""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from buqo_torch.core.errors import InputError
from buqo_torch.io.angles import DEGREES, position
from buqo_torch.io.fits_cards import equatorial_frame
from buqo_torch.io.formats import reading
from buqo_torch.io.region_files import text
from buqo_torch.io.region_files.shapes import Entry, Length, Shape, ShapeError
from buqo_torch.io.sky import OWN_FRAME

# Of each format: astropy's name for it, and how its text begins.
_SIGNATURES = {
    "votable": r"(?s)\s*<.*?<?VOTABLE",
    "ascii.ecsv": r"# %ECSV",
    "ascii.sextractor": r"#\s+1\s+[A-Z].*\n#\s+\d+\s+[A-Z]",
    "ascii.ipac": r"(\\.*\s+)*\|.*\|\s*\n\|\s*(int|long|double|real|float|char|[idlrfc])\s*\|",
    "ascii.cds": r"(?s).*Byte-by-byte Description",
}
_EPOCH = r"_?(?P<frame>icrs|fk[45]|[jb]?(?:2000|1950))?"
# Each column's titles, in the order of preference.
_COLUMNS = {
    "ra": rf"(?:\w+\.)?(?:ra|right_ascension|alpha(?:win|peak)?){_EPOCH} x_world (?P<frame>glon|\w+\.l)",
    "dec": rf"(?:\w+\.)?(?:dec?|declination|delta(?:win|peak)?){_EPOCH} y_world glat \w+\.b",
    "name": r"name (source|component|object)_?name main_id gaus_id source_id id island source number",
    "major": "maj major radius maj_axis majoraxis a",
    "minor": "min minor min_axis minoraxis b",
    "angle": "pa pos_ang orientation",
}
# A column that only one finder writes, and the unit of its sizes: PyBDSF, Aegean, Selavy and WSClean.
_SIZE_UNITS = {"isl_id": "deg", "island": "arcsec", "maj_axis": "arcsec", "majoraxis": "arcsec"}
_UNITS = "deg|degrees|rad|arcmin|amin|arcsec|asec|mas|hours?|hms|dms"
_WITH_UNIT = re.compile(rf"(.*?)(?:[\s_]*[(\[](.*)[)\]]|[\s_]*({_UNITS}|(?<=[\s_])h)(?:_cont)?)?")
_UNIT_ROW = re.compile(r"\D*(deg|h:m:s|--)\D*")  # VizieR writes such rows below the titles.
_FRAMES = {"icrs": "icrs", "1950|fk4": "fk4", "2000|fk5": "fk5", r"glon|\.l": "galactic"}

Row = tuple[int, Sequence[str]]


def is_fits_table(path: Path) -> bool:
    from astropy.io import fits

    with reading(path, "FITS file"), path.open("rb") as raw, fits.open(raw, ignore_missing_end=True) as hdus:
        # TOPCAT keeps a description of the table in a primary array of one axis.
        tables = [unit for unit in hdus[1:2] if type(unit) in (fits.BinTableHDU, fits.TableHDU)]
        return hdus[0].header.get("NAXIS", 0) < 2 and bool(tables)


def parse_table(path: Path, content: str | None) -> list[Entry] | None:
    """``content`` is the file's text, or None for FITS. None if the text is no catalogue."""
    if content is None:
        return _described(path, "fits")
    form = next((name for name, start in _SIGNATURES.items() if re.match(start, content[: 10**5])), None)
    return _described(path, form) if form else _delimited(content)


def _described(path: Path, form: str) -> list[Entry]:
    from astropy.io import votable
    from astropy.table import Table

    with reading(path, "table"):
        first = {"votable": {"table_id": 0}, "fits": {"hdu": 1}}.get(form, {})
        table = Table.read(path, format=form, **first)
        systems = list(votable.parse(path).iter_coosys()) if form == "votable" else []
    stated, frame = {key.upper(): value for key, value in table.meta.items()}, OWN_FRAME
    if systems:
        stated |= {"RADESYS": re.sub("^eq_", "", str(systems[0].system)), "EQUINOX": systems[0].equinox}
    if {"RADESYS", "RADECSYS", "EQUINOX"} & stated.keys():
        frame = _frame(**equatorial_frame(stated))
    columns: dict[str, Any] = {}
    for name, column in table.columns.items():
        if hasattr(column, "icrs"):
            columns |= {"ra_icrs": column.icrs.ra.deg, "dec_icrs": column.icrs.dec.deg}
            continue
        meaning = re.fullmatch(r"pos\.eq\.(ra|dec);meta\.main", str((column.info.meta or {}).get("ucd")))
        name = meaning[1] if meaning and not re.search("2000|1950|icrs", name, re.I) else name
        columns[f"{name} [{column.info.unit or ''}]".removesuffix(" []")] = getattr(column, "value", column)
    if not _columns(list(columns)):
        raise InputError(f"{path} has no columns RA and DEC. Name the positions' columns so.")
    cells = ([_cell(each) for each in row] for row in zip(*columns.values(), strict=True))
    return list(_entries(list(columns), list(enumerate(cells, 1)), frame))


def _cell(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value).replace("--", "")


def _frame(RADESYS: str, EQUINOX: float = 2000) -> Any:
    from astropy.coordinates import FK4, FK5

    if (name := RADESYS[:4].lower().strip("-")) == "icrs" or (name, EQUINOX) == ("fk5", 2000):
        return name
    return FK5(equinox=f"J{EQUINOX}") if name == "fk5" else FK4(equinox=f"B{EQUINOX}")


def _delimited(content: str) -> list[Entry] | None:
    """The titles may be a comment, and a comment may look like titles: those that read most rows win."""
    # WSClean lists a spectrum within one cell.
    lines, readings = text.lines(re.sub(r"\[[-+\deE., ]*\]", "", content), strip=False), []
    year = re.search(r"(?im)^#\s*equinox\s*[:=]\s*[JB]?(1950|2000)", content)
    frame = {"1950": "fk4", "2000": "fk5"}[year[1]] if year else OWN_FRAME
    for place, (_, line) in enumerate(lines[:200]):
        uncommented = re.sub(r"(?i)^[# ]*(format *=)?", "", line)
        for delimiter in (",", ";", "\t", "|", " "):
            titles = [each for _, row in _rows([(0, uncommented)], delimiter) for each in row]
            if not _columns(titles):
                continue
            rows = [row for row in _rows(lines[place + 1 :], delimiter) if row[1] != titles]
            while rows and len(rows[0][1]) == len(titles) and _UNIT_ROW.fullmatch("".join(rows[0][1])):
                pairs = zip(titles, (unit.strip("[]()- ") for unit in rows.pop(0)[1]), strict=True)
                titles = [f"{name} [{unit}]" if unit else name for name, unit in pairs]
            readings.append(list(_entries(titles, rows, frame)))
    return max(readings[::-1], key=lambda found: sum(not each.problem for each in found), default=None)


def _rows(lines: list[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    """A line that starts with # is a comment, unless a digit follows, as in a source's number."""
    kept = [(number, line) for number, line in lines if not re.match(r"\s*#(?!\d)", line)]
    # A quote that is never closed must spoil one row, and not all that follow.
    closed = sum(line.count('"') for _, line in kept) % 2 == 0
    texts = [line.strip() if delimiter == " " else line for _, line in kept]
    for start, group in [(0, texts)] if closed else enumerate([each] for each in texts):
        reader = csv.reader(group, delimiter=delimiter, skipinitialspace=True)
        with suppress(csv.Error):
            for cells in reader:
                if any(cells := [cell.strip() for cell in cells]):
                    yield kept[start + reader.line_num - 1][0], cells


def _columns(titles: Sequence[str]) -> dict[str, tuple[int, str, str]]:
    """The place, the unit and the frame of each column that is of use; empty without a position."""
    found: dict[str, tuple[int, str]] = {}
    for place, title in enumerate(titles):
        name, unit = " ".join(title.lower().split()), ""
        while (match := _WITH_UNIT.fullmatch(name)) and match[1] != name:  # As in ra_deg [deg].
            name, unit = match[1], unit or match[2] or match[3] or ""
        found.setdefault(name.replace(" ", "_").strip("_."), (place, unit))
    columns = {
        key: (*found[name], match.groupdict().get("frame") or "icrs" * ("format_version" in found))
        for key, patterns in _COLUMNS.items()
        for pattern in reversed(patterns.split())
        for name in reversed(found)
        if (match := re.fullmatch(pattern, name))
    }
    # Sizes are only used if their unit is known.
    usual = next((unit for name, unit in _SIZE_UNITS.items() if name in found), "")
    for key in {"major", "minor"} & columns.keys():
        place, unit, _ = columns.pop(key)
        columns |= {key: (place, unit or usual, "")} if (unit or usual) in DEGREES else {}
    return columns if {"ra", "dec"} <= columns.keys() else {}


def _entries(titles: Sequence[str], rows: Sequence[Row], frame: Any) -> Iterator[Entry]:
    columns = _columns(titles)
    for pattern, name in _FRAMES.items():
        frame = name if re.search(pattern, columns["ra"][2]) else frame
    for number, cells in rows:
        values = {key: cells[place].strip() for key, (place, *_) in columns.items() if place < len(cells)}
        name = values.get("name", "")
        entry = Entry(number, f"source_{name}" if name.isdigit() else name)
        try:
            if any(cells[len(titles) :]) or not {"ra", "dec"} <= values.keys():
                raise ShapeError(f"it has {len(cells)} values for {len(titles)} columns")
            entry.parts.append((True, _shape(values, {key: each[1] for key, each in columns.items()}, frame)))
        except ValueError as error:
            entry.problem = f"line {number}: {error}"
        yield entry


def _shape(values: dict[str, str], units: dict[str, str], frame: Any, radius: float = 4.0) -> Shape:
    """A source without a size gets this ``radius`` in pixels, which is about a beam."""
    # A comma that survives within a cell is a decimal comma.
    values = {key: value.replace(",", ".") for key, value in values.items()}

    def scaled(key: str) -> str:
        size = 15.0 if units[key] in ("h", "hour", "hours", "hourangle") else DEGREES.get(units[key], 1.0)
        try:
            return repr(float(values[key]) * size)
        except ValueError:
            return values[key]

    centre = [Length(value, True) for value in position(scaled("ra"), scaled("dec"))]
    major, minor, angle = (
        float(scaled(key) or "nan") if key in values else math.nan for key in ("major", "minor", "angle")
    )
    if not 0 < major < math.inf:
        return Shape("ellipse", frame, centre, [Length(radius, False)] * 2)
    if not (0 < minor < math.inf and math.isfinite(angle)):
        minor, angle = major, 0.0
    # As in PyBDSF's own region files, the full widths at half maximum serve as radii.
    return Shape("ellipse", frame, centre, [Length(major, True), Length(minor, True)], angle + 90)
