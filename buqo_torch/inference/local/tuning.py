"""The numbers of the local test. Only those under "Assumptions" bear on whether an interval holds."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # Assumptions, where the prior does not bound the pixels.
    generosity_of_norm: float = 3.0
    """A signed image's norm is at most this multiple of the pilot's, over the share of a flat image seen."""
    least_flat_share: float = 0.1
    """Below this share a real image's norm is raised no further, and a complex image's phase is unknown."""
    generosity_of_flux: float = 30.0
    """The same multiple for a total flux. An array does not see the flux of broad emission."""

    # Iterations.
    stops: tuple[int, ...] = (6, 16, 48, 150, 500)
    """The iterations at which a design may end. The data choose, so the threshold pays for each."""
    majorant_stops: tuple[int, ...] = (4, 12, 40, 130, 400)
    pilot_stops: tuple[int, ...] = (25, 50, 100, 200, 400)
    margin: float = 0.5
    """A design goes on until its bias is at most this share of the way to a change of outcome,"""
    bias_in_noise: tuple[float, float] = (0.1, 2.0)
    """though never below the first, nor above the second, of these many standard deviations."""
    bias_in_signal: float = 0.02
    """It may always be this share of a number that is reported,"""
    bias_in_detection: float = 0.06
    """or this share of a contrast that need only be detected."""
    majorant_cost: float = 3.0
    """About how much larger a smooth majorant is than its defect."""
    majorant_margin: float = 2.0
    """A majorant's own noise is allowed for this far above the threshold, which takes under 1 % of α."""

    # What counts as measured.
    small_defect: float = 0.05
    """The data resolve a probe of which the design misses only this share."""
    unmeasured_defect: float = 0.25
    """They do not measure one of which it misses this share,"""
    unmeasured_bias: float = 25.0
    """nor one whose bias may be this many standard deviations."""
    hopeless_defect: float = 0.7
    """Where a trial design misses this share, no other is tried."""
    beams: float = 1.6
    """A contrast of this many beam widths has about the frequencies that the data have."""

    # Placement, attribution and shape.
    own_share: float = 0.5
    """A contrast is the region's if filling the region removes this share of it."""
    hopeless_shortfall: float = 2.0
    """This many standard deviations below the threshold in the pilot, no design would reach it."""
    fits_inside: float = 0.75
    """The coarsest scale of a contrast, in radii: 60 % of its core then lies in a disc."""
    point_radius: float = 2.5
    """The radius, in scales, that holds a point."""
    alike: float = 0.25
    """How far the flux weights of two regions may differ anywhere, and still count as the same."""
    roundness: float = 0.4
    """A compact source keeps this share of its contrast in every direction. A straight ridge keeps none."""
    least_shape_scale: float = 2.0
    """Any finer, and the steps of a slanting edge on the pixel grid would be compact."""
    measure_phase_width: float = 4.0
    """The blur of the phase that a measure may follow. A finer one would add up the noise."""

    # Errors of the model.
    artefact_tails: float = 1.25
    """Artefacts have heavier tails than noise, so their scatter counts this many times."""
    hidden_error: float = 30.0
    """At most how much more excess variance an image absorbs than it leaves in the misfit."""
    weak_misfit: float = 0.1
    """With this standard error, the misfit no longer shows whether there are such errors."""
    doubtful_noise: tuple[float, float] = (2.5, 0.1)
    """Beyond this factor on σ and this share of the data's energy left, the model is wrong, and not σ."""

    # Speed and memory.
    least_torus: int = 96
    """On a shorter side, a margin would add too many pixels."""
    torus_noise: float = 1.01
    """A design whose noise grows by more after its first stop shows holes, which a margin would widen."""
    compact_pixels: int = 2**21
    """From this size on, memory matters more than a conversion."""
    float64_pixels: int = 2**14
    """Up to this size an iteration costs no more in float64."""
    bytes_on_cpu: int = 2**29
    """For the regions in flight. On a GPU they take a quarter of its memory."""


TUNING = Tuning()
