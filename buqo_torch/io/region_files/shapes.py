"""Shapes as region files describe them, and the pixels whose centres they hold."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import regions
from astropy import units

from buqo_torch.io.measurements import Geometry
from buqo_torch.io.region_files.region import NO_PIXEL, OFF_IMAGE, Region
from buqo_torch.io.sky import Sky, has_sky


class ShapeError(Exception):
    """Why one entry of a file gives no region. The other entries are not affected."""


class Length(NamedTuple):
    """A size or a coordinate, in degrees or in pixels. Pixel coordinates count from 0."""

    value: float
    angular: bool


@dataclass(frozen=True)
class Shape:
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


class _Patch(NamedTuple):
    top: int
    left: int
    pixels: np.ndarray

    @property
    def end(self) -> tuple[int, int]:
        return self.top + self.pixels.shape[0], self.left + self.pixels.shape[1]

    def paint(self, other: "_Patch", value: bool) -> None:
        """Set our pixels that ``other`` marks."""
        top, left = max(self.top, other.top), max(self.left, other.left)
        bottom, right = map(min, self.end, other.end)
        if top < bottom and left < right:
            ours, theirs = (
                each.pixels[top - each.top : bottom - each.top, left - each.left : right - each.left]
                for each in (self, other)
            )
            ours[theirs] = value


def draw(
    entries: Sequence[Entry], shape: tuple[int, int], geometry: Geometry, in_order: bool
) -> list[Region]:
    """One region an entry. An exclusion is cut out of all others, or ``in_order`` of those before it."""
    sky = Sky(geometry) if has_sky(geometry) else None
    patches, problems = {}, {}
    for number, entry in enumerate(entries):
        try:
            patches[number] = _entry_patch(entry, shape, sky)
        except ShapeError as error:
            problems[number] = (
                f"it is an exclusion, and is cut out of nothing: {error}" if entry.excluded else str(error)
            )
    cuts = {number: patches.pop(number) for number in list(patches) if entries[number].excluded}
    problems |= dict.fromkeys(
        cuts, "it is an exclusion, which is cut out of the other regions and not tested"
    )
    for number, patch in patches.items():
        for place, cut in cuts.items():
            if place > number or not in_order:
                patch.paint(cut, False)
        if not patch.pixels.any():
            problems[number] = "exclusions cover all of it"
    return [
        Region(entry.name, problem=problems[number])
        if number in problems
        else Region.from_patch(entry.name, patches[number].pixels, patches[number][:2], shape)
        for number, entry in enumerate(entries)
    ]


def _entry_patch(entry: Entry, shape: tuple[int, int], sky: Sky | None) -> _Patch:
    if entry.problem or not entry.parts:
        raise ShapeError(entry.problem or "it holds no shape with an area")
    parts = [(added, patch) for added, each in entry.parts if (patch := _patch(each, shape, sky))]
    if not parts:
        raise ShapeError(OFF_IMAGE)
    top, left = np.min([patch[:2] for _, patch in parts], axis=0).tolist()
    bottom, right = np.max([patch.end for _, patch in parts], axis=0).tolist()
    whole = _Patch(top, left, np.zeros((bottom - top, right - left), bool))
    for added, patch in parts:
        whole.paint(patch, added)
    if not whole.pixels.any():
        raise ShapeError(NO_PIXEL)
    return whole


def _patch(figure: Shape, shape: tuple[int, int], sky: Sky | None) -> _Patch | None:
    """None where the shape misses the image."""
    points, axes = _placed(figure, sky)
    if not (np.isfinite(points).all() and np.isfinite(axes).all()):
        return None
    sizes = np.array([size.value for size in figure.sizes]).reshape(-1, 2)
    if figure.kind in ("polygon", "corners"):
        # A corner that is given in degrees misses its pixel's centre by a rounding error.
        low, high = points.min(0) - 1e-3, points.max(0) + 1e-3
    else:
        turn = math.radians(figure.angle)
        turned = axes @ np.array([[math.cos(turn), -math.sin(turn)], [math.sin(turn), math.cos(turn)]])
        reach = np.abs(turned) @ sizes[0]
        low, high = points[0] - reach, points[0] + reach
    limit = np.array(shape[::-1])
    if (high < -0.5).any() or (low > limit - 0.5).any():
        return None
    (left, top), (right, bottom) = (
        np.clip(edge, 0, limit).astype(int) for edge in (np.ceil(low), np.floor(high) + 1)
    )
    y, x = np.mgrid[top:bottom, left:right].astype(float)
    if figure.kind == "corners" or not x.size:
        return _Patch(top, left, np.ones(x.shape, bool))
    if figure.kind == "polygon":
        return _Patch(
            top,
            left,
            regions.PolygonPixelRegion(regions.PixCoord(*points.T)).contains(regions.PixCoord(x, y)),
        )
    local = regions.PixCoord(*np.tensordot(np.linalg.inv(axes), [x - points[0, 0], y - points[0, 1]], 1))
    inside = _contains(figure, sizes[0], local)
    if len(sizes) > 1 and sizes[1].all():
        inside &= ~_contains(figure, sizes[1], local)
    return _Patch(top, left, inside)


def _contains(figure: Shape, half: np.ndarray, points: regions.PixCoord) -> np.ndarray:
    if not half.all():
        return np.zeros(points.x.shape, bool)
    centre = regions.PixCoord(0, 0)
    if figure.kind == "ellipse" and half[0] == half[1]:
        return regions.CirclePixelRegion(centre, half[0]).contains(points)
    kind = regions.EllipsePixelRegion if figure.kind == "ellipse" else regions.RectanglePixelRegion
    return kind(centre, *(2 * half), angle=figure.angle * units.deg).contains(points)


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
    if not figure.sizes:
        return pixels, np.eye(2)
    if not on_sky:
        return pixels, np.eye(2) / sky.pixel_degrees
    return pixels, sky.local_axes(points[0], figure.frame) * (1 if angular else sky.pixel_degrees)
