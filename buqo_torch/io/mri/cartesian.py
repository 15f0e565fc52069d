"""Cartesian k-space: finding its centre, removing oversampling, and listing what was acquired."""

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter1d, uniform_filter1d

from buqo_torch.calibration.mri import kspace
from buqo_torch.calibration.mri.kspace import Grid, is_unbroken, middle, power, size_text, to_image, to_kspace
from buqo_torch.io.mri.scan import Log, Scan

_AXES = ("rows", "columns")


def cartesian_scan(grid: Grid, kept: tuple[int, int], log: Log, reference: Grid | None = None) -> Scan:
    """The scan whose image is the central ``kept`` pixels, along each axis that can be cropped."""
    grid, reference = _acquired(grid, log), reference and _acquired(reference, log.muted())
    _warn_of_spikes(grid, log)
    # With phase=none the linear phase that an echo shift stands for belongs to the user's maps.
    grid = recentred(grid, log) if log.options.phase == "estimate" else grid
    reference = reference and recentred(reference, log.muted())
    stored_shape, readouts = grid.shape, grid.readouts()
    for axis, side in enumerate(kept):
        if side >= (length := grid.shape[axis]):
            continue
        if all(is_unbroken(each.weights > 0, axis) for each in (grid, reference) if each):
            log.note(f"Removed oversampling: kept the central {side} of {length} {_AXES[axis]}.")
            grid, reference = _cropped(grid, axis, side), reference and _cropped(reference, axis, side)
        else:
            log.note(f"Kept all {length} {_AXES[axis]}: an undersampled axis cannot be cropped.")
    samples, lines = grid.samples(), reference.samples() if reference else None
    if not len(samples.weights):
        raise log.error("the readouts are too short to remove their oversampling.")
    log.note(f"Cartesian sampling: {len(samples.weights):,} of {size_text(grid.shape)} points in each coil.")
    return Scan(
        samples, grid.shape, True, readouts, lines, stored_shape=stored_shape, wanted=kept, depth=log.depth
    )


def _acquired(grid: Grid, log: Log) -> Grid:
    values = kspace.without_round_off(grid.values, log)
    return Grid(values, grid.weights * (values != 0).any(0), grid.centre)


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
            log.note(f"Zero frequency is stored first along the {_AXES[axis]}, in FFT order.")
        else:
            centre[axis] = found
            log.note(
                f"The k-space is off-centre: its echo lies at {found} of {side} {_AXES[axis]}. If the short "
                "side was left out (partial Fourier), data.shape restores the full matrix."
            )
    return Grid(values, weights, (centre[0], centre[1]))


def centring_ramp(grid: Grid, log: Log) -> np.ndarray:
    """The factors that undo a missing ``ifftshift``, which splits the object across the image's edges."""
    energy, factors = power(to_image(grid.values)), np.ones((1, 1), complex)
    for axis, side in enumerate(grid.shape):
        profile = uniform_filter1d(energy.sum(1 - axis), max(1, side // 8), mode="wrap")
        if profile[0] > 5 * profile[side // 2]:
            ramp = np.exp(-2j * np.pi * (np.arange(side) - side // 2) * (side // 2) / side)
            factors = factors * np.expand_dims(ramp, 1 - axis)
            log.note(f"The object was split across the image's edges: shifted it by half the {_AXES[axis]}.")
    return factors


def _warn_of_spikes(grid: Grid, log: Log, height: float = 100) -> None:
    """A spike has ``height`` times the energy of its neighbours. The model could confirm its stripes."""
    energy, around = power(grid.values), np.ones((5, 5), bool)
    around[2, 2] = False
    neighbours = maximum_filter(energy, footprint=around, mode="wrap")
    # The median keeps noise beside a faint neighbour from counting.
    spikes = energy > height * np.maximum(neighbours, np.median(energy[grid.weights > 0]))
    spikes[grid.centre[0] % grid.shape[0], grid.centre[1] % grid.shape[1]] = False
    if found := np.argwhere(spikes & (neighbours > 0)).tolist():
        log.warn(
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
