"""The numbers of the local test. Only the two generosities bear on whether an interval holds."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    stops: tuple[int, ...] = (6, 16, 48, 150, 500)
    """The iterations at which a design may end. The data choose, so the threshold pays for each."""
    cover_stops: tuple[int, ...] = (4, 12, 40, 130, 400)
    pilot_stops: tuple[int, ...] = (25, 50, 100, 200, 400)
    generosity_of_norm: float = 3.0
    """A signed image's norm is assumed to be at most this multiple of the estimated one."""
    generosity_of_flux: float = 30.0
    """The same for a total flux. It is larger because an array does not see the flux of broad emission."""
    cover_cost: float = 3.0
    """About how much larger a smooth cover is than the defect that it covers."""
    bias_in_noise: float = 1.0
    """A design is good enough once its bias is this many standard deviations,"""
    bias_in_signal: float = 0.02
    """or this share of a number that is reported,"""
    bias_in_detection: float = 0.06
    """or this share of a contrast that need only be detected."""
    unmeasured_defect: float = 0.25
    """The data do not measure weights of which the design misses this share,"""
    unmeasured_bias: float = 25.0
    """nor those whose bias may be this many standard deviations."""
    hopeless_defect: float = 0.7
    """Where a trial design misses this share, no other is tried."""
    roundness: float = 0.4
    """A compact source keeps this share of its contrast in every direction. A straight ridge keeps none."""
    artefact_tails: float = 1.25
    """Artefacts have heavier tails than noise, so their scatter counts this many times."""
    hidden_error: float = 30.0
    """At most how much more excess variance an image absorbs than it leaves in the misfit."""
    least_torus: int = 96
    """On a shorter side, a margin would add too many pixels."""
    torus_noise: float = 1.01
    """A design whose noise grows by more after its first stop shows holes, which a margin would widen."""
    compact_pixels: int = 2**21
    """From this size on, memory matters more than a conversion."""
    float64_pixels: int = 2**14
    """Up to this size an iteration costs no more in float64."""


TUNING = Tuning()
