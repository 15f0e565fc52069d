"""Images from FITS, NumPy, PNG and NIfTI files."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from buqo_torch.core.errors import InputError
from buqo_torch.io.alignment import onto_grid
from buqo_torch.io.formats import unpacked
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.rasters import Raster, load_raster
from buqo_torch.io.sky import Sky, has_sky

_LUMINANCE = np.array([299, 587, 114])  # ITU-R BT.601, in thousandths so that white gives exactly 1


@dataclass(frozen=True)
class Image:
    pixels: np.ndarray
    """Float64, finite and 2-D."""
    geometry: Geometry = field(default_factory=Geometry)
    notes: tuple[str, ...] = ()


def read_image(path: str | Path) -> Image:
    """The values as stored, with blanks as zero. A PNG becomes its luminance in [0, 1], top row first."""
    path = Path(path).expanduser()
    with unpacked(path) as (content, kind):
        raster = load_raster(content, kind, first_plane=True)
    values, notes = _intensities(path, raster)
    geometry = raster.geometry
    if raster.kind == "nifti":
        # The slice lies across the last of the thinnest axes.
        axis = 2 - int(np.argmin(values.shape[::-1]))
        middle = values.shape[axis] // 2
        if values.shape[axis] > 1:
            notes += (f"Took slice {middle} of the {values.shape[axis]} along axis {axis} of {path.name}.",)
        values = values.take(middle, axis)
        if geometry.affine is not None:
            affine = np.array(geometry.affine)
            affine[:, 3] += middle * affine[:, axis]
            geometry = Geometry(
                affine=affine[:, [*(each for each in range(3) if each != axis), axis, 3]].tolist()
            )
    values = values.squeeze()
    if values.ndim != 2:
        raise InputError(
            f"{path} has shape {raster.values.shape}, which is not one 2-D image. Save one plane."
        )
    return Image(np.ascontiguousarray(values), geometry, (*raster.notes, *notes))


def read_reconstruction(path: str | Path, shape: tuple[int, int], geometry: Geometry) -> np.ndarray:
    """Another method's image of the same data, on our grid and, for a radio image, in Jy per pixel."""
    path = Path(path).expanduser()
    with unpacked(path) as (content, kind):
        raster = load_raster(content, kind)
    values, _ = _intensities(path, raster)
    return np.ascontiguousarray(
        onto_grid(path, values, raster, shape, geometry) * _scale(path, raster, geometry)
    )


def _intensities(path: Path, raster: Raster) -> tuple[np.ndarray, tuple[str, ...]]:
    values, notes = raster.values, []
    if raster.kind == "png":
        return values[..., :3] @ _LUMINANCE / 1000 * values[..., 3], ()
    if values.dtype.kind == "c":
        values = np.abs(values)
        notes.append(f"Took the magnitude of the complex values of {path.name}.")
    blank = ~np.isfinite(values)
    if blank.all():
        raise InputError(f"{path} is blank: every pixel is NaN or infinite.")
    if blank.any():
        notes.append(f"Set the {int(blank.sum()):,} blank (NaN or infinite) pixels of {path.name} to zero.")
    return np.where(blank, 0, values).astype(np.float64), tuple(notes)


def _scale(path: Path, raster: Raster, geometry: Geometry) -> float:
    """The factor from the file's unit to Jy per pixel."""
    stated, ours = (str(each.fits_header.get("BUNIT", "")).lower() for each in (raster.geometry, geometry))
    unit = re.fullmatch(r"([mu]?)jy[\s/.]*(beam|pix)?.*", stated)
    if not unit or "beam" in ours:
        return 1.0
    prefix = {"": 1.0, "m": 1e-3, "u": 1e-6}[unit[1]]
    if unit[2] != "beam":
        return prefix
    placed = [each for each in (geometry, raster.geometry) if has_sky(each)]
    if raster.beam is None or not placed:
        raise InputError(
            f"{path} is in Jy/beam, and without a beam and a pixel size it cannot be converted to Jy/pixel. "
            "Add BMAJ, BMIN and CDELT to its header, or give the model image."
        )
    # A Gaussian of unit peak covers π BMAJ BMIN / (4 ln 2).
    return prefix * Sky(placed[0]).pixel_degrees ** 2 * 4 * math.log(2) / (math.pi * math.prod(raster.beam))
