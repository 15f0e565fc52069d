"""K-space that is stored as an array: BART, fastMRI, NumPy, MATLAB and plain HDF5."""

from contextlib import ExitStack
from dataclasses import replace
from operator import le
from pathlib import Path
from typing import Any

import numpy as np

from buqo_torch.calibration.mri.kspace import Grid, centred, is_unbroken, power, to_image, without_round_off
from buqo_torch.io.formats import check_size
from buqo_torch.io.mri import trajectory
from buqo_torch.io.mri.cartesian import cartesian_scan, centring_ramp
from buqo_torch.io.mri.header import Encoding, placed, read_header
from buqo_torch.io.mri.layout import (
    Layout,
    arranged,
    bart_layout,
    coil_axis_by_size,
    echo_height,
    plain_layout,
)
from buqo_torch.io.mri.mask import masked
from buqo_torch.io.mri.non_cartesian import load_trajectory, non_cartesian_scan
from buqo_torch.io.mri.options import MriOptions
from buqo_torch.io.mri.scan import Log, Scan, slice_factors
from buqo_torch.io.mri.storage import Store, open_store, take


def read_array(store: Store, options: MriOptions, log: Log) -> Scan:
    name = store.find("k-space", options.variable)
    if len(store.shapes) > 1:
        log.notes.append(f"Read the k-space from the array {name}.")
    array = store.load(name)
    coordinates = load_trajectory(options, log)
    if options.trajectory is None and (stored := store.beside("trajectory", name, log)) is not None:
        coordinates = trajectory.coordinates_first(stored, log), False
    cartesian = coordinates is None and options.trajectory not in trajectory.SCHEMES
    habit = "fastMRI" if store.kind == "hdf5" and name == "kspace" else None
    habit = "CMRxRecon" if name.startswith(("kspace_full", "kspace_sub")) else habit
    layout = (
        bart_layout(array.shape, options, log)
        if store.kind == "bart"
        else plain_layout(array, habit, cartesian, options, log)
    )
    header = store.file.get("ismrmrd_header") if store.file else None
    encoding = None if header is None else next(iter(read_header(header, log).encodings), None)
    if encoding:
        encoding.check_one_band(options.trajectory == "cartesian", log)
    stated = (options.slice_axis, options.slice) != (None, None) or "reconstruction_esc" in store.shapes
    if habit and array.ndim == 3 and layout.slice[1] > 1 and header is None and not stated:
        log.warnings.append(
            f"Took the {layout.slice[1]} entries of axis 0 for slices of one coil, as in fastMRI files. "
            "If they are coils, set data.coil_axis=0."
        )
    values = _complex(take(store.path, array, layout.chosen), layout)
    if cartesian:
        reference = _reference(store, name, values.shape, layout, options, log)
        values = masked(store, values, array.shape, layout, log)
        scan = _cartesian(store, encoding, values, reference, layout, options, log)
    else:
        scan = non_cartesian_scan(values, layout, coordinates, options, log)
    if options.coil_maps is None and (maps := store.beside("coil_maps", name, log)) is not None:
        scan = replace(scan, maps=maps)
    if not (options.noise or options.sigma) and (noise := store.beside("noise", name, log)) is not None:
        scan = replace(scan, noise=coils_first(noise, scan.coils, log))
    return scan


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
    return layout.pairing.joined(values) if layout.pairing and not np.iscomplexobj(values) else values


def _reference(
    store: Store, name: str, shape: tuple[int, ...], layout: Layout, options: MriOptions, log: Log
) -> np.ndarray | None:
    """A reference scan with the k-space's axes, zero-filled about its centre to the slice's ``shape``."""
    wanted = options.reference or store.named("reference")
    if wanted in (None, name) or options.coil_maps is not None:
        return None
    with ExitStack() as stack:
        if wanted not in store.shapes:
            store = stack.enter_context(open_store(Path(str(wanted)).expanduser()))
        array = store.load(wanted if wanted in store.shapes else store.find("reference"))
        # One reference may serve all frames, and then lacks their axes.
        lacking = sorted(layout.chosen, key=lambda axis: axis == layout.stack)[
            : max(0, len(shape) - array.ndim)
        ]
        axes = [axis for axis in range(len(shape)) if axis not in lacking]
        places = [(place, layout.chosen[axis]) for place, axis in enumerate(axes) if axis in layout.chosen]
        if array.ndim == len(axes) and all(not 1 < array.shape[place] <= index for place, index in places):
            chosen = {place: index for place, index in places if array.shape[place] > 1}
            values = _complex(np.expand_dims(take(store.path, array, chosen), lacking), layout)
            if np.iscomplexobj(values) and all(map(le, values.shape, shape)):
                log.notes.append(f"The reference scan {wanted} serves only for the coil maps.")
                return centred(values, shape)
    problem = f"the reference scan {wanted}, of shape {array.shape}, does not have the k-space's axes."
    if options.reference:
        raise log.error(f"{problem} Change data.reference.")
    log.warnings.append(f"Ignored an array: {problem}")
    return None


