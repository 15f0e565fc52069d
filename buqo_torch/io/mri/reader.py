"""The entry point for MRI files: read a slice, and have it calibrated."""

from pathlib import Path

from buqo_torch.calibration.mri.model import calibrate, one_thread
from buqo_torch.io.measurements import Geometry, Measurements
from buqo_torch.io.mri.coil_maps import given_maps
from buqo_torch.io.mri.formats import read_scan, resized
from buqo_torch.io.mri.options import MriOptions
from buqo_torch.io.mri.scan import Log


def read_mri(path: str | Path, options: MriOptions | None = None) -> Measurements:
    """One slice of a k-space file, whitened, with coil maps that carry the image's phase.

    The image has the scale of the orthonormal inverse Fourier transform of the stored samples: their
    root-sum-of-squares image where the maps are estimated.
    """
    options, log = options or MriOptions(), Log(Path(path).expanduser())
    with one_thread():
        native = read_scan(options, log)
        scan = resized(native, options.shape, log)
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
        crop_shapes=tuple(sorted((int(shape[0]), int(shape[1])) for shape in crops if shape)),
    )
