"""The entry point for MRI files: read slices, and have them calibrated."""

import math
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np

from buqo_torch.calibration.mri.kspace import size_text, to_kspace
from buqo_torch.calibration.mri.model import calibrate, one_thread
from buqo_torch.core.text import once_each
from buqo_torch.io.measurements import Geometry, Measurements
from buqo_torch.io.mri.acquisitions import find_readouts
from buqo_torch.io.mri.arrays import coils_first, read_array
from buqo_torch.io.mri.coil_maps import given_maps
from buqo_torch.io.mri.ismrmrd import read_ismrmrd
from buqo_torch.io.mri.layout import BART_COIL
from buqo_torch.io.mri.options import AXES, MriOptions
from buqo_torch.io.mri.scan import Log, Scan
from buqo_torch.io.mri.storage import open_store


class Extent(NamedTuple):
    """All slices of a file, as a volume [slice, row, column]."""

    shape: tuple[int, int, int]
    geometry: Geometry
    joint: bool
    """Whether they are one Cartesian 3-D encoding."""
    slices: tuple[int, ...]
    """The value of ``data.slice`` for each plane."""
    warnings: tuple[str, ...]


def extent_of(path: str | Path, options: MriOptions | None = None) -> Extent:
    """This reads one slice, and calibrates none."""
    log = Log(Path(path).expanduser(), replace(options or MriOptions(), slice=None))
    return _extent(_read_scan(log), log)


def read_mri(path: str | Path, options: MriOptions | None = None) -> Measurements:
    """One slice of a k-space file, or all, whitened, with coil maps that carry the image's phase.

    The image has the scale of the orthonormal inverse Fourier transform of the stored samples: their
    root-sum-of-squares image where the maps are estimated.
    """
    log = Log(Path(path).expanduser(), options or MriOptions())
    with one_thread():
        native = _read_scan(log)
        return _volume(native, log) if log.options.slice == "all" else _calibrated(native, log)


def _volume(read: Scan, log: Log) -> Measurements:
    """Each plane is calibrated alone, to as many virtual coils as the middle one needs."""
    extent, planes, coils = _extent(read, log), {}, log.options.virtual_coils
    for place in (log.place, *range(log.place), *range(log.place + 1, len(log.order))):
        options = replace(log.options, slice=log.order[place], virtual_coils=coils)
        own = replace(log, options=options, place=place, notes=[], warnings=[])
        planes[place] = _calibrated(read.plane(place) if log.joint else _read_scan(own), own)
        coils = coils or len(planes[place].y)
    whole = _joined([planes[place] for place in sorted(planes)], log)
    # The slices of a stack were read again, so their own messages hold those of the first reading.
    shared = log if log.joint else log.muted()
    notes, warnings = (*shared.notes, *whole.notes), (*shared.warnings, *extent.warnings, *whole.warnings)
    return replace(whole, geometry=extent.geometry, notes=notes, warnings=warnings)


def _extent(native: Scan, log: Log) -> Extent:
    scan, geometry, warnings = _resized(native, log.muted()), Geometry(), []
    if scan.step is not None and np.isnan(scan.step).any():
        warnings = ["The slices are not parallel and evenly spaced, so their stack has no position or size."]
    elif scan.affine is not None:
        affine = scan.affine.copy()
        if scan.step is not None and scan.in_scanner:
            affine[:3, 2] = scan.step
        affine[:, 3] -= log.place * affine[:, 2]
        geometry = Geometry(affine=affine.tolist(), in_scanner=scan.in_scanner)
    shape = len(log.order), int(scan.shape[0]), int(scan.shape[1])
    return Extent(shape, geometry, log.joint, log.order, tuple(warnings))


def _calibrated(native: Scan, log: Log) -> Measurements:
    scan, options = _resized(native, log), log.options
    model = calibrate(
        scan,
        native,
        log,
        sigma=options.sigma,
        maps=given_maps(scan, log),
        virtual_coils=options.virtual_coils,
        map_sets=options.map_sets,
        fold_phase=options.phase == "estimate",
    )
    crops = {scan.stored_shape, scan.wanted} - {scan.shape} if scan.shape == native.shape else set()
    affine = None if scan.affine is None else scan.affine.tolist()
    return Measurements(
        **vars(model),
        shape=(int(scan.shape[0]), int(scan.shape[1])),
        geometry=Geometry(affine=affine, in_scanner=scan.in_scanner),
        notes=tuple(log.notes),
        warnings=tuple(log.warnings),
        phase_folded=options.phase == "estimate" or (options.coil_maps is None and scan.maps is None),
        slice_of=log.slice_of,
        stored_slice=log.stored_place,
        crop_shapes=tuple(sorted((int(shape[0]), int(shape[1])) for shape in crops if shape)),
    )


