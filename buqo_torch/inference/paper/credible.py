"""The paper's credible region C around a MAP, and the wider one that every claim must survive.

Both of C's limits come from the data, and each can come out too tight. Noise can exceed ε by chance, or by an
error in σ too small to detect; every image of C must then fit some of it. And where ‖y‖ is near ε the MAP
shrinks toward zero, taking the prior's limit with it. The best fit is subject to neither, so the wider region
takes its limits from that.
"""

import math

import torch

from buqo_torch.inference.paper.model import Mode, Model
from buqo_torch.inference.paper.noise import NoiseCheck
from buqo_torch.physics.misfit import Misfit
from buqo_torch.priors import ConvexPrior, Prior
from buqo_torch.sets.credible import BoundedLimits, Candidate, Confinement, CredibleRegion, LevelLimits
from buqo_torch.solvers.flux import find_confinement


def prior_scale(misfit: Misfit, prior: Prior, fitted: float, epsilon: float) -> float:
    """The best fit's prior value, or that of one pixel which moves the data by ε: so much they could hide."""
    shape, device = misfit.observation.shape, misfit.observation.device
    pixel = torch.zeros(shape, dtype=torch.float64, device=device)
    pixel[..., shape[-2] // 2, shape[-1] // 2] = epsilon / math.sqrt(misfit.spectrum.mean)
    return max(fitted, float(prior.value(pixel)))


class Regions:
    """The regions of one MAP. Each counts its operator calls on the ``Misfit`` that it is given."""

    def __init__(self, model: Model, mode: Mode, misfit: Misfit) -> None:
        self._model, self._mode = model, mode
        self._confinement: Confinement | None = None
        self.map = Candidate(mode.point, float(model.prior.value(mode.point.image)))
        self._fit = Candidate(mode.fit, float(model.prior.value(mode.fit.image)))
        self._weaker = mode.regularization
        if not model.strength:
            from_fit = model.unknowns / prior_scale(misfit, model.prior, self._fit.value, mode.epsilon)
            self._weaker = min(mode.regularization, from_fit)

    def confine(self, misfit: Misfit) -> list[str]:
        """Prove that a convex potential's posterior is proper, as its tests need. Gives any warning."""
        prior = self._model.prior
        if not isinstance(prior, ConvexPrior) or not any(map(math.isfinite, prior.bounds)):
            return []
        self._confinement = find_confinement(self.credible(misfit, alpha=0.01))
        warning = (
            "No bound on the flux of a credible image was found, so the posterior may be improper, and "
            "little can be proved. Add a term to the prior that grows with every pixel, or an upper bound."
        )
        return [] if self._confinement else [warning]

    def credible(self, misfit: Misfit, alpha: float) -> CredibleRegion:
        return self._region(misfit, alpha, self._mode.epsilon, self._mode.regularization)

    def wider(self, misfit: Misfit, alpha: float, free_pixels: int) -> CredibleRegion:
        """A region that holds C, with room for the noise that ``free_pixels`` can fit."""
        room = NoiseCheck().room_needed(self._mode.absorbed, self._mode.variance, free_pixels)
        epsilon = max(self._mode.epsilon, math.sqrt(self._fit.point.squared + room))
        return self._region(misfit, alpha, epsilon, self._weaker)

    def _region(self, misfit: Misfit, alpha: float, epsilon: float, regularization: float) -> CredibleRegion:
        prior, pixels, estimate, fit = self._model.prior, self._model.unknowns, self.map, self._fit
        allowance = pixels * (1 + math.sqrt(16 * math.log(3 / alpha) / pixels))
        if self._model.likelihood == "gaussian":
            variance = self._mode.noise_scale**2
            top = (self._mode.objective + allowance) * variance
            level = LevelLimits(regularization * variance, top, prior.least)
            least = level.energy(estimate.point.squared, estimate.value)
            return CredibleRegion(misfit, prior, level, estimate, least, self._confinement)
        spare = allowance / regularization
        # The MAP has room under the prior's limit and the fit under the data's; this has both.
        interior = estimate.toward(fit, 0.5 * spare / max(fit.value - estimate.value, 0.5 * spare))
        limits = BoundedLimits(epsilon, estimate.value + spare)
        return CredibleRegion(misfit, prior, limits, interior, fit.point.squared, self._confinement)
