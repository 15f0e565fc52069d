"""Images for MRI viewers."""

from pathlib import Path

import numpy as np

from buqo_torch.io.measurements import Geometry


def write_nifti(path: str | Path, image: np.ndarray, geometry: Geometry, volume: bool = False) -> None:
    """Write an image (H, W), or a ``volume`` (D, H, W), as ``array[row, column, slice]`` in float32.

    Leading axes come last. The affine is ``geometry.affine``, or else the identity.
    """
    import nibabel

    placed = geometry.affine is not None
    affine = np.array(geometry.affine, dtype=float) if placed else np.eye(4)
    pixels = np.asarray(image, dtype=np.float32)
    pixels = np.moveaxis(pixels if volume else pixels[..., None, :, :], (-2, -1, -3), (0, 1, 2))
    file = nibabel.Nifti1Image(pixels, affine)
    file.header["descrip"] = geometry.fits_header.get("BTYPE", "")
    # Viewers differ in which of the two forms they trust.
    file.set_qform(affine, "scanner" if geometry.oriented else "aligned")
    file.set_sform(affine, "scanner" if geometry.oriented else "aligned")
    file.header.set_xyzt_units("mm" if placed else "unknown")
    file.to_filename(path)
