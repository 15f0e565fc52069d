"""What every MRI format is read into: one slice's samples as stored, and what the user must be told."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from buqo_torch.calibration.mri.kspace import KSpace, Notes, size_text
from buqo_torch.core.errors import InputError
from buqo_torch.io.formats import check_size
from buqo_torch.io.mri.options import MriOptions


@dataclass
class Log(Notes):
    """One reading of a file: what the user asked for, which slice that is, and what must be said."""

    path: Path
    options: MriOptions
    order: tuple[int, ...] = (0,)
    """The file's values of ``data.slice``, from one end of the stack to the other."""
    place: int = 0
    """Which of them was read."""
    encoded: int = 0
    """If they are the planes of a 3-D encoding, how many it has with its oversampling."""
    joint: bool = False
    """Whether one pass over the file can give them all, as it does for a Cartesian encoding."""

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}: {message}")

    def muted(self, path: Path | None = None) -> "Log":
        """For a second array or file, whose notes would only repeat those of the k-space."""
        return Log(path or self.path, self.options)

    def choose(self, key: str, present: Sequence[int]) -> int:
        """The value of a counter: the one wanted, or else the middle slice and the first of anything else."""
        wanted, usual = getattr(self.options, key), present[len(present) // 2 if key == "slice" else 0]
        listed = ", ".join(map(str, present)) if len(present) < 5 else f"{min(present)} to {max(present)}"
        value = usual if wanted in (None, "all") else int(wanted)
        if value not in present:
            raise self.error(f"there is no {key} {wanted}, only {listed}. Change data.{key}.")
        if len(present) > 1 and wanted != "all":
            self.note(f"Read {key} {value}; data.{key} chooses among {listed}.")
        if key == "slice":
            self.order, self.place = tuple(present), present.index(value)
        return value

    def choose_planes(self, cycles: np.ndarray, size: int, share: float = 1, *, joint: bool) -> np.ndarray:
        """The rows of the orthonormal inverse transform from samples at ``cycles`` to the wanted planes.

        ``data.slice`` counts within the central ``share`` of the ``size`` planes. The rest is oversampling.
        """
        count, self.encoded, self.joint = max(1, round(size * share)), size, joint
        chosen = self.choose("slice", range(count))
        planes = np.arange(count) if self.depth > 1 else np.array([chosen])
        return np.exp(2j * np.pi * np.outer(planes - count // 2, cycles) / size) / np.sqrt(size)

    @property
    def depth(self) -> int:
        """How many planes are read at once."""
        return len(self.order) if self.joint and self.options.slice == "all" else 1

    @property
    def slice_of(self) -> tuple[int, int]:
        """Which slice was read, and of how many, counting those of the oversampling."""
        size = self.encoded or len(self.order)
        return self.place + size // 2 - len(self.order) // 2, size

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
    wanted: tuple[int, int] | None = None
    """The image that the header names, which an undersampled axis is not cropped to."""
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
            depth=1,
        )

    def placed(self, pixel: np.ndarray, log: Log, frame: np.ndarray | None = None) -> "Scan":
        """With its affine, from a ``pixel`` in millimetres. Without a ``frame``, it lies at the origin.

        The columns of ``frame`` (3, 4) are the axes' directions and the place of the centre, in RAS.
        """
        if frame is None:
            log.note("The file gives the pixel size but no orientation, so left and right are unknown.")
        offset = log.place - len(log.order) // 2 if log.encoded and frame is not None else 0
        affine = np.vstack([np.eye(3, 4) if frame is None else frame, [0, 0, 0, 1]]) * [*pixel, 1]
        affine[:, 3] = affine @ [-(self.shape[0] // 2), -(self.shape[1] // 2), offset, 1]
        return replace(self, affine=affine, in_scanner=frame is not None)
