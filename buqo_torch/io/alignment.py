"""Put the pixels of a file on the image's grid. They may be flipped or turned, and are never interpolated."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from buqo_torch.core.errors import InputError
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.rasters import Raster
from buqo_torch.io.sky import Sky, has_sky

_TOLERANCE = 0.1  # pixels

Locator = Callable[[np.ndarray], np.ndarray]
"""From (n, 2) rows and columns of the image to (n, axes) indices of the file."""


def onto_grid(
    path: Path,
    values: np.ndarray,
    raster: Raster,
    shape: tuple[int, int],
    geometry: Geometry,
    pad: bool = False,
) -> np.ndarray:
    """``values``, laid out as in ``raster``, as an array of ``shape``.

    With ``pad``, a file that states where it lies may cover more or less than the image.
    """
    if raster.kind == "png" and has_sky(geometry):
        values = values[::-1]  # Viewers show a sky with its last row on top.
    locators, binding = _locators(raster, geometry)
    for locate in locators:
        placed = _sample(values, locate, shape, pad and binding)
        if placed is not None and (pad or values.ndim == 3 or values.size == placed.size):
            return placed
    plane = values.squeeze() if values.ndim > 2 else values
    if plane.shape != tuple(shape) and not (binding and plane.size == math.prod(shape)):
        hint = " It may be transposed." if plane.shape == tuple(shape)[::-1] else ""
        # Without a sky, data.shape may change the pixels' size.
        resize = ", or set data.shape to match it" if has_sky(geometry) else ""
        raise InputError(
            f"{path} has shape {plane.shape}, and the image has shape {tuple(shape)}.{hint} Make it on the "
            f"image's own grid{resize}."
        )
    if binding:
        raise InputError(
            f"{path} lies on another grid than the image: {_disagreement(locators[0], shape)}. Make it on "
            "the image that a run with structure=none writes, or regrid it to that."
        )
    return plane


def _locators(raster: Raster, geometry: Geometry) -> tuple[list[Locator], bool]:
    """The ways to find our pixels in the file, and whether one of them has to hold."""
    if has_sky(raster.geometry) and has_sky(geometry):
        ours, theirs = Sky(geometry), Sky(raster.geometry)

        def by_sky(pixels: np.ndarray) -> np.ndarray:
            return theirs.to_pixels(ours.to_sky(pixels[:, ::-1]), ours.frame)[:, ::-1]

        def by_numbers(pixels: np.ndarray) -> np.ndarray:
            return theirs.to_pixels(ours.to_sky(pixels[:, ::-1]))[:, ::-1]

        # Imagers label one J2000 phase centre FK5 or ICRS at will, and these differ by 20 mas and more.
        relabelled = {ours.frame.name, theirs.frame.name} == {"fk5", "icrs"}
        return [by_numbers, by_sky] if relabelled else [by_sky], True
    if raster.geometry.affine is None:
        return [], False
    # An image without a position is written with the identity, as is a file that a script made from an array.
    stated = np.array(raster.geometry.affine)
    matrix = np.linalg.pinv(stated) @ np.array(geometry.affine or np.eye(4))
    binding = geometry.affine is not None and not np.allclose(stated, np.eye(4))
    return [lambda pixels: pixels @ matrix[:3, :2].T + matrix[:3, 3]], binding


def _sample(values: np.ndarray, locate: Locator, shape: tuple[int, int], pad: bool) -> np.ndarray | None:
    """None unless every pixel of ours is a pixel of the file's lattice, one for one."""
    last = np.array(shape) - 1
    probes = np.array([[0, 0], [1, 0], [0, 1], [last[0], 0], [0, last[1]], last, last // 2], float)
    found = locate(probes)
    if not np.isfinite(found).all():
        return None
    origin, steps = found[0].round(), (found[1:3] - found[0]).round()
    if np.abs(probes @ steps + origin - found).max() > _TOLERANCE or not np.array_equal(
        steps @ steps.T, np.eye(2)
    ):
        return None
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    indices = [
        (start + rows * down + columns * across).astype(int)
        for start, down, across in zip(origin, *steps, strict=True)
    ]
    inside = np.logical_and.reduce(
        [(at >= 0) & (at < side) for at, side in zip(indices, values.shape, strict=True)]
    )
    if not (pad or inside.all()):
        return None
    placed = np.zeros(shape, values.dtype)
    placed[inside] = values[tuple(at[inside] for at in indices)]
    return placed


def _disagreement(locate: Locator, shape: tuple[int, int]) -> str:
    centre = np.array(shape) // 2
    here, below = locate(np.array([centre, centre + np.array([1, 0])], float))
    if not np.isfinite([here, below]).all():
        return "it shows another part of the sky"
    return (
        f"the image's pixel [{centre[0]}, {centre[1]}] falls at its "
        f"[{', '.join(f'{at:.2f}' for at in here)}], and one pixel of the image spans "
        f"{np.linalg.norm(below - here):.4g} of its own"
    )
