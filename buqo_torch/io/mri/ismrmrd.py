"""ISMRMRD raw data. Images are indexed [phase encoding, readout], as the format's own images are."""

from dataclasses import replace

import numpy as np

from buqo_torch.io.formats import check_size
from buqo_torch.io.mri import trajectory
from buqo_torch.io.mri.acquisitions import NOISE, Acquisitions
from buqo_torch.io.mri.cartesian import cartesian_scan
from buqo_torch.io.mri.header import Encoding
from buqo_torch.io.mri.lines import PARTITION, PHASE, READ, STEPS, Plane, fill_grid, is_stack
from buqo_torch.io.mri.options import COUNTERS
from buqo_torch.io.mri.scan import Log, Scan

# The keys under ``data.`` that choose a frame, and the format's names for their counters.
_COUNTERS = {key: key.removeprefix("cardiac_") for key in COUNTERS if key != "encoding"}


def read_ismrmrd(file: Acquisitions, log: Log) -> Scan:
    heads, options, imaging = file.heads, log.options, file.usable & ~file.calibrating
    if skipped := int((~file.usable & ~file.flagged(NOISE)).sum()):
        log.note(f"Left out {skipped} navigator, phase-correction, feedback or dummy readouts.")
    chosen = imaging if imaging.any() else file.usable
    if not chosen.any():
        raise log.error("it holds no imaging readouts. If it is a noise scan, give it as data.noise.")
    number = log.choose("encoding", np.unique(heads["encoding_space_ref"][chosen]).tolist())
    if number >= len(file.encodings):
        raise log.error(f"its XML header does not describe encoding {number}. Export the file again.")
    encoding = file.encodings[number]
    encoding.check_one_band(log)
    chosen = chosen & (heads["encoding_space_ref"] == number)
    volume, step = np.ptp(heads["idx"][STEPS[1]][chosen]) > 0, None
    for key, counter in _COUNTERS.items():
        present = np.unique(heads["idx"][counter][chosen]).tolist()
        if key == "slice" and not volume:
            present, step = _stack(heads[chosen], log)
        if key != "slice" or not volume:
            chosen = chosen & (heads["idx"][counter] == log.choose(key, present))
        elif len(present) > 1:
            raise log.error(f"it holds {len(present)} 3-D slabs, and buqo reads one. Export one slab.")
    spread = np.ptp(heads["position"][chosen] @ heads["slice_dir"][chosen][0])
    if not volume and spread > (encoding.encoded.millimetres[PARTITION] or 2) / 2:
        log.warn(
            f"The readouts of this slice lie up to {spread:.3g} mm apart. Unless the scanner followed a "
            "motion, several slices share a counter and were mixed: export the file again."
        )
    named = options.trajectory not in (None, "cartesian")
    if named or (encoding.trajectory != "cartesian" and heads["trajectory_dimensions"][chosen].min() > 1):
        scan = _non_cartesian(file, chosen, encoding, log)
    elif options.trajectory == "cartesian" or encoding.trajectory in ("cartesian", "epi"):
        scan = _cartesian(file, chosen, encoding, log)
    else:
        cause = f"its sampling is {encoding.trajectory}, but it stores no trajectory"
        raise log.error(f"{cause}. {trajectory.ASK_FOR_TRAJECTORY}")
    own_noise, dwell_time = options.noise is None and options.sigma is None, file.dwell_time(chosen)
    noise = file.noise(file.coils(chosen), dwell_time) if own_noise else None
    return replace(scan, noise=noise, dwell_time=dwell_time, step=step)


def _stack(heads: np.ndarray, log: Log) -> tuple[list[int], np.ndarray | None]:
    """The slice counters by position, and ``Scan.step``. Scanners count slices as they excite them."""
    counters, firsts = np.unique(heads["idx"]["slice"], return_index=True)
    frames = np.stack([heads[name][firsts] for name in ("read_dir", "phase_dir", "slice_dir")], 1)
    places, parallel = heads["position"][firsts].astype(float), np.allclose(frames, frames[0], atol=1e-3)
    rises = np.diff(heights := places @ frames[0, 2])
    if parallel and (rises > 0).any() and (rises < 0).any():
        counters, places = (each[np.argsort(heights, kind="stable")] for each in (counters, places))
        log.note(f"The slices are interleaved. By position, data.slice runs {counters.tolist()}.")
    if parallel and not rises.any():
        return counters.tolist(), None
    steps = np.diff(places, axis=0) * [-1, -1, 1]
    even = parallel and np.allclose(steps, steps.mean(0), atol=0.02 * np.abs(steps).max())
    return counters.tolist(), steps.mean(0) if even else np.full(3, np.nan)


