"""What a fit says of one component or source, and of one position."""

from dataclasses import dataclass
from typing import NamedTuple

from buqo_torch.core.records import Record


@dataclass(frozen=True)
class Component(Record):
    """A fitted point or Gaussian, or the sum of those that make one source.

    Lengths are in pixels. Errors are one standard deviation, and include blending and the gains.
    """

    row: float
    column: float
    row_error: float
    column_error: float
    flux: float
    """The total, corrected for the primary beam."""
    flux_error: float
    significance: float
    resolved: bool
    major: float
    """The full width at half maximum, without the beam, as is ``minor``. Zero unless ``resolved``."""
    minor: float
    angle: float
    """Of the major axis, in degrees from the north through the east."""
    major_error: float | None
    minor_error: float | None
    size_limit: float | None
    """An upper limit on the full width, unless ``resolved``."""
    spectral_index: float | None
    """α in flux ∝ frequency^α, where the band measures it to better than 1."""
    spectral_index_error: float | None
    fluxes: tuple[float, ...]
    """In each of several data sets. Their errors leave out the flux scale's."""
    flux_errors: tuple[float, ...]
    variability: float | None
    """How many σ those differ by, with the flux scale's error. None unless they share band and pointing."""
    changed: bool | None
    source: int
    """Its place among ``Components.sources``."""


class Flux(NamedTuple):
    flux: float
    flux_error: float
    flux_upper: float
