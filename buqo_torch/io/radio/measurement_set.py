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


class _Observation:
    """The part of a set that the options select."""

    def __init__(self, path: Path, tables: dict[str, Any], options: RadioOptions) -> None:
        self._path, self._main, self._tables, self._options = path, tables[""], tables, options
        self._column = self._data_column("column", options.column)
        self._model = options.model_column and self._data_column("subtract", options.model_column)
        first_rows = self._first_rows()
        names = {field: tables["FIELD"].getcell("NAME", field) for field, _ in sorted(first_rows)}
        self._field = source.choose_field(names, options, path)
        described = tables["DATA_DESCRIPTION"]
        windows = {
            setup: described.getcell("SPECTRAL_WINDOW_ID", setup)
            for field, setup in sorted(first_rows)
            if field == self._field
        }
        chosen = source.choose_windows(sorted(set(windows.values())), options, path)
        # A setup is a row of DATA_DESCRIPTION: a window with its correlations.
        self._bands = {
            setup: np.asarray(tables["SPECTRAL_WINDOW"].getcell("CHAN_FREQ", window), np.float64)
            for setup, window in windows.items()
            if window in chosen
        }
        self._channels = {
            setup: source.choose_channels(len(band), options, path) for setup, band in self._bands.items()
        }
        bands = [band[self._channels[setup]] for setup, band in self._bands.items()]
        self._band = source.Band(bands, options, path)
        self._marks = self._marking_columns() if options.is_current else []
        self._hands, self._weights, self._widths, self._correlation = {}, {}, {}, {}
        marked = "pyuvdata_polconv" in self._main.keywordnames()
        convention = self._main.getkeyword("pyuvdata_polconv") if marked else None
        for setup in self._bands:
            codes = tables["POLARIZATION"].getcell("CORR_TYPE", described.getcell("POLARIZATION_ID", setup))
            correlations = [_STOKES.get(code, str(code)) for code in codes]
            self._hands[setup] = source.Hands.among(correlations, path, convention)
            self._weights[setup] = self._weight_column(first_rows[self._field, setup])
            self._widths[setup] = self._bandwidth(windows[setup], "CHAN_WIDTH")
            self._correlation[setup] = self._correlation_in(windows[setup], setup)

    def as_source(self) -> source.Source:
        name = self._tables["FIELD"].getcell("NAME", self._field)
        warnings = list(self._band.warnings)
        kinds = list(dict.fromkeys(self._hands.values()))
        note = (
            f"Measurement Set, field {name or self._field}, column {self._column}, weights from "
            f"{' and '.join(sorted(set(self._weights.values())))}: {self._band.note} "
            f"{' '.join(each.note for each in kinds)}"
        )
        warnings += [warning for each in kinds for warning in each.warnings]
        if (largest := max(self._correlation.values())) > 1:
            warnings.append(
                f"Neighbouring channels share their noise, so σ was raised {largest**0.5:.3g} times."
            )
        frame = self._frame()
        if frame not in _FRAMES:
            warnings.append(
                f"The phase centre is in the {frame} frame, so the image is centred on RA 0, Dec 0."
            )
        fields = self._tables["FIELD"]
        moving = "EPHEMERIS_ID" in fields.colnames() and any(Path(fields.name()).glob("EPHEM*"))
        if moving and fields.getcell("EPHEMERIS_ID", self._field) >= 0:
            warnings.append("The field follows an ephemeris, so only offsets in the image are meaningful.")
        longitude, latitude = fields.getcell("PHASE_DIR", self._field).reshape(-1, 2)[0]
        centre = {"CRVAL1": math.degrees(longitude) % 360, "CRVAL2": math.degrees(latitude)}
        cards = (centre | _FRAMES[frame] if frame in _FRAMES else _FRAMES["J2000"]) | {"OBJECT": name}
        # Setups are usually interleaved, so a range of rows holds a part of each.
        widest = max(4 * len(band) for band in self._bands.values())
        blocks = [partial(self._block, *rows) for rows in source.row_ranges(self._main.nrows(), widest)]
        return source.Source(blocks, cards, (note,), tuple(warnings))

    def _block(self, start: int, stop: int) -> source.Block:
        fields, setups = (
            self._main.getcol(name, start, stop - start) for name in ("FIELD_ID", "DATA_DESC_ID")
        )
        parts = []
        for setup in self._bands:
            rows = start + np.flatnonzero((fields == self._field) & (setups == setup))
            if rows.size:
                with self._main.selectrows(rows.tolist()) as table:
                    parts.append(self._rows(table, setup))
        return Visibilities.joined([data for data, _ in parts]), sum((sums for _, sums in parts), Counter())

    def _rows(self, table: Any, setup: int) -> source.Block:
        hands, channels, name = self._hands[setup], self._channels[setup], self._weights[setup]

        def cube(column: str) -> np.ndarray:
            values = table.getcol(column)
            if values.ndim == 2:
                return values[:, None, hands.positions]
            if values.shape[1] != len(self._bands[setup]):
                raise InputError(
                    f"{self._path} is inconsistent: {column} has {values.shape[1]} channels, and its "
                    f"spectral window {len(self._bands[setup])}."
                )
            return values[:, channels][..., hands.positions]

        weights = cube(name).astype(np.float64)
        if name.startswith("SIGMA"):
            weights = np.divide(1, weights**2, out=np.zeros_like(weights), where=weights > 0)
        flags = table.getcol("FLAG_ROW")[:, None, None]
        for column in self._marks:
            if table.iscelldefined(column, 0):
                weights = np.where(cube(column) < 0, 0, weights)
        hertz, stations = (
            self._bands[setup][channels],
            np.stack([table.getcol(f"ANTENNA{n}") for n in (1, 2)]),
        )
        return source.stokes_block(
            table.getcol("UVW").T[..., None] * (hertz / source.LIGHT_SPEED),
            cube(self._column),
            weights,
            flags | cube("FLAG") if table.iscelldefined("FLAG", 0) else flags,
            stations[0] == stations[1],
            hands,
            self._options.hands == "any",
            spectrum=self._band.spectrum(hertz),
            bandwidth=self._widths[setup] / hertz,
            seconds=table.getcol("EXPOSURE")[:, None],
            model=cube(self._model) if self._model else None,
            correlation=self._correlation[setup],
            stations=stations[..., None],
            times=np.nan_to_num(table.getcol("TIME"))[:, None],
            frequencies=hertz,
        )

    def _bandwidth(self, window: int, column: str) -> float:
        windows = self._tables["SPECTRAL_WINDOW"]
        stated = column in windows.colnames() and windows.iscelldefined(column, window)
        return float(np.abs(windows.getcell(column, window)).mean()) if stated else 0.0

    def _correlation_in(self, window: int, setup: int) -> float:
        """Smoothed channels share their noise. Hanning's bandwidth is 4/3 of its resolution."""
        width, count = self._widths[setup], self._bands[setup][self._channels[setup]].size
        noise, resolution = (self._bandwidth(window, key) for key in ("EFFECTIVE_BW", "RESOLUTION"))
        noise = 4 / 3 * resolution if noise < 1.01 * width and resolution > 1.5 * width else noise
        if self._options.reader_version or not 0 < 1.01 * width < noise:
            return 1.0
        return min(1 + (noise / width - 1) * (1 - 1 / count), count)

    def _first_rows(self) -> dict[tuple[int, int], int]:
        """The first row of each pair of a field and a setup."""
        first: dict[tuple[int, int], int] = {}
        for start, stop in source.row_ranges(self._main.nrows(), 2):
            pairs = np.stack(
                [self._main.getcol(name, start, stop - start) for name in ("FIELD_ID", "DATA_DESC_ID")], 1
            )
            changes = np.flatnonzero(np.r_[True, (pairs[1:] != pairs[:-1]).any(1)])
            for row in changes[np.unique(pairs[changes], axis=0, return_index=True)[1]].tolist():
                first.setdefault((int(pairs[row, 0]), int(pairs[row, 1])), start + row)
        if not first:
            raise InputError(f"{self._path} holds no visibilities.")
        return first

    def _filled(self, column: str, row: int = 0) -> bool:
        return column in self._main.colnames() and self._main.iscelldefined(column, row)

    def _data_column(self, key: str, asked: str | None) -> str:
        main = self._main
        if not main.nrows():
            raise InputError(f"{self._path} holds no visibilities.")
        present = [
            name
            for name in main.colnames()
            if "complex" in main.coldatatype(name) and main.iscelldefined(name, 0)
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
        present = [name for name in _WEIGHTS if self._filled(name, row)]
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
        if self._column == "DATA" and self._filled("CORRECTED_DATA", row) and sigma in present:
            stated = self._main.getcell(sigma, row)
            if (stated > 0).any() and (stated != 1).any():
                return sigma
        return present[0]

    def _marking_columns(self) -> list[str]:
        """SIGMA = −1 marks bad data, whatever their weight; but not in a column that was never filled."""
        rows = np.linspace(0, self._main.nrows() - 1, 100).astype(int).tolist()
        return [
            name
            for name in ("SIGMA", "SIGMA_SPECTRUM")
            if any(self._filled(name, row) and (self._main.getcell(name, row) > 0).any() for row in rows)
        ]

    def _frame(self) -> str:
        fields = self._tables["FIELD"]
        measure = fields.getcolkeywords("PHASE_DIR").get("MEASINFO", {})
        if "VarRefCol" not in measure:
            return str(measure.get("Ref", "J2000")).upper()
        code = fields.getcell(measure["VarRefCol"], self._field)
        names = dict(zip(measure.get("TabRefCodes", ()), measure.get("TabRefTypes", ()), strict=True))
        return str((names or {0: "J2000", 4: "B1950", 21: "ICRS"}).get(code, code)).upper()
