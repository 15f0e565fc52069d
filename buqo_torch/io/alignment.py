"""Put a file's pixels on the image's grid: flipped, turned or cropped, and interpolated only if smooth."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from buqo_torch.core.errors import InputError
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.rasters import Raster
from buqo_torch.io.sky import Sky, has_sky

_TOLERANCE = 0.1  # pixels
AFFINE_AXES = [2, 0, 1]
"""The columns of an affine that belong to an array's slices, rows and columns."""

Locator = Callable[[np.ndarray], np.ndarray]
"""From (n, axes) indices of the image to (n, axes) indices of the file."""


def onto_grid(
    path: Path,
    values: np.ndarray,
    raster: Raster,
    shape: tuple[int, ...],
    geometry: Geometry,
    pad: bool = False,
) -> np.ndarray:
    """``values``, laid out as in ``raster``, as an array of ``shape``.

    A file on the sky may cover more or less than the image. With ``pad``, so may any that states where it
    lies, and it may miss the image altogether.
    """
    if raster.kind == "png" and has_sky(geometry):
        values = values[::-1]  # Viewers show a sky with its last row on top.
    locators, binding = _locators(raster, geometry, len(shape))
    for locate in locators:
        placed, covered = _sample(values, locate, shape)
        same = covered == 1 and (pad or values.ndim == 3 or values.size == math.prod(shape))
        if placed is not None and (same or (binding and (pad or (covered > 0 and has_sky(geometry))))):
            return placed
    plane = values.squeeze() if values.ndim > len(shape) else values
    if raster.kind == "nifti" and len(shape) == 3:
        plane = np.moveaxis(plane, 2, 0)
    cause = why_unplaced(raster, geometry)
    is_misplaced = binding and (plane.size == math.prod(shape) or has_sky(geometry))
    if plane.shape != tuple(shape) and not is_misplaced:
        hint = " It may be transposed." if plane.shape == tuple(shape)[::-1] else ""
        # Without a sky, data.shape may change the pixels' size.
        resize = ", or set data.shape to match it" if has_sky(geometry) else ""
        raise InputError(
            f"{path} has shape {plane.shape}, and the image has shape {tuple(shape)}.{hint}{cause} "
            f"Make it on the image's own grid{resize}."
        )
    if binding:
        raise InputError(
            f"{path} lies on another grid than the image: {_disagreement(locators[0], shape)}.{cause} "
            "Make it on the image that a run with structure=none writes, or regrid it to that."
        )
    return plane


def interpolated(
    values: np.ndarray, theirs: Geometry, shape: tuple[int, ...], ours: Geometry, order: int
) -> np.ndarray:
    """An image of the sky at our pixels, by splines of this ``order``; NaN beyond its outer pixels."""
    from scipy import ndimage

    sky, pixels = Sky(theirs), np.indices(shape).reshape(2, -1)[::-1].T
    places = sky.to_pixels(Sky(ours).for_other(pixels, sky))[:, ::-1]
    inside = ((places >= -0.5) & (places <= np.array(values.shape) - 0.5)).all(1)
    found = np.full(len(pixels), np.nan)
    found[inside] = ndimage.map_coordinates(values, places[inside].T, float, order, mode="nearest")
    return found.reshape(shape)


def _locators(raster: Raster, geometry: Geometry, dims: int) -> tuple[list[Locator], bool]:
    """The ways to find our pixels in the file, and whether one of them has to hold."""
    if has_sky(raster.geometry) and has_sky(geometry):
        ours, theirs = Sky(geometry), Sky(raster.geometry)

        def by_sky(pixels: np.ndarray) -> np.ndarray:
            return theirs.to_pixels(ours.to_sky(pixels[:, ::-1]), ours.frame)[:, ::-1]

        def by_numbers(pixels: np.ndarray) -> np.ndarray:
            return theirs.to_pixels(ours.for_other(pixels[:, ::-1], theirs))[:, ::-1]

        return [by_numbers, by_sky], True
    if raster.geometry.affine is None:
        return [], False
    # An image without a position is written with the identity, as is a file that a script made from an array.
    stated = np.array(raster.geometry.affine)
    matrix = np.linalg.pinv(stated) @ np.array(geometry.affine or np.eye(4))
    binding = geometry.affine is not None and not np.allclose(stated, np.eye(4))
    return [lambda pixels: pixels @ matrix[:3, AFFINE_AXES[-dims:]].T + matrix[:3, 3]], binding


def why_unplaced(raster: Raster, geometry: Geometry) -> str:
    """What keeps a NIfTI file from being placed by its affine; nothing, if it can be."""
    stated = raster.geometry.affine
    if raster.kind != "nifti":
        return ""
    if not geometry.oriented:
        return " The measurements give no position in the scanner, so its affine cannot place it."
    if stated is None or np.allclose(stated, np.eye(4)) or not abs(np.linalg.det(stated)) > 0:
        return " It states no position: its affine is unset, singular or the identity."
    in_template = " It is in a template's coordinates, such as MNI, not the scanner's."
    return "" if raster.geometry.oriented else in_template


def _sample(values: np.ndarray, locate: Locator, shape: tuple[int, ...]) -> tuple[np.ndarray | None, float]:
    """The values, and the share of the image that they cover. None unless both have one lattice."""
    dims, last = len(shape), np.array(shape) - 1
    probes = np.vstack([0 * last, np.eye(dims), np.diag(last), last, last // 2])
    found = locate(probes)
    if not np.isfinite(found).all():
        return None, 0.0
    origin, steps = found[0].round(), (found[1 : dims + 1] - found[0]).round()
    is_lattice = np.abs(probes @ steps + origin - found).max() <= _TOLERANCE
    if not is_lattice or not np.array_equal(steps @ steps.T, np.eye(dims)):
        return None, 0.0
    axes = np.indices(shape, sparse=True)
    indices = [
        sum(map(np.multiply, axes, along), start).astype(int)
        for start, along in zip(origin, steps.T, strict=True)
    ]
    inside = np.logical_and.reduce(
        [(at >= 0) & (at < side) for at, side in zip(indices, values.shape, strict=True)]
    )
    placed = np.zeros(shape, values.dtype)
    placed[inside] = values[tuple(at[inside] for at in indices)]
    return placed, float(inside.mean())


def _disagreement(locate: Locator, shape: tuple[int, ...]) -> str:
    centre = np.array(shape) // 2
    here, below = locate(np.array([centre, centre + np.eye(len(shape))[-2]], float))
    if not np.isfinite([here, below]).all():
        return "it shows another part of the sky"
    return (
        f"the image's pixel {centre.tolist()} falls at its "
        f"[{', '.join(f'{at:.2f}' for at in here)}], and one pixel of the image spans "
        f"{np.linalg.norm(below - here):.4g} of its own"
    )
