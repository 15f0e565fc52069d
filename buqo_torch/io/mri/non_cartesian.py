"""Arrays of non-Cartesian samples, paired with their trajectory."""

from dataclasses import replace
from itertools import permutations
from pathlib import Path

import numpy as np

from buqo_torch.io.mri import trajectory
from buqo_torch.io.mri.layout import Layout, arranged, bart_frame, coil_axis_by_size, echo_height
from buqo_torch.io.mri.options import MriOptions
from buqo_torch.io.mri.scan import Log, Scan, slice_factors
from buqo_torch.io.mri.storage import open_store, take


def load_trajectory(options: MriOptions, log: Log) -> tuple[np.ndarray, bool] | None:
    """The coordinates (2, ...) in the file ``data.trajectory``, and whether it is BART's."""
    if options.trajectory in (None, "cartesian", *trajectory.SCHEMES):
        return None
    path = Path(str(options.trajectory)).expanduser()
    if not any(Path(f"{path}{suffix}").exists() for suffix in ("", ".cfl", ".CFL")):
        raise log.error(f"the trajectory {path} does not exist. {trajectory.ASK_FOR_TRAJECTORY}")
    with open_store(path) as store:
        array = store.load(store.find("trajectory"))
        bart = store.kind == "bart"
        stored = take(path, array, bart_frame(array.shape, options, Log(path)) if bart else {})
    return trajectory.coordinates_first(stored, log), bart


def non_cartesian_scan(
    values: np.ndarray,
    layout: Layout,
    stored: tuple[np.ndarray, bool] | None,
    options: MriOptions,
    log: Log,
) -> Scan:
    if layout.average is not None:
        log.notes.append(f"Read the first of {values.shape[layout.average]} averages.")
        values = values.take([0], layout.average)
    place = layout.slice
    if options.partition_axis is not None and layout.partition is not None:
        length = values.shape[layout.partition]
        place = log.choose("slice", options.slice, range(length)), length
        factors = slice_factors(np.arange(length) - length // 2, *place)
        values = np.expand_dims(np.tensordot(values, factors, (layout.partition, 0)), layout.partition)
    axes = [axis for axis, side in enumerate(values.shape) if side > 1 and axis != layout.coil]
    if stored is None:
        return replace(
            trajectory.radial_scan(_spokes(values, layout.coil, axes, log), options, log), slice=place
        )
    coordinates, bart = stored
    values = paired(values, layout.coil, axes, coordinates.shape[1:], log)
    units = options.trajectory_units or ("cycles_per_fov" if bart else trajectory.units_of(coordinates, log))
    shape = None if units == "cycles_per_fov" else options.shape
    cycles, shape = trajectory.to_cycles(coordinates, units, shape, log)
    return replace(trajectory.trajectory_scan(values, cycles, shape, log), slice=place)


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
            orders = permutations(rest) if reorder and len(rest) < 5 else [tuple(rest)]
            found += [
                (candidate, list(o)) for o in orders if tuple(values.shape[axis] for axis in o) == points
            ]
        if len(found) == 1:
            return arranged(values, *found[0])
    raise log.error(
        f"the k-space has axes of lengths {np.squeeze(values).shape} and the trajectory has {points} points, "
        "which do not pair up in just one way. Check data.trajectory, and set data.coil_axis or "
        "data.slice_axis."
    )
