"""What every MRI format is read into: one slice's samples as stored, and what the user must be told."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from buqo_torch.core.errors import InputError
from buqo_torch.io.formats import check_size

MOST_COILS = 256
LARGEST_SIDE = 4096


@dataclass
class Log:
    """The file's name for messages, and the notes and warnings gathered while reading it."""

    path: Path
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}: {message}")

    def choose(self, key: str, wanted: int | None, present: Sequence[int]) -> int:
        """The value of a counter: the one wanted, or else the middle slice and the first of anything else."""
        listed = ", ".join(map(str, present)) if len(present) < 5 else f"{present[0]} to {present[-1]}"
        if wanted is not None and wanted not in present:
            raise self.error(f"there is no {key} {wanted}, only {listed}. Change data.{key}.")
        if wanted is None:
            wanted = present[len(present) // 2 if key == "slice" else 0]
        if len(present) > 1:
            self.notes.append(f"Read {key} {wanted}; data.{key} chooses among {listed}.")
        return int(wanted)

    def check_limits(self, coils: int, shape: Sequence[int]) -> None:
        """Refuse an image past the stated limits, before anything of its size is allocated."""
        if coils > MOST_COILS:
            raise self.error(
                f"{coils} coils are more than the limit of {MOST_COILS}. Check data.coil_axis, or compress "
                "them."
            )
        if min(shape) < 2 or max(shape) > LARGEST_SIDE:
            raise self.error(
                f"an image of {size_text(shape)} pixels is outside the limits of 2 to {LARGEST_SIDE} a side. "
                "Check the file's matrix size, data.shape and the trajectory's units."
            )
        check_size(self.path, 64 * coils * int(shape[0]) * int(shape[1]))


@dataclass(frozen=True)
class Samples:
    """Acquired k-space samples."""

    values: np.ndarray
    """Complex, (coils, M)."""
    cycles: np.ndarray
    """(2, M), in cycles per field of view."""
    weights: np.ndarray
    """(M,): the noise variance of one stored sample over that of each of these, so 2 for two averages."""

    def where(self, kept: np.ndarray) -> "Samples":
        return Samples(self.values[:, kept], self.cycles[:, kept], self.weights[kept])

    def mixed(self, matrix: np.ndarray) -> "Samples":
        """The samples of the virtual coils that the rows of ``matrix`` form."""
        return Samples(matrix @ self.values, self.cycles, self.weights)


@dataclass(frozen=True)
class Scan:
    """One slice, whose image is the orthonormal inverse Fourier transform on ``shape``."""

    samples: Samples
    shape: tuple[int, int]
    cartesian: bool
    readouts: np.ndarray | None = None
    """(coils, lines, n): whole readouts before any cropping, of unit weight, for estimating the noise.

    Cartesian ones start with the outermost.
    """
    reference: Samples | None = None
    """Lines that serve only to estimate the coil maps."""
    noise: np.ndarray | None = None
    """(coils, n): a noise scan, scaled to the noise of one stored sample."""
    dwell_time: float = 0.0
    """Of a stored sample, in microseconds; 0 where it is not known."""
    maps: np.ndarray | None = None
    """Coil maps that the file holds, as stored."""
    stored_shape: tuple[int, int] | None = None
    """The grid before oversampling was cropped."""
    slice: tuple[int, int] = (0, 1)
    """Which slice this is, and of how many."""
    affine: np.ndarray | None = None

    @property
    def complete(self) -> bool:
        """Whether every point of the Cartesian grid was acquired."""
        return self.cartesian and len(self.samples.weights) == self.shape[0] * self.shape[1]


def size_text(shape: Sequence[int]) -> str:
    return "×".join(str(int(side)) for side in shape)


def to_image(values: np.ndarray, axes: tuple[int, ...] = (-2, -1)) -> np.ndarray:
    """The centred orthonormal inverse Fourier transform."""
    return np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(values, axes), axes=axes, norm="ortho"), axes)


def to_kspace(image: np.ndarray, axes: tuple[int, ...] = (-2, -1)) -> np.ndarray:
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(image, axes), axes=axes, norm="ortho"), axes)


def middle(length: int, kept: int) -> slice:
    """The ``kept`` entries around entry ``length // 2``."""
    return slice(length // 2 - kept // 2, length // 2 - kept // 2 + kept)


def power(values: np.ndarray) -> np.ndarray:
    """The squared magnitude, summed over coils, in double precision."""
    return sum((np.abs(coil).astype(np.float64) ** 2 for coil in values), np.zeros(values.shape[1:]))


def slice_factors(cycles: np.ndarray, index: int, length: int) -> np.ndarray:
    """The weights of the samples at ``cycles`` in pixel ``index`` of an orthonormal inverse transform."""
    return np.exp(2j * np.pi * cycles * (index - length // 2) / length) / np.sqrt(length)
