"""Further tests that a rejection must pass where its cause could be something other than the structure."""

import dataclasses
import math

from torch import Tensor

from buqo_torch.core.tensors import dot
from buqo_torch.sets.credible import BoundedLimits, CredibleRegion
from buqo_torch.sets.structures import Localized
from buqo_torch.solvers import StructureSet
from buqo_torch.solvers.certified import Certified
from buqo_torch.solvers.loop import Loop

WRONG_SURROUNDINGS = (
    "the data disagree with the reconstruction's surroundings; check its scale and background"
)
FITTED_NOISE = "it could be fitted noise, since the data scatter a little more than epsilon allows"

_VERDICT_ALONE = Certified(tolerance=1)


def stands_on_the_map(
    structure: Localized,
    excess: Tensor,
    surroundings: Tensor,
    region: CredibleRegion,
    threshold: float,
    loop: Loop,
) -> bool:
    """Whether the data still demand ``excess``, with its sign, once it stands on the MAP's ``surroundings``.

    S pins a region to the level of another reconstruction's surroundings. Where that level is wrong, S misses
    C whether or not the structure is real.
    """
    moved = region.prior.clip(surroundings + excess)
    built = StructureSet(structure, moved, region.prior)
    if not built.is_visible(region.misfit.unit):
        return False
    found = _VERDICT_ALONE.solve(region, built, threshold, loop)
    return (found.rho_lower or 0.0) > threshold and dot(found.credible - found.without, excess) > 0


def exceeds_the_noise(
    built: StructureSet, room: float, region: CredibleRegion, threshold: float, loop: Loop
) -> bool:
    """Whether H₀ is still rejected with ``room`` between the best fit's misfit and ε².

    Noise can exceed ε by chance, or by an error in σ too small to detect. Every image of C must then fit some
    of it, and a large region, such as the background, is confirmed for that alone.
    """
    limits = region.limits
    if not isinstance(limits, BoundedLimits) or room <= region.room:
        return True
    wider = dataclasses.replace(
        region, limits=BoundedLimits(math.sqrt(region.min_energy + room), limits.radius)
    )
    return (_VERDICT_ALONE.solve(wider, built, threshold, loop).rho_lower or 0.0) > threshold
