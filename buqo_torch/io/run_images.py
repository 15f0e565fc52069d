"""The arrays of a run folder, written one test at a time so that memory does not grow with their number."""

import shutil
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from buqo_torch.io.atomic import atomic_path
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.run_folder import CLOSEST, IMAGES

WHOLE_IMAGE_BYTES = 2**28
"""The share of a run folder that whole closest images may take; later tests keep a cut-out."""

Window = tuple[int, int, int, int]
"""Rows ``[0]:[1]`` and columns ``[2]:[3]``, ends excluded."""


def whole_tests(shape: tuple[int, int]) -> int:
    """How many tests keep whole images: each has up to three in float64, and two more for viewers."""
    return max(1, WHOLE_IMAGE_BYTES // (32 * shape[0] * shape[1]))


def surroundings(mask: np.ndarray) -> Window:
    """A window around the mask, square where the image allows, with room to see the neighbourhood."""
    rows, columns = np.flatnonzero(mask.any(1)), np.flatnonzero(mask.any(0))
    extent = int(max(rows[-1] - rows[0], columns[-1] - columns[0])) + 1
    side = extent + 2 * max(8, extent // 4)
    edges = []
    for used, length in zip((rows, columns), mask.shape, strict=True):
        start = max(0, min(int(used[0] + used[-1] + 1 - side) // 2, length - side))
        edges += [start, min(length, start + side)]
    return edges[0], edges[1], edges[2], edges[3]


def cut(image: np.ndarray, window: Window) -> np.ndarray:
    return image[window[0] : window[1], window[2] : window[3]]


def write_viewer_image(stem: Path, image: np.ndarray, geometry: Geometry, modality: str) -> None:
    """FITS for radio data and NIfTI for MRI."""
    if modality == "radio":
        from buqo_torch.io.fits_writer import write_fits

        with atomic_path(stem.with_suffix(".fits")) as partial:
            write_fits(partial, image, geometry)
    else:
        from buqo_torch.io.nifti import write_nifti

        with atomic_path(stem.with_suffix(".nii.gz")) as partial:
            write_nifti(partial, image, geometry)


def write_images(
    folder: Path,
    images: dict[str, np.ndarray],
    tests: Iterable[tuple[dict[str, Any], dict[str, np.ndarray]]],
    geometry: Geometry,
    modality: str,
) -> None:
    """Write ``images.npz``, and the whole closest images for viewers. Files are named by a test's id."""
    shutil.rmtree(folder / CLOSEST, ignore_errors=True)  # Left by an attempt that was killed here.
    with atomic_path(folder / IMAGES) as partial, zipfile.ZipFile(partial, "w") as archive:
        for key, image in images.items():
            _add(archive, key, image)
        for test, arrays in tests:
            for name, array in arrays.items():
                _add(archive, f"{test['id']}_{name}", array)
            if arrays["mask"].shape == images["map"].shape:
                (folder / CLOSEST).mkdir(exist_ok=True)
                for name in ("credible", "without"):
                    stem = folder / CLOSEST / f"{test['id']}_{name}"
                    write_viewer_image(stem, arrays[f"closest_{name}"], geometry, modality)


def _add(archive: zipfile.ZipFile, key: str, array: np.ndarray) -> None:
    entry = zipfile.ZipInfo(f"{key}.npy")
    # Masks shrink a hundredfold; images hardly do, and take long.
    entry.compress_type = zipfile.ZIP_DEFLATED if array.dtype == bool else zipfile.ZIP_STORED
    with archive.open(entry, "w", force_zip64=True) as file:
        np.lib.format.write_array(file, array, allow_pickle=False)
