"""Shapes as region files describe them, and the pixels whose centres they hold."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from buqo_torch.io.measurements import Geometry
from buqo_torch.io.region_files.region import NO_PIXEL, OFF_IMAGE, Region
from buqo_torch.io.sky import Sky, has_sky


class ShapeError(ValueError):
    """Why one entry of a file gives no region. The other entries are not affected."""


class Length(NamedTuple):
    """A size or a coordinate, in degrees or in pixels. Pixel coordinates count from 0."""

    value: float
    angular: bool


class Shape(NamedTuple):
    kind: str
    """ellipse, box, polygon, or corners: an upright box between two points."""
    frame: str
    points: Sequence[Length]
    """x, y, x, y, …"""
    sizes: Sequence[Length] = ()
    """Half the width and half the height; then those of the hole, if there is one."""
    angle: float = 0.0
    """Of the width, in degrees: from the west through the north on the sky, from x through y in pixels."""


@dataclass
class Entry:
    """One region of a file: its shapes, each added (True) or cut out in turn, or else a problem."""

    line: int
    name: str = ""
    parts: list[tuple[bool, Shape]] = field(default_factory=list)
    problem: str | None = None
    excluded: bool = False


class _Area(NamedTuple):
    low: np.ndarray
    """The x and y of its bounding box's corner, as is ``high``."""
    high: np.ndarray
    holds: Callable[[np.ndarray], np.ndarray]
    """Which of these pixels (..., 2) lie inside."""


def draw(
    entries: list[Entry], shape: tuple[int, int], geometry: Geometry, in_order: bool, widest: float = math.inf
) -> list[Region]:
    """One region an entry. An exclusion is cut out of all others, or ``in_order`` of those before it."""
    sky, drawn = Sky(geometry) if has_sky(geometry) else None, dict[int, Region]()
    cuts: list[tuple[int, list[tuple[bool, _Area]]]] = []
    for number, entry in sorted(enumerate(entries), key=lambda pair: not pair[1].excluded):
        try:
            parts = _parts(entry, shape, sky)
            low = np.ceil(np.min([area.low for _, area in parts], 0)).clip(0, shape[::-1]).astype(int)
            high = np.floor(np.max([area.high for _, area in parts], 0) + 1).clip(0, shape[::-1])
            if (span := max(high - low)) > widest:
                raise ShapeError(f"it spans {span:.0f} pixels, and only {widest} fit. Check its size's unit")
            pixels = np.stack(np.meshgrid(*map(np.arange, low, high)), -1)
            if not (patch := _painted(parts, pixels)).any():
                raise ShapeError(NO_PIXEL)
            if not entry.excluded:
                for cut in (cut for place, cut in cuts if place > number or not in_order):
                    patch &= ~_painted(cut, pixels)
                problem = None if patch.any() else "exclusions cover all of it"
            else:
                cuts.append((number, parts))
                problem = "it is an exclusion, which is cut out of the other regions and not tested"
            drawn[number] = Region(entry.name, patch, problem, (int(low[1]), int(low[0])), shape)
        except ShapeError as error:
            failed = "it is an exclusion, and is cut out of nothing: " if entry.excluded else ""
            drawn[number] = Region(entry.name, problem=f"{failed}{error}")
    return [drawn[number] for number in range(len(entries))]


def _parts(entry: Entry, shape: tuple[int, int], sky: Sky | None) -> list[tuple[bool, _Area]]:
    """Those that touch the image."""
    if entry.problem or not entry.parts:
        raise ShapeError(entry.problem or "it holds no shape with an area")
    areas, end = [(added, _area(each, sky)) for added, each in entry.parts], np.array(shape[::-1]) - 0.5
    if parts := [(added, area) for added, area in areas if ((area.high >= -0.5) & (area.low <= end)).all()]:
        return parts
    raise ShapeError(OFF_IMAGE)


def _painted(parts: list[tuple[bool, _Area]], pixels: np.ndarray) -> np.ndarray:
    patch = np.zeros(pixels.shape[:-1], bool)
    for added, area in parts:
        near = ((pixels >= area.low) & (pixels <= area.high)).all(-1)
        patch[near] = np.where(area.holds(pixels[near]), added, patch[near])
    return patch


def _area(figure: Shape, sky: Sky | None) -> _Area:
    """Its corners are NaN on the side of the sky that the image does not show."""
    points, axes = _placed(figure, sky)
    sizes, turn = np.array([size.value for size in figure.sizes]).reshape(-1, 2), math.radians(figure.angle)
    rotation = np.array([[math.cos(turn), -math.sin(turn)], [math.sin(turn), math.cos(turn)]])

    def within(half: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        local = (pixels - points[0]) @ np.linalg.inv(axes).T
        if figure.kind == "ellipse" and half[0] == half[1]:
            return np.hypot(*local.T) < half[0]
        if figure.kind == "ellipse" and half.all():
            return ((local @ rotation / half) ** 2).sum(1) <= 1
        return (np.abs(local @ rotation) < half).all(1)

    def holds(pixels: np.ndarray) -> np.ndarray:
        if figure.kind == "polygon":
            from regions import PixCoord, PolygonPixelRegion

            return PolygonPixelRegion(PixCoord(*points.T)).contains(PixCoord(*pixels.T))
        rings = [within(half, pixels) for half in sizes] or [np.ones(len(pixels), bool)]
        return rings[0] & ~rings[1] if len(rings) > 1 else rings[0]

    # A corner that is given in degrees misses its pixel's centre by a rounding error.
    reach = np.abs(axes @ rotation) @ sizes[0] if len(sizes) else 1e-3
    return _Area(points.min(0) - reach, points.max(0) + reach, holds)


def _placed(figure: Shape, sky: Sky | None) -> tuple[np.ndarray, np.ndarray]:
    """The points in pixels, and the pixel steps for one unit of size along the shape's unturned axes."""
    points = np.array([each.value for each in figure.points]).reshape(-1, 2)
    kinds = [{each.angular for each in lengths} for lengths in (figure.points, figure.sizes)]
    if max(map(len, kinds)) > 1:
        raise ShapeError("it mixes pixels and angles in one position or size")
    if any(size.value < 0 for size in figure.sizes):
        raise ShapeError("it has a negative size")
    on_sky, angular = (True in kind for kind in kinds)
    if not (on_sky or angular):
        return points, np.eye(2)
    if sky is None:
        raise ShapeError("it is in sky coordinates, and the image has none. Save it in image coordinates")
    if on_sky and np.abs(points[:, 1]).max() > 90:
        raise ShapeError("its latitude exceeds 90°. If these are pixels, name image as the coordinate system")
    pixels = sky.to_pixels(points, figure.frame) if on_sky else points
    if not (figure.sizes and on_sky):
        return pixels, np.eye(2) / sky.pixel_degrees
    return pixels, sky.local_axes(points[0], figure.frame) * (1 if angular else sky.pixel_degrees)
