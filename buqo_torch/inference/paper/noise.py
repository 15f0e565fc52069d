"""An honest ε: checks the stated σ against the data, and scales it up where it is too small.

A radius that the data barely reach makes C tiny, and then every speck is confirmed. So the best fit's
``NoiseBalance`` is taken, with a second fit to perturbed data.
"""

import dataclasses
import math
from dataclasses import dataclass, field

from buqo_torch.core.errors import ModelMismatchError
from buqo_torch.core.records import Record
from buqo_torch.physics.balance import NoiseBalance
from buqo_torch.physics.misfit import Misfit, Point
from buqo_torch.physics.observation import Observation
from buqo_torch.physics.radio import RadioInterferometry
from buqo_torch.priors import Prior
from buqo_torch.solvers.fit import FitState, LeastSquares, latter_fall
from buqo_torch.solvers.loop import Assessment, Loop


@dataclass(frozen=True)
class Noise:
    fit: Point
    converged: bool
    scale: float = 1.0
    """What σ is multiplied by."""
    warnings: tuple[str, ...] = ()
    explained: bool = True
    """False where the model misses so much of the data that nothing can be confirmed."""
    absorbed: float = 0.0
    """The degrees of freedom that the fit absorbs, where they were measured."""
    variance: float = 1.0
    """That of the noise, in units of the stated σ², as the data show it; at least 1."""


def nominal_radius(degrees_of_freedom: int) -> float:
    """The ε whose square is two standard deviations above the mean of χ²."""
    return math.sqrt(degrees_of_freedom + 2 * math.sqrt(2 * degrees_of_freedom))


def trust_noise(misfit: Misfit, prior: Prior, start: Point, epsilon: float, loop: Loop, budget: int) -> Noise:
    """The best fit under a radius that is taken as given."""
    ending = loop.run("fit", LeastSquares(misfit, prior, start, epsilon**2), budget)
    fit = ending.answer
    room = epsilon**2 - fit.squared
    if 0 < room < epsilon * math.sqrt(2):
        warning = (
            f"The radius {epsilon:.5g} is barely reachable: the best fit has {math.sqrt(fit.squared):.5g}. "
            "If it is too small, structures are confirmed too easily."
        )
        return Noise(fit, ending.converged, warnings=(warning,))
    return Noise(fit, ending.converged)


def mismatch_advice(observation: Observation) -> str:
    if observation.coil_support is not None:
        return "Check the coil maps, the image's phase, and that the field of view holds the whole body."
    if isinstance(observation._physics, RadioInterferometry):
        return (
            "Check the calibration. Widen the image (data.shape) to hold all the sources, or remove those "
            "outside it (data.subtract)."
        )
    return "Check that the physics is the one that made the data."


def require_reachable(noise: Noise, epsilon: float, observation: Observation) -> None:
    if noise.fit.squared >= epsilon**2 * (1 - 1e-6):
        remedy = (
            f"Sigma may be too small or the model wrong. {mismatch_advice(observation)}"
            if noise.converged
            else "It was still improving. Raise the MAP's max_iterations."
        )
        raise ModelMismatchError(
            f"No image fits the data within epsilon = {epsilon:.5g}: the best fit found leaves "
            f"{math.sqrt(noise.fit.squared):.5g}. {remedy} Or set a larger epsilon."
        )


@dataclass
class CheckState(Record):
    fit: FitState
    balance: NoiseBalance
    variances: list[float] = field(default_factory=list)
    passed: NoiseBalance | None = None


@dataclass(frozen=True)
class CheckedFit(Record):
    fit: Point
    balance: NoiseBalance
    passed: NoiseBalance | None
    """The balance at which σ passed, if it did."""


