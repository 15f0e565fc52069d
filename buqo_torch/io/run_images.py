"""The arrays of a run folder: their windows, ``images.npz``, and the files for image viewers."""

import math
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from buqo_torch.io.atomic import atomic_path
from buqo_torch.io.fits_writer import write_fits
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.nifti import write_nifti

Window = Sequence[int]
"""The first index and the end along each axis in turn: rows ``[0]:[1]`` and columns ``[2]:[3]``."""

Array = TypeVar("Array", bound=Any)


def whole_tests(shape: Sequence[int], room: int = 2**28) -> int:
    """How many tests keep whole closest images within ``room`` bytes; later ones keep a window."""
    return max(1, room // (32 * math.prod(shape)))


def surroundings(mask: np.ndarray) -> tuple[int, ...]:
    """A window around the mask, square where the image allows, with room to see the neighbourhood."""
    pixels = np.argwhere(mask)
    first, end = pixels.min(0), pixels.max(0) + 1
    side = (extent := (end - first).max()) + 2 * max(8, extent // 4)
    starts = np.minimum((first + end - side) // 2, np.subtract(mask.shape, side)).clip(0)
    return window_of(starts, np.minimum(starts + side, mask.shape))


def window_of(starts: Any, ends: Any) -> tuple[int, ...]:
    return tuple(int(edge) for pair in np.broadcast(starts, ends) for edge in pair)


def cut(image: Array, window: Window) -> Array:
    return image[..., *map(slice, window[::2], window[1::2])]


def placed(patch: np.ndarray, window: Window, within: Window, fill: float = 0) -> np.ndarray:
    """``patch``, which covers ``window``, filled out to cover ``within``."""
    margins = np.subtract(window, within).reshape(-1, 2) * (1, -1)
    return np.pad(patch, [(0, 0)] * (patch.ndim - len(margins)) + margins.tolist(), constant_values=fill)


def plane(image: np.ndarray, dims: int = 2) -> np.ndarray:
    """A real image or volume as it is; the root sum of squares of a complex one, or of several channels."""
    channels = image.reshape(-1, *image.shape[-dims:])
    return channels[0] if len(channels) == 1 and np.isrealobj(image) else np.linalg.norm(channels, axis=0)


def write_viewer_image(
    stem: Path, image: np.ndarray, geometry: Geometry, modality: str, volume: bool = False
) -> None:
    """FITS for radio data and NIfTI for MRI."""
    stem.parent.mkdir(exist_ok=True)
    with atomic_path(stem.with_suffix(".fits" if modality == "radio" else ".nii.gz")) as partial:
        if modality == "radio":
            write_fits(partial, image, geometry)
        else:
            write_nifti(partial, image, geometry, volume=volume)


def write_viewer_images(
    folder: Path, prefix: str, arrays: dict[str, np.ndarray], facts: dict[str, Any], geometry: Geometry
) -> None:
    """A field's images, each with its own unit. ``facts`` are the field's."""
    cards: dict[str, dict[str, Any]] = {"map": {}, "linear_estimate": {}}
    if scales := facts["significance_map"]:
        cards["significance"] = cards["disagreement"] = {
            "BUNIT": None,
            "BTYPE": "standard deviations: an estimate, not a proof",
            "THRESH": scales["threshold"],
            **{f"SCALE{number}": each for number, each in enumerate(scales["scales"], 1)},
        }
    if beam := facts["beam"]:
        cards["restored"] = cards["residual"] = {
            "BUNIT": beam["unit"],
            "BMAJ": beam["major_deg"],
            "BMIN": beam["minor_deg"],
            "BPA": beam["angle_deg"],
        }
    for name in cards.keys() & arrays.keys():
        stated = replace(geometry, fits_header=geometry.fits_header | cards[name])
        write_viewer_image(
            folder / f"{prefix}{name}",
            arrays[name],
            stated,
            facts["modality"],
            len(facts["shape"] or ()) == 3,
        )


def add_array(archive: zipfile.ZipFile, key: str, array: np.ndarray) -> None:
    # Masks and weights shrink several times over; images hardly do, and take long.
    shrinks = array.dtype == bool or key.endswith("weights")
    entry = zipfile.ZipInfo(f"{key}.npy")
    entry.compress_type = zipfile.ZIP_DEFLATED if shrinks else zipfile.ZIP_STORED
    with archive.open(entry, "w", force_zip64=True) as file:
        np.lib.format.write_array(file, array, allow_pickle=False)
