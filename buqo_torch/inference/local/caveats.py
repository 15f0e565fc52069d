"""In words: what the intervals rest on, and why a region is undetermined, with the remedy."""

import math

from buqo_torch.inference.local.pilot import Pilot
from buqo_torch.inference.local.system import System
from buqo_torch.inference.local.tuning import TUNING

ONLY_PHASE = "the image's phase changes here, and its magnitude hardly does. Look at the complex image"
NOT_ITS_OWN = (
    "the contrast here is mostly that of an edge or a neighbour, and stays when the region is filled in. "
    "Test a region that holds the whole structure"
)


def assumptions(pilot: Pilot, item: int, in_phase: bool = True) -> tuple[str, ...]:
    system, limit = pilot.system, pilot.limits[item]
    if system.nonnegative:
        listed = [f"The image is non-negative, with a total flux of at most {limit:.3g}."]
    else:
        listed = [f"The image's Euclidean norm is at most {limit:.3g}."]
    if math.isfinite(system.brightest):
        listed.append(f"No pixel exceeds {system.brightest:.3g} in size, as the prior says.")
    if system.confined:
        listed.append(f"The image is zero outside the support of {system.pixels:,} pixels.")
    elif system.pixels < system.support.numel():
        listed.append("The image is zero where the coil maps are.")
    if system.is_complex and in_phase:
        listed.append("The image is complex. The weights follow its phase, as estimated at low resolution.")
    listed.append("The noise is Gaussian and independent; any excess is as measured around the region.")
    if not system.observation.exact:
        listed.append("The physics computes in float32, so the bounds hold only to that rounding.")
    return tuple(listed)


def obstacle(pilot: Pilot, item: int, is_seen: bool, is_doubted: bool, coarsest: float = 0.0) -> str | None:
    """Why a region cannot be measured at all, if so. It ``is_doubted`` where the model is known to fail."""
    system = pilot.system
    if is_doubted and system.observation.validity is not None:
        return system.observation.validity[1]
    if is_seen:
        defect = pilot.forecast(item, coarsest)[1] if coarsest and not pilot.is_measured(item) else 0.0
        is_hopeless = defect > TUNING.hopeless_defect
        return pilot.failures[item] or (unmeasured(system, defect) if is_hopeless else None)
    if system.confined:
        return "the region lies outside the support, where the image is taken as zero. Add it to the support"
    return "the coil maps are zero here, so the data say nothing of it. Move the region onto the object"


def unmeasured(system: System, defect: float, bias: float = math.inf) -> str:
    """``bias`` is in standard deviations."""
    remedy = "a smaller support" if system.confined else "a support (prior.support)"
    if defect >= TUNING.unmeasured_defect or bias == math.inf:
        share = min(defect, 1)
        return f"the data do not measure {share:.0%} of this contrast. Try {remedy}, or a larger region"
    return f"the rest of the image could bias this region by {bias:.0f}σ. Try a larger region, or {remedy}"
