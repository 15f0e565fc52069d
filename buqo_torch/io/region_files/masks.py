"""Masks and label images: zero is the background, and every other value is a region."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from buqo_torch.core.errors import InputError
from buqo_torch.io.alignment import onto_grid
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.rasters import Raster
from buqo_torch.io.region_files.region import Region


def mask_regions(
    path: Path, stem: str, raster: Raster, shape: tuple[int, int], geometry: Geometry
) -> list[Region]:
    values = raster.values
    if raster.kind == "npy" and values.ndim == 3 and len(values) > 1 and values.shape[1:] == tuple(shape):
        return [
            region
            for number, plane in enumerate(values, 1)
            for region in mask_regions(path, f"{stem}_{number}", Raster(plane, "npy"), shape, geometry)
        ]
    values = _png_labels(path, raster) if raster.kind == "png" else _labels(path, values)
    labels = np.unique(values[values != 0])
    placed = onto_grid(path, values, raster, shape, geometry, pad=True)
    if not labels.size:
        return [Region(stem, problem="the mask is empty: every pixel is zero")]
    numbered = np.where(placed != 0, np.searchsorted(labels, placed) + 1, 0)
    coloured = raster.kind == "png" and raster.indices is None and labels.max() > 255
    regions = []
    for number, window in enumerate(ndimage.find_objects(numbered, labels.size), 1):
        name = stem
        if labels.size > 1:
            label = int(labels[number - 1])
            name += f"_{label & 0xFFFFFF:06x}" if coloured else f"_{label}"
        if window is None:
            regions.append(Region(name, problem="it lies off the image, or on another slice"))
        else:
            corner = (window[0].start, window[1].start)
            regions.append(Region(name, numbered[window] == number, corner=corner, shape=shape))
    return regions


def _labels(path: Path, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "biu":
        return values
    values = np.where(np.isnan(values), 0, values)
    marked = values[values != 0]
    if (marked == marked[:1]).all():
        return values != 0
    # NIfTI's scale factor leaves labels a little off.
    whole = values.real.round()
    if not np.isfinite(values).all() or np.abs(values - whole).max() > 1e-2 or not whole.any():
        raise InputError(
            f"{path} holds values that are not whole numbers, so it is an image and not a mask. Threshold it "
            "to 0 and 1, or number its regions 1, 2, …"
        )
    return whole.astype(np.int64)


def _png_labels(path: Path, raster: Raster, soft_levels: int = 8) -> np.ndarray:
    """Grey levels, palette entries or colours. The background is what is transparent, or else black."""
    colours, opacity = (raster.values[..., :3] * 255).round().astype(np.int64), raster.values[..., 3]
    drawn, lit = opacity > opacity.max() / 2, raster.values[..., :3].any(-1)
    if raster.indices is not None:
        labels = raster.indices.astype(np.int64)
    elif (colours == colours[..., :1]).all():
        labels = colours[..., 0]
    else:
        labels = colours @ np.array([65536, 256, 1])
    if not drawn.all():
        # Black is then a colour like any other.
        labels = np.where(drawn, np.where(labels == 0, 1 << 24, labels), 0)
    elif not lit.all():
        labels = np.where(lit, np.where(labels == 0, 256, labels), 0)
    values = np.unique(labels[labels != 0])
    if values.size < soft_levels:
        return labels
    # A soft brush or anti-aliasing leaves many levels, few of which fill any 2×2 square.
    corner = labels[:-1, :-1]
    solid = np.unique(
        corner[(corner == labels[1:, :-1]) & (corner == labels[:-1, 1:]) & (corner == labels[1:, 1:])]
    )
    if np.count_nonzero(solid) >= values.size / 2:
        return labels
    if np.count_nonzero(solid) == 1 and (labels == 0).any():
        brightness = raster.values[..., :3].max(-1) * drawn
        return (labels != 0) & (brightness >= brightness[labels == solid.max()].max() / 2)
    raise InputError(
        f"{path} has {values.size} shades that blend into each other, so it is a picture and not a mask. "
        "Paint the regions in flat colours on a black or transparent layer, without anti-aliasing."
    )
