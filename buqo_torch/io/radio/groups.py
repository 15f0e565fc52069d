"""The random groups of a UVFITS file (AIPS Memo 117) and their flags, read a range of rows at a time.

astropy parses the header. Its own access to groups scales the whole file at once and in float32, which
loses the time of day and the last digits of a long baseline.
"""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from buqo_torch.core.errors import InputError
from buqo_torch.io.fits_cards import card, number

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_ORDER = ("IF", "FREQ", "STOKES", "COMPLEX")


class Groups:
    def __init__(self, path: Path, header: Any, offset: int) -> None:
        self.path, self.header, self._offset = path, header, offset
        self.rows = int(header["GCOUNT"])
        numbers = range(int(header["NAXIS"]), 1, -1)
        self._sides = [int(header[f"NAXIS{axis}"]) for axis in numbers]
        self._numbers = {_stem(card(header, f"CTYPE{axis}", "")): axis for axis in numbers}
        if "IF" not in self._numbers and "BAND" in self._numbers:
            self._numbers["IF"] = self._numbers["BAND"]
        self._parameters = [_stem(card(header, f"PTYPE{n + 1}", "")) for n in range(int(header["PCOUNT"]))]
        self._dtype = np.dtype(_TYPES[header["BITPIX"]])
        self.width = len(self._parameters) + math.prod(self._sides)
        self._check()

    def has(self, parameter: str) -> bool:
        return parameter in self._parameters

    def length(self, axis: str) -> int:
        return int(self.keyword("NAXIS", axis, 1))

    def keyword(self, prefix: str, axis: str, default: float) -> float:
        place = self._numbers.get(axis)
        return number(self.header, f"{prefix}{place}", default) if place else default

    def hertz(self, prefix: str) -> float:
        """A keyword of the frequency axis."""
        unit = str(card(self.header, f"CUNIT{self._numbers['FREQ']}", "")).strip().upper()
        return self.keyword(prefix, "FREQ", 0.0) * {"KHZ": 1e3, "MHZ": 1e6, "GHZ": 1e9}.get(unit, 1.0)

    def stokes_codes(self) -> np.ndarray:
        first, offsets = self.keyword("CRVAL", "STOKES", 1), self.offsets("STOKES")
        step = self.keyword("CDELT", "STOKES", 0)
        # Writers leave the step out, or at 0 or 1. Upwards from RR or XX, it would leave that kind of feed.
        if not step or (first in (-1, -5) and not offsets[0]):
            step = math.copysign(step or 1, first)
        return first + offsets * step

    def autocorrelations(self, rows: np.ndarray) -> np.ndarray:
        lengthless = (self.parameter(rows, "UU") == 0) & (self.parameter(rows, "VV") == 0)
        first, second, _ = self.stations(rows)
        # Antennas count from 1. Simulators that have none write 0.
        return (first == second) & ((first > 0) | lengthless)

    def offsets(self, axis: str) -> np.ndarray:
        """Each pixel's distance from the axis's reference pixel."""
        return np.arange(1, self.length(axis) + 1) - self.keyword("CRPIX", axis, 1.0)

    def read(self, start: int, stop: int) -> np.ndarray:
        row = np.dtype((self._dtype, (self.width,)))
        return np.fromfile(self.path, row, stop - start, offset=self._offset + start * row.itemsize)

    def parameter(self, rows: np.ndarray, name: str, default: float = 0.0) -> np.ndarray:
        """A parameter that is listed twice is the sum of its parts, which is how it gets more digits."""
        parts = [
            rows[:, n].astype(np.float64) * number(self.header, f"PSCAL{n + 1}", 1.0)
            + number(self.header, f"PZERO{n + 1}", 0.0)
            for n, each in enumerate(self._parameters)
            if each == name
        ]
        return np.sum(parts, axis=0) if parts else np.full(len(rows), default)

    def identifier(self, rows: np.ndarray, name: str) -> np.ndarray:
        return np.nan_to_num(self.parameter(rows, name, 1)).round().astype(int)

    def values(self, rows: np.ndarray) -> np.ndarray:
        """(rows, IF, FREQ, STOKES, COMPLEX), whatever order the file has, with blanks as NaN."""
        stored = rows[:, len(self._parameters) :].reshape(-1, *self._sides)
        places = [len(self._sides) + 2 - self._numbers[axis] for axis in _ORDER if axis in self._numbers]
        stored = np.moveaxis(stored, places, range(-len(places), 0)).reshape(-1, *map(self.length, _ORDER))
        scale, zero = number(self.header, "BSCALE", 1.0), number(self.header, "BZERO", 0.0)
        values = stored.astype(np.float64) * scale + zero
        if self._dtype.kind != "f":
            values[stored == number(self.header, "BLANK", math.nan)] = math.nan
        return values

    def stations(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """The two antennas and the subarray, counted from 1. Antennas that the file does not name are 0."""
        if self.has("ANTENNA1") and self.has("ANTENNA2"):
            return tuple(self.identifier(rows, name) for name in ("ANTENNA1", "ANTENNA2", "SUBARRAY"))
        # 256 a + b + (subarray − 1)/100; MIRIAD's 2048 a + b + 65536 serves more than 255 antennas.
        baseline = np.nan_to_num(self.parameter(rows, "BASELINE"))
        code = np.floor(baseline + 0.001).astype(int)
        large = code > 65536
        first, second = np.divmod(code - 65536 * large, np.where(large, 2048, 256))
        return first, second, ((baseline - code) * 100).round().astype(int) + 1

    def _check(self) -> None:
        missing = [name for name in ("UU", "VV") if not self.has(name)]
        missing += [axis for axis in _ORDER[1:] if axis not in self._numbers]
        if missing or self.length("COMPLEX") not in (2, 3):
            lacking = ", ".join(missing) or "complex values"
            raise InputError(f"{self.path} has random groups, but is not UVFITS: it lacks {lacking}.")
        if math.prod(map(self.length, _ORDER)) != math.prod(self._sides):
            raise InputError(
                f"{self.path} has an axis longer than 1 besides {', '.join(_ORDER)}. Export one phase centre."
            )
        needed = self._offset + self.rows * self.width * self._dtype.itemsize
        if (present := self.path.stat().st_size) < needed:
            raise InputError(
                f"{self.path} is truncated: its {self.rows:,} rows need {needed:,} bytes, and it has "
                f"{present:,}. Copy or download it again."
            )


def _stem(name: object) -> str:
    """UU, UU--, UU-L and UU---SIN name one thing."""
    return str(name).strip().upper().partition("-")[0]


class FlagTable:
    """AIPS's FG table, which flags data without changing their weights. In every column, 0 means "all"."""

    def __init__(self, table: Any, antennas: Any, groups: Groups) -> None:
        self._groups = groups
        self._columns = {name.upper(): np.array(table.data[name]) for name in table.columns.names}
        self._epoch = _reference_day(antennas, groups)

    def flags(self, rows: np.ndarray) -> np.ndarray:
        """(rows, IF, FREQ, STOKES)."""
        groups, columns = self._groups, self._columns
        flags = np.zeros((len(rows), *map(groups.length, ("IF", "FREQ", "STOKES"))), bool)
        first, second, subarray = groups.stations(rows)
        owners = {"SUBARRAY": subarray}
        for column, name in (("SOURCE", "SOURCE"), ("FREQ ID", "FREQSEL")):
            if groups.has(name):
                owners[column] = groups.identifier(rows, name)
        days = groups.parameter(rows, "DATE") - self._epoch
        begin, end = columns["TIME RANGE"].astype(np.float64).T
        # Times are stored in float32.
        margin = 2e-7 * max(1.0, float(np.nanmax(np.abs(days), initial=0)))
        always = (begin == 0) & (end == 0)
        begin, end = np.where(always, -np.inf, begin - margin), np.where(always, np.inf, end + margin)
        for entry in np.flatnonzero((begin <= np.nanmax(days)) & (end >= np.nanmin(days))):
            hit = (days >= begin[entry]) & (days <= end[entry])
            for column, owner in owners.items():
                if column in columns and columns[column][entry] > 0:
                    hit &= owner == columns[column][entry]
            for antenna in columns["ANTS"][entry]:
                if antenna > 0:
                    hit &= (first == antenna) | (second == antenna)
            if columns["ANTS"][entry][0] == columns["ANTS"][entry][1] > 0:
                hit &= first == second
            windows, channels = (_span(*columns[name][entry]) for name in ("IFS", "CHANS"))
            flags[hit, windows, channels] |= columns["PFLAGS"][entry].astype(bool)[: flags.shape[-1]]
        return flags


def _span(first: int, last: int) -> slice:
    return slice(max(first - 1, 0), last if last > 0 else None)


def _reference_day(antennas: Any, groups: Groups) -> float:
    """The Julian date from which the table counts days."""
    for header, key in ((getattr(antennas, "header", {}), "RDATE"), (groups.header, "DATE-OBS")):
        text = str(card(header, key, "")).strip()[:10]
        if len(text) == 8 and text[2] == "/":
            text = f"19{text[6:]}-{text[3:5]}-{text[:2]}"
        elif len(text) == 8 and text.isdigit():
            text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
        with suppress(ValueError):
            if text:
                return 2440587.5 + float(np.datetime64(text, "D").astype(int))
    return float(np.floor(groups.parameter(groups.read(0, 1), "DATE")[0] - 0.5) + 0.5)
