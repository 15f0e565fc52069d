"""K-space that is stored as an array: BART, fastMRI, NumPy, MATLAB and plain HDF5."""

from contextlib import suppress
from dataclasses import replace
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from buqo_torch.calibration.mri.kspace import Grid, is_unbroken, power, to_image
from buqo_torch.io.mri import trajectory
from buqo_torch.io.mri.cartesian import cartesian_scan, with_object_centred
from buqo_torch.io.mri.header import Encoding, affine_of, read_header
from buqo_torch.io.mri.layout import Layout, bart_frame, bart_layout, coil_axis_by_size, plain_layout
from buqo_torch.io.mri.mask import masked
from buqo_torch.io.mri.options import MriOptions
from buqo_torch.io.mri.scan import Log, Scan, slice_factors
from buqo_torch.io.mri.storage import Store, open_store, take

_LEAST_PEAK = 3  # How far the energy of the central line of k-space exceeds that of a typical one.
_IMAGE_ECHO = 10


def read_array(store: Store, options: MriOptions, log: Log) -> Scan:
    name = store.find("k-space", options.variable)
    if len(store.shapes) > 1:
        log.notes.append(f"Read the k-space from the array {name}.")
    array = store.load(name)
    fastmri = store.kind == "hdf5" and name == "kspace"
    layout = (
        bart_layout(array.shape, options, log)
        if store.kind == "bart"
        else plain_layout(array, fastmri, options, log)
    )
    if fastmri and array.ndim == 3 and layout.slice[1] > 1 and not _has_fastmri_marks(store, options):
        log.warnings.append(
            f"Took the {layout.slice[1]} entries of axis 0 for slices of one coil, as in fastMRI files. "
            "If they are coils, set data.coil_axis=0."
        )
    values = _complex(take(store.path, array, layout.chosen), layout)
    coordinates = _stored_trajectory(store, name, options, log)
    if options.trajectory in trajectory.SCHEMES or coordinates is not None:
        scan = _non_cartesian(values, layout, coordinates, options, log)
    else:
        scan = _cartesian(store, masked(store, values, array.shape, layout, log), layout, options, log)
    for role, key in (("coil_maps", "maps"), ("noise", "noise")):
        beside = store.named(role)
        if (
            beside not in (None, name)
            and getattr(options, role) is None
            and not (key == "noise" and options.sigma)
        ):
            log.notes.append(f"Took the {role.replace('_', ' ')} from the array {beside}.")
            found = store.read(str(beside))
            found = coils_first(found, len(scan.samples.values), log) if key == "noise" else found
            scan = replace(scan, maps=found) if key == "maps" else replace(scan, noise=found)
    return scan


def _has_fastmri_marks(store: Store, options: MriOptions) -> bool:
    """Whether more than its name says that the first axis of ``kspace`` holds slices."""
    with suppress(KeyError):
        return store.load("ismrmrd_header") is not None
    return (options.slice_axis, options.slice) != (None, None) or "reconstruction_esc" in store.shapes


def coils_first(noise: np.ndarray, coils: int, log: Log, axis: int | None = None) -> np.ndarray:
    """A noise scan as (coils, n)."""
    axes = [place for place, side in enumerate(noise.shape) if side == coils]
    axes = [axis] if axis in axes else axes
    if not np.iscomplexobj(noise) or (coils > 1 and len(axes) != 1):
        raise log.error(
            f"the noise scan is {noise.dtype} of shape {noise.shape}. It must hold complex samples, with "
            f"exactly one axis for the {coils} coils. Change data.noise."
        )
    return (np.moveaxis(noise, axes[0], 0) if coils > 1 else noise).reshape(coils, -1)


def _complex(values: np.ndarray, layout: Layout) -> np.ndarray:
    if layout.pair is not None:
        real, imaginary = np.split(values, 2, layout.pair)
        return real + 1j * imaginary
    return values


def _cartesian(store: Store, values: np.ndarray, layout: Layout, options: MriOptions, log: Log) -> Scan:
    weights: Any = 1.0
    if layout.average is not None:
        counts = (values != 0).any(layout.coil, keepdims=True).sum(layout.average, keepdims=True)
        values = values.sum(layout.average, keepdims=True) / np.maximum(counts, 1).astype(np.float32)
        log.notes.append(f"Combined {counts.max()} averages.")
        weights = np.squeeze(counts)
    axes = [axis for axis, side in enumerate(values.shape) if side > 1 and axis != layout.coil]
    coil = layout.coil
    if coil is None and len(axes) == 3 and layout.partition is None:
        coil = coil_axis_by_size(values.shape, axes, log)
    elif coil is None and len(axes) == 4 and layout.partition is not None:
        coil = coil_axis_by_size(values.shape, [axis for axis in axes if axis != layout.partition], log)
    axes = [axis for axis in axes if axis != coil]
    if len(axes) != (2 if layout.partition is None else 3):
        raise log.error(
            f"the array's axes, of lengths {[side for side in values.shape if side > 1]}, are not those of "
            "one Cartesian slice. Say what they are with data.coil_axis, data.slice_axis (stacked slices) or "
            "data.partition_axis (3-D k-space), or give data.trajectory."
        )
    values = _arranged(values, coil, axes)
    place = layout.slice
    if layout.partition is not None:
        values, weights, place = _slice_of_volume(values, weights, axes.index(layout.partition), options, log)
    log.check_limits(len(values), values.shape[1:])
    grid = Grid.zero_filled(values, weights)
    kept, encoding = _kept_shape(store, grid.shape, options, log)
    if np.isfinite(values).all() and values.any():
        if options.trajectory != "cartesian" and not (encoding and encoding.trajectory == "cartesian"):
            _check_looks_cartesian(values, log)
        grid = with_object_centred(grid, log) if options.phase == "estimate" else grid
    scan = replace(cartesian_scan(grid, kept, options, log), slice=place)
    if encoding and all(encoding.encoded.millimetres):
        sizes = np.array(encoding.encoded.millimetres) / [*grid.shape, encoding.encoded.matrix[2]]
        log.notes.append("The file gives the pixel size but no orientation, so left and right are unknown.")
        scan = replace(scan, affine=affine_of(np.diag(sizes), np.zeros(3), scan.shape))
    return scan


