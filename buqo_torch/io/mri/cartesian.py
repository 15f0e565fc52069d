"""Cartesian k-space: finding its centre, removing oversampling, and listing what was acquired."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter1d, uniform_filter1d

from buqo_torch.io.mri.options import MriOptions
from buqo_torch.io.mri.scan import Log, Samples, Scan, middle, power, size_text, to_image, to_kspace

_AXES = ("rows", "columns")
_SPIKE = 100  # Of energy, over the strongest neighbour.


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


def cartesian_scan(
    grid: Grid, kept: tuple[int, int], options: MriOptions, log: Log, reference: Grid | None = None
) -> Scan:
    """The scan whose image is the central ``kept`` pixels, along each axis that can be cropped."""
    if not grid.weights.any():
        raise log.error("the k-space of this slice is all zero. Choose another with data.slice.")
    if not np.isfinite(grid.values).all():
        raise log.error(
            "the k-space holds NaN or infinite values. Set samples that were not acquired to zero."
        )
    _warn_of_spikes(grid, log)
    # With phase=none the linear phase that an echo shift stands for belongs to the user's maps.
    grid = recentred(grid, log) if options.phase == "estimate" else grid
    reference = reference and recentred(reference, Log(log.path))
    stored_shape, readouts = grid.shape, _readouts(grid)
    for axis, side in enumerate(kept):
        if side >= grid.shape[axis]:
            continue
        if is_unbroken(grid.weights > 0, axis) and (
            not reference or is_unbroken(reference.weights > 0, axis)
        ):
            log.notes.append(
                f"Removed oversampling: kept the central {side} of {grid.shape[axis]} {_AXES[axis]}."
            )
            grid, reference = _cropped(grid, axis, side), reference and _cropped(reference, axis, side)
        else:
            log.notes.append(
                f"Kept all {grid.shape[axis]} {_AXES[axis]}: an undersampled axis cannot be cropped."
            )
    samples = grid.samples()
    if not len(samples.weights):
        raise log.error("the readouts are too short to remove their oversampling.")
    log.notes.append(
        f"Cartesian sampling: {len(samples.weights):,} of {size_text(grid.shape)} points in each coil."
    )
    return Scan(
        samples,
        grid.shape,
        True,
        readouts,
        reference.samples() if reference else None,
        stored_shape=stored_shape,
    )


def recentred(grid: Grid, log: Log) -> Grid:
    """Move k = 0 to the echo where that lies far from it. The move is a linear phase in the image."""
    energy = power(grid.values)
    peak = np.unravel_index(energy.argmax(), grid.shape)
    values, weights, centre = grid.values, grid.weights, list(grid.centre)
    if energy.max() < 30 * np.median(energy[weights > 0]):
        return grid
    for axis, side in enumerate(grid.shape):
        found = int(peak[axis])
        if abs(found - centre[axis]) <= max(3, side // 32):
            continue
        if min(found, side - found) <= 2:
            values, weights = np.fft.fftshift(values, axis + 1), np.fft.fftshift(weights, axis)
            centre[axis] = side // 2
            log.notes.append(f"Zero frequency is stored first along the {_AXES[axis]}, in FFT order.")
        else:
            centre[axis] = found
            log.notes.append(
                f"The k-space is off-centre: its echo lies at {found} of {side} {_AXES[axis]}. If the short "
                "side was left out (partial Fourier), data.shape restores the full matrix."
            )
    return Grid(values, weights, (centre[0], centre[1]))


def with_object_centred(grid: Grid, log: Log) -> Grid:
    """Undo a missing ``ifftshift`` of the image, which splits the object across the image's edges."""
    energy = power(to_image(grid.values))
    for axis, side in enumerate(grid.shape):
        profile = uniform_filter1d(energy.sum(1 - axis), max(1, side // 8), mode="wrap")
        if profile[0] > 5 * profile[side // 2]:
            ramp = np.exp(-2j * np.pi * (np.arange(side) - side // 2) * (side // 2) / side)
            grid = replace(grid, values=grid.values * np.expand_dims(ramp, 1 - axis))
            log.notes.append(
                f"The object was split across the image's edges: shifted it by half the {_AXES[axis]}."
            )
    return grid


def is_unbroken(acquired: np.ndarray, axis: int) -> bool:
    """Whether every line along ``axis`` is one run of samples, as a readout is, partial or not."""
    starts = acquired & ~np.roll(acquired, 1, axis)
    lengths = acquired.sum(axis)
    return bool(starts.sum(axis).max() <= 1 and 4 * lengths.max() > min(acquired.shape[axis], 32))


def _warn_of_spikes(grid: Grid, log: Log) -> None:
    """A spike is a set of stripes that the model takes for part of the object, and can confirm."""
    energy, around = power(grid.values), np.ones((5, 5), bool)
    around[2, 2] = False
    neighbours = maximum_filter(energy, footprint=around, mode="wrap")
    # The median keeps noise beside a faint neighbour from counting.
    spikes = energy > _SPIKE * np.maximum(neighbours, np.median(energy[grid.weights > 0]))
    spikes[grid.centre[0] % grid.shape[0], grid.centre[1] % grid.shape[1]] = False
    if found := np.argwhere(spikes & (neighbours > 0)).tolist():
        log.warnings.append(
            f"The k-space has {len(found)} spike(s), the first at {found[0]}. Their stripes would be "
            "taken for part of the object: set those samples to zero."
        )


def _cropped(grid: Grid, axis: int, side: int) -> Grid:
    """Crop the image along ``axis``. The transforms are orthonormal, so white noise stays as it is."""
    length = grid.shape[axis]
    shift = length // 2 - grid.centre[axis]
    image = to_image(np.roll(grid.values, shift, axis + 1), (axis + 1,))
    values = to_kspace(image.take(np.arange(length)[middle(length, side)], axis + 1), (axis + 1,))
    # Next to the end of a partial echo, the new samples are mixed with zeros that were never measured.
    weights = minimum_filter1d(np.roll(grid.weights, shift, axis), 5, axis, mode="wrap")
    nearest = np.rint((np.arange(side) - side // 2) * length / side).astype(int) + length // 2
    weights = weights.take(nearest, axis, mode="wrap")
    back = -round(shift * side / length)
    centre = list(grid.centre)
    centre[axis] = side // 2 + back
    return Grid(np.roll(values, back, axis + 1), np.roll(weights, back, axis), (centre[0], centre[1]))


def _readouts(grid: Grid) -> np.ndarray | None:
    """The lines along the longest axis on which they are whole, the outermost first."""
    acquired = grid.weights > 0
    for axis in sorted((1, 0), key=lambda axis: -grid.shape[axis]):
        along, across = acquired.any(1 - axis), np.flatnonzero(acquired.any(axis))
        if acquired.sum() == along.sum() * len(across) and is_unbroken(acquired, axis):
            outermost = across[np.argsort(-np.abs(across - grid.centre[1 - axis]), kind="stable")]
            lines = np.moveaxis(grid.values * np.sqrt(grid.weights), axis + 1, -1)
            return lines[:, outermost][..., along]
    return None
