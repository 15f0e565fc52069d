"""What a fit of components finds."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from numpy.typing import ArrayLike
from torch import Tensor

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


@dataclass(frozen=True, eq=False)
class Components(Sequence[Component]):
    """The components that pass the threshold, brightest first. They are fitted, and not proved."""

    components: tuple[Component, ...]
    sources: tuple[Component, ...]
    """The components grouped where they lie within a beam. Their totals are far better known."""
    threshold: float
    noise: float
    """The error of an isolated point's flux."""
    noise_scale: float
    """The factor by which that exceeds what σ says."""
    gain_errors: tuple[float, float] | None
    """The stations' scatter in amplitude (a share) and in phase (radians). None if the data show none."""
    warnings: tuple[str, ...]
    _report: Any = field(repr=False)

    def __len__(self) -> int:
        return len(self.components)

    def __getitem__(self, index: Any) -> Any:
        return self.components[index]

    def flux_at(self, positions: Tensor | ArrayLike) -> list[Flux]:
        """The flux of a point at each (row, column), negative too, with its error and an upper limit.

        Within half a beam of a fitted component, it is that component's.

        Args:
            positions: (n, 2), in pixels.
        """
        return self._report.flux_at(positions)

    def within(self, mask: Tensor, one_source: bool = False) -> Component | None:
        """The sum of the components whose centres lie in a region, or of those of the nearest source."""
        return self._report.within(mask, one_source)

    def masks(self, reach: float = 2.5) -> list[Tensor]:
        """Each source's pixels within ``reach`` standard deviations, once it is blurred by the beam."""
        beam = self._report.selection.beam
        return [(self._report.distances(members, beam) <= reach**2).any(0) for members in self._report.groups]
