"""Recognise an MRI file by its content, and read one slice of it with its noise scan."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from buqo_torch.calibration.mri.kspace import size_text
from buqo_torch.io.mri.acquisitions import Acquisitions, find_group
from buqo_torch.io.mri.arrays import coils_first, read_array
from buqo_torch.io.mri.ismrmrd import read_ismrmrd
from buqo_torch.io.mri.layout import BART_COIL
from buqo_torch.io.mri.options import AXES, MriOptions
from buqo_torch.io.mri.scan import Log, Scan
from buqo_torch.io.mri.storage import open_hdf5, open_store


def read_scan(options: MriOptions, log: Log) -> Scan:
    scan = _read_file(options, log)
    if options.noise is not None:
        scan = replace(scan, noise=_read_noise(Path(options.noise).expanduser(), scan, log))
    return scan


def _read_file(options: MriOptions, log: Log) -> Scan:
    with open_store(log.path) as store:
        if store.kind == "hdf5":
            with open_hdf5(log.path) as file:
                if (group := find_group(file, options.variable, log)) is not None:
                    _warn_of_axes(options, log)
                    return read_ismrmrd(Acquisitions(file, group, log), options, log)
        return read_array(store, options, log)


def _warn_of_axes(options: MriOptions, log: Log) -> None:
    for key in (*AXES, "reference"):
        if getattr(options, key) is not None:
            log.warnings.append(f"data.{key} does not apply to an ISMRMRD file, and was ignored.")


def _read_noise(path: Path, scan: Scan, log: Log) -> np.ndarray:
    coils, own = len(scan.samples.values), Log(path, notes=log.notes, warnings=log.warnings)
    with open_store(path) as store:
        if store.kind == "hdf5":
            with open_hdf5(path) as file:
                if (group := find_group(file, None, own)) is not None:
                    noise = Acquisitions(file, group, own).noise(coils, scan.dwell_time)
                    if noise is None:
                        raise own.error(f"it holds no noise readouts of {coils} coils. Change data.noise.")
                    return noise
        log.notes.append("The noise file states no dwell time: took it to be the data's.")
        return coils_first(
            store.read(store.find("noise")), coils, own, BART_COIL if store.kind == "bart" else None
        )


def resized(scan: Scan, shape: tuple[int, int] | None, log: Log) -> Scan:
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
