"""Images for MRI viewers."""

from pathlib import Path

import numpy as np

from buqo_torch.io.measurements import Geometry


def write_nifti(path: str | Path, image: np.ndarray, geometry: Geometry) -> None:
    """Write an (H, W) image as one slice, ``array[row, column, 0]``, in float32; a stack, as volumes.

    The affine is ``geometry.affine``, in scanner coordinates, or else the identity.
    """
    import nibabel

    placed = geometry.affine is not None
    affine = np.array(geometry.affine, dtype=float) if placed else np.eye(4)
    pixels = np.asarray(image, dtype=np.float32)
    volume = nibabel.Nifti1Image(np.moveaxis(pixels[..., None], (-3, -2, -1), (0, 1, 2)), affine)
    volume.header["descrip"] = geometry.fits_header.get("BTYPE", "")
    # Viewers differ in which of the two forms they trust.
    volume.set_qform(affine, "scanner" if placed else "aligned")
    volume.set_sform(affine, "scanner" if placed else "aligned")
    volume.header.set_xyzt_units("mm" if placed else "unknown")
    volume.to_filename(path)
