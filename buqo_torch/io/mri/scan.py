"""What every MRI format is read into: one slice's samples as stored, and what the user must be told."""

from collections.abc import Sequence
from dataclasses import dataclass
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

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}: {message}")

    def choose(self, key: str, wanted: int | None, present: Sequence[int]) -> int:
        """The value of a counter: the one wanted, or else the middle slice and the first of anything else."""
        listed = ", ".join(map(str, present)) if len(present) < 5 else f"{min(present)} to {max(present)}"
        if wanted is not None and wanted not in present:
            raise self.error(f"there is no {key} {wanted}, only {listed}. Change data.{key}.")
        if wanted is None:
            wanted = present[len(present) // 2 if key == "slice" else 0]
        if len(present) > 1:
            self.notes.append(f"Read {key} {wanted}; data.{key} chooses among {listed}.")
        if key == "slice":
            self.order, self.place = tuple(present), present.index(wanted)
        return int(wanted)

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


def slice_factors(cycles: np.ndarray, index: int, length: int) -> np.ndarray:
    """The weights of the samples at ``cycles`` in pixel ``index`` of an orthonormal inverse transform."""
    return np.exp(2j * np.pi * cycles * (index - length // 2) / length) / np.sqrt(length)
