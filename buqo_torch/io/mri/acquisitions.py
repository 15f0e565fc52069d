"""The readouts of an ISMRMRD file: their headers, their flags and their samples."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import h5py
import numpy as np

from buqo_torch.io.formats import check_size, reading
from buqo_torch.io.mri.header import read_header
from buqo_torch.io.mri.scan import Log
from buqo_torch.io.mri.storage import Store, datasets

# The format counts its flags from 1.
NOISE, _CALIBRATION, _CALIBRATION_AND_IMAGING, REVERSE, PHASE_CORRECTION = 19, 20, 21, 22, 24
# 23: navigator; 26, 28: feedback; 27: dummy; 29: surface coil correction; 30, 31: phase stabilisation.
_NOT_IMAGING = (NOISE, 23, PHASE_CORRECTION, 26, 28, 27, 29, 30, 31)
_COMPRESSED = (53, 54, 55, 56)


class Readout(NamedTuple):
    head: np.void
    values: np.ndarray
    """(coils, n), as acquired, with zeros for the samples to discard."""
    trajectory: np.ndarray
    """(dimensions, n)."""
    kept: np.ndarray
    is_reversed: bool

    @property
    def forward(self) -> np.ndarray:
        """The samples in the order of rising k."""
        return self.values[:, ::-1] if self.is_reversed else self.values


class Acquisitions:
    def __init__(self, file: h5py.File, group: str, log: Log, piece_bytes: int = 2**25) -> None:
        self._log, self._records = log, file[f"{group}/data"]
        check_size(log.path, self._records.nbytes)
        with reading(log.path, "ISMRMRD file"):
            # In pieces, and whole: reading the headers alone makes HDF5 load the samples and never free them.
            pieces, start, step = [np.zeros(0, self._records.dtype["head"])], 0, 1
            while start < len(self._records):
                piece = self._records[start : start + step]
                pieces.append(piece["head"].copy())
                start += len(piece)
                step = min(4 * step, 1 + piece_bytes // max(2**14, *(data.nbytes for data in piece["data"])))
            self.heads = np.concatenate(pieces)
        self.encodings, self._bandwidth = read_header(file[group or "/"].get("xml"), log)
        self.usable = ~self.flagged(*_NOT_IMAGING) & (self.heads["number_of_samples"] > 0)
        self.calibrating = self.usable & self.flagged(_CALIBRATION) & ~self.flagged(_CALIBRATION_AND_IMAGING)
        if self.flagged(*_COMPRESSED).any():
            raise log.error("its readouts are compressed. Export it again without compression.")

    def flagged(self, *flags: int) -> np.ndarray:
        return self.heads["flags"] & np.uint64(sum(1 << (flag - 1) for flag in flags)) != 0

    def closest(self, among: np.ndarray, chosen: np.ndarray, counters: Iterable[str]) -> np.ndarray:
        """Those ``among`` that share each counter in turn with the first ``chosen``, as long as some do."""
        for values in (self.heads["idx"][counter] for counter in counters):
            same = among & (values == values[chosen][0])
            among = same if same.any() else among
        return among

    def dwell_time(self, chosen: np.ndarray) -> float:
        """The longest, in microseconds; 0 unless all state one."""
        stated = self.heads["sample_time_us"][chosen]
        return float(stated.max()) if (stated > 0).all() else 0.0

    def coils(self, chosen: np.ndarray) -> int:
        counts = np.unique(self.heads["active_channels"][chosen])
        if len(counts) != 1 or not counts[0]:
            raise self._log.error(f"its readouts have {counts.tolist()} coils. All need one number, above 0.")
        return int(counts[0])

    def read(self, numbers: np.ndarray) -> Iterator[Readout]:
        for number in numbers:
            with reading(self._log.path, "ISMRMRD file"):
                record = self._records[number]
                head, length = record["head"], int(record["head"]["number_of_samples"])
                values = record["data"].astype(np.float64).view(np.complex128)
                values = values.reshape(int(head["active_channels"]), length)
                trajectory = record["traj"].astype(np.float64).reshape(length, -1).T
            index, backwards = np.arange(length), bool(int(head["flags"]) >> (REVERSE - 1) & 1)
            kept = (index >= int(head["discard_pre"])) & (index < length - int(head["discard_post"]))
            yield Readout(head, np.where(kept, values, 0), trajectory, kept, backwards)

    def noise(self, coils: int, dwell_time: float) -> np.ndarray | None:
        """The noise scans (coils, n), scaled to the noise of samples ``dwell_time`` apart.

        Noise variance goes as one over the dwell time. The image takes its noise from the receiver's pass
        band, where it exceeds the mean over the sampled band by one over the relative noise bandwidth.
        """
        lengths = self.heads["number_of_samples"]
        chosen = self.flagged(NOISE) & (self.heads["active_channels"] == coils) & (lengths > 0)
        if not chosen.any():
            return None
        times = self.heads["sample_time_us"][chosen]
        if dwell_time > 0 and (times > 0).all():
            self._log.note(
                f"Scaled the noise scan from a dwell time of {times[0]:g} µs to {dwell_time:g} µs."
            )
            ratios = times / dwell_time
        else:
            self._log.note("A dwell time is not stated: took the noise scan's to be the data's.")
            ratios = np.ones(len(times))
        check_size(self._log.path, 32 * coils * int(lengths[chosen].sum()))
        scales = np.sqrt(ratios / self._bandwidth)
        lines = zip(self.read(np.flatnonzero(chosen)), scales, strict=True)
        noise = np.hstack([line.values[:, line.kept] * scale for line, scale in lines])
        return noise if noise.any() else None  # Simulators write empty noise scans.


def find_readouts(store: Store, wanted: str | None, log: Log) -> Acquisitions | None:
    """Those of the ISMRMRD group that is ``wanted``, or None if this is another kind of file."""
    if store.file is None:
        return None
    found = datasets(store.file)
    tables = [name for name, item in found.items() if {"head", "traj", "data"} <= set(item.dtype.names or ())]
    groups = [group for group, _, name in (table.rpartition("/") for table in tables) if name == "data"]
    if wanted is None and not groups and "dataset/xml" in found:
        raise log.error("it has an ISMRMRD header but no raw readouts. Give the file with the k-space.")
    name = wanted.strip("/") if wanted is not None else groups[0] if len(groups) == 1 else "dataset"
    if not groups or name in found:
        return None
    if name not in groups:
        raise log.error(f"its ISMRMRD groups are {', '.join(groups)}. Choose one with data.variable.")
    if wanted is None and len(groups) > 1:
        log.note(f"Read the group dataset; data.variable chooses among {', '.join(groups)}.")
    return Acquisitions(store.file, name, log)
