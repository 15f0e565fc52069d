"""Non-Cartesian sampling: named radial schemes, and the layout and units of stored trajectories."""

import math

import numpy as np

from buqo_torch.calibration.mri.kspace import Samples, power, size_text, without_round_off
from buqo_torch.io.mri.options import TRAJECTORY_UNITS, MriOptions
from buqo_torch.io.mri.scan import Log, Scan

_GOLDEN = (math.sqrt(5) - 1) / 2
SCHEMES = ("radial_360", "radial_180", "radial_golden", "radial_golden_360")
ASK_FOR_TRAJECTORY = f"Give data.trajectory: a file, or one of {', '.join(SCHEMES)}."


def radial_scan(
    spokes: np.ndarray,
    options: MriOptions,
    log: Log,
    numbers: np.ndarray | None = None,
    oversampling: float = 2,
) -> Scan:
    """``spokes`` (coils, spokes, n) under a named scheme. Angles run from the rows' axis to the columns'."""
    numbers = np.arange(spokes.shape[1]) if numbers is None else numbers
    count, length = int(numbers.max()) + 1, spokes.shape[2]
    turns = dict(zip(SCHEMES, (1 / count, 0.5 / count, _GOLDEN / 2, 1 - _GOLDEN), strict=True))
    angles = math.tau * turns[str(options.trajectory)] * numbers
    oversampling = options.oversampling or oversampling
    log.notes.append(
        f"Took {len(angles)} spokes of {length} samples, {360 * turns[str(options.trajectory)]:.5g}° apart, "
        f"with {oversampling:g}× readout oversampling (data.oversampling)."
    )
    spokes = without_round_off(spokes, log)
    directions = np.stack([np.cos(angles), np.sin(angles)])
    delays = _delays(power(spokes), angles, options.trajectory != "radial_180", log)
    radii = np.arange(length) - (length - 1) / 2
    cycles = (directions[..., None] * radii - (delays @ directions)[..., None]) / oversampling
    side = round(length / oversampling)
    return trajectory_scan(spokes, cycles, (side, side), log)


def trajectory_scan(values: np.ndarray, cycles: np.ndarray, shape: tuple[int, int], log: Log) -> Scan:
    """``values`` (coils, ...) at ``cycles`` (2, ...). Samples that are zero in all coils were not taken."""
    log.check_limits(len(values), shape)
    values = without_round_off(values.astype(np.complex128), log)
    samples = Samples(values.reshape(len(values), -1), cycles.reshape(2, -1), np.ones(cycles[0].size))
    samples = samples.where((samples.values != 0).any(0))
    log.notes.append(
        f"Non-Cartesian sampling: {len(samples.weights):,} points in each coil, for {size_text(shape)} "
        "pixels."
    )
    readouts = None
    if values.ndim == 3 and len(samples.weights) == cycles[0].size:
        # Neighbours along a readout are closer in k-space than neighbours across readouts, on the whole.
        steps = [np.abs(np.diff(cycles, axis=axis)).sum() / cycles[0].size for axis in (1, 2)]
        readouts = values if steps[1] <= steps[0] or values.shape[1] == 1 else values.swapaxes(1, 2)
    return Scan(samples, shape, False, readouts)


def coordinates_first(stored: np.ndarray, log: Log) -> np.ndarray:
    """A stored trajectory as (2, ...), from (2 or 3, ...), (..., 2 or 3), or complex kx + i·ky."""
    stored = np.squeeze(stored)
    if not np.isfinite(stored).all():
        raise log.error("the trajectory holds NaN or infinite values. Repair data.trajectory.")
    if np.iscomplexobj(stored) and stored.imag.any():
        return np.stack([stored.real, stored.imag]).astype(np.float64)
    axes = [axis for axis in (0, -1) if stored.ndim > 1 and stored.shape[axis] in (2, 3)]
    if not axes:
        raise log.error(
            f"the trajectory has shape {stored.shape}. Its first or last axis must hold the 2 or 3 "
            "coordinates."
        )
    return in_plane(np.moveaxis(stored.real, axes[0], 0).astype(np.float64), log)


