"""An honest ε: checks the stated σ against the data, and scales it up where it is too small.

A radius that the data barely reach makes C tiny, and then every speck is confirmed. Reaching the radius does
not show that σ is right, since a fit absorbs noise. So the best fit's misfit is compared with the degrees of
freedom that it leaves, which a second fit to perturbed data measures.
"""

import dataclasses
import math
from dataclasses import dataclass, field

from buqo_torch.errors import ModelMismatchError
from buqo_torch.priors import Prior
from buqo_torch.sets.misfit import Misfit, Point, dot
from buqo_torch.sets.records import Record
from buqo_torch.solvers.descent import Descent
from buqo_torch.solvers.fit import FitState, LeastSquares, latter_fall
from buqo_torch.solvers.loop import Assessment, Loop

_FIT_ITERATIONS = 5000
# The probe's size in σ, unless that would be lost in the rounding of the data.
_PERTURBATION = 0.1
_LEAST_RESOLVED = 1e-6
# The estimate counts as falling slowly when the second half of the run took less than this share from it.
_SLOW = 0.04
# In standard errors: σ is kept unless the data contradict it clearly, and is then replaced generously.
_CONTRADICTED = 3.0
_GENEROUS = 2.0
# Standard errors above which the check is weak, and meaningless.
_WEAK = 0.2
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
            f"The radius {epsilon:.5g} is barely reachable: the best fit has {math.sqrt(fit.squared):.5g}. "
            "If it is too small, structures are confirmed too easily."
        )
        return Noise(fit, warnings=(warning,))
    return Noise(fit)


def check_noise(misfit: Misfit, prior: Prior, start: Point, loop: Loop) -> Noise:
    """The best fit, and the factor by which the data ask for a larger σ."""
    ending = loop.run("noise", _CheckedFit(misfit, prior, start), _FIT_ITERATIONS)
    fit, balance = ending.answer.fit, ending.answer.balance
    if balance.standard_error > _WEAK and (balance.passes or balance.standard_error > _UNCHECKABLE):
        warning = (
            "The data cannot check the stated noise well: an image can fit most of it. "
            "The verdicts are only as good as sigma."
        )
        return Noise(fit, warnings=(warning,))
    if balance.passes:
        return Noise(fit)
    variance, count = balance.generous_variance, balance.count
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
            f"The model does not explain these data: {min(unexplained, 1):.0%} of their energy is left, far "
            "above the stated noise. No structure will be confirmed. Check the calibration, the field of "
            "view and the coil maps; if only sigma is wrong, correct it."
        )
    return Noise(fit, scale, tuple(warnings), explained)


def require_reachable(fit: Point, epsilon: float) -> None:
    if fit.squared >= epsilon**2 * (1 - 1e-6):
        raise ModelMismatchError(
            f"No image fits the data within epsilon = {epsilon:.5g}: the best fit found leaves "
            f"{math.sqrt(fit.squared):.5g}. Sigma may be too small or the model wrong. Check them, or set a "
            "larger epsilon."
        )


@dataclass(frozen=True)
class NoiseBalance(Record):
    """A fit's misfit, against the ``count`` degrees of freedom of which it ``absorbed`` some."""

    squared: float
    absorbed: float
    count: int
    unfitted: float = 0.0
    """The part of the variance that is signal, which further iterations would remove."""

    @property
    def variance(self) -> float:
        return self.squared / max(self.count - self.absorbed, 1.0)

    @property
    def standard_error(self) -> float:
        """Of the variance's logarithm; the noise itself and the probe each contribute."""
        return math.sqrt(2 * self.count) / max(self.count - self.absorbed, 1.0)

    @property
    def passes(self) -> bool:
        # The true image lies about `absorbed` above the best fit; C must reach at least halfway to it.
        roomy = nominal_radius(self.count) ** 2 - self.squared > self.absorbed / 2
        return (
            roomy and math.log(max(self.variance - self.unfitted, 1.0)) <= _CONTRADICTED * self.standard_error
        )

    @property
    def generous_variance(self) -> float:
        # Pixels just above their bound absorb more noise than the probe sees.
        unseen = 1 - self.absorbed / (3 * self.count)
        return self.variance / unseen * math.exp(_GENEROUS * self.standard_error)


@dataclass
class CheckState(Record):
    fit: FitState
    perturbed: Descent | None
    """The same iteration on perturbed data; dropped once σ has passed."""
    balance: NoiseBalance
    variances: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class CheckedFit(Record):
    fit: Point
    balance: NoiseBalance


class _CheckedFit:
    """Runs the two fits side by side. An unconverged fit leaves signal, so σ fails only once both settle."""

    def __init__(self, misfit: Misfit, prior: Prior, start: Point) -> None:
        self._misfit, self._prior = misfit, prior
        count = misfit.observation.degrees_of_freedom
        self._fit = LeastSquares(misfit, prior, start, nominal_radius(count) ** 2)
        self._size = max(_PERTURBATION, _LEAST_RESOLVED * math.sqrt(start.squared / count))
        misfit.calls += 1
        self._probe = self._size * misfit.observation.noise_backprojection(seed=0)
        perturbed = Descent.start(Point(start.image, start.gradient - self._probe, 0.0), misfit, prior)
        self.state = CheckState(self._fit.state, perturbed, NoiseBalance(start.squared, 0.0, count))

    def step(self) -> None:
        self._fit.state = self.state.fit
        self._fit.step()
        if self.state.perturbed is not None:
            self.state.perturbed.step(self._misfit, self._prior)

    def assess(self, iteration: int) -> Assessment:
        state, fitted = self.state, self._fit.assess(iteration)
        if state.perturbed is None:
            return fitted
        point = state.fit.descent.point(self._misfit, self._prior)
        other = state.perturbed.point(self._misfit, self._prior)
        if state.fit.descent.steps_from_centre == 0:
            # Through the first fit's centre, so that the errors of the two stay alike.
            shifted = Point(point.image, point.gradient - self._probe, 0.0)
            other = self._misfit.moved(shifted, other.image)
            state.perturbed.move_centre(other, self._misfit, self._prior)
        # With J the derivative of the fitted data and n the probe, this is ‖n‖² − ‖n − Jn‖².
        move = other.image - point.image
        absorbed = dot(move, self._probe - other.gradient + point.gradient) / self._size**2
        count = state.balance.count
        balance = NoiseBalance(point.squared, min(max(absorbed, 0.0), count), count)
        state.variances.append(balance.variance)
        values = {**fitted.values, "noise_scale": math.sqrt(balance.variance)}
        fall = latter_fall(state.variances)
        slow = abs(fall) <= _SLOW * balance.variance
        settled = slow and abs(fall) <= 0.2 * max(balance.variance - 1, balance.standard_error)
        still_to_fall = max(fall, 0.0) * (2.0 if settled else 0.5) if slow else 0.0
        state.balance = dataclasses.replace(balance, unfitted=still_to_fall)
        if state.balance.passes:
            state.perturbed = None
        elif settled and balance.standard_error <= _UNCHECKABLE:
            return Assessment(values, "the noise estimate settled")
        waiting = not state.balance.passes and balance.standard_error <= _UNCHECKABLE
        return Assessment(values, None if waiting else fitted.stop)

    def conclude(self) -> CheckedFit:
        self._fit.state = self.state.fit
        return CheckedFit(self._fit.conclude(), self.state.balance)
