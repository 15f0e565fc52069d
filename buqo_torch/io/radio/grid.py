"""The image's grid: its defaults from the uv coverage, its WCS, and where its pixels lie."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from buqo_torch.calibration.visibilities import axes_at, frequencies
from buqo_torch.core.errors import InputError
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.radio.options import format_angle, parse_angle


class Coverage:
    """A summary of the baselines, in wavelengths, whose size does not depend on their number."""

    decades, bins_a_decade, sides = (-3, 13), 20, (64, 1024)
    """The range and the resolution of the lengths; the least and the largest default side of an image."""

    def __init__(self) -> None:
        self.longest = self.largest_w = 0.0
        self.histogram = np.zeros(len(range(*self.decades)) * self.bins_a_decade, int)

    def add(self, uvw: np.ndarray) -> None:
        lengths = np.hypot(uvw[0], uvw[1])
        self.longest = max(self.longest, float(lengths.max(initial=0)))
        self.largest_w = max(self.largest_w, float(np.abs(uvw[2]).max(initial=0)))
        self.histogram += np.histogram(np.log10(lengths[lengths > 0]), self.histogram.size, self.decades)[0]

    def default_cell(self) -> str:
        """Four pixels to the finest fringe, or more if the smallest image would cross the horizon."""
        cell = format_angle(1 / (4 * self.longest), digits=2, down=True)
        on_sky = math.hypot(self.sides[0], self.sides[0]) / 2 * parse_angle(cell) < 1
        return cell if on_sky else format_angle(1.4 / self.sides[0], digits=2, down=True)

    def default_side(self, cell: float) -> int:
        """The power of two that spans two fringes of the short baselines."""
        counts = self.histogram.copy()
        # Stations on one site, as in the EHT, measure the total flux and say nothing of the source's size.
        for below, above in pairwise(np.flatnonzero(counts)):
            if above - below > self.bins_a_decade and 2 * self.histogram[:above].sum() < self.histogram.sum():
                counts[:above] = 0
        first = np.searchsorted(counts.cumsum(), 0.02 * counts.sum())
        short = 10 ** (self.decades[0] + (first + 0.5) / self.bins_a_decade)
        side = 2 ** math.ceil(math.log2(2 / (short * cell)))
        # The field must also stay on the sky, and there is no use in far more pixels than data.
        while side > self.sides[0] and (side * cell > 1 or side**2 > 16 * self.histogram.sum()):
            side //= 2
        side = min(max(side, self.sides[0]), self.sides[1])
        while side > 2 and math.hypot(side, side) / 2 * cell >= 1:
            side //= 2
        return int(side)


def inside(uvw: np.ndarray, cell: float) -> np.ndarray:
    return np.abs(frequencies(uvw, cell)).max(0) <= math.pi


@dataclass(frozen=True)
class Grid:
    """East to the left, with the tangent point at ``[H//2, W//2]``."""

    shape: tuple[int, int]
    cell: float
    """In radians."""
    cards: dict[str, Any]
    """FITS cards: CRVAL1 and CRVAL2, the frame, and any that describe the observation."""

    def __post_init__(self) -> None:
        if self.corner >= 1:
            raise InputError(
                f"{self.shape[0]}×{self.shape[1]} pixels of {format_angle(self.cell)} reach beyond the "
                "horizon. Lower data.cell_size or data.shape."
            )

    @property
    def axes(self) -> np.ndarray:
        return axes_at(self.cards["CRVAL1"], self.cards["CRVAL2"])

    @property
    def corner(self) -> float:
        return self.cell * math.hypot(self.shape[0] // 2, self.shape[1] // 2)

    @property
    def geometry(self) -> Geometry:
        cards = {"BUNIT": "JY/PIXEL", "CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN"}
        cards |= {"CUNIT1": "deg", "CUNIT2": "deg"}
        centre = {"CRPIX1": float(self.shape[1] // 2 + 1), "CRPIX2": float(self.shape[0] // 2 + 1)}
        steps = {"CDELT1": -math.degrees(self.cell), "CDELT2": math.degrees(self.cell)}
        # The default LONPOLE turns by 180° for a field on the north pole.
        return Geometry({**cards, **centre, **steps, "LONPOLE": 180.0, **self.cards})

    def moved(self, ra: float, dec: float) -> "Grid":
        upright = {key: value for key, value in self.cards.items() if not key.startswith("PV")}
        return Grid(self.shape, self.cell, upright | {"CRVAL1": ra, "CRVAL2": dec})

    def holds(self, directions: np.ndarray) -> np.ndarray:
        """Which of these unit vectors, (3, n), fall on a pixel."""
        east, north, outward = self.axes @ directions
        pixels = np.rint([north / self.cell, -east / self.cell]) + np.array(self.shape)[:, None] // 2
        return (outward > 0) & ((pixels.T >= 0) & (self.shape > pixels.T)).all(1)

    def distances(self, direction: np.ndarray) -> np.ndarray:
        """The chord from each pixel to a unit vector, which for small angles is the angle."""
        rows, columns = np.ogrid[: self.shape[0], : self.shape[1]]
        north, east = (rows - self.shape[0] // 2) * self.cell, (self.shape[1] // 2 - columns) * self.cell
        to_east, to_north, to_outward = self.axes @ direction
        outward = np.sqrt(1 - east**2 - north**2)
        return np.sqrt((east - to_east) ** 2 + (north - to_north) ** 2 + (outward - to_outward) ** 2)
