"""K-space that is stored as an array: BART, fastMRI, NumPy, MATLAB and plain HDF5."""

from contextlib import ExitStack
from dataclasses import replace
from itertools import combinations
from operator import le
from typing import Any

import numpy as np

from buqo_torch.calibration.mri.kspace import Grid, centred, is_unbroken, power, to_image, without_round_off
from buqo_torch.io.formats import check_size
from buqo_torch.io.mri import trajectory
from buqo_torch.io.mri.cartesian import cartesian_scan, centring_ramp
from buqo_torch.io.mri.header import Encoding, read_header
from buqo_torch.io.mri.layout import Layout, arranged, coil_axis_by_size, echo_height, layout_of
from buqo_torch.io.mri.scan import Log, Scan
from buqo_torch.io.mri.storage import Store, open_store, take


def read_array(store: Store, log: Log) -> Scan:
    options = log.options
    name = store.find("k-space", options.variable)
    if len(store.shapes) > 1:
        log.note(f"Read the k-space from the array {name}.")
    array, coordinates = store.load(name), trajectory.load_trajectory(log)
    if options.trajectory is None and (stored := store.beside("trajectory", name, log)) is not None:
        coordinates = trajectory.coordinates_first(stored, log), False
    cartesian = coordinates is None and options.trajectory not in trajectory.SCHEMES
    layout = layout_of(store, name, array, cartesian, log)
    encodings, _ = read_header(store.file.get("ismrmrd_header") if store.file else None, log)
    if encoding := next(iter(encodings), None):
        encoding.check_one_band(log)
    values = layout.complex(take(store.path, array, layout.chosen))
    if cartesian:
        scan = _cartesian(store, name, values, layout, encoding, log)
    else:
        scan = trajectory.non_cartesian_scan(values, layout, coordinates, log)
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


def _reference(store: Store, name: str, shape: tuple[int, ...], layout: Layout, log: Log) -> Grid | None:
    """A reference scan with the k-space's axes, zero-filled about its centre to the slice's ``shape``."""
    wanted = log.options.reference or store.named("reference")
    if wanted in (None, name) or log.options.coil_maps is not None:
        return None
    with ExitStack() as stack:
        if wanted not in store.shapes:
            store = stack.enter_context(open_store(str(wanted)))
        array = store.load(wanted if wanted in store.shapes else store.find("reference"))
        # One reference may serve all frames, and then lacks their axes.
        frames = sorted(layout.chosen, key=lambda axis: axis == layout.stack)
        lacking = frames[: max(0, len(shape) - array.ndim)]
        axes = [axis for axis in range(len(shape)) if axis not in lacking]
        places = [(place, layout.chosen[axis]) for place, axis in enumerate(axes) if axis in layout.chosen]
        if array.ndim == len(axes) and all(not 1 < array.shape[place] <= index for place, index in places):
            chosen = {place: index for place, index in places if array.shape[place] > 1}
            values = layout.complex(np.expand_dims(take(store.path, array, chosen), lacking))
            if np.iscomplexobj(values) and all(map(le, values.shape, shape)):
                log.note(f"The reference scan {wanted} serves only for the coil maps.")
                return _grid(centred(values, shape), layout, log.muted())
    problem = f"the reference scan {wanted}, of shape {array.shape}, does not have the k-space's axes."
    if log.options.reference:
        raise log.error(f"{problem} Change data.reference.")
    log.warn(f"Ignored an array: {problem}")
    return None


def _cartesian(
    store: Store, name: str, values: np.ndarray, layout: Layout, encoding: Encoding | None, log: Log
) -> Scan:
    lines = _reference(store, name, values.shape, layout, log)
    grid = _grid(_masked(store, name, values, layout, log), layout, log)
    if lines and (grid.values.any((1, 2)) > lines.values.any((1, 2))).any():
        raise log.error("the reference scan lacks some of the k-space's coils. Change data.reference.")
    kept = _kept_shape(store, encoding, grid.shape, log.options.oversampling)
    if log.options.trajectory != "cartesian" and not (encoding and encoding.trajectory == "cartesian"):
        _check_looks_cartesian(grid.values, log)
    if log.options.coil_axis is None and store.kind != "bart":
        _warn_of_alike_coils(grid.samples().values, log)
    if log.options.phase == "estimate":
        # Aliasing may hide a split object, which the reference scan shows.
        ramp = centring_ramp(lines or grid, log)
        grid = replace(grid, values=grid.values * ramp)
        lines = lines and replace(lines, values=lines.values * ramp)
    scan = cartesian_scan(grid, kept, log, lines)
    if encoding and all(encoding.encoded.millimetres):
        sizes = np.array(encoding.encoded.millimetres) / [*grid.shape, encoding.encoded.matrix[2]]
        scan = scan.placed(sizes, log)
    return scan


