"""Images from FITS, NumPy, PNG and NIfTI files."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from buqo_torch.core.errors import InputError
from buqo_torch.io.alignment import interpolated, onto_grid
from buqo_torch.io.formats import unpacked
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.rasters import Raster, load_raster
from buqo_torch.io.sky import OWN_FRAME, Sky, has_sky

_LUMINANCE = np.array([299, 587, 114])  # ITU-R BT.601, in thousandths so that white gives exactly 1
_FWHM = math.sqrt(8 * math.log(2))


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


def read_reconstruction(
    path: str | Path, shape: tuple[int, ...], geometry: Geometry, sharp: bool = False
) -> np.ndarray:
    """Another method's image of the same data, on our grid and, for a radio image, in Jy per pixel.

    ``sharp`` takes the beam out of a restored image, so that weights wider than the beam can be compared
    with the data. Its single pixels then mean little.
    """
    path = Path(path).expanduser()
    with unpacked(path) as (content, kind):
        raster = load_raster(content, kind)
    values, _ = _intensities(path, raster)
    if sharp and raster.beam and has_sky(raster.geometry) and (jansky_unit(raster.geometry) or (1, False))[1]:
        values = _without_beam(values, Sky(raster.geometry), *raster.beam)
    try:
        placed = onto_grid(path, values, raster, shape, geometry)
    except InputError:
        if not _is_restored_elsewhere(raster, geometry):
            raise
        placed = interpolated(values, raster.geometry, shape, geometry, order=3)
        if np.isnan(placed).all():
            raise
    return np.ascontiguousarray(np.nan_to_num(placed) * _scale(path, raster, geometry))


def _without_beam(
    values: np.ndarray, sky: Sky, major: float, minor: float, angle: float, floor: float = 0.01
) -> np.ndarray:
    """Divided by the beam's response, which is taken to be at least ``floor``."""
    middle = sky.to_sky(np.array([values.shape[::-1]]) / 2)[0]
    sine, cosine = math.sin(math.radians(angle)), math.cos(math.radians(angle))
    # The beam's two standard deviations as steps in x and y. Its angle runs from the north to the east.
    axes = sky.local_axes(middle, OWN_FRAME) @ [[-sine, cosine], [cosine, sine]] * [major, minor] / _FWHM
    margin = min(math.ceil(8 * np.abs(axes).max()), *values.shape)
    padded = np.pad(values, margin, mode="linear_ramp")
    down, across = np.fft.fftfreq(padded.shape[0])[:, None], np.fft.rfftfreq(padded.shape[1])
    response = np.exp(-2 * math.pi**2 * sum((x * across + y * down) ** 2 for x, y in axes.T))
    sharp = np.fft.irfft2(np.fft.rfft2(padded) / response.clip(min=floor), padded.shape)
    return sharp[margin:-margin, margin:-margin]


def _is_restored_elsewhere(raster: Raster, geometry: Geometry) -> bool:
    """A cut-out has a tangent point of its own, and so no lattice in common. A beam makes up for that."""
    unit = jansky_unit(raster.geometry)
    if not (unit and unit[1] and has_sky(geometry) and has_sky(raster.geometry)):
        return False
    ours, theirs = (
        [each.fits_header.get(f"CRVAL{n}", 0) for n in (1, 2)] for each in (geometry, raster.geometry)
    )
    return math.dist(ours, theirs) > Sky(geometry).pixel_degrees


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


def jansky_unit(geometry: Geometry) -> tuple[float, bool] | None:
    """The size of an image's unit in Jy, and whether it is per beam; None for another unit."""
    stated = str(geometry.fits_header.get("BUNIT", "")).lower()
    unit = re.fullmatch(r"([mu]?)j(?:y|ansky)[\s/.]*(beam)?.*", stated)
    return unit and ({"": 1.0, "m": 1e-3, "u": 1e-6}[unit[1]], bool(unit[2]))


def _scale(path: Path, raster: Raster, geometry: Geometry) -> float:
    """The factor from the file's unit to Jy per pixel."""
    unit = jansky_unit(raster.geometry)
    if not unit or "beam" in str(geometry.fits_header.get("BUNIT", "")).lower():
        return 1.0
    prefix, per_beam = unit
    if not per_beam:
        return prefix
    placed = [each for each in (geometry, raster.geometry) if has_sky(each)]
    if raster.beam is None or not placed:
        raise InputError(
            f"{path} is in Jy/beam, and without a beam and a pixel size it cannot be converted to Jy/pixel. "
            "Add BMAJ, BMIN and CDELT to its header, or give the model image."
        )
    beam_area = math.pi * math.prod(raster.beam[:2]) / (4 * math.log(2))
    return prefix * Sky(placed[0]).pixel_degrees ** 2 / beam_area
