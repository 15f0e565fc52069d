"""In words: what the intervals rest on, and why a region is undetermined, with the remedy."""

import math

import torch

from buqo_torch.inference.local.kernels import Patch
from buqo_torch.inference.local.pilot import Pilot
from buqo_torch.inference.local.tuning import TUNING

ONLY_PHASE = "the image's phase changes here, and its magnitude hardly does. Look at the complex image"
BESIDE_AN_EDGE = "the contrast here is only that of an edge nearby. Move the region onto a structure, or away"
AT_THE_BORDER = (
    "at the image's edge this contrast cannot be told from that of a structure further in. Use a larger image"
)


def assumptions(pilot: Pilot) -> tuple[str, ...]:
    system = pilot.system
    if system.nonnegative:
        listed = [f"The image is non-negative, with a total flux of at most {pilot.limit:.3g}."]
    else:
        listed = [f"The image's Euclidean norm is at most {pilot.limit:.3g}."]
    if math.isfinite(system.brightest):
        listed.append(f"No pixel exceeds {system.brightest:.3g} in size, as the prior says.")
    if system.confined:
        listed.append(f"The image is zero outside the support of {pilot.support.sum():,} pixels.")
    elif not pilot.support.all():
        listed.append("The image is zero where the coil maps are.")
    if system.is_complex:
        listed.append("The image is complex. The weights follow its phase, as estimated at low resolution.")
    listed.append("The noise is Gaussian and independent; any excess is as measured around the region.")
    if not pilot.observation.exact:
        listed.append("The physics computes in float32, so the bounds hold only to that rounding.")
    return tuple(listed)


def obstacle(pilot: Pilot, mask: Patch, coarsest: float) -> str | None:
    """Why the region cannot be measured at all, if so."""
    if pilot.observation.validity is not None:
        whole = torch.from_numpy(mask.on((0, pilot.support.shape[0], 0, pilot.support.shape[1])))
        if reason := pilot.observation.model_fails(whole.to(pilot.system.device)):
            return reason
    if mask.times(pilot.support).values.any():
        defect = 0.0 if pilot.is_measured else pilot.forecast(coarsest)[1]
        return pilot.failure or (unmeasured(pilot, defect) if defect > TUNING.hopeless_defect else None)
    if pilot.system.confined:
        return "the region lies outside the support, where the image is taken as zero. Add it to the support"
    return "the coil maps are zero here, so the data say nothing of it. Move the region onto the object"


def unmeasured(pilot: Pilot, defect: float, leak: float = math.inf) -> str:
    """``leak`` is the bias in standard deviations."""
    remedy = "a smaller support" if pilot.system.confined else "a support (prior.support)"
    if defect >= TUNING.unmeasured_defect or leak == math.inf:
        share = min(defect, 1)
        return f"the data do not measure {share:.0%} of this contrast. Try {remedy}, or a larger region"
    return (
        f"the rest of the image could leak into this region by {leak:.0f}σ. Try a larger region, or {remedy}"
    )


def borrowed(neighbour: tuple[int, int]) -> str:
    return (
        f"the contrast here comes from a peak outside the region, at row {neighbour[0]}, column "
        f"{neighbour[1]}, which the data do not separate from it. Test a region that holds that peak"
    )
