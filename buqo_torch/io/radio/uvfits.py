"""UVFITS: random groups, with the AIPS tables of frequencies (FQ), sources (SU) and flags (FG)."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from buqo_torch.core.errors import InputError
from buqo_torch.io.fits_cards import card, equatorial_frame, number
from buqo_torch.io.formats import reading
from buqo_torch.io.radio import source
from buqo_torch.io.radio.groups import FlagTable, Groups
from buqo_torch.io.radio.options import RadioOptions

_STOKES = dict(zip(range(-8, 5), ("YX", "XY", "YY", "XX", "LR", "RL", "LL", "RR", "0", *"IQUV"), strict=True))


@contextmanager
def open_uvfits(path: Path, options: RadioOptions) -> Iterator[source.Source]:
    with reading(path, "UVFITS file"), path.open("rb") as file, fits.open(file) as units:
        is_groups = isinstance(units[0], fits.GroupsHDU)
        if not is_groups and {"UV_DATA", "AIPS UV"} & {unit.name for unit in units}:
            raise InputError(
                f"{path} keeps its visibilities in a table (FITS-IDI, or AIPS's FITAB). Export it as UVFITS "
                "with FITTP, or import it into a Measurement Set."
            )
        if not is_groups:
            raise InputError(
                f"{path} is a FITS image or table, not UVFITS. To simulate from it, use data.image."
            )
        groups = Groups(path, units[0].header, units[0].fileinfo()["datLoc"])
        if not groups.rows:
            raise InputError(f"{path} holds no visibilities.")
        yield _Observation(groups, _tables(path, units), options).as_source()


def _tables(path: Path, units: Any) -> dict[str, Any]:
    """The latest version of each table, by its two letters."""
    end = units[-1].fileinfo()["datLoc"] + units[-1].size
    size, padded = path.stat().st_size, math.ceil(end / 2880) * 2880
    with path.open("rb") as file:
        file.seek(padded)
        # astropy passes over a header that breaks off, and the table lost with it could hold the flags.
        rest = file.read(8)
    # A sloppy writer leaves out all of the last padding; a broken copy, a part of it.
    if (size < padded and size != end) or (rest and b"XTENSION".startswith(rest)):
        raise InputError(f"{path} is truncated in its tables. Copy or download it again.")
    tables = [unit for unit in units[1:] if isinstance(unit, fits.BinTableHDU)]
    ordered = sorted(tables, key=lambda unit: number(unit.header, "EXTVER", 1))
    return {unit.name.removeprefix("AIPS").strip(): unit for unit in ordered}


class _Observation:
    """The part of a file that the options select."""

    def __init__(self, groups: Groups, tables: dict[str, Any], options: RadioOptions) -> None:
        self._groups, self._tables, path = groups, tables, groups.path
        self._ranges = source.row_ranges(groups.rows, groups.width)
        correlations = [_STOKES.get(round(code), f"{code:g}") for code in groups.stokes_codes()]
        self._hands = source.Hands(correlations, options, path, card(groups.header, "POLCONV", None))
        present = self._sources_and_setups()
        names = {each: self._name(each) for each in sorted({each for each, _ in present})}
        self._field = source.choose_field(names, options, path)
        self._windows = source.choose_windows(range(groups.length("IF")), options, path)
        self._channels = source.choose_channels(groups.length("FREQ"), options, path)
        self._setups = sorted(setup for each, setup in present if each == self._field)
        self._frequencies, self._widths = np.stack([self._channel_table(each) for each in self._setups], 1)
        self._band = source.Band([row for each in self._frequencies for row in each], options, path)
        self._cards = self._centre()
        self._flags = FlagTable(tables["FG"], tables.get("AN"), groups) if "FG" in tables else None

    def as_source(self) -> source.Source:
        groups, name, warnings = self._groups, self._name(self._field), list(self._band.warnings)
        notes = [f"UVFITS, field {name}: {self._band.note} {self._hands.note}"]
        if self._flags:
            notes.append("Applied the file's flag table.")
        if unapplied := [table for table in ("CL", "SN", "BP") if table in self._tables]:
            warnings.append(
                f"The file's calibration tables ({', '.join(unapplied)}) are not applied. Unless the "
                "visibilities are calibrated already, apply them first, with SPLIT in AIPS."
            )
        if any(map(self._unclear_direction, self._setups)):
            warnings.append(
                "The FQ table has upper and lower sidebands, but channel widths of one sign, so the "
                "direction of some IFs' channels is a guess. A wrong guess smears sources far from the "
                "centre. Export the sidebands separately."
            )
        if groups.length("COMPLEX") == 2:
            warnings.append("The file has no weights, so each is taken to be 1.")
        cards = {**self._cards, "OBJECT": name}
        cards |= {key: value for key in ("TELESCOP",) if (value := str(card(groups.header, key, "")).strip())}
        blocks = [partial(self._block, *rows) for rows in self._ranges]
        return source.Source(blocks, cards, tuple(notes), (*warnings, *self._hands.warnings))

    def _block(self, start: int, stop: int) -> source.Block:
        groups = self._groups
        rows = groups.read(start, stop)
        flags = self._flags.flags(rows) if self._flags else None
        chosen = groups.identifier(rows, "SOURCE") == self._field
        rows = rows[chosen]
        setups = np.searchsorted(self._setups, groups.identifier(rows, "FREQSEL"))
        frequencies, widths = (
            each.reshape(len(each), -1)[setups] for each in (self._frequencies, self._widths)
        )

        def selected(array: np.ndarray) -> np.ndarray:
            array = array[:, self._windows, self._channels][:, :, :, self._hands.positions]
            return array.reshape(*frequencies.shape, *array.shape[3:])

        values = selected(groups.values(rows))
        seconds = np.stack([groups.parameter(rows, name) for name in ("UU", "VV", "WW")])
        if "PV2_2" in self._cards:  # An east-west array's baselines lie in the equator's plane.
            seconds[2] = -seconds[1] * self._cards["PV2_2"]
        first, second, subarray = groups.stations(rows)
        days = np.nan_to_num(groups.parameter(rows, "DATE") + groups.parameter(rows, "_DATE"))
        return source.stokes_block(
            seconds[..., None] * frequencies,
            values[..., 0] + 1j * values[..., 1],
            values[..., 2] if values.shape[-1] == 3 else np.ones(1),
            np.zeros(1, bool) if flags is None else selected(flags[chosen]),
            groups.autocorrelations(rows),
            self._hands,
            spectrum=self._band.spectrum(frequencies),
            bandwidth=widths / frequencies,
            seconds=groups.parameter(rows, "INTTIM")[:, None],
            windows=len(self._windows),
            stations=(np.stack([first, second]) + 2048 * subarray).astype(np.int32)[..., None],
            times=86400 * days[:, None],
            frequencies=frequencies,
        )

    def _sources_and_setups(self) -> set[tuple[int, int]]:
        groups = self._groups
        if not (groups.has("SOURCE") or groups.has("FREQSEL")):
            return {(1, 1)}
        pairs: set[tuple[int, int]] = set()
        for span in self._ranges:
            rows = groups.read(*span)
            both = np.stack([groups.identifier(rows, name) for name in ("SOURCE", "FREQSEL")], axis=1)
            pairs.update((each, setup) for each, setup in np.unique(both, axis=0).tolist())
        return pairs

    def _row(self, table: str, key: str, value: int) -> dict[str, Any]:
        """The row of a table whose ``key`` is ``value``, or its only row; empty if there is neither."""
        if table not in self._tables:
            return {}
        data = self._tables[table].data
        names = {name.upper(): name for name in data.names}
        found = [0] if len(data) == 1 else np.flatnonzero(data[names[key]] == value)
        return {upper: data[name][found[0]] for upper, name in names.items()} if len(found) else {}

    def _source_row(self, field: int) -> dict[str, Any]:
        several = "SU" in self._tables and len(self._tables["SU"].data) > 1
        # A source split off may keep the whole table; the header then describes it.
        return {} if several and not self._groups.has("SOURCE") else self._row("SU", "ID. NO.", field)

    def _name(self, field: int) -> str:
        name = self._source_row(field).get("SOURCE", card(self._groups.header, "OBJECT", ""))
        return str(name).strip() or "unnamed"

    def _channel_table(self, setup: int) -> np.ndarray:
        """The chosen channels' frequencies and widths in Hz, (2, IF, channel)."""
        groups, row = self._groups, self._row("FQ", "FRQSEL", setup)
        count, step = groups.length("IF"), groups.hertz("CDELT")
        if count > 1 and np.size(row.get("IF FREQ", ())) < count:
            raise InputError(
                f"{groups.path} has {count} IFs, and no FQ table that gives their frequencies. It may be "
                "truncated; copy or export it again."
            )

        def per_window(values: Any) -> np.ndarray:
            return np.resize(np.asarray(values, np.float64), count)

        widths = per_window(row.get("CH WIDTH", step))
        widths = np.where(widths == 0, step, widths)
        if (widths > 0).all():
            # Unsigned widths: the header has the first IF's direction, and the sidebands the others'.
            sidebands = np.where(per_window(row.get("SIDEBAND", 1)) < 0, -1, 1)
            widths = widths * sidebands * sidebands[0] * (-1 if step < 0 else 1)
        doppler = self._source_row(self._field).get("FREQOFF", 0)
        offsets = per_window(row.get("IF FREQ", 0)) + per_window(doppler)
        band = groups.hertz("CRVAL") + offsets[:, None] + widths[:, None] * groups.offsets("FREQ")
        return np.stack(np.broadcast_arrays(band, widths[:, None]))[:, self._windows, self._channels]

    def _unclear_direction(self, setup: int) -> bool:
        """CASA writes the first IF's width for all, and the receiver's sideband even after regridding."""
        row = self._row("FQ", "FRQSEL", setup)
        sidebands, widths = (np.unique(np.ravel(row.get(key, 1)) < 0) for key in ("SIDEBAND", "CH WIDTH"))
        return self._groups.length("FREQ") > 1 and sidebands.size > widths.size

    def _centre(self) -> dict[str, Any]:
        groups, header, row = self._groups, self._groups.header, self._source_row(self._field)
        centre = [groups.keyword("CRVAL", axis, 0.0) for axis in ("RA", "DEC")]
        frame = equatorial_frame(header)
        if (row.get("RAEPO") or row.get("DECEPO")) and (groups.has("SOURCE") or not any(centre)):
            centre = [float(row["RAEPO"]), float(row["DECEPO"])]
            # ICRS has no equinox: pyuvdata converts every source to it, and keeps the old EPOCH.
            if "EQUINOX" in frame and 0 < row.get("EPOCH", 0) != frame["EQUINOX"]:
                frame = equatorial_frame({"EQUINOX": float(row["EPOCH"])})
        if not any(centre):
            centre = [number(header, key, 0.0) for key in ("OBSRA", "OBSDEC")]
        cards = {"CRVAL1": centre[0] % 360, "CRVAL2": centre[1], **frame}
        if centre[1] and any(str(card(header, key, "")).strip() == "UU---NCP" for key in header["PTYPE*"]):
            # East-west arrays project along the Earth's axis, which is a slant orthographic projection.
            cards |= {"PV2_1": 0.0, "PV2_2": 1 / math.tan(math.radians(centre[1]))}
        return cards
