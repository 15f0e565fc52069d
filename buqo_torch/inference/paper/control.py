"""Further tests that a rejection must pass, since its cause could be something other than the structure."""

import math
from dataclasses import dataclass, replace

from torch import Tensor
from torch.nn.functional import pad

from buqo_torch.core.tensors import dot, last_axes
from buqo_torch.image.filters import gaussian_blur
from buqo_torch.image.regions import bounding_boxes
from buqo_torch.sets.credible import CredibleRegion, Limits
from buqo_torch.sets.structures import Localized
from buqo_torch.solvers import Separation, StructureSet
from buqo_torch.solvers.loop import Loop
from buqo_torch.solvers.registry import Solver

FITTED_NOISE = "it could be fitted noise, since the data scatter a little more than epsilon allows"
SHRUNKEN_MAP = (
    "the data are so faint that the MAP understates the image, and a brighter one may do without it"
)
WRONG_SURROUNDINGS = (
    "the data disagree with the reconstruction's surroundings; check its scale and background"
)
UNLIKE_THE_MAP = "the data demand something here, but the MAP lacks much of what the reconstruction shows"
THE_NETWORK_ALONE = "only the network's inpainting sets the region apart; the default one does not"


def carried_bound(found: Separation, narrow: Limits, wide: Limits) -> float:
    """The lower bound on ρ that a proof under the ``narrow`` limits still gives under the ``wide`` ones."""
    if found.rho_lower is None or found.multipliers is None:
        return 0.0
    return found.rho_lower - (wide.support(*found.multipliers) - narrow.support(*found.multipliers))


@dataclass(frozen=True)
class Controls:
    """Each method gives the reason why its control failed, or None."""

    region: CredibleRegion
    wider: CredibleRegion
    solver: Solver
    threshold: float
    loop: Loop

    def of_the_limits(self, built: StructureSet, found: Separation) -> str | None:
        """H₀ must be rejected in the wider region too. Mostly the proof at hand already shows that."""
        narrow, wide = self.region.limits, self.wider.limits
        if wide == narrow or carried_bound(found, narrow, wide) > self.threshold or self._rejection(built):
            return None
        return FITTED_NOISE if wide.max_energy > narrow.max_energy else SHRUNKEN_MAP

    def of_a_reconstruction(self, structure: Localized, excess: Tensor, map_image: Tensor) -> str | None:
        """The data must demand ``excess``, with its sign, on the MAP's surroundings, and the MAP show it.

        S pins a region to the level of another reconstruction's surroundings. Where that level is wrong, S
        misses C whether or not the structure is real.
        """
        prior = self.region.prior
        surroundings = StructureSet(structure, map_image, prior).without
        moved = StructureSet(structure, prior.clip(surroundings + excess), prior)
        found = self._rejection(moved)
        if found is None or not dot(found.credible - found.without, excess) > 0:
            return WRONG_SURROUNDINGS
        anywhere = moved.mask.reshape(-1, *prior._grid(excess).shape).any(0)
        return None if is_alike(excess, map_image - surroundings, anywhere) else UNLIKE_THE_MAP

    def of_a_network(self, structure: Localized, image: Tensor) -> str | None:
        """A network that fills a flat region wrongly would confirm its own error. The default fill cannot."""
        plain = StructureSet(replace(structure, inpainting=None), image, self.region.prior)
        return None if self._rejection(plain) else THE_NETWORK_ALONE

    def _rejection(self, built: StructureSet) -> Separation | None:
        if not built.is_visible(self.region.misfit.unit):
            return None
        with self.loop.named("control"):
            found = self.solver.solve(self.wider, built, self.threshold, self.loop)
        return found if (found.rho_lower or 0.0) > self.threshold else None


def is_alike(
    shown: Tensor,
    credible: Tensor,
    mask: Tensor,
    blurs: tuple[float, ...] = (1.0, 1.4, 2.0, 2.8, 4.0),
    most_unexplained: float = 1 / 3,
) -> bool:
    """Whether two images' excesses over their fills in ``mask`` agree, up to brightness and resolution.

    A lesion invented on top of real anatomy shares its region with a structure that the data do demand. The
    MAP tells the two apart: it is a credible image, so the data do not demand what it lacks.

    One image gets the first of the ``blurs``, in pixels, and the other each in turn: either may be sharper.
    Noise in a true structure mostly leaves less than ``most_unexplained`` of its peak, and an invention more.
    """
    (box,), margins = bounding_boxes(mask[None]), (math.ceil(3 * max(blurs)),) * 2 * mask.ndim
    patches = (pad(last_axes(each, box), margins).double() for each in (shown, credible))
    first, second = ([gaussian_blur(each, blur, mask.ndim, "zero") for blur in blurs] for each in patches)
    pairs = [(first[0], each) for each in second] + [(each, second[0]) for each in first[1:]]
    return any(_unexplained(*pair) <= most_unexplained for pair in pairs)


def _unexplained(shown: Tensor, credible: Tensor) -> float:
    """The peak of what the best positive multiple of ``credible`` leaves of ``shown``, over its own peak."""
    if not (product := dot(shown, credible)) > 0:
        return math.inf
    return float((shown - product / dot(credible, credible) * credible).abs().max() / shown.abs().max())
