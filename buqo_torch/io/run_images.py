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
"""Rows ``[0]:[1]`` and columns ``[2]:[3]``, ends excluded."""

Array = TypeVar("Array", bound=Any)


def whole_tests(shape: Sequence[int], room: int = 2**28) -> int:
    """How many tests keep whole closest images within ``room`` bytes; later ones keep a window."""
    return max(1, room // (32 * math.prod(shape)))


def surroundings(mask: np.ndarray) -> tuple[int, int, int, int]:
    """A window around the mask, square where the image allows, with room to see the neighbourhood."""
    rows, columns = np.flatnonzero(mask.any(1)), np.flatnonzero(mask.any(0))
    extent = int(max(rows[-1] - rows[0], columns[-1] - columns[0])) + 1
    side = extent + 2 * max(8, extent // 4)
    edges = []
    for used, length in zip((rows, columns), mask.shape, strict=True):
        start = max(0, min(int(used[0] + used[-1] + 1 - side) // 2, length - side))
        edges += [start, min(length, start + side)]
    return edges[0], edges[1], edges[2], edges[3]


def cut(image: Array, window: Window) -> Array:
    return image[..., window[0] : window[1], window[2] : window[3]]


def placed(patch: np.ndarray, window: Window, within: Window, fill: float = 0) -> np.ndarray:
    """``patch``, which covers ``window``, filled out to cover ``within``."""
    margins = (window[0] - within[0], within[1] - window[1]), (window[2] - within[2], within[3] - window[3])
    return np.pad(patch, ((0, 0),) * (patch.ndim - 2) + margins, constant_values=fill)


def plane(image: np.ndarray) -> np.ndarray:
    """A real (H, W) image as it is; the root sum of squares of a complex one, or of several channels."""
    channels = image.reshape(-1, *image.shape[-2:])
    return channels[0] if len(channels) == 1 and np.isrealobj(image) else np.linalg.norm(channels, axis=0)


def write_viewer_image(stem: Path, image: np.ndarray, geometry: Geometry, modality: str) -> None:
    """FITS for radio data and NIfTI for MRI."""
    suffix, write = (".fits", write_fits) if modality == "radio" else (".nii.gz", write_nifti)
    stem.parent.mkdir(exist_ok=True)
    with atomic_path(stem.with_suffix(suffix)) as partial:
        write(partial, image, geometry)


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
        write_viewer_image(folder / f"{prefix}{name}", arrays[name], stated, facts["modality"])


def add_array(archive: zipfile.ZipFile, key: str, array: np.ndarray) -> None:
    # Masks and weights shrink several times over; images hardly do, and take long.
    shrinks = array.dtype == bool or key.endswith("weights")
    entry = zipfile.ZipInfo(f"{key}.npy")
    entry.compress_type = zipfile.ZIP_DEFLATED if shrinks else zipfile.ZIP_STORED
    with archive.open(entry, "w", force_zip64=True) as file:
        np.lib.format.write_array(file, array, allow_pickle=False)
