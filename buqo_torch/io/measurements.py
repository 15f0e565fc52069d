"""What every reader returns: measurements in the one convention that the physics uses."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np


@dataclass(frozen=True)
class Geometry:
    """Where the pixels lie, for writing images and for placing regions."""

    fits_header: dict[str, Any] = field(default_factory=dict)
    """FITS cards (WCS, BUNIT) of a radio image whose array is indexed [row, column] as astropy does."""
    affine: list[list[float]] | None = None
    """4x4 matrix from (row, column, slice) of an MRI image to RAS millimetres."""


@dataclass(frozen=True)
class Measurements:
    """``y[c,m] = Σ coil_maps[c,i,j] x[i,j] exp(−i(k[0,m](i − H//2) + k[1,m](j − W//2)))`` plus noise."""

    y: np.ndarray
    """Complex, (M,) or (coils, M)."""
    k: np.ndarray
    """Float64, (2, M), in radians per pixel."""
    sigma: np.ndarray
    """Standard deviation of the real part, and of the imaginary part: a scalar or of y's shape."""
    shape: tuple[int, int]
    coil_maps: np.ndarray | None = None
    geometry: Geometry = field(default_factory=Geometry)
    notes: tuple[str, ...] = ()
    """What the reader chose or dropped, for the user to see."""
    warnings: tuple[str, ...] = ()
    """What may make the model wrong for these data."""
    noise_scale: float = 1.0
    """The factor, common to all measurements, by which ``sigma`` exceeds the stated noise."""
    validity: tuple[np.ndarray, str] | None = None
    """An (H, W) mask of where the model is known to hold; and why it fails elsewhere, with the remedy."""
    phase_allowance: float = 1.0
    """The part of ``noise_scale`` that only allows for an estimated phase. Complex images need none."""
    phase_folded: bool = False
    """Whether the reader put the image's phase into ``coil_maps``."""
    crop_shapes: tuple[tuple[int, int], ...] = ()
    """Other shapes that the file gives its image, with the same pixels and centre."""
    slice_of: tuple[int, int] = (0, 1)
    """Which slice of an MRI file this is, and of how many."""
    w_term: dict[str, Any] = field(default_factory=dict)
    """Where the w-term matters, the keywords of ``RadioInterferometry`` that model it."""
    primary_beam: np.ndarray | None = None
    """(H, W); it multiplies a radio image as a coil map does."""
    field_pixels: int = 0
    """For a cut-out, the size of the field in which its centre may have been chosen."""

    @property
    def modality(self) -> Literal["radio", "mri"]:
        return "radio" if self.coil_maps is None else "mri"


@dataclass(frozen=True)
class Shard:
    """The share of a file's measurements that one of ``count`` processes reads."""

    index: int = 0
    count: int = 1

    def of(self, length: int) -> slice:
        return slice(length * self.index // self.count, length * (self.index + 1) // self.count)