def _read_scan(log: Log) -> Scan:
    options = log.options
    with open_store(log.path) as store:
        readouts = find_readouts(store, options.variable, log)
        for key in (*AXES, "reference") if readouts else ():
            if getattr(options, key) is not None:
                log.warn(f"data.{key} does not apply to an ISMRMRD file, and was ignored.")
        scan = read_ismrmrd(readouts, log) if readouts else read_array(store, log)
    if options.noise is None:
        return scan
    return replace(scan, noise=_read_noise(scan, replace(log, path=Path(options.noise).expanduser())))


def _read_noise(scan: Scan, log: Log) -> np.ndarray:
    coils = scan.coils
    with open_store(log.path) as store:
        if readouts := find_readouts(store, None, log):
            if (noise := readouts.noise(coils, scan.dwell_time)) is None:
                raise log.error(f"it holds no noise readouts of {coils} coils. Change data.noise.")
            return noise
        log.note("The noise file states no dwell time: took it to be the data's.")
        axis = BART_COIL if store.kind == "bart" else None
        return coils_first(store.read(store.find("noise")), coils, log, axis)


def _resized(scan: Scan, log: Log) -> Scan:
    """The same field of view and intensities on other pixels. Samples past the grid's edge are dropped."""
    shape = log.options.shape or scan.shape
    log.check_limits(scan.coils, shape)
    if scan.cartesian and shape == scan.shape:
        return scan
    sides, cycles, size = np.array(shape)[:, None], scan.samples.cycles, size_text(shape)
    if scan.cartesian:
        # An axis that keeps its length keeps its samples, wherever the echo lies among them.
        whole = sides == np.array(scan.shape)[:, None]
        inside = whole | ((cycles >= -(sides // 2)) & (cycles < sides - sides // 2))
    else:
        inside = np.abs(cycles) <= sides / 2 * (1 + 1e-6)
    samples = scan.samples.where(inside.all(0))
    if not len(samples.weights):
        raise log.error(f"no sample lies within the k-space of {size} pixels. Check data.shape.")
    if dropped := cycles.shape[1] - len(samples.weights):
        log.note(f"Left out {dropped:,} points in each coil that lie beyond the k-space of {size} pixels.")
    affine = scan.affine
    if affine is not None:
        scales = np.array(scan.shape) / shape
        change = np.diag([*scales, 1, 1])
        change[:2, 3] = np.array(scan.shape) // 2 - scales * (np.array(shape) // 2)
        affine = affine @ change
    return replace(scan, samples=samples, shape=shape, affine=affine)


def _joined(planes: list[Measurements], log: Log) -> Measurements:
    """The slices' samples, transformed across the stack: 3-D k-space that is fully sampled along that axis.

    The transform is unitary, so noise that is alike in all slices stays white. Each sample gets the largest σ
    that it has in any slice.
    """
    depth, middle = len(planes), planes[len(planes) // 2]
    if any(each.y.shape != middle.y.shape or not np.allclose(each.k, middle.k) for each in planes):
        raise log.error("its slices differ in their sampling or coils. Read one at a time, by data.slice.")
    given = [np.asarray(each.coil_maps).reshape(-1, len(each.y), *each.shape) for each in planes]
    maps = np.zeros((max(map(len, given)), len(middle.y), depth, *middle.shape), complex)
    for place, own in enumerate(given):
        maps[: len(own), :, place] = own
    # The phase's error adds to χ² slice by slice.
    allowance = math.sqrt(np.mean([each.phase_allowance**2 for each in planes]))
    largest = reduce(np.maximum, (each.sigma / each.phase_allowance for each in planes))
    sigma = largest * allowance * depth**0.5
    said = zip(log.order, (each.warnings for each in planes), strict=True)
    across = math.tau * (np.arange(depth) - depth // 2) / depth
    reasons = dict.fromkeys(each.validity[1] for each in planes if each.validity)
    holds = np.stack([each.validity[0] if each.validity else np.ones(each.shape, bool) for each in planes])
    return replace(
        middle,
        y=to_kspace(np.stack([each.y for each in planes], 1), (1,)).reshape(len(middle.y), -1) * depth**0.5,
        k=np.vstack([across.repeat(middle.k.shape[1]), np.tile(middle.k, depth)]),
        sigma=np.tile(sigma, depth) if np.ndim(sigma) else np.array(sigma),
        shape=(depth, *middle.shape),
        coil_maps=maps if len(maps) > 1 else maps[0],
        notes=(f"Calibrated the {depth} slices one by one. In the middle one:", *middle.notes),
        warnings=tuple(once_each((f"slice {name}", text) for name, texts in said for text in texts)),
        noise_scale=allowance * max(each.noise_scale / each.phase_allowance for each in planes),
        validity=(holds, "; or ".join(reasons)) if reasons else None,
        phase_allowance=allowance,
        crop_shapes=tuple((depth, *shape) for shape in middle.crop_shapes),
        slice_of=(0, 1),
        stored_slice=None,
    )
