"""The control that a structure from another reconstruction must pass before it is confirmed.

S pins a region to the level of the reconstruction's surroundings. Where that level is wrong, S misses C
whether or not the structure is real. So the structure is put on the MAP's surroundings, and tested again.
"""

from torch import Tensor

from buqo_torch.sets.credible import CredibleRegion
from buqo_torch.sets.misfit import dot
from buqo_torch.sets.structures import Localized
from buqo_torch.solvers.certified import Certified
from buqo_torch.solvers.loop import Loop

FAILED = "the data disagree with the reconstruction's surroundings; check its scale and background"


def passes_control(
    structure: Localized,
    excess: Tensor,
    map_image: Tensor,
    region: CredibleRegion,
    threshold: float,
    loop: Loop,
) -> bool:
    """Whether the data still demand ``excess``, with its sign, once it stands on the MAP's surroundings."""
    bounds = region.prior.bounds
    moved = (structure._build(map_image, bounds).without + excess).clamp(*bounds)
    built = structure._build(moved, bounds)
    if not built.is_visible(region.misfit.unit):
        return False
    found = Certified(tolerance=1).solve(region, built, threshold, loop)
    return (found.rho_lower or 0.0) > threshold and dot(found.credible - found.without, excess) > 0