def _arranged(values: np.ndarray, coil: int | None, axes: list[int]) -> np.ndarray:
    """(coils, *axes); all other axes have length 1."""
    order = axes if coil is None else [coil, *axes]
    moved = np.moveaxis(values, order, range(len(order)))
    return moved.reshape(-1, *(values.shape[axis] for axis in axes))


def _slice_of_volume(
    volume: np.ndarray, weights: Any, preferred: int, options: MriOptions, log: Log
) -> tuple[np.ndarray, np.ndarray, tuple[int, int]]:
    """Transform along a fully sampled axis, which leaves independent planes, and keep one."""
    acquired = np.zeros(volume.shape[1:], bool)
    for coil in volume:
        acquired |= coil != 0
    for axis in [preferred] if options.partition_axis is not None else [preferred, 0, 1]:
        along = np.asarray(acquired.any(tuple({0, 1, 2} - {axis})))
        if acquired.sum() == along.sum() * acquired.any(axis).sum() and (
            along.all() or is_unbroken(along, 0)
        ):
            break
    else:
        raise log.error(
            "the 3-D k-space is undersampled across the slices. Set data.partition_axis to the readout."
        )
    length = len(along)
    log.notes.append(f"Sliced the 3-D k-space across its axis {axis}, of length {length}.")
    index = log.choose("slice", options.slice, range(length))
    factors = slice_factors(np.arange(length) - length // 2, index, length)
    plane = np.stack([np.tensordot(coil, factors, (axis, 0)) for coil in volume])
    variance = (acquired / np.maximum(weights, np.float32(1))).sum(axis) / length
    return plane, 1 / np.maximum(variance, 1e-30), (index, length)


def _check_looks_cartesian(values: np.ndarray, log: Log) -> None:
    energy = power(values)
    peaked = [_peak(energy, axis) > _LEAST_PEAK for axis in (0, 1)]
    # An image in a wide margin of air has such peaks too, but then the echo is in its transform.
    if any(peaked) and power(to_image(values.astype(complex))).max() > _IMAGE_ECHO * energy.max():
        peaked = [False]
    if not all(peaked):
        cause = (
            f"every line has an echo of its own, as in radial or spiral data. {trajectory.ASK_FOR_TRAJECTORY}"
            if any(peaked)
            else "the array has no echo, as if it held images or noise. Check data.variable."
        )
        raise log.error(f"{cause} If it is Cartesian k-space after all, set data.trajectory=cartesian.")


def _peak(energy: np.ndarray, axis: int) -> float:
    profile = energy.sum(tuple(other for other in range(energy.ndim) if other != axis))
    return float(profile.max() / np.median(profile[profile > 0])) if profile.any() else 0.0


def _kept_shape(
    store: Store, shape: tuple[int, int], options: MriOptions, log: Log
) -> tuple[tuple[int, int], Encoding | None]:
    """The image without oversampling, and the header of a fastMRI file."""
    kept, encoding = list(shape), None
    if store.kind == "hdf5":
        try:
            encoding = next(iter(read_header(store.load("ismrmrd_header"), log).encodings), None)
        except KeyError:
            targets = [store.shapes.get(f"reconstruction_{kind}") for kind in ("rss", "esc")]
            kept = next((list(target[-2:]) for target in targets if target and len(target) > 1), kept)
    if encoding and min(encoding.recon.matrix[:2]) > 1:
        kept = list(encoding.recon.matrix[:2])
    if options.oversampling is not None:
        readout = 0 if store.kind == "bart" or encoding else int(shape[1] > shape[0])
        kept = list(shape)
        kept[readout] = max(2, round(shape[readout] / options.oversampling))
    return (kept[0], kept[1]), encoding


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


def _stored_trajectory(
    store: Store, name: str, options: MriOptions, log: Log
) -> tuple[np.ndarray, bool] | None:
    beside = store.named("trajectory")
    if options.trajectory is None and beside not in (None, name):
        log.notes.append(f"Took the trajectory from the array {beside}.")
        return trajectory.coordinates_first(store.read(str(beside)), log), False
    return load_trajectory(options, log)


def _non_cartesian(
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
    units = options.trajectory_units or (
        "cycles_per_fov" if bart else trajectory.units_of(coordinates, options, log)
    )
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
    readout = max(axes, key=lambda axis: _peak(energy, axis))
    axes = [axis for axis in axes if axis != readout]
    coil = coil_axis_by_size(values.shape, axes, log) if len(axes) == 2 else coil
    return _arranged(values, coil, [*(axis for axis in axes if axis != coil), readout])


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
            return _arranged(values, *found[0])
    raise log.error(
        f"the k-space has axes of lengths {np.squeeze(values).shape} and the trajectory has {points} points, "
        "which do not pair up in just one way. Check data.trajectory, and set data.coil_axis or "
        "data.slice_axis."
    )