def _cartesian(
    store: Store,
    encoding: Encoding | None,
    values: np.ndarray,
    reference: np.ndarray | None,
    layout: Layout,
    options: MriOptions,
    log: Log,
) -> Scan:
    grid, place, depth = _plane(values, layout, options, log)
    lines = None if reference is None else _plane(reference, layout, options, Log(log.path))[0]
    if lines and (grid.values.any((1, 2)) > lines.values.any((1, 2))).any():
        raise log.error("the reference scan lacks some of the k-space's coils. Change data.reference.")
    kept = _kept_shape(store, encoding, grid.shape, options)
    if options.trajectory != "cartesian" and not (encoding and encoding.trajectory == "cartesian"):
        _check_looks_cartesian(grid.values, log)
    if options.coil_axis is None and store.kind != "bart":
        _warn_of_alike_coils(grid.samples().values, log)
    if options.phase == "estimate":
        # Aliasing may hide a split object, which the reference scan shows.
        ramp = centring_ramp(lines or grid, log)
        grid = replace(grid, values=grid.values * ramp)
        lines = lines and replace(lines, values=lines.values * ramp)
    scan = replace(cartesian_scan(grid, kept, options, log, lines), slice=place, depth=depth)
    if encoding and all(encoding.encoded.millimetres):
        sizes = np.array(encoding.encoded.millimetres) / [*grid.shape, encoding.encoded.matrix[2]]
        scan = placed(scan, sizes, log, offset=place[0] - place[1] // 2)
    return scan


def _plane(
    values: np.ndarray, layout: Layout, options: MriOptions, log: Log
) -> tuple[Grid, tuple[int, int], int]:
    """The grid, which slice it starts with of how many, and ``Scan.depth``."""
    weights: Any = 1.0
    if layout.average is not None:
        first = layout.coil or 0
        values = without_round_off(values.swapaxes(0, first), log).swapaxes(0, first)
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
            "one Cartesian slice. Set data.coil_axis, and data.slice_axis (stacked slices) or "
            "data.partition_axis (3-D k-space); data.repetition then chooses along a further axis. For other "
            "sampling, give data.trajectory."
        )
    values = without_round_off(arranged(values, coil, axes), log)
    place, coils = layout.slice, len(values)
    if layout.partition is not None:
        values, weights, place = _slice_of_volume(values, weights, axes.index(layout.partition), options, log)
    log.check_limits(coils, values.shape[1:])
    return Grid.zero_filled(values, weights), place, len(values) // coils


def _slice_of_volume(
    volume: np.ndarray, weights: Any, preferred: int, options: MriOptions, log: Log
) -> tuple[np.ndarray, np.ndarray, tuple[int, int]]:
    """Transform along a fully sampled axis, which leaves independent planes, and keep those wanted."""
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
    indices = log.choose_planes(options.slice, length)
    check_size(log.path, 64 * len(indices) * volume.size // length)
    factors = slice_factors(np.arange(length) - length // 2, indices, length)
    planes = np.stack([np.tensordot(factors, coil, (1, axis)) for coil in volume], 1)
    variance = (acquired / np.maximum(weights, np.float32(1))).sum(axis) / length
    return planes.reshape(-1, *variance.shape), 1 / np.maximum(variance, 1e-30), (int(indices[0]), length)


def _warn_of_alike_coils(values: np.ndarray, log: Log) -> None:
    strongest = values[:, np.argsort(power(values))[-64:]]
    energies = np.linalg.svd(strongest, compute_uv=False) ** 2
    if len(values) > 1 and energies[0] > 0.99 * energies.sum():
        log.warnings.append(
            f"The {len(values)} coils all see nearly the same image. If they are frames or slices, set "
            "data.coil_axis and data.slice_axis."
        )


def _check_looks_cartesian(values: np.ndarray, log: Log, echo: float = 3, image_echo: float = 10) -> None:
    """The central line of k-space has ``echo`` times the energy of a typical one, along both axes."""
    energy = power(values)
    peaked = [echo_height(energy, axis) > echo for axis in (0, 1)]
    # An image in a wide margin of air has a peak too, but its transform's is image_echo times higher.
    if any(peaked) and power(to_image(values.astype(complex))).max() > image_echo * energy.max():
        peaked = [False]
    if not all(peaked):
        cause = (
            f"every line has an echo of its own, as in radial or spiral data. {trajectory.ASK_FOR_TRAJECTORY}"
            if any(peaked)
            else "the array has no echo, as if it held images or noise. Check data.variable, "
            "data.coil_axis and data.slice_axis."
        )
        raise log.error(f"{cause} If it is Cartesian k-space after all, set data.trajectory=cartesian.")


def _kept_shape(
    store: Store, encoding: Encoding | None, shape: tuple[int, int], options: MriOptions
) -> tuple[int, int]:
    """The image without oversampling. A fastMRI file shows it in its header, or by its own image."""
    targets = [store.shapes.get(f"reconstruction_{kind}", ()) for kind in ("rss", "esc") if store.file]
    kept = next((list(target[-2:]) for target in targets if len(target) > 1 and not encoding), list(shape))
    if encoding and min(encoding.recon.matrix[:2]) > 1:
        kept = list(encoding.recon.matrix[:2])
    if options.oversampling is not None:
        readout = 0 if store.kind == "bart" or encoding else int(shape[1] > shape[0])
        kept = list(shape)
        kept[readout] = max(2, round(shape[readout] / options.oversampling))
    return kept[0], kept[1]
