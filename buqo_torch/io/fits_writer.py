"""Images as FITS files."""

from pathlib import Path

import numpy as np

from buqo_torch.io.measurements import Geometry

FORMAT_VERSION = 1


def write_fits(path: str | Path, image: np.ndarray, geometry: Geometry) -> None:
    """Write ``image[row, column]`` with the geometry's cards. Viewers show row 0 at the bottom."""
    from astropy.io import fits

    pixels = np.asarray(image)
    unit = fits.PrimaryHDU(pixels.astype(np.uint8) if pixels.dtype == bool else pixels)
    for key, value in geometry.fits_header.items():
        if isinstance(value, str):
            value = "".join(letter if " " <= letter <= "~" else "?" for letter in value)[:68]
        unit.header[key] = value
    unit.header["ORIGIN"] = "buqo_torch"
    unit.header["BUQOVER"] = (FORMAT_VERSION, "version of buqo_torch's FITS layout")
    with Path(path).open("wb") as file:
        unit.writeto(file)
