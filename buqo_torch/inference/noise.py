"""An honest ε: checks the stated σ against the data, and scales it up where it is too small.

A radius that the data barely reach makes C tiny, and then every speck is confirmed. Reaching the radius does
not show that σ is right, since a fit absorbs noise. So the best fit's misfit is compared with the degrees of
freedom that it leaves, which a second fit to perturbed data measures.
"""

import math
from dataclasses import dataclass

from buqo_torch.errors import ModelMismatchError
from buqo_torch.priors import Prior
from buqo_torch.sets.misfit import Misfit, Point, dot
from buqo_torch.solvers.fit import LeastSquares, PerturbedFit
from buqo_torch.solvers.loop import Loop

_FIT_ITERATIONS = 5000
_PERTURBATION = 0.1
# In standard errors: σ is kept unless the data contradict it clearly, and is then replaced generously.
_CONTRADICTED = 3.0
_GENEROUS = 2.0
_UNCHECKABLE = 0.5
# Beyond both of these, the excess is more likely a wrong model than a wrong σ.
_DOUBTFUL_SCALE = 2.5
_DOUBTFUL_SHARE = 0.1


@dataclass(frozen=True)
class Noise:
    fit: Point
    scale: float = 1.0
    """What σ is multiplied by."""
    warnings: tuple[str, ...] = ()
    explained: bool = True
    """False where the model misses so much of the data that nothing can be confirmed."""


def nominal_radius(degrees_of_freedom: int) -> float:
    """The ε whose square is two standard deviations above the mean of χ²."""
    return math.sqrt(degrees_of_freedom + 2 * math.sqrt(2 * degrees_of_freedom))


def trust_noise(misfit: Misfit, prior: Prior, start: Point, epsilon: float, loop: Loop) -> Noise:
    """The best fit under a radius that is taken as given."""
    fit = loop.run("fit", LeastSquares(misfit, prior, start, epsilon**2), _FIT_ITERATIONS).answer
    room = epsilon**2 - fit.squared
    if 0 < room < epsilon * math.sqrt(2):
        warning = (
            f"The radius {epsilon:.5g} is barely reachable: the best fit leaves {math.sqrt(fit.squared):.5g}. "
            "If it is too small, structures are confirmed too easily."
        )
        return Noise(fit, warnings=(warning,))
    return Noise(fit)


def check_noise(misfit: Misfit, prior: Prior, start: Point, loop: Loop) -> Noise:
    """The best fit, and the factor by which the data ask for a larger σ."""
    count = misfit.observation.degrees_of_freedom
    capacity = nominal_radius(count) ** 2
    ending = loop.run("fit", LeastSquares(misfit, prior, start, capacity), _FIT_ITERATIONS)
    fit = ending.answer
    absorbed = _absorbed(misfit, prior, start, fit, ending.iterations, loop)
    left = count - absorbed
    # Of the variance's logarithm: the noise itself and the probe each contribute.
    standard_error = math.sqrt(2 * count) / left if left > 0 else math.inf
    if standard_error > _UNCHECKABLE:
        warning = (
            "The data cannot check the stated noise: an image can fit nearly all of it. "
            "The verdicts are only as good as sigma."
        )
        return Noise(fit, warnings=(warning,))
    contradicted = fit.squared > left * math.exp(_CONTRADICTED * standard_error)
    # The true image lies about `absorbed` above the best fit; C must reach at least halfway to it.
    cramped = capacity - fit.squared < absorbed / 2
    if not (contradicted or cramped):
        return Noise(fit)
    # Pixels just above their bound absorb more noise than the probe sees.
    variance = fit.squared / (left * (1 - absorbed / (3 * count))) * math.exp(_GENEROUS * standard_error)
    scale = math.sqrt(max(variance, 1.0))
    warnings = [
        f"The data scatter more than sigma says, so sigma was multiplied by {scale:.3g}. "
        "Set epsilon to choose the radius yourself."
    ]
    if not ending.converged:
        warnings.append(
            "The fit that checks sigma did not converge, so that factor may be larger than needed."
        )
    unexplained = variance * count / start.squared
    explained = scale <= _DOUBTFUL_SCALE or unexplained <= _DOUBTFUL_SHARE
    if not explained:
        warnings.append(
            f"The model does not explain these data: {min(unexplained, 1):.0%} of their energy is left, far above "
            "the stated noise. No structure will be confirmed. Check the calibration, the field of view and "
            "the coil maps; if only sigma is wrong, correct it."
        )
    return Noise(fit, scale, tuple(warnings), explained)


def require_reachable(fit: Point, epsilon: float) -> None:
    if fit.squared >= epsilon**2 * (1 - 1e-6):
        raise ModelMismatchError(
            f"No image fits the data within epsilon = {epsilon:.5g}: the best fit found leaves "
            f"{math.sqrt(fit.squared):.5g}. Sigma may be too small or the model wrong. Check them, or set a "
            "larger epsilon."
        )


def _absorbed(misfit: Misfit, prior: Prior, start: Point, fit: Point, iterations: int, loop: Loop) -> float:
    """The expected ‖n‖² − ‖n − Jn‖² for unit noise n, with J the derivative of the fitted data."""
    size = _PERTURBATION * math.sqrt(max(fit.squared / misfit.observation.degrees_of_freedom, 1.0))
    misfit.calls += 1
    probe = size * misfit.observation.noise_backprojection(seed=0)
    perturbed = Point(start.image, start.gradient - probe, start.squared)
    refit = loop.run("noise", PerturbedFit(misfit, prior, perturbed), iterations).answer
    move = refit.image - fit.image
    return max((2 * dot(probe, move) - dot(move, misfit.gram(move))) / size**2, 0.0)
