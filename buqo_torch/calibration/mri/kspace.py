"""One slice's samples, which calibration starts from, and what the user must be told about them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy import fft

from buqo_torch.core.errors import InputError


@dataclass(kw_only=True)
class Notes:
    """What was chosen, and what may make the model wrong."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, message: str) -> None:
        self.notes.append(message)

    def warn(self, message: str) -> None:
        self.warnings.append(message)

    def error(self, message: str) -> InputError:
        return InputError(f"The k-space cannot be calibrated: {message}")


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

    def frequencies(self, shape: Sequence[int]) -> np.ndarray:
        """Radians per pixel, within [−π, π]. The model's spectrum is periodic, so wrapping loses nothing."""
        sides = np.array(shape)[:, None]
        wrapped = (self.cycles + sides // 2) % sides - sides // 2
        cycles = np.where(np.abs(self.cycles) > sides / 2, wrapped, self.cycles)
        return np.ascontiguousarray(np.clip(math.tau * cycles / sides, -math.pi, math.pi))


@dataclass(frozen=True)
class KSpace:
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


@dataclass(frozen=True)
class Grid:
    """Zero-filled k-space (coils, H, W), each sample's weight (0: not acquired) and the index of k = 0."""

    values: np.ndarray
    weights: np.ndarray
    centre: tuple[int, int]

    @classmethod
    def zero_filled(cls, values: np.ndarray, weights: np.ndarray | float = 1.0) -> "Grid":
        centre = (values.shape[1] // 2, values.shape[2] // 2)
        return cls(values.astype(np.complex128), (values != 0).any(0) * weights, centre)

    @property
    def shape(self) -> tuple[int, int]:
        return self.weights.shape[0], self.weights.shape[1]

    def samples(self) -> Samples:
        acquired = self.weights > 0
        cycles = np.argwhere(acquired).T - np.array(self.centre)[:, None]
        return Samples(self.values[:, acquired], cycles, self.weights[acquired])

    def readouts(self) -> np.ndarray | None:
        """The lines along the longest axis on which they are whole, the outermost first."""
        acquired = self.weights > 0
        for axis in sorted((1, 0), key=lambda axis: -self.shape[axis]):
            along, across = acquired.any(1 - axis), np.flatnonzero(acquired.any(axis))
            if acquired.sum() == along.sum() * len(across) and is_unbroken(acquired, axis):
                outermost = across[np.argsort(-np.abs(across - self.centre[1 - axis]), kind="stable")]
                lines = np.moveaxis(self.values * np.sqrt(self.weights), axis + 1, -1)
                return lines[:, outermost][..., along]
        return None


def without_round_off(values: np.ndarray, notes: Notes, emptiest: float = 0.03) -> np.ndarray:
    """``values`` (coils, ...), with exact zeros where a transform or a constant filled in unacquired ones.

    Acquired samples spread without a gap down to their noise, and far below it. Round-off lies beyond a gap:
    a decade with under ``emptiest`` of the samples on either side.
    """
    energy = power(values)
    if not np.isfinite(energy).all():
        raise notes.error("it holds NaN or infinite values. Set samples that were not acquired to zero.")
    if not energy.any():
        raise notes.error("the k-space of this slice is all zero. Choose another slice.")
    levels = np.sort(np.log10(energy[energy > 0]))
    starts = np.arange(levels[0], levels[-1], 0.25)
    below, up_to = np.searchsorted(levels, starts), np.searchsorted(levels, starts + 1)
    inside, sides = up_to - below, np.minimum(below, len(levels) - up_to)
    gaps = (inside < emptiest * sides) & (below >= 4) & (len(levels) - up_to >= len(levels) / 100)
    gaps &= starts < math.log10(energy.mean()) - 4
    if not gaps.any():
        return values
    # The highest gap: round-off may have gaps of its own.
    last = np.flatnonzero(gaps)[-1]
    gaps[: np.flatnonzero(~gaps[:last])[-1]] = False
    empty = energy < 10 ** (np.median(starts[gaps & (inside == inside[gaps].min())]) + 0.5)
    notes.note(
        f"Took {np.count_nonzero(energy[empty]):,} points for not acquired: they hold only round-off, far "
        "below the noise of the others."
    )
    return np.where(empty, 0, values)


def is_unbroken(acquired: np.ndarray, axis: int) -> bool:
    """Whether every line along ``axis`` is one run of samples, as a readout is, partial or not."""
    starts = acquired & ~np.roll(acquired, 1, axis)
    lengths = acquired.sum(axis)
    return bool(starts.sum(axis).max() <= 1 and 4 * lengths.max() > min(acquired.shape[axis], 32))


def size_text(shape: Sequence[int]) -> str:
    return "×".join(str(int(side)) for side in shape)


def to_image(values: np.ndarray, axes: tuple[int, ...] = (-2, -1)) -> np.ndarray:
    """The centred orthonormal inverse Fourier transform."""
    return fft.fftshift(fft.ifftn(fft.ifftshift(values, axes), axes=axes, norm="ortho"), axes)


def to_kspace(image: np.ndarray, axes: tuple[int, ...] = (-2, -1)) -> np.ndarray:
    return fft.fftshift(fft.fftn(fft.ifftshift(image, axes), axes=axes, norm="ortho"), axes)


def middle(length: int, kept: int) -> slice:
    """The ``kept`` entries around entry ``length // 2``."""
    return slice(length // 2 - kept // 2, length // 2 - kept // 2 + kept)


def centred(values: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Cropped or padded with zeros, so that the middle entry of each axis stays its middle."""
    common, placed = np.minimum(values.shape, shape), np.zeros(shape, values.dtype)
    placed[*map(middle, shape, common)] = values[*map(middle, values.shape, common)]
    return placed


def power(values: np.ndarray) -> np.ndarray:
    """The squared magnitude, summed over coils, in double precision."""
    return sum((np.abs(coil).astype(np.float64) ** 2 for coil in values), np.zeros(values.shape[1:]))
