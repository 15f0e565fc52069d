"""The images that come with visibilities: a CLEAN model, and a primary beam."""

import math
from pathlib import Path

import numpy as np

from buqo_torch.calibration.sky_model import Components
from buqo_torch.calibration.visibilities import axes_at, directions
from buqo_torch.core.errors import InputError
from buqo_torch.io.alignment import interpolated
from buqo_torch.io.formats import unpacked
from buqo_torch.io.images import jansky_unit
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.rasters import Raster, load_raster
from buqo_torch.io.sky import Sky, has_sky


class ModelImage:
    """A CLEAN model, as components in the frame of the data, which ``ours`` has."""

    def __init__(self, path: Path, ours: Geometry) -> None:
        raster = _raster(path)
        if not has_sky(raster.geometry):
            raise InputError(f"data.subtract: {path} has no sky coordinates. Give the imager's FITS model.")
        pixels = np.nan_to_num(raster.values, posinf=0, neginf=0)
        scale, per_beam = jansky_unit(raster.geometry) or (1.0, False)
        rows, columns = np.nonzero(pixels)
        # Some imagers label their models per beam. Only a restored image is full, or has noise below zero.
        if rows.size > 0.5 * np.isfinite(raster.values).sum() and (per_beam or (pixels < 0).mean() > 0.2):
            raise InputError(
                f"data.subtract: {path} looks like a restored or a residual image. Give the model, in "
                "Jy/pixel: WSClean's -model.fits, or CASA's .model after exportfits."
            )
        self.pixels, self.geometry = pixels, raster.geometry
        theirs, sky = Sky(raster.geometry), Sky(ours)
        self.cell = math.radians(theirs.pixel_degrees)
        reference = [[raster.geometry.fits_header.get(f"CRPIX{axis}", 0) - 1 for axis in (1, 2)]]
        positions = theirs.for_other(np.vstack([reference, np.c_[columns, rows]]), sky)
        axes = axes_at(*positions[0])
        offsets = axes[:2] @ directions(positions[1:])
        on_sky = np.isfinite(offsets).all(0)
        offsets, flux = offsets[:, on_sky], scale * pixels[rows, columns][on_sky].astype(float)
        self.components = Components(offsets, flux, axes, self.cell)


class PrimaryBeam:
    def __init__(self, path: Path) -> None:
        self._path, self._raster = path, _raster(path)
        values = self._raster.values
        if not (np.isrealobj(values) and (values > 0).any()) or (values < 0).mean() > 0.3:
            raise InputError(f"data.primary_beam: {path} is not a beam's response, which runs from 0 to 1.")

    def on(self, shape: tuple[int, int], geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
        """The response at each pixel, and where the file gives one. Elsewhere it is the least given."""
        values = self._raster.values.astype(float)
        if has_sky(self._raster.geometry):
            values = interpolated(values, self._raster.geometry, shape, geometry, order=1)
        elif values.shape != shape:
            raise InputError(
                f"data.primary_beam: {self._path} has no sky coordinates, nor the image's shape {shape}. "
                "Give the FITS image that the imager wrote."
            )
        known = np.isfinite(values) & (values > 0)
        if not known.any():
            raise InputError(f"data.primary_beam: {self._path} is blank or zero all over the image.")
        return np.where(known, values, values[known].min()), known


def _raster(path: Path) -> Raster:
    with unpacked(path) as (content, kind):
        return load_raster(content, kind)
