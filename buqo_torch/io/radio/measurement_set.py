"""Measurement Sets (version 2), through python-casacore."""

import math
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from buqo_torch.calibration.visibilities import Visibilities
from buqo_torch.core.errors import InputError, import_extra
from buqo_torch.io.formats import reading
from buqo_torch.io.radio import source
from buqo_torch.io.radio.options import RadioOptions

_STOKES = dict(enumerate((*"IQUV", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY"), 1))
_WEIGHTS = ("WEIGHT_SPECTRUM", "WEIGHT", "SIGMA_SPECTRUM", "SIGMA")
_FRAMES: dict[str, dict[str, Any]] = {
    "J2000": {"RADESYS": "FK5", "EQUINOX": 2000.0},
    "ICRS": {"RADESYS": "ICRS"},
    "B1950": {"RADESYS": "FK4", "EQUINOX": 1950.0},
    "B1950_VLA": {"RADESYS": "FK4", "EQUINOX": 1950.0},
}
_SUBTABLES = ("FIELD", "DATA_DESCRIPTION", "SPECTRAL_WINDOW", "POLARIZATION")


@contextmanager
def open_measurement_set(path: Path, options: RadioOptions) -> Iterator[source.Source]:
    casacore = import_extra("casacore.tables", "ms", "Reading a Measurement Set")
    with reading(path, "Measurement Set"), ExitStack() as stack:

        def opened(folder: Path) -> Any:
            # casacore creates the lock files that are missing, even to read.
            lock = folder / "table.lock"
            if not lock.exists() and os.access(folder, os.W_OK):
                stack.callback(lock.unlink, missing_ok=True)
            # Any other kind of lock writes to the set's lock files.
            return stack.enter_context(casacore.table(str(folder), ack=False, lockoptions="usernoread"))

        main = opened(path)
        tables = {"": main} | {name: opened(folder) for name, folder in _subtables(path, main).items()}
        if empty := [name for name in _SUBTABLES if not tables[name].nrows()]:
            raise InputError(
                f"{path} has no rows in {', '.join(empty)}. casacore keeps row counts in the table.lock "
                "files, so if those were deleted, copy the set again with them."
            )
        if not main.nrows():
            raise InputError(f"{path} holds no visibilities.")
        yield _Observation(path, tables, options).as_source()


def _subtables(path: Path, main: Any) -> dict[str, Path]:
    """A selection or a multi-MS has none of its own, and names those of another set."""
    named = {name: str(main.getkeyword(name)) for name in _SUBTABLES if name in main.keywordnames()}
    folders = {name: Path(text.removeprefix("Table: ")) for name, text in named.items()}
    folders |= {name: path / name for name in _SUBTABLES if name not in folders or (path / name).is_dir()}
    if missing := [name for name in _SUBTABLES if not (folders[name] / "table.dat").is_file()]:
        raise InputError(
            f"{path} is a CASA table, but not a whole Measurement Set: it lacks {', '.join(missing)}. "
            "It may be an image, a calibration table or a truncated copy."
        )
    return folders


def _filled(table: Any, column: str, row: int = 0) -> bool:
    return column in table.colnames() and table.iscelldefined(column, row)


class _Setup:
    """A row of DATA_DESCRIPTION: the chosen channels of a spectral window, with its correlations."""

    def __init__(self, number: int, tables: dict[str, Any], options: RadioOptions, path: Path) -> None:
        main, described, windows = tables[""], tables["DATA_DESCRIPTION"], tables["SPECTRAL_WINDOW"]
        window = described.getcell("SPECTRAL_WINDOW_ID", number)
        band = np.asarray(windows.getcell("CHAN_FREQ", window), np.float64)
        self.length, self.channels = len(band), source.choose_channels(len(band), options, path)
        self.hertz = band[self.channels]
        codes = tables["POLARIZATION"].getcell("CORR_TYPE", described.getcell("POLARIZATION_ID", number))
        convention = "pyuvdata_polconv" in main.keywordnames() and main.getkeyword("pyuvdata_polconv")
        self.hands = source.Hands([_STOKES.get(code, str(code)) for code in codes], options, path, convention)
        self.width, noise, resolution = (
            float(np.abs(windows.getcell(key, window)).mean()) if _filled(windows, key, window) else 0.0
            for key in ("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION")
        )
        # Smoothed channels share their noise. Hanning's bandwidth is 4/3 of its resolution.
        noise = 4 / 3 * resolution if noise < 1.01 * self.width and resolution > 1.5 * self.width else noise
        self.correlation, count = 1.0, self.hertz.size
        if 0 < 1.01 * self.width < noise and not options.reader_version:
            self.correlation = min(1 + (noise / self.width - 1) * (1 - 1 / count), count)


class _Observation:
    """The part of a set that the options select."""

    def __init__(self, path: Path, tables: dict[str, Any], options: RadioOptions) -> None:
        self._path, self._main, self._fields, self._options = path, tables[""], tables["FIELD"], options
        self._column = self._data_column("column", options.column)
        self._model = options.model_column and self._data_column("subtract", options.model_column)
        first_rows = self._first_rows()
        names = {field: self._fields.getcell("NAME", field) for field, _ in sorted(first_rows)}
        self._field = source.choose_field(names, options, path)
        present = sorted(setup for field, setup in first_rows if field == self._field)
        windows = {each: tables["DATA_DESCRIPTION"].getcell("SPECTRAL_WINDOW_ID", each) for each in present}
        chosen = source.choose_windows(sorted(set(windows.values())), options, path)
        self._setups = {
            each: _Setup(each, tables, options, path) for each in present if windows[each] in chosen
        }
        self._band = source.Band([setup.hertz for setup in self._setups.values()], options, path)
        self._marks = self._marking_columns() if options.is_current else []
        self._weights = {each: self._weight_column(first_rows[self._field, each]) for each in self._setups}

    def as_source(self) -> source.Source:
        fields, setups = self._fields, self._setups.values()
        name, kinds = fields.getcell("NAME", self._field), {each.hands.note: each.hands for each in setups}
        note = (
            f"Measurement Set, field {name or self._field}, column {self._column}, weights from "
            f"{' and '.join(sorted(set(self._weights.values())))}: {self._band.note} {' '.join(kinds)}"
        )
        warnings = [*self._band.warnings, *(text for each in kinds.values() for text in each.warnings)]
        if (rise := max(each.correlation for each in setups) ** 0.5) > 1:
            warnings.append(f"Neighbouring channels share their noise, so σ was raised {rise:.3g} times.")
        frame = self._frame()
        if frame not in _FRAMES:
            warnings.append(f"The phase centre is in the {frame} frame, so the image lies at RA 0, Dec 0.")
        moving = "EPHEMERIS_ID" in fields.colnames() and any(Path(fields.name()).glob("EPHEM*"))
        if moving and fields.getcell("EPHEMERIS_ID", self._field) >= 0:
            warnings.append("The field follows an ephemeris, so only offsets in the image are meaningful.")
        longitude, latitude = fields.getcell("PHASE_DIR", self._field).reshape(-1, 2)[0]
        centre = {"CRVAL1": math.degrees(longitude) % 360, "CRVAL2": math.degrees(latitude)}
        cards = (centre | _FRAMES[frame] if frame in _FRAMES else _FRAMES["J2000"]) | {"OBJECT": name}
        # Setups are usually interleaved, so a range of rows holds a part of each.
        widest = max(4 * each.length for each in setups)
        blocks = [partial(self._block, *rows) for rows in source.row_ranges(self._main.nrows(), widest)]
        return source.Source(blocks, cards, (note,), tuple(warnings))

    def _block(self, start: int, stop: int) -> source.Block:
        (fields, numbers), parts = self._identifiers(start, stop), []
        for number, setup in self._setups.items():
            rows = start + np.flatnonzero((fields == self._field) & (numbers == number))
            if rows.size:
                with self._main.selectrows(rows.tolist()) as table:
                    parts.append(self._rows(table, setup, self._weights[number]))
        return Visibilities.joined([data for data, _ in parts]), sum((sums for _, sums in parts), Counter())

    def _identifiers(self, start: int, stop: int) -> list[np.ndarray]:
        return [self._main.getcol(name, start, stop - start) for name in ("FIELD_ID", "DATA_DESC_ID")]

    def _rows(self, table: Any, setup: _Setup, weight_column: str) -> source.Block:
        def cube(column: str) -> np.ndarray:
            values = table.getcol(column)
            if values.ndim == 2:
                return values[:, None, setup.hands.positions]
            if values.shape[1] != setup.length:
                raise InputError(
                    f"{self._path} is inconsistent: {column} has {values.shape[1]} channels, and its "
                    f"spectral window {setup.length}."
                )
            return values[:, setup.channels][..., setup.hands.positions]

        weights = cube(weight_column).astype(np.float64)
        if weight_column.startswith("SIGMA"):
            weights = np.divide(1, weights**2, out=np.zeros_like(weights), where=weights > 0)
        flags = table.getcol("FLAG_ROW")[:, None, None]
        for column in self._marks:
            if table.iscelldefined(column, 0):
                weights = np.where(cube(column) < 0, 0, weights)
        stations = np.stack([table.getcol(f"ANTENNA{n}") for n in (1, 2)])
        return source.stokes_block(
            table.getcol("UVW").T[..., None] * (setup.hertz / source.LIGHT_SPEED),
            cube(self._column),
            weights,
            flags | cube("FLAG") if table.iscelldefined("FLAG", 0) else flags,
            stations[0] == stations[1],
            setup.hands,
            spectrum=self._band.spectrum(setup.hertz),
            bandwidth=setup.width / setup.hertz,
            seconds=table.getcol("EXPOSURE")[:, None],
            model=cube(self._model) if self._model else None,
            correlation=setup.correlation,
            stations=stations[..., None],
            times=np.nan_to_num(table.getcol("TIME"))[:, None],
            frequencies=setup.hertz,
        )

    def _first_rows(self) -> dict[tuple[int, int], int]:
        """The first row of each pair of a field and a setup."""
        first: dict[tuple[int, int], int] = {}
        for start, stop in source.row_ranges(self._main.nrows(), 2):
            pairs = np.stack(self._identifiers(start, stop), 1)
            changes = np.flatnonzero(np.r_[True, (pairs[1:] != pairs[:-1]).any(1)])
            for row in changes[np.unique(pairs[changes], axis=0, return_index=True)[1]].tolist():
                first.setdefault((int(pairs[row, 0]), int(pairs[row, 1])), start + row)
        return first

    def _data_column(self, key: str, asked: str | None) -> str:
        main = self._main
        present = [
            name for name in main.colnames() if "complex" in main.coldatatype(name) and _filled(main, name)
        ]
        # CASA's tasks say "corrected" and "model".
        wanted = (asked, asked.upper(), f"{asked.upper()}_DATA") if asked else ("CORRECTED_DATA", "DATA")
        for name in wanted:
            if name in present:
                return name
        raise InputError(
            f"{self._path} has no column {asked or 'DATA'}. Set data.{key} to one of its columns of "
            f"visibilities: {', '.join(present) or 'there are none'}."
        )

    def _weight_column(self, row: int) -> str:
        present = [name for name in _WEIGHTS if _filled(self._main, name, row)]
        asked = self._options.weight_column
        if not present or (asked and asked.upper() not in present):
            raise InputError(
                f"{self._path} has no {asked or 'weights'}. data.weight_column can be one of: "
                f"{', '.join(present) or 'none'}."
            )
        if asked:
            return asked.upper()
        # CASA's calibration rescales the weights for CORRECTED_DATA, and leaves DATA's noise in SIGMA.
        # Other packages leave SIGMA at 1 or 0.
        sigma = present[0].replace("WEIGHT", "SIGMA")
        if self._column == "DATA" and _filled(self._main, "CORRECTED_DATA", row) and sigma in present:
            stated = self._main.getcell(sigma, row)
            if (stated > 0).any() and (stated != 1).any():
                return sigma
        return present[0]

    def _marking_columns(self) -> list[str]:
        """SIGMA = −1 marks bad data, whatever their weight; but not in a column that was never filled."""
        main, rows = self._main, np.linspace(0, self._main.nrows() - 1, 100).astype(int).tolist()
        return [
            name
            for name in ("SIGMA", "SIGMA_SPECTRUM")
            if any(_filled(main, name, row) and (main.getcell(name, row) > 0).any() for row in rows)
        ]

    def _frame(self) -> str:
        measure = self._fields.getcolkeywords("PHASE_DIR").get("MEASINFO", {})
        if "VarRefCol" not in measure:
            return str(measure.get("Ref", "J2000")).upper()
        code = self._fields.getcell(measure["VarRefCol"], self._field)
        names = dict(zip(measure.get("TabRefCodes", ()), measure.get("TabRefTypes", ()), strict=True))
        return str((names or {0: "J2000", 4: "B1950", 21: "ICRS"}).get(code, code)).upper()
