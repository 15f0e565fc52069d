"""The AIPS FG table: flags that a UVFITS file carries beside its data, not in their weights."""

from typing import Any

import numpy as np

from buqo_torch.io.fits_cards import card
from buqo_torch.io.radio.groups import Groups


class FlagTable:
    """In every column, 0 means "all"."""

    def __init__(self, table: Any, antennas: Any, groups: Groups) -> None:
        self._groups = groups
        self._columns = {name.upper(): np.array(table.data[name]) for name in table.columns.names}
        self._epoch = _reference_day(antennas, groups)

    def flags(self, rows: np.ndarray) -> np.ndarray:
        """(rows, IF, FREQ, STOKES)."""
        groups, columns = self._groups, self._columns
        flags = np.zeros((len(rows), *map(groups.length, ("IF", "FREQ", "STOKES"))), bool)
        first, second, subarray = groups.stations(rows) or (np.zeros(len(rows), int),) * 3
        owners = {"SUBARRAY": subarray} | {
            column: groups.identifier(rows, name)
            for column, name in (("SOURCE", "SOURCE"), ("FREQ ID", "FREQSEL"))
            if groups.has(name)
        }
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
        try:
            if text:
                return 2440587.5 + float(np.datetime64(text, "D").astype(int))
        except ValueError:
            continue
    return float(np.floor(groups.parameter(groups.read(0, 1), "DATE")[0] - 0.5) + 0.5)
