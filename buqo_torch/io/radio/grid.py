"""The image's grid: its defaults from the uv coverage, its WCS, and what it cannot represent."""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from buqo_torch.core.errors import InputError
from buqo_torch.io.radio.options import format_angle, parse_angle

_BINS_A_DECADE = 20
_DECADES = (-3, 13)
LONGEST_BASELINE = 10.0 ** _DECADES[1]
_SIDES = (64, 1024)
_W_PHASE = 0.1  # radians; the amplitude errs by about as much


@dataclass
class Coverage:
    """A summary of the baselines, in wavelengths, whose size does not depend on their number."""

    longest: float = 0.0
    largest_w: float = 0.0
    histogram: np.ndarray = field(
        default_factory=lambda: np.zeros(len(range(*_DECADES)) * _BINS_A_DECADE, int)
    )

    def add(self, uvw: np.ndarray) -> None:
        lengths = np.hypot(uvw[0], uvw[1])
        self.longest = max(self.longest, float(lengths.max(initial=0)))
        self.largest_w = max(self.largest_w, float(np.abs(uvw[2]).max(initial=0)))
        self.histogram += np.histogram(np.log10(lengths[lengths > 0]), self.histogram.size, _DECADES)[0]

    def default_cell(self) -> str:
        """Four pixels to the finest fringe."""
        return format_angle(1 / (4 * self.longest), digits=2, down=True)

    def default_side(self, cell: float) -> int:
        """The power of two that spans two fringes of the short baselines."""
        counts = self.histogram.copy()
        used = np.flatnonzero(counts)
        # Stations on one site, as in the EHT, measure the total flux and say nothing of the source's size.
        for below, above in pairwise(used):
            if above - below > _BINS_A_DECADE and self.histogram[:above].sum() < self.histogram[above:].sum():
                counts[:above] = 0
        first = np.searchsorted(counts.cumsum(), 0.02 * counts.sum())
        short = 10 ** (_DECADES[0] + (first + 0.5) / _BINS_A_DECADE)
        side = 2 ** math.ceil(math.log2(2 / (short * cell)))
        # The field must also stay on the sky, and there is no use in far more pixels than data.
        while side > _SIDES[0] and (side * cell > 1 or side**2 > 16 * self.histogram.sum()):
            side //= 2
        return int(min(max(side, _SIDES[0]), _SIDES[1]))


def frequencies(uvw: np.ndarray, cell: float) -> np.ndarray:
    """Radians per pixel. Rows run north and columns west, so exp(+2πi(ul + vm)) is exp(−i k·pixel)."""
    return 2 * math.pi * cell * np.stack([-uvw[1], uvw[0]])


def inside(uvw: np.ndarray, cell: float) -> np.ndarray:
    return np.abs(frequencies(uvw, cell)).max(0) <= math.pi


def sky_header(cards: dict[str, Any], shape: tuple[int, int], cell: float) -> dict[str, Any]:
    """East to the left, with the phase centre at ``[H//2, W//2]``."""
    return {
        "BUNIT": "JY/PIXEL",
        "CTYPE1": "RA---SIN",
        "CTYPE2": "DEC--SIN",
        "CUNIT1": "deg",
        "CUNIT2": "deg",
        "CRPIX1": float(shape[1] // 2 + 1),
        "CRPIX2": float(shape[0] // 2 + 1),
        "CDELT1": -math.degrees(cell),
        "CDELT2": math.degrees(cell),
        "CRVAL1": 0.0,
        "CRVAL2": 0.0,
        # The default turns by 180° for a field on the north pole.
        "LONPOLE": 180.0,
        **cards,
    }


def grid_warnings(coverage: Coverage, shape: tuple[int, int], cell_size: str) -> list[str]:
    cell = parse_angle(cell_size)
    corner = cell * math.hypot(shape[0] // 2, shape[1] // 2)
    if corner >= 1:
        raise InputError(
            f"{shape[0]}×{shape[1]} pixels of {cell_size} reach beyond the horizon. Lower data.cell_size or "
            "data.shape."
        )
    warnings = []
    # 1 − n, written so that it does not cancel for milliarcsecond fields.
    phase = 2 * math.pi * coverage.largest_w * corner**2 / (1 + math.sqrt(1 - corner**2))
    if phase > _W_PHASE:
        radius = math.sqrt(_W_PHASE / (math.pi * coverage.largest_w))
        warnings.append(
            f"The w-term matters at this field of view, and is not modelled: it reaches {phase:.2g} "
            f"radians of phase in the corners. Sources more than {format_angle(radius, 2)} from the centre "
            "are distorted; do not trust verdicts there, or lower data.shape."
        )
    if max(shape) * cell * coverage.longest < 2:
        warnings.append(
            f"The whole image is {format_angle(max(shape) * cell)} wide, and the finest fringe "
            f"{format_angle(1 / coverage.longest)}, so nothing in it is resolved. Check the unit of "
            f"data.cell_size; {coverage.default_cell()} suits these baselines."
        )
    return warnings