def in_plane(coordinates: np.ndarray, log: Log) -> np.ndarray:
    """The two coordinates that vary. A third that is never negative is a density compensation."""
    varying = [row for row in coordinates if np.ptp(row) > 1e-6 * np.abs(coordinates).max()]
    if len(varying) == 3 and varying[2].min() >= 0:
        log.notes.append("Ignored the trajectory's third coordinate, which looks like density weights.")
    elif len(varying) != 2:
        raise log.error(
            f"the trajectory spans {len(varying)} dimensions, and buqo images planes. Of a stack of stars or "
            "spirals, transform along the stack and save one slice."
        )
    return np.stack(varying[:2])


def units_of(coordinates: np.ndarray, log: Log) -> str:
    """The units in which the trajectory reaches the edge of k-space."""
    reach = float(np.abs(coordinates).max())
    if not (0.4 < reach < 0.52 or 0.8 * math.pi < reach < 1.04 * math.pi or reach > 6.5):
        raise log.error(
            f"the trajectory reaches {reach:.4g}, which does not show its units. Set data.trajectory_units "
            f"to one of {', '.join(TRAJECTORY_UNITS)}, or scale it so that ±0.5 is the edge of k-space."
        )
    units = "cycles_per_pixel" if reach < 1 else "radians_per_pixel" if reach < 4 else "cycles_per_fov"
    log.notes.append(f"The trajectory reaches {reach:.4g}: took data.trajectory_units={units}.")
    return units


def to_cycles(
    coordinates: np.ndarray, units: str, shape: tuple[int, int] | None, log: Log
) -> tuple[np.ndarray, tuple[int, int]]:
    """The trajectory in cycles per field of view, and the image's shape, if need be from its reach."""
    if units == "cycles_per_fov":
        sides = [2 * math.ceil(np.abs(row).max() - 1e-3) for row in coordinates]
        sides = [max(sides)] * 2 if max(sides) < 1.1 * min(sides) else sides
        return coordinates, shape or (sides[0], sides[1])
    if shape is None:
        raise log.error(f"a trajectory in {units} does not give the image's size. Set data.shape=[H,W].")
    scale = np.array(shape) / (math.tau if units == "radians_per_pixel" else 1)
    return (coordinates.T * scale).T, shape


def _delays(energy: np.ndarray, angles: np.ndarray, opposed: bool, log: Log) -> np.ndarray:
    """The symmetric matrix D, in samples, by which gradient delays move the spoke along n by −D n.

    Opposite spokes cover the same line, so the object moves their echoes by opposite amounts: the part of
    the echo's position that is even in n is nᵀD n.
    """
    length = energy.shape[1]
    sharp = energy**2
    echoes = sharp @ (np.arange(length) - (length - 1) / 2) / np.maximum(sharp.sum(1), np.finfo(float).tiny)
    used = sharp.any(1)
    if used.sum() < 12:
        return np.zeros((2, 2))
    cos, sin = np.cos(angles), np.sin(angles)
    if opposed and (sin < -0.5).any():
        odd = [wave(order * angles) for order in (1, 3) for wave in (np.cos, np.sin)]
        terms = np.stack([cos**2, sin**2, 2 * cos * sin, *odd], 1)
        along_rows, along_columns, mixed = np.linalg.lstsq(terms[used], echoes[used], rcond=None)[0][:3]
        log.notes.append(
            f"From opposed spokes, the echo lies {along_rows:.2f} and {along_columns:.2f} samples past the "
            "readout's middle along the two axes; corrected these gradient delays."
        )
        return np.array([[along_rows, mixed], [mixed, along_columns]])
    # Half a turn cannot tell a delay from the object's phase, only one convention for k = 0 from the other.
    terms = np.stack([np.ones_like(cos), cos, sin], 1)
    offset = round(2 * np.linalg.lstsq(terms[used], echoes[used], rcond=None)[0][0]) / 2
    log.notes.append(
        f"Took k = 0 at sample {(length - 1) / 2 + offset:g}. Gradient delays are not corrected."
    )
    return offset * np.eye(2)
