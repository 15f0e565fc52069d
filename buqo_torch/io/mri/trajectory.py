"""Non-Cartesian sampling: named radial schemes, and the layout and units of stored trajectories."""

import math
from itertools import permutations
from pathlib import Path

import numpy as np

from buqo_torch.calibration.mri.kspace import Samples, power, size_text, without_round_off
from buqo_torch.io.mri.layout import Layout, arranged, bart_frame, coil_axis_by_size, echo_height
from buqo_torch.io.mri.options import TRAJECTORY_UNITS
from buqo_torch.io.mri.scan import Log, Scan
from buqo_torch.io.mri.storage import open_store, take

_GOLDEN = (math.sqrt(5) - 1) / 2
SCHEMES = ("radial_360", "radial_180", "radial_golden", "radial_golden_360")
ASK_FOR_TRAJECTORY = f"Give data.trajectory: a file, or one of {', '.join(SCHEMES)}."


def radial_scan(spokes: np.ndarray, numbers: np.ndarray, oversampling: float, log: Log) -> Scan:
    """``spokes`` (coils, spokes, n) under a named scheme. Angles run from the rows' axis to the columns'."""
    count, length, scheme = int(numbers.max()) + 1, spokes.shape[2], str(log.options.trajectory)
    turn = (1 / count, 0.5 / count, _GOLDEN / 2, 1 - _GOLDEN)[SCHEMES.index(scheme)]
    angles, oversampling = math.tau * turn * numbers, log.options.oversampling or oversampling
    log.note(
        f"Took {len(angles)} spokes of {length} samples, {360 * turn:.5g}° apart, with {oversampling:g}× "
        "readout oversampling (data.oversampling)."
    )
    spokes = without_round_off(spokes, log)
    directions = np.stack([np.cos(angles), np.sin(angles)])
    delays = _delays(power(spokes), angles, scheme != "radial_180", log)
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
    count, readouts = len(samples.weights), None
    log.note(f"Non-Cartesian sampling: {count:,} points in each coil, for {size_text(shape)} pixels.")
    if values.ndim == 3 and count == cycles[0].size:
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
            f"the trajectory, of shape {stored.shape}, needs 2 or 3 coordinates on its first or last axis."
        )
    return in_plane(np.moveaxis(stored.real, axes[0], 0).astype(np.float64), log)


def in_plane(coordinates: np.ndarray, log: Log) -> np.ndarray:
    """The two coordinates that vary. A third that is never negative is a density compensation."""
    varying = [row for row in coordinates if np.ptp(row) > 1e-6 * np.abs(coordinates).max()]
    if len(varying) == 3 and varying[2].min() >= 0:
        log.note("Ignored the trajectory's third coordinate, which looks like density weights.")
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
    log.note(f"The trajectory reaches {reach:.4g}: took data.trajectory_units={units}.")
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
        log.note(
            f"From opposed spokes, the echo lies {along_rows:.2f} and {along_columns:.2f} samples past the "
            "readout's middle along the two axes; corrected these gradient delays."
        )
        return np.array([[along_rows, mixed], [mixed, along_columns]])
    # Half a turn cannot tell a delay from the object's phase, only one convention for k = 0 from the other.
    terms = np.stack([np.ones_like(cos), cos, sin], 1)
    offset = round(2 * np.linalg.lstsq(terms[used], echoes[used], rcond=None)[0][0]) / 2
    log.note(f"Took k = 0 at sample {(length - 1) / 2 + offset:g}. Gradient delays are not corrected.")
    return offset * np.eye(2)


def load_trajectory(log: Log) -> tuple[np.ndarray, bool] | None:
    """The coordinates (2, ...) in the file ``data.trajectory``, and whether it is BART's."""
    if log.options.trajectory in (None, "cartesian", *SCHEMES):
        return None
    path = Path(str(log.options.trajectory)).expanduser()
    if not any(Path(f"{path}{suffix}").exists() for suffix in ("", ".cfl", ".CFL")):
        raise log.error(f"the trajectory {path} does not exist. {ASK_FOR_TRAJECTORY}")
    with open_store(path) as store:
        array = store.load(store.find("trajectory"))
        bart = store.kind == "bart"
        stored = take(path, array, bart_frame(array.shape, log.muted(path)) if bart else {})
    return coordinates_first(stored, log), bart


def non_cartesian_scan(
    values: np.ndarray, layout: Layout, stored: tuple[np.ndarray, bool] | None, log: Log
) -> Scan:
    """Of an array, with the trajectory ``stored`` for it, or else the scheme that is named."""
    options = log.options
    if layout.average is not None:
        log.note(f"Read the first of {values.shape[layout.average]} averages.")
        values = values.take([0], layout.average)
    if options.partition_axis is not None and layout.partition is not None:
        length = values.shape[layout.partition]
        (factors,) = log.choose_planes(np.arange(length) - length // 2, length, joint=False)
        values = np.expand_dims(np.tensordot(values, factors, (layout.partition, 0)), layout.partition)
    axes = layout.long_axes(values)
    if stored is None:
        spokes = _spokes(values, layout.coil, axes, log)
        return radial_scan(spokes, np.arange(spokes.shape[1]), 2, log)
    coordinates, bart = stored
    values = paired(values, layout.coil, axes, coordinates.shape[1:], log)
    units = options.trajectory_units or ("cycles_per_fov" if bart else units_of(coordinates, log))
    shape = None if units == "cycles_per_fov" else options.shape
    return trajectory_scan(values, *to_cycles(coordinates, units, shape, log), log)


def _spokes(values: np.ndarray, coil: int | None, axes: list[int], log: Log) -> np.ndarray:
    """(coils, spokes, readout). The readout is the axis along which the echo lies."""
    if len(axes) not in ((2, 3) if coil is None else (2,)):
        raise log.error(
            "a radial scheme needs a readout, a spoke and a coil axis, not lengths "
            f"{np.squeeze(values).shape}. Set data.coil_axis, and data.slice_axis or data.partition_axis."
        )
    energy = np.nan_to_num(np.abs(values)).astype(np.float64) ** 2
    readout = max(axes, key=lambda axis: echo_height(energy, axis))
    axes = [axis for axis in axes if axis != readout]
    coil = coil_axis_by_size(values.shape, axes, log) if len(axes) == 2 else coil
    return arranged(values, coil, [*(axis for axis in axes if axis != coil), readout])


def paired(
    values: np.ndarray, coil: int | None, axes: list[int], points: tuple[int, ...], log: Log
) -> np.ndarray:
    """(coils, *points): the axes that have the trajectory's lengths, in their own order if that fits."""
    coils = [coil] if coil is not None or len(axes) == len(points) else axes
    for reorder in (False, True):
        found = []
        for candidate in coils:
            rest = [axis for axis in axes if axis != candidate]
            orders = map(list, permutations(rest)) if reorder and len(rest) < 5 else [rest]
            found += [(candidate, each) for each in orders if tuple(np.take(values.shape, each)) == points]
        if len(found) == 1:
            return arranged(values, *found[0])
    raise log.error(
        f"the k-space has axes of lengths {np.squeeze(values).shape} and the trajectory has {points} points, "
        "which do not pair up in just one way. Check data.trajectory, and set data.coil_axis or "
        "data.slice_axis."
    )
