"""The random groups of a UVFITS file (AIPS Memo 117), read a range of rows at a time.

astropy parses the header. Its own access to groups scales the whole file at once and in float32, which
loses the time of day and the last digits of a long baseline.
"""

import math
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
        return int(self.header[f"NAXIS{self._numbers[axis]}"]) if axis in self._numbers else 1

    def keyword(self, prefix: str, axis: str, default: float) -> float:
        return (
            number(self.header, f"{prefix}{self._numbers[axis]}", default)
            if axis in self._numbers
            else default
        )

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
        stations = self.stations(rows)
        if stations is None:
            return lengthless
        # Antennas count from 1. Simulators that have none write 0.
        return (stations[0] == stations[1]) & ((stations[0] > 0) | lengthless)

    def offsets(self, axis: str) -> np.ndarray:
        """Each pixel's distance from the axis's reference pixel."""
        return np.arange(1, self.length(axis) + 1) - self.keyword("CRPIX", axis, 1.0)

    def read(self, start: int, stop: int) -> np.ndarray:
        offset = self._offset + start * self.width * self._dtype.itemsize
        return np.fromfile(self.path, self._dtype, (stop - start) * self.width, offset=offset).reshape(
            -1, self.width
        )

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
        values = stored.astype(np.float64) * number(self.header, "BSCALE", 1.0) + number(
            self.header, "BZERO", 0.0
        )
        if self._dtype.kind != "f":
            values[stored == number(self.header, "BLANK", math.nan)] = math.nan
        return values

    def stations(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The two antennas and the subarray, counted from 1, where the file says."""
        if self.has("ANTENNA1") and self.has("ANTENNA2"):
            first, second, subarray = (
                self.identifier(rows, name) for name in ("ANTENNA1", "ANTENNA2", "SUBARRAY")
            )
            return first, second, subarray
        if not self.has("BASELINE"):
            return None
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
            raise InputError(
                f"{self.path} has random groups, but is not UVFITS: it lacks "
                f"{', '.join(missing) or 'complex values'}."
            )
        if math.prod(map(self.length, _ORDER)) != math.prod(self._sides):
            raise InputError(
                f"{self.path} has an axis longer than 1 besides {', '.join(_ORDER)}. Export one phase centre."
            )
        needed, present = (
            self._offset + self.rows * self.width * self._dtype.itemsize,
            self.path.stat().st_size,
        )
        if present < needed:
            raise InputError(
                f"{self.path} is truncated: its {self.rows:,} rows need {needed:,} bytes, and it has "
                f"{present:,}. Copy or download it again."
            )


def _stem(name: object) -> str:
    """UU, UU--, UU-L and UU---SIN name one thing."""
    return str(name).strip().upper().partition("-")[0]
