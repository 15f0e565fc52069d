"""Masks as the outlines of a DS9 region file."""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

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
    rows, columns = np.flatnonzero(mask.any(1)), np.flatnonzero(mask.any(0))
    if not rows.size:
        return []
    patch = np.pad(mask[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1], 1)
    # Corners are complex numbers x + iy; each edge has the mask on its left.
    edges = defaultdict[complex, list[complex]](list)
    for direction, start in ((1, 0), (1j, 1), (-1, 1 + 1j), (-1j, 1j)):
        outward = direction * -1j
        neighbour = np.roll(patch, (-int(outward.imag), -int(outward.real)), (0, 1))
        for y, x in np.argwhere(patch & ~neighbour).tolist():
            edges[complex(x, y) + start].append(direction)
    loops = []
    for first in list(edges):
        while edges[first]:
            heading = edges[first].pop()
            here, corners = first + heading, [first]
            while here != first:
                # Where two pixels touch at a corner, turning left keeps them apart.
                turn = next(each for each in (heading * 1j, heading, heading * -1j) if each in edges[here])
                edges[here].remove(turn)
                if turn != heading:
                    corners.append(here)
                here, heading = here + turn, turn
            shifted = np.array(corners) + complex(columns[0] - 1.5, rows[0] - 1.5)
            loops.append(np.stack([shifted.real, shifted.imag], axis=1))
    return sorted(loops, key=lambda loop: -abs(_area(loop)))


def _area(loop: np.ndarray) -> float:
    x, y = loop.T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2
