"""The settings of a fit, and the numbers by which it decides."""

import math
from dataclasses import dataclass

from buqo_torch.core.checks import check_count
from buqo_torch.core.errors import InputError


@dataclass(frozen=True)
class Rules:
    alpha: float = 0.01
    max_components: int = 60
    flux_scale_error: float = 0.05
    patience: float = math.inf
    """The most extended components, beyond a few, times averaged visibilities. Past it the fit gives up."""
    worth: float = 3.0
    """The standard deviations at which a width, an ellipticity, a spectral index or gains are fitted."""
    margin: float = 0.8
    """The share of the threshold from which peaks are tried: they lie between pixels, and count as noise."""
    depth: float = 0.25
    """Of a round's first choice, in standard deviations: the least for which its linear model holds."""
    crowded: float = 0.02
    """A peak with this share of a map's power, or of χ², is tried, though the map's rms would hide it."""
    rounds: int = 30
    probes: int = 48
    """The peaks that a round considers."""
    widest_gains: float = 0.3
    """The largest prior width of the gains, as a share of the amplitude and in radians."""
    unexplained: float = 3.0
    """With such gains, a residual of so many σ shows that the data are not calibrated."""
    few_stations: int = 6
    """With up to so many at a time, gains can imitate over a third of the data."""
    turns: tuple[float, float] = (2.0, 0.5)
    """The radians by which the outermost component may turn within an averaged bin: at first, and at last."""

    def __post_init__(self) -> None:
        check_count(self.max_components, "max_components")
        if not (0 < self.alpha < 1 and 0 <= self.flux_scale_error < 1):
            raise InputError("alpha and flux_scale_error must be shares between 0 and 1, such as 0.01.")
