"""The pixel values of FITS, NumPy, PNG and NIfTI files, before they are taken as an image or as a mask."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from buqo_torch.core.errors import InputError
from buqo_torch.io.fits_cards import card, restoring_beam, sky_cards
from buqo_torch.io.formats import as_complex, check_size, npy_header, reading
from buqo_torch.io.measurements import Geometry

KINDS = ("fits", "npy", "zip", "png", "nifti")


@dataclass(frozen=True)
class Raster:
    values: np.ndarray
    """(rows, columns); NIfTI and NumPy files may have more axes, and a PNG has R, G, B and A in [0, 1]."""
    kind: str
    geometry: Geometry = field(default_factory=Geometry)
    notes: tuple[str, ...] = ()
    beam: tuple[float, float, float] | None = None
    """The restoring beam's full widths at half maximum and position angle, in degrees."""
    indices: np.ndarray | None = None
    """Each pixel's entry in a PNG's palette, or its grey level."""


def load_raster(path: Path, kind: str, first_plane: bool = False) -> Raster:
    """``first_plane`` accepts a FITS cube whose planes differ."""
    if kind == "table":
        raise InputError(f"{path} is a CASA table. If it is an image, convert it with exportfits.")
    if kind not in KINDS:
        raise InputError(f"{path} is not a FITS, NumPy, PNG or NIfTI image. Save it as one of these.")
    with reading(path, "image"):
        if kind == "fits":
            raster = _fits(path, first_plane)
        else:
            raster = {"npy": _npy, "zip": _npz, "png": _png, "nifti": _nifti}[kind](path)
    if raster.values.dtype.kind not in "biufc" or raster.values.ndim < 2 or not raster.values.size:
        raise InputError(
            f"{path} holds {raster.values.dtype} values of shape {raster.values.shape}, which is not an "
            "image. Save a 2-D array of numbers."
        )
    return raster


def _fits(path: Path, first_plane: bool) -> Raster:
    from astropy.io import fits

    with path.open("rb") as file, fits.open(file, memmap=False, ignore_missing_end=True) as units:
        images = (fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU)
        if isinstance(units[0], fits.GroupsHDU):
            raise InputError(f"{path} holds visibilities, not an image. Read it with data=file data.path=...")
        unit = next((each for each in units if isinstance(each, images) and _has_plane(each.shape)), None)
        if unit is None:
            raise InputError(f"{path} holds no 2-D image, or is truncated before it. Export it again.")
        header, sides = unit.header, unit.shape[::-1]
        stored = unit.fileinfo()["datLoc"] + unit.size
        if not isinstance(unit, fits.CompImageHDU) and stored > path.stat().st_size:
            raise InputError(
                f"{path} is truncated: its image needs {stored:,} bytes, and it has {path.stat().st_size:,}. "
                "Copy or download it again."
            )
        types = [str(card(header, f"CTYPE{axis + 1}", "")).strip().upper() for axis in range(len(sides))]
        axes = [
            axis for axis, name in enumerate(types) if name.startswith(("RA", "DEC", "GL", "ELON", "ELAT"))
        ]
        if len(axes) != 2:
            axes = [axis for axis, side in enumerate(sides) if side > 1][:2]
        check_size(path, 16 * sides[axes[0]] * sides[axes[1]])
        others = [axis for axis in range(len(sides)) if axis not in axes]

        def plane(place: tuple[int, ...]) -> np.ndarray:
            chosen = dict(zip(others, place, strict=True))
            return np.array(
                unit.section[tuple(chosen.get(axis, slice(None)) for axis in range(len(sides))[::-1])]
            )

        values = plane((0,) * len(others))
        notes = [
            f"Took the first of the {sides[axis]} planes of {path.name} along "
            f"{types[axis] or f'axis {axis + 1}'}."
            for axis in others
            if sides[axis] > 1
        ]
        places = np.ndindex(*(1 if types[axis] == "STOKES" else sides[axis] for axis in others))
        next(places)
        if not first_plane and any(not np.array_equal(plane(at), values, equal_nan=True) for at in places):
            raise InputError(f"{path} is a cube of shape {unit.shape} whose planes differ. Save one plane.")
        cards = sky_cards(header, (axes[0] + 1, axes[1] + 1))
        cards |= {key: value for key in ("BUNIT", "OBJECT") if (value := str(card(header, key, "")).strip())}
        return Raster(values, "fits", Geometry(cards), tuple(notes), restoring_beam(header, units))


def _has_plane(shape: tuple[int, ...]) -> bool:
    return sum(side > 1 for side in shape) >= 2 and all(shape)


def _array(path: Path, stream: Any) -> np.ndarray:
    shape, _, dtype = npy_header(stream, path)
    check_size(path, math.prod(shape) * (dtype.itemsize + 8))
    stream.seek(0)
    return as_complex(np.lib.format.read_array(stream, allow_pickle=False))


def _npy(path: Path) -> Raster:
    with path.open("rb") as stream:
        return Raster(_array(path, stream), "npy")


def _npz(path: Path) -> Raster:
    import zipfile

    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        if len(names) != 1:
            raise InputError(f"{path} holds {len(names)} arrays. Save the one to use with numpy.save.")
        with archive.open(names[0]) as stream:
            return Raster(_array(path, stream), "npy")


def _png(path: Path) -> Raster:
    from PIL.PngImagePlugin import PngImageFile

    with path.open("rb") as file, PngImageFile(file) as picture:
        check_size(path, 64 * picture.width * picture.height)
        indices = np.array(picture) if picture.mode in ("P", "L") or picture.mode.startswith("I") else None
        if indices is not None and picture.mode.startswith("I"):
            # Pillow would clip 16 bits to 8, not scale them.
            opaque = indices != picture.info.get("transparency", -1)
            colours = np.stack([indices / 65535] * 3 + [opaque], axis=-1)
        else:
            colours = np.array(picture.convert("RGBA")) / 255
    return Raster(colours, "png", indices=indices)


def _nifti(path: Path) -> Raster:
    import nibabel

    with path.open("rb") as file:
        second = file.read(8)[4:] == b"n+2\0"
        file.seek(0)
        # From a stream, because nibabel chooses its reader by the extension.
        volume = (nibabel.Nifti2Image if second else nibabel.Nifti1Image).from_stream(file)
        check_size(path, 16 * math.prod(map(int, volume.shape)))
        values = np.array(volume.dataobj)
    if math.prod(values.shape[3:]) > 1:
        raise InputError(f"{path} holds {math.prod(values.shape[3:])} volumes. Save one of them.")
    placed = volume.header["sform_code"] > 0 or volume.header["qform_code"] > 0
    affine = np.array(volume.affine, dtype=float)
    affine[:3] *= {1: 1e3, 3: 1e-3}.get(int(volume.header["xyzt_units"]) & 7, 1.0)  # metres and micrometres
    in_template = (volume.header["sform_code"] or volume.header["qform_code"]) > 2
    geometry = Geometry(affine=affine.tolist() if placed else None, in_scanner=not in_template)
    return Raster(values.reshape((*values.shape, 1, 1)[:3]), "nifti", geometry)
