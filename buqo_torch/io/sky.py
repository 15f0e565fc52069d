"""Between pixels and the sky. Every frame here is free of time and place, so astropy downloads nothing."""

import math
import warnings
from functools import cached_property
from typing import Any

import numpy as np

from buqo_torch.io.measurements import Geometry

OWN_FRAME = "own"
"""Stands for the frame that the image has."""
FRAMES = {
    "fk5": "fk5",
    "j2000": "fk5",
    "fk4": "fk4",
    "b1950": "fk4",
    "icrs": "icrs",
    "galactic": "galactic",
    "ecliptic": "barycentricmeanecliptic",
    "supergal": "supergalactic",
}
"""astropy's names for those of DS9 and CASA."""


def has_sky(geometry: Geometry) -> bool:
    return "CTYPE1" in geometry.fits_header


class Sky:
    """An image's WCS. Pixels are (x, y) = (column, row), from 0; sky positions are in degrees."""

    def __init__(self, geometry: Geometry) -> None:
        from astropy.wcs import WCS

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self._wcs = WCS(geometry.fits_header, naxis=2)
        cards = geometry.fits_header
        icrs = cards.get("RADESYS") == "ICRS" and self._wcs.wcs.lngtyp == "RA"
        self._own_names = [OWN_FRAME, "icrs"] if icrs else [OWN_FRAME]
        # Only the reader of VLBI data gives ICRS an equinox. There, J2000 is another name for it.
        self._own_names += ["fk5"] if icrs and cards.get("EQUINOX") == 2000 else []
        self._order = [self._wcs.wcs.lng, self._wcs.wcs.lat]
        self.pixel_degrees = math.sqrt(abs(np.linalg.det(self._wcs.pixel_scale_matrix)))

    @cached_property
    def frame(self) -> Any:
        from astropy.coordinates import BarycentricMeanEcliptic
        from astropy.wcs.utils import wcs_to_celestial_frame

        ecliptic = self._wcs.wcs.lngtyp == "ELON"
        return BarycentricMeanEcliptic() if ecliptic else wcs_to_celestial_frame(self._wcs)

    def for_other(self, pixels: np.ndarray, other: "Sky") -> np.ndarray:
        """Our pixels' positions in the frame of another image of the same data.

        Imagers label one J2000 phase centre FK5 or ICRS at will, and these differ by 20 mas and more.
        """
        relabelled = all(
            sky.frame.name == "icrs" or (sky.frame.name == "fk5" and sky.frame.equinox.jyear == 2000)
            for sky in (self, other)
        )
        return self.to_sky(pixels, OWN_FRAME if relabelled else other.frame)

    def to_pixels(self, positions: np.ndarray, frame: Any = OWN_FRAME) -> np.ndarray:
        """(n, 2) to (n, 2); NaN on the side of the sky that the projection does not show."""
        return self._wcs.wcs_world2pix(self._converted(positions, frame, OWN_FRAME)[:, self._order], 0)

    def to_sky(self, pixels: np.ndarray, frame: Any = OWN_FRAME) -> np.ndarray:
        positions = self._wcs.wcs_pix2world(np.asarray(pixels, float), 0)[:, self._order]
        return self._converted(positions, OWN_FRAME, frame)

    def local_axes(self, position: np.ndarray, frame: Any) -> np.ndarray:
        """The pixel steps, as columns, for one degree to the west and for one to the north of ``frame``."""
        longitude, latitude = np.radians(position)
        step = min(10 * self.pixel_degrees, 0.01)
        up = np.array([math.cos(longitude), math.sin(longitude), 0]) * math.cos(latitude)
        up[2] = math.sin(latitude)
        east = np.array([-math.sin(longitude), math.cos(longitude), 0])
        north = np.cross(up, east)
        x, y, z = (up + math.radians(step) * np.stack([-east, north, east, -north])).T
        pixels = self.to_pixels(np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).T, frame)
        return (pixels[:2] - pixels[2:]).T / (2 * step)

    def _converted(self, positions: np.ndarray, source: Any, target: Any) -> np.ndarray:
        if all(isinstance(frame, str) and frame in self._own_names for frame in (source, target)):
            return positions  # Without the import, which is slow.
        from astropy.coordinates import SkyCoord, frame_transform_graph

        def resolved(frame: Any) -> Any:
            if not isinstance(frame, str):
                return frame
            return self.frame if frame == OWN_FRAME else frame_transform_graph.lookup_name(frame)()

        if resolved(source).is_equivalent_frame(resolved(target)):
            return positions
        given = SkyCoord(*positions.T, unit="deg", frame=resolved(source))
        moved = given.transform_to(resolved(target), merge_attributes=False).spherical
        return np.stack([moved.lon.deg, moved.lat.deg], axis=1)
