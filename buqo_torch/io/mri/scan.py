"""What every MRI format is read into: one slice's samples as stored, and what the user must be told."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from buqo_torch.calibration.mri.kspace import KSpace, Notes, size_text
from buqo_torch.core.errors import InputError
from buqo_torch.io.formats import check_size


@dataclass
class Log(Notes):
    """The file's name for messages, and the notes and warnings gathered while reading it."""

    path: Path
    order: tuple[int, ...] = (0,)
    """The file's values of ``data.slice``, from one end of the stack to the other."""
    place: int = 0
    """Which of them was read."""
    is_volume: bool = False
    """Whether they are the planes of one Cartesian 3-D encoding."""

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}: {message}")

    def choose(self, key: str, wanted: int | str | None, present: Sequence[int]) -> int:
        """The value of a counter: the one wanted, or else the middle slice and the first of anything else."""
        listed = ", ".join(map(str, present)) if len(present) < 5 else f"{min(present)} to {max(present)}"
        value = (
            present[len(present) // 2 if key == "slice" else 0]
            if wanted in (None, "all")
            else int(wanted or 0)
        )
        if value not in present:
            raise self.error(f"there is no {key} {wanted}, only {listed}. Change data.{key}.")
        if len(present) > 1 and wanted != "all":
            self.notes.append(f"Read {key} {value}; data.{key} chooses among {listed}.")
        if key == "slice":
            self.order, self.place = tuple(present), present.index(value)
        return value

    def choose_planes(self, wanted: int | str | None, count: int) -> np.ndarray:
        """Of a Cartesian volume, all of whose planes come from one pass over the file."""
        self.is_volume, chosen = True, self.choose("slice", wanted, range(count))
        return np.arange(count) if wanted == "all" else np.array([chosen])

    def check_limits(self, coils: int, shape: Sequence[int], most: int = 256, longest: int = 4096) -> None:
        """Refuse an image of over ``most`` coils or ``longest`` pixels a side, before it is allocated."""
        if coils > most:
            raise self.error(f"{coils} coils pass the limit of {most}. Compress, or check data.coil_axis.")
        if min(shape) < 2 or max(shape) > longest:
            raise self.error(
                f"an image of {size_text(shape)} pixels is outside the limits of 2 to {longest} a side. "
                "Check the file's matrix size, data.shape and the trajectory's units."
            )
        check_size(self.path, 64 * coils * int(shape[0]) * int(shape[1]))

    @property
    def stored_place(self) -> int | None:
        """That of the slice in the order of the counters, if that order is not anatomical."""
        counters = sorted(self.order)
        return None if tuple(counters) == self.order else counters.index(self.order[self.place])


@dataclass(frozen=True)
class Scan(KSpace):
    """The samples, and what else the file says of them."""

    dwell_time: float = 0.0
    """Of a stored sample, in microseconds; 0 where it is not known."""
    maps: np.ndarray | None = None
    """Coil maps that the file holds, as stored."""
    stored_shape: tuple[int, int] | None = None
    """The grid before oversampling was cropped."""
    wanted_shape: tuple[int, int] | None = None
    """The image that the header names, which an undersampled axis is not cropped to."""
    slice: tuple[int, int] = (0, 1)
    """Which slice this is, and of how many."""
    affine: np.ndarray | None = None
    in_scanner: bool = False
    step: np.ndarray | None = None
    """From one slice of a stack to the next, in RAS millimetres; NaN if that varies."""
    depth: int = 1
    """How many planes follow each other along the coils' axis, so that all are centred and cropped alike."""

    @property
    def coils(self) -> int:
        return len(self.samples.values) // self.depth

    def plane(self, index: int) -> "Scan":
        own = np.s_[index * self.coils : (index + 1) * self.coils]
        return replace(
            self,
            samples=replace(self.samples, values=self.samples.values[own]),
            reference=self.reference and replace(self.reference, values=self.reference.values[own]),
            readouts=None if self.readouts is None else self.readouts[own],
            slice=(self.slice[0] + index, self.slice[1]),
            depth=1,
        )


def slice_factors(cycles: np.ndarray, index: int | np.ndarray, length: int) -> np.ndarray:
    """The weights of the samples at ``cycles`` in pixel ``index`` of an orthonormal inverse transform."""
    return np.exp(2j * np.pi * np.multiply.outer(index - length // 2, cycles) / length) / np.sqrt(length)
