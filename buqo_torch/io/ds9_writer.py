"""Masks as the outlines of a DS9 region file."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from contourpy import contour_generator

from buqo_torch.core.formats import VERSIONS
from buqo_torch.core.text import printable
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.sky import Sky, has_sky

_UNSAFE = str.maketrans({"{": "(", "}": ")", "\\": "/", ";": ",", "|": "/", '"': "'"})


class Outline(NamedTuple):
    name: str
    mask: np.ndarray
    colour: str
    dashed: bool = False
    corner: tuple[int, int] = (0, 0)
    """The row and column of the mask's first pixel."""
    geometry: Geometry | None = None
    """That of its own cut-out, if it has one."""


def ds9_catalogue(outlines: Iterable[tuple], geometry: Geometry | None = None) -> str:
    """A polygon along the pixel edges of each ``Outline``, on the sky if its geometry has a WCS.

    A mask with several pieces or with holes becomes one composite region. An empty mask is left out.
    """
    shared = Sky(geometry) if geometry and has_sky(geometry) else None
    lines = [
        "# Region file format: DS9 version 4.1",
        f"# buqo_torch catalogue, format {VERSIONS['region file']}",
    ]
    stated = _system(shared)
    lines.append(stated)
    for name, mask, colour, dashed, (top, left), own in (Outline(*each) for each in outlines):
        sky = Sky(own) if own else shared
        if _system(sky) != stated:
            lines.append(stated := _system(sky))
        shown = printable(name.translate(_UNSAFE))
        colour = colour if re.fullmatch(r"[a-z]+|#[0-9a-fA-F]{6}", colour) else "cyan"
        style = f"color={colour}{' dash=1' * dashed}"
        loops = [loop + np.array([left, top]) for loop in boundaries(np.asarray(mask, bool))]
        if len(loops) == 1:
            lines.append(f"polygon({_listed(loops[0], sky)}) # {style} text={{{shown}}}")
        elif loops:
            centre = _listed(loops[0].mean(0, keepdims=True), sky)
            lines.append(f"# composite({centre},0) || composite=1 {style} text={{{shown}}}")
            for number, loop in enumerate(loops, 1):
                sign, joint = "-" if _area(loop) < 0 else "", " ||" if number < len(loops) else ""
                lines.append(f"{sign}polygon({_listed(loop, sky)}){joint} # {style}")
    return "\n".join(lines) + "\n"


def _system(sky: Sky | None) -> str:
    """The image's own frame where DS9 has it, so that the numbers are those that the viewer shows."""
    if sky is None:
        return "image"
    return sky.frame.name if sky.frame.name in ("fk4", "fk5", "galactic") else "icrs"


def _listed(corners: np.ndarray, sky: Sky | None) -> str:
    if sky is None:
        return ",".join(f"{value + 1:.1f}" for value in corners.ravel())
    return ",".join(f"{value:.13f}" for value in sky.to_sky(corners, _system(sky)).ravel())


def boundaries(mask: np.ndarray) -> list[np.ndarray]:
    """The (x, y) corners of each boundary, anticlockwise around pieces and clockwise around holes.

    The largest comes first, so each comes after those that enclose it.
    """
    if not mask.any():
        return []
    first, last = np.argwhere(mask).min(0), np.argwhere(mask).max(0)
    # Each pixel's value stands at its four corners, so the contours run along the pixels' edges.
    values = np.pad(mask[*map(slice, first, last + 1)], 1).repeat(2, 0).repeat(2, 1).astype(float)
    y, x = ((np.arange(side) + 1) // 2 - 1.5 + at for side, at in zip(values.shape, first, strict=True))
    loops = []
    # Above one half, pixels that touch at a corner stay apart.
    for line in contour_generator(x, y, values, line_type="Separate").lines(0.75):
        points = np.floor(np.asarray(line)) + 0.5
        points = points[:-1][(points[1:] != points[:-1]).any(1)]
        loops.append(points[(np.roll(points, 1, 0) != np.roll(points, -1, 0)).all(1)])
    return sorted(loops, key=lambda loop: -abs(_area(loop)))


def _area(loop: np.ndarray) -> float:
    x, y = loop.T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2