def _cartesian(file: Acquisitions, chosen: np.ndarray, encoding: Encoding, log: Log) -> Scan:
    if encoding.samples_ramps and log.options.trajectory != "cartesian":
        raise log.error(
            "its echo-planar readouts sample the gradient's ramps. Regrid them, or give data.trajectory."
        )
    dwell_time = file.dwell_time(chosen)
    chosen, reference = _with_calibration(file, chosen, encoding, log)
    plane = Plane(file.heads[chosen], encoding, log)
    log.check_limits(file.coils(chosen | reference), [plane.sizes[axis] for axis in plane.axes])
    grid = fill_grid(file, chosen, plane, dwell_time, log)
    separate = fill_grid(file, reference, plane, 0, log.muted()) if reference.any() else None
    shares = [encoding.kept_share(axis) for axis in range(3)]
    shares[READ] = 1 / log.options.oversampling if log.options.oversampling else shares[READ]
    rows, columns = (max(2, round(plane.sizes[axis] * shares[axis])) for axis in plane.axes)
    scan = cartesian_scan(grid, (rows, columns), log, separate)
    pixel = np.array(encoding.encoded.millimetres) / plane.sizes
    return _oriented(scan, file.heads[chosen][0], pixel, (*plane.axes, plane.across), log)


def _with_calibration(
    file: Acquisitions, chosen: np.ndarray, encoding: Encoding, log: Log
) -> tuple[np.ndarray, np.ndarray]:
    """The readouts that are data, and those that only calibrate."""
    counters, spaces = file.heads["idx"], file.heads["encoding_space_ref"]
    first, calibration = np.flatnonzero(chosen)[0], file.calibrating & ~chosen
    same = {counter: counters[counter] == counters[counter][first] for counter in _COUNTERS.values()}
    own = calibration & (spaces == spaces[first]) & np.logical_and.reduce(list(same.values()))
    lines = counters[STEPS[0]].astype(int) + 2**16 * counters[STEPS[1]].astype(int)
    # Lines that fill the gaps of the scan belong to it. Lines that repeat it come from a scan of their own,
    # whose contrast may differ.
    fills = encoding.calibration_mode == "embedded" or not np.isin(lines[own], lines[chosen]).any()
    if own.any() and fills and encoding.calibration_mode not in ("separate", "external"):
        return chosen | own, np.zeros_like(own)
    frames = file.usable & (spaces == spaces[first]) & same["slice"] & same["contrast"]
    # Not every writer says so in the header.
    interleaved = not (calibration.any() or _has_neighbours(lines[chosen])) and _has_neighbours(lines[frames])
    if not own.any() and (interleaved or encoding.calibration_mode == "interleaved"):
        log.note("The coil maps come from the mean over all frames.")
        return chosen, frames
    fields = [other.encoded.millimetres[:2] for other in file.encodings]
    alike = [space for space, field in enumerate(fields) if field == encoding.encoded.millimetres[:2]]
    reference = file.closest(calibration & same["slice"] & np.isin(spaces, alike), chosen, same)
    if reference.any():
        log.note(f"The {reference.sum()} lines of a separate reference scan serve only for the coil maps.")
    return chosen, reference


def _has_neighbours(lines: np.ndarray) -> bool:
    return bool(np.isin(lines + 1, lines).any())