@dataclass(frozen=True)
class NoiseCheck:
    """The rules by which σ is kept or raised."""

    perturbation: float = 0.1
    """The size of the probe, in σ."""
    least_resolved: float = 1e-6
    """The least size of the probe against the data, in whose rounding it would otherwise be lost."""
    slow: float = 0.04
    """The variance falls slowly once the second half of the run took less than this share from it."""
    settled: float = 0.2
    """It has settled once that fall is also below this share of its excess, or of its standard error."""
    fall_left: tuple[float, float] = (0.5, 2.0)
    """How much of that fall is taken as yet to come, while it is slow and once it has settled."""
    contradicted: float = 3.0
    """σ is kept unless the variance exceeds it by this many standard errors."""
    generous: float = 2.0
    """The standard errors that are added to a variance which replaces σ²."""
    weak: float = 0.2
    """The standard error above which the user is warned."""
    uncheckable: float = 0.5
    """The standard error above which σ is kept unchecked."""
    doubtful_scale: float = 2.5
    doubtful_share: float = 0.1
    """Beyond that factor on σ and this share of the data's energy left, the model is wrong, and not σ."""

    def run(self, misfit: Misfit, prior: Prior, start: Point, loop: Loop, budget: int) -> Noise:
        """The best fit, and the factor by which the data ask for a larger σ."""
        ending = loop.run("noise", _CheckedFit(self, misfit, prior, start), budget)
        fit, balance, passed = ending.answer.fit, ending.answer.balance, ending.answer.passed
        checkable = balance.standard_error <= self.uncheckable
        measured = max(balance.variance - balance.unfitted, 1.0) if checkable else 1.0
        noise = Noise(fit, ending.converged, absorbed=balance.absorbed, variance=measured)
        if passed or not checkable:
            warning = (
                "The data cannot check the stated noise well: an image can fit most of it. "
                "The verdicts are only as good as sigma."
            )
            weak = (passed or balance).standard_error > self.weak
            return dataclasses.replace(noise, warnings=(warning,) if weak else ())
        variance, count = self.generous_variance(balance), balance.count
        scale = math.sqrt(max(variance, 1.0))
        warnings = [
            f"The data scatter more than sigma says, so sigma was multiplied by {scale:.3g}. "
            "Set epsilon to choose the radius yourself."
        ]
        if not ending.converged:
            warnings.append(
                "The fit that checks sigma did not converge, so that factor may be larger than needed. "
                "Raise the MAP's max_iterations."
            )
        unexplained = variance * count / start.squared
        explained = scale <= self.doubtful_scale or unexplained <= self.doubtful_share
        if not explained:
            warnings.append(
                f"The model does not explain these data: {min(unexplained, 1):.0%} of their energy is left, "
                "far above the stated noise. So the paper's test decides nothing. "
                f"{mismatch_advice(misfit.observation)} If only sigma is wrong, correct it."
            )
        return dataclasses.replace(noise, scale=scale, warnings=tuple(warnings), explained=explained)

    def room_needed(self, absorbed: float, variance: float, free_pixels: int) -> float:
        """How far above the best fit's misfit the true image may lie, for the noise that these pixels fit."""
        fitted = min(absorbed, free_pixels)
        return variance * (fitted + self.contradicted * math.sqrt(2 * fitted))

    def passes(self, balance: NoiseBalance) -> bool:
        # The true image lies about `absorbed` above the best fit; C must reach at least halfway to it.
        excess = math.log(max(balance.variance - balance.unfitted, 1.0))
        return _room(balance) > balance.absorbed / 2 and excess <= self.contradicted * balance.standard_error

    def is_ample(self, balance: NoiseBalance) -> bool:
        """Whether C holds the true image with a margin, so that there is nothing more to measure."""
        return _room(balance) > self.room_needed(balance.absorbed, max(balance.variance, 1.0), balance.count)

    def generous_variance(self, balance: NoiseBalance) -> float:
        # Pixels just above their bound absorb more noise than the probe sees.
        unseen = 1 - balance.absorbed / (3 * balance.count)
        return balance.variance / unseen * math.exp(self.generous * balance.standard_error)


def _room(balance: NoiseBalance) -> float:
    return nominal_radius(balance.count) ** 2 - balance.squared


class _CheckedFit:
    """Runs the two fits side by side. An unconverged fit leaves signal, so σ fails only once both settle."""

    def __init__(self, rules: NoiseCheck, misfit: Misfit, prior: Prior, start: Point) -> None:
        self._rules, count = rules, misfit.observation.degrees_of_freedom
        self._size = max(rules.perturbation, rules.least_resolved * math.sqrt(start.squared / count))
        misfit.calls += 1
        probe = self._size * misfit.observation.noise_backprojection(seed=0)
        self._fit = LeastSquares(misfit, prior, start, nominal_radius(count) ** 2, probe)
        self.state = CheckState(self._fit.state, NoiseBalance(start.squared, 0.0, count))

    def step(self) -> None:
        self._fit.state = self.state.fit
        self._fit.step()

    def assess(self, iteration: int) -> Assessment:
        rules, state, fitted = self._rules, self.state, self._fit.assess(iteration)
        if state.fit.perturbed is None:
            return fitted
        absorbed = self._fit.absorbed() / self._size**2
        count = state.balance.count
        balance = NoiseBalance(state.fit.misfits[-1], min(max(absorbed, 0.0), count), count)
        state.variances.append(balance.variance)
        values = {**fitted.values, "noise_scale": math.sqrt(balance.variance)}
        fall = latter_fall(state.variances)
        slow = abs(fall) <= rules.slow * balance.variance
        settled = slow and abs(fall) <= rules.settled * max(balance.variance - 1, balance.standard_error)
        still_to_fall = max(fall, 0.0) * rules.fall_left[settled] if slow else 0.0
        state.balance = dataclasses.replace(balance, unfitted=still_to_fall)
        if state.passed is None and rules.passes(state.balance):
            state.passed = state.balance
        if state.passed and rules.is_ample(state.balance):
            state.fit.perturbed = None
        if state.passed or balance.standard_error > rules.uncheckable:
            return Assessment(values, fitted.stop)
        return Assessment(values, "the noise estimate settled" if settled else None)

    def conclude(self) -> CheckedFit:
        self._fit.state = self.state.fit
        return CheckedFit(self._fit.conclude(), self.state.balance, self.state.passed)
