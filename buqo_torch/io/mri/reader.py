"""The entry point for MRI files: read a slice, and have it calibrated."""

from dataclasses import replace
from pathlib import Path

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


def read_mri(path: str | Path, options: MriOptions | None = None) -> Measurements:
    """One slice of a k-space file, whitened, with coil maps that carry the image's phase.

    The image has the scale of the orthonormal inverse Fourier transform of the stored samples: their
    root-sum-of-squares image where the maps are estimated.
    """
    options, log = options or MriOptions(), Log(Path(path).expanduser())
    with one_thread():
        native = _read_scan(options, log)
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
        geometry=Geometry(affine=None if scan.affine is None else scan.affine.tolist()),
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
    coils = len(scan.samples.values)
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
    log.check_limits(len(scan.samples.values), shape)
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