def _non_cartesian(file: Acquisitions, chosen: np.ndarray, encoding: Encoding, log: Log) -> Scan:
    heads, coils = file.heads[chosen], file.coils(chosen)
    lines, partitions = (heads["idx"][step].astype(int) for step in STEPS)
    check_size(log.path, 64 * coils * int(heads["number_of_samples"].sum()))
    readouts = list(file.read(np.flatnonzero(chosen)))
    lengths = {int(readout.kept.sum()) for readout in readouts}
    # Readouts of several lengths become one long one.
    join = np.stack if len(lengths) == 1 else lambda parts, _: np.hstack(parts)[:, None]
    values = join([readout.values[:, readout.kept] for readout in readouts], 1)
    stored = None
    if log.options.trajectory in (None, "cartesian"):
        stored = join([readout.trajectory[:, readout.kept] for readout in readouts], 1)
    if np.ptp(partitions):
        size = max(encoding.encoded.matrix[PARTITION], int(np.ptp(partitions)) + 1)
        shape = (len(np.unique(lines)), int(np.ptp(partitions)) + 1)
        order = np.lexsort((partitions, lines))
        regular = len(lengths) == 1 and is_stack(lines, partitions) and len(order) == shape[0] * shape[1]
        if regular and stored is not None:
            stack = stored[:2, order].reshape(2, *shape, -1)
            regular, stored = np.allclose(stack, stack[:, :, :1]), stack[:, :, 0]
        if not regular:
            raise log.error(
                "its 3-D sampling is not a stack of equal planes, and buqo images planes. Export a slice."
            )
        cycles, lines = np.unique(partitions) - (encoding.centres[1] or size // 2), np.unique(lines)
        (factors,) = log.choose_planes(cycles, size, encoding.kept_share(PARTITION), joint=False)
        values = np.einsum("clpn,p->cln", values[:, order].reshape(coils, *shape, -1), factors)
    if log.options.trajectory in trajectory.SCHEMES:
        if len(lengths) > 1:
            raise log.error("its readouts differ in length, so they are no spokes. Give a trajectory file.")
        scan = trajectory.radial_scan(values, lines, values.shape[2] / encoding.recon.matrix[READ], log)
        # The first spoke runs along the readout axis, which is the columns' here.
        scan = replace(scan, samples=replace(scan.samples, cycles=scan.samples.cycles[::-1]))
    else:
        scan = _on_trajectory(values, stored, encoding, log)
    pixel = np.array(encoding.recon.millimetres) / [*scan.shape[::-1], encoding.recon.matrix[PARTITION]]
    return _oriented(scan, heads[0], pixel, (PHASE, READ, PARTITION), log)


def _on_trajectory(values: np.ndarray, stored: np.ndarray | None, encoding: Encoding, log: Log) -> Scan:
    """That of ``data.trajectory``, or the one ``stored``. The format leaves a trajectory's units open."""
    if given := trajectory.load_trajectory(log):
        coordinates = given[0]
        values = trajectory.paired(values, 0, [1, 2], coordinates.shape[1:], log)
    else:
        coordinates = trajectory.in_plane(np.asarray(stored), log)
    units = log.options.trajectory_units or trajectory.units_of(coordinates, log)
    recon = encoding.recon.matrix[PHASE], encoding.recon.matrix[READ]
    cycles = trajectory.to_cycles(coordinates[::-1], units, recon, log)[0]
    excess = 2 * np.abs(cycles).max() / max(recon)
    if excess > 1.2 and abs(excess * encoding.kept_share(READ) - 1) < 0.1:
        log.note("The trajectory counts cycles across the oversampled field of view.")
        cycles = cycles * encoding.kept_share(READ)
    elif not 0.8 < excess < 1.2 and log.options.trajectory_units is None:
        raise log.error(
            f"its trajectory reaches {np.abs(coordinates).max():.4g}, which does not fit a matrix of "
            f"{max(recon)}. Set data.trajectory_units, or give data.trajectory in cycles per field of view."
        )
    return trajectory.trajectory_scan(values, cycles, recon, log)


def _oriented(scan: Scan, head: np.void, pixel: np.ndarray, axes: tuple[int, ...], log: Log) -> Scan:
    """``pixel`` is in millimetres by encoding axis, and ``axes`` are those of rows, columns and slices."""
    if not (pixel[:2] > 0).all():
        return scan
    # The format has DICOM's patient coordinates, LPS, and NIfTI has RAS.
    names = [*(("read_dir", "phase_dir", "slice_dir")[axis] for axis in axes), "position"]
    frame = (np.array([head[name] for name in names], float) * [-1, -1, 1]).T
    known = np.isfinite(frame).all() and np.allclose(frame[:, :3].T @ frame[:, :3], np.eye(3), atol=1e-2)
    return scan.placed(np.where(pixel > 0, pixel, 1)[list(axes)], log, frame if known else None)