def _grid(values: np.ndarray, layout: Layout, log: Log) -> Grid:
    weights: Any = 1.0
    if layout.average is not None:
        first = layout.coil or 0
        values = without_round_off(values.swapaxes(0, first), log).swapaxes(0, first)
        counts = (values != 0).any(layout.coil, keepdims=True).sum(layout.average, keepdims=True)
        values = values.sum(layout.average, keepdims=True) / np.maximum(counts, 1).astype(np.float32)
        log.note(f"Combined {counts.max()} averages.")
        weights = np.squeeze(counts)
    axes, coil, dimensions = layout.long_axes(values), layout.coil, 2 if layout.partition is None else 3
    if coil is None and len(axes) == dimensions + 1:
        coil = coil_axis_by_size(values.shape, [axis for axis in axes if axis != layout.partition], log)
        axes.remove(coil)
    if len(axes) != dimensions:
        raise log.error(
            f"the array's axes, of lengths {[side for side in values.shape if side > 1]}, are not those of "
            "one Cartesian slice. Set data.coil_axis, and data.slice_axis (stacked slices) or "
            "data.partition_axis (3-D k-space); data.repetition then chooses along a further axis. For other "
            "sampling, give data.trajectory."
        )
    values = without_round_off(arranged(values, coil, axes), log)
    coils = len(values)
    if layout.partition is not None:
        values, weights = _planes(values, weights, axes.index(layout.partition), log)
    log.check_limits(coils, values.shape[1:])
    return Grid.zero_filled(values, weights)


def _planes(volume: np.ndarray, weights: Any, preferred: int, log: Log) -> tuple[np.ndarray, np.ndarray]:
    """Transform along a fully sampled axis, which leaves independent planes, and keep those wanted."""
    acquired = np.zeros(volume.shape[1:], bool)
    for coil in volume:
        acquired |= coil != 0
    for axis in [preferred] if log.options.partition_axis is not None else [preferred, 0, 1]:
        along = np.asarray(acquired.any(tuple({0, 1, 2} - {axis})))
        alike = acquired.sum() == along.sum() * acquired.any(axis).sum()
        if alike and (along.all() or is_unbroken(along, 0)):
            break
    else:
        raise log.error(
            "the 3-D k-space is undersampled across the slices. Set data.partition_axis to the readout."
        )
    length = len(along)
    log.note(f"Sliced the 3-D k-space across its axis {axis}, of length {length}.")
    factors = log.choose_planes(np.arange(length) - length // 2, length, joint=True)
    check_size(log.path, 64 * len(factors) * volume.size // length)
    planes = np.stack([np.tensordot(factors, coil, (1, axis)) for coil in volume], 1)
    variance = (acquired / np.maximum(weights, np.float32(1))).sum(axis) / length
    return planes.reshape(-1, *variance.shape), 1 / np.maximum(variance, 1e-30)


def _warn_of_alike_coils(values: np.ndarray, log: Log) -> None:
    strongest = values[:, np.argsort(power(values))[-64:]]
    energies = np.linalg.svd(strongest, compute_uv=False) ** 2
    if len(values) > 1 and energies[0] > 0.99 * energies.sum():
        log.warn(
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
    store: Store, encoding: Encoding | None, shape: tuple[int, int], oversampling: float | None
) -> tuple[int, int]:
    """The image without oversampling. A fastMRI file shows it in its header, or by its own image."""
    targets = [store.shapes.get(f"reconstruction_{kind}", ()) for kind in ("rss", "esc") if store.file]
    kept = next((list(target[-2:]) for target in targets if len(target) > 1 and not encoding), list(shape))
    if encoding and min(encoding.recon.matrix[:2]) > 1:
        kept = list(encoding.recon.matrix[:2])
    if oversampling is not None:
        readout = 0 if store.kind == "bart" or encoding else int(shape[1] > shape[0])
        kept = list(shape)
        kept[readout] = max(2, round(shape[readout] / oversampling))
    return kept[0], kept[1]


def _masked(store: Store, kspace: str, values: np.ndarray, layout: Layout, log: Log) -> np.ndarray:
    """Apply the file's mask, which has the stored ``kspace``'s shape or the lengths of some of its axes."""
    if (name := store.named("mask")) is None:
        return values
    mask = store.read(name) != 0
    if mask.shape == store.shapes[kspace]:
        placings = [layout.complex(take(store.path, mask, layout.chosen)) != 0]
    else:
        placings = _placings(mask, values, layout)
    if not placings:
        log.warn(f"Ignored the array {name}: its shape {mask.shape} does not fit the k-space.")
        return values
    if any(not np.where(placing, 0, values).any() for placing in placings):
        return values
    if _is_outline(placings[0]):
        log.warn(f"Ignored the array {name}: it looks like an object's outline, not a sampling.")
        return values
    log.note(f"Left out the samples at which the array {name} is zero.")
    return np.where(placings[0], values, 0)


def _placings(mask: np.ndarray, values: np.ndarray, layout: Layout) -> list[np.ndarray]:
    """Every way to lay the mask along the k-space's axes, the likeliest first."""
    sides = [side for side in mask.shape if side > 1]
    free = [axis for axis in range(values.ndim) if axis != layout.coil]
    fitting = [axes for axes in combinations(free, len(sides)) if [values.shape[a] for a in axes] == sides]
    # A column vector runs along the rows. Otherwise NumPy's habit holds: the last axes.
    column = len(sides) == 1 and mask.shape[-2:] == (sides[0], 1)
    return [
        mask.reshape([side if axis in axes else 1 for axis, side in enumerate(values.shape)])
        for axes in (fitting if column else reversed(fitting))
    ]


def _is_outline(mask: np.ndarray, crossings: float = 4) -> bool:
    """Whether the mask is solid, unlike lines or points: rows and columns cross it at most so often."""
    plane = np.squeeze(mask)
    means = (np.diff(plane, axis=axis).sum(axis).mean() for axis in (0, 1))
    return plane.ndim == 2 and all(0 < mean <= crossings for mean in means)
