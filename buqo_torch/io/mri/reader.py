"""The entry point for MRI files: read slices, and have them calibrated."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from buqo_torch.calibration.mri.kspace import size_text
from buqo_torch.calibration.mri.model import calibrate, one_thread
from buqo_torch.io.measurements import Geometry, Measurements
from buqo_torch.io.mri.acquisitions import find_readouts
from buqo_torch.io.mri.arrays import coils_first, read_array
from buqo_torch.io.mri.coil_maps import given_maps
from buqo_torch.io.mri.ismrmrd import read_ismrmrd
from buqo_torch.io.mri.layout import BART_COIL
from buqo_torch.io.mri.options import AXES, MriOptions
from buqo_torch.io.mri.scan import Log, Scan
from buqo_torch.io.mri.storage import open_store
from buqo_torch.io.mri.volume import joined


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
    options, log = replace(options or MriOptions(), slice=None), Log(Path(path).expanduser())
    return _extent(_resized(_read_scan(options, log), options.shape, log), log)


def read_mri(path: str | Path, options: MriOptions | None = None) -> Measurements:
    """One slice of a k-space file, or all, whitened, with coil maps that carry the image's phase.

    The image has the scale of the orthonormal inverse Fourier transform of the stored samples: their
    root-sum-of-squares image where the maps are estimated.
    """
    options, log = options or MriOptions(), Log(Path(path).expanduser())
    with one_thread():
        native = _read_scan(options, log)
        return _volume(native, options, log) if options.slice == "all" else _calibrated(native, options, log)


def _volume(read: Scan, options: MriOptions, log: Log) -> Measurements:
    """Each plane is calibrated alone, to as many virtual coils as the middle one needs."""
    extent, planes = _extent(_resized(read, options.shape, Log(log.path)), log), {}
    for place in (log.place, *range(log.place), *range(log.place + 1, len(log.order))):
        own = replace(log, place=place, notes=[], warnings=[])
        options = replace(options, slice=log.order[place])
        native = read.plane(place) if log.is_volume else _read_scan(options, own)
        planes[place] = _calibrated(native, options, own)
        options = replace(options, virtual_coils=options.virtual_coils or len(planes[place].y))
    whole = joined([planes[place] for place in sorted(planes)], log.order, log)
    # The slices of a stack were read again, so their own messages hold those of the first reading.
    shared = log if log.is_volume else Log(log.path)
    notes, warnings = (*shared.notes, *whole.notes), (*shared.warnings, *extent.warnings, *whole.warnings)
    return replace(whole, geometry=extent.geometry, notes=notes, warnings=warnings)


def _extent(scan: Scan, log: Log) -> Extent:
    geometry, warnings = Geometry(), []
    if scan.step is not None and np.isnan(scan.step).any():
        warnings.append(
            "The slices are not parallel and evenly spaced, so their stack has no position or size."
        )
    elif scan.affine is not None:
        affine = scan.affine.copy()
        if scan.step is not None and scan.in_scanner:
            affine[:3, 2] = scan.step
        affine[:, 3] -= (log.place if scan.depth == 1 else 0) * affine[:, 2]
        geometry = Geometry(affine=affine.tolist(), in_scanner=scan.in_scanner)
    shape = len(log.order), int(scan.shape[0]), int(scan.shape[1])
    return Extent(shape, geometry, log.is_volume, log.order, tuple(warnings))


def _calibrated(native: Scan, options: MriOptions, log: Log) -> Measurements:
    scan = _resized(native, options.shape, log)
    model = calibrate(
        scan,
        native,
        log,
        sigma=options.sigma,
        maps=given_maps(scan, options, log),
        virtual_coils=options.virtual_coils,
        map_sets=options.map_sets,
        fold_phase=options.phase == "estimate",
    )
    crops = {scan.stored_shape, scan.wanted_shape} - {scan.shape} if scan.shape == native.shape else set()
    return Measurements(
        **vars(model),
        shape=(int(scan.shape[0]), int(scan.shape[1])),
        geometry=Geometry(
            affine=None if scan.affine is None else scan.affine.tolist(), in_scanner=scan.in_scanner
        ),
        notes=tuple(log.notes),
        warnings=tuple(log.warnings),
        phase_folded=options.phase == "estimate" or (options.coil_maps is None and scan.maps is None),
        slice_of=scan.slice,
        stored_slice=log.stored_place,
        crop_shapes=tuple(sorted((int(shape[0]), int(shape[1])) for shape in crops if shape)),
    )


def _read_scan(options: MriOptions, log: Log) -> Scan:
    with open_store(log.path) as store:
        readouts = find_readouts(store, options.variable, log)
        for key in (*AXES, "reference") if readouts else ():
            if getattr(options, key) is not None:
                log.warnings.append(f"data.{key} does not apply to an ISMRMRD file, and was ignored.")
        scan = read_ismrmrd(readouts, options, log) if readouts else read_array(store, options, log)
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
        log.notes.append("The noise file states no dwell time: took it to be the data's.")
        axis = BART_COIL if store.kind == "bart" else None
        return coils_first(store.read(store.find("noise")), coils, log, axis)


def _resized(scan: Scan, shape: tuple[int, int] | None, log: Log) -> Scan:
    """The same field of view and intensities on other pixels. Samples past the grid's edge are dropped."""
    shape = shape or scan.shape
    log.check_limits(scan.coils, shape)
    if scan.cartesian and shape == scan.shape:
        return scan
    sides = np.array(shape)[:, None]
    cycles = scan.samples.cycles
    # An axis that keeps its length keeps its samples, wherever the echo lies among them.
    whole = scan.cartesian & (sides == np.array(scan.shape)[:, None])
    inside = whole | (
        (cycles >= -(sides // 2)) & (cycles < sides - sides // 2)
        if scan.cartesian
        else np.abs(cycles) <= sides / 2 * (1 + 1e-6)
    )
    samples = scan.samples.where(inside.all(0))
    if not len(samples.weights):
        raise log.error(f"no sample lies within the k-space of {size_text(shape)} pixels. Check data.shape.")
    if dropped := cycles.shape[1] - len(samples.weights):
        log.notes.append(
            f"Left out {dropped:,} points in each coil that lie beyond the k-space of {size_text(shape)} "
            "pixels."
        )
    affine = scan.affine
    if affine is not None:
        scales = np.array(scan.shape) / shape
        change = np.diag([*scales, 1, 1])
        change[:2, 3] = np.array(scan.shape) // 2 - scales * (np.array(shape) // 2)
        affine = affine @ change
    return replace(scan, samples=samples, shape=shape, affine=affine)
