"""Masks and label images: zero is the background, and every other value is a region.

In a volume, each connected part of a plain mask is a region, as each is a lesion.
"""

from itertools import product
from pathlib import Path

import numpy as np
from scipy import ndimage

from buqo_torch.core.errors import InputError
from buqo_torch.io.alignment import AFFINE_AXES, onto_grid, why_unplaced
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.rasters import Raster
from buqo_torch.io.region_files.region import Region

_ELSEWHERE = "it lies off the image, or on another slice"


def mask_regions(
    path: Path, stem: str, raster: Raster, shape: tuple[int, ...], geometry: Geometry
) -> list[Region]:
    values = raster.values
    if raster.kind == "npy" and values.shape[1:] == tuple(shape) and len(values) > 1:
        return [
            region
            for number, plane in enumerate(values, 1)
            for region in mask_regions(path, f"{stem}_{number}", Raster(plane, "npy"), shape, geometry)
        ]
    values = _png_labels(path, raster) if raster.kind == "png" else _labels(path, values)
    labels = np.unique(values[values != 0])
    if len(shape) == 3 and labels.size == 1:
        values, count = ndimage.label(values, np.ones((3,) * values.ndim))
        labels = np.arange(1, count + 1)
    matrix = None
    try:
        values = onto_grid(path, values, raster, shape, geometry, pad=True)
    except InputError:
        if raster.kind != "nifti" or why_unplaced(raster, geometry):
            raise
        matrix = np.linalg.solve(np.array(raster.geometry.affine), np.array(geometry.affine))
    if not labels.size:
        return [Region(stem, problem="the mask is empty: every pixel is zero")]
    numbered = np.where(values != 0, np.searchsorted(labels, values) + 1, 0)
    coloured = raster.kind == "png" and raster.indices is None and labels.max() > 255
    regions = []
    for number, window in enumerate(ndimage.find_objects(numbered, labels.size), 1):
        label, name, patch, corner = int(labels[number - 1]), stem, np.zeros(0), tuple[int, ...]()
        if labels.size > 1:
            name += f"_{label & 0xFFFFFF:06x}" if coloured else f"_{label}"
        if window is not None:
            patch, corner = numbered[window] == number, tuple(axis.start for axis in window)
        if matrix is not None:
            patch, corner = _resampled(patch, corner, matrix, shape)
        regions.append(Region(name, patch, None if patch.any() else _ELSEWHERE, corner, shape))
    return regions


def _resampled(
    patch: np.ndarray, corner: tuple[int, ...], matrix: np.ndarray, shape: tuple[int, ...], most: int = 16
) -> tuple[np.ndarray, tuple[int, ...]]:
    """A patch of another grid, to which ``matrix`` leads from ours, as a patch of ours and its corner.

    The share of each voxel that it fills is counted at up to ``most`` points along each axis. The fullest
    voxels are kept, as many as keep its volume. That is in units of the fullest one, so that a lesion thinner
    than a slice keeps its outline.
    """
    steps, origin = matrix[:3, AFFINE_AXES], matrix[:3, 3] - corner
    ends = np.array(list(product(*((-0.5, side - 0.5) for side in patch.shape))))
    reach = np.rint(np.linalg.solve(steps, (ends - origin).T)).astype(int)
    first, stop = reach.min(1).clip(min=0), np.minimum(reach.max(1) + 1, (1, *shape)[-3:])
    shares = np.zeros((stop - first).clip(min=0))
    counts = np.ceil(2 * np.linalg.norm(steps, axis=0) - 1e-3).clip(1, most)
    places = [(np.arange(count) + 0.5) / count - 0.5 for count in counts]
    for within in product(*places) if shares.size else ():
        offset = origin + steps @ (first + within)
        shares += ndimage.affine_transform(patch, steps, offset, shares.shape, order=0, mode="grid-constant")
    if not shares.any():
        return shares, ()
    levels, sizes = (each[::-1] for each in np.unique(shares[shares > 0], return_counts=True))
    kept = shares >= levels[np.abs(sizes.cumsum() - shares.sum() / levels[0]).argmin()]
    return kept.reshape(kept.shape[-len(shape) :]), tuple(first[-len(shape) :].tolist())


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
    filled = (corner == labels[1:, :-1]) & (corner == labels[:-1, 1:]) & (corner == labels[1:, 1:])
    solid = np.unique(corner[filled])
    if np.count_nonzero(solid) >= values.size / 2:
        return labels
    if np.count_nonzero(solid) == 1 and (labels == 0).any():
        brightness = raster.values[..., :3].max(-1) * drawn
        return (labels != 0) & (brightness >= brightness[labels == solid.max()].max() / 2)
    raise InputError(
        f"{path} has {values.size} shades that blend into each other, so it is a picture and not a mask. "
        "Paint the regions in flat colours on a black or transparent layer, without anti-aliasing."
    )
