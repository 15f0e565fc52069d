"""What a test returns."""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from buqo_torch.core.records import Record

Verdict = Literal["rejected", "not_rejected", "undecided"]


@dataclass(frozen=True)
class FluxInterval:
    """Bounds on a region's summed intensity over the credible region, widened as for a confirmation.

    Every credible image has a flux in ``[lower, upper]``: that is proved. Credible images were found
    with the fluxes ``attained_lower`` and ``attained_upper``, which shows how tight it is.
    """

    estimate: float
    lower: float
    upper: float
    attained_lower: float
    attained_upper: float
    operator_calls: int
    converged: bool = True
    """Whether both ends met the tolerance. If not, the interval still holds, but is wider than need be."""


@dataclass(frozen=True)
class Result(Record):
    """The outcome of testing H₀, "the structure is absent"."""

    verdict: Verdict
    """``rejected`` confirms the structure. ``not_rejected`` does not show that it is absent."""
    certified: bool
    """Whether the verdict rests on proved bounds; ``pocs`` and ``fb`` follow the paper's rule instead."""
    rho: float
    """Distance between the two closest images, as a share of the structure's intensity."""
    rho_lower: float
    """A proved lower bound on the least such distance; 0 where a confirmation is withheld."""
    rho_upper: float
    """An upper bound on it, equal to ``rho``."""
    alpha: float
    """The credible region holds at least 1 − α of the posterior probability."""
    threshold: float
    """η: H₀ is rejected when ρ exceeds it."""
    mask: Tensor
    """The region tested."""
    closest_credible: Tensor
    """The credible image found closest to those without the structure."""
    closest_without: Tensor
    """The image without the structure found closest to the credible ones."""
    counter_example: Tensor | None
    """A credible image without the structure, where one was found."""
    history: tuple[tuple[int, float, float], ...]
    """(operator calls, lower bound, upper bound) as the solver went."""
    iterations: int
    operator_calls: int
    seconds: float
    stop_reason: str
    """Why the solver stopped, or why a verdict is withheld."""
    flux_interval: FluxInterval | None = None
    """Bounds on the region's flux, if they were asked for."""
    assumptions: tuple[str, ...] = ()
    """What the verdict rests on, beside the model."""

    def summary(self) -> str:
        """The verdict in plain words."""
        return "; ".join([self._finding(), *self.assumptions])

    def _finding(self) -> str:
        if self.verdict == "rejected":
            level = f"confirmed at {100 * (1 - self.alpha):.10g} %"
            if not self.certified:
                return (
                    f"{level} by the paper's rule, without proof: about {_percent(self.rho)} of its intensity"
                )
            # Rounded down, so that the sentence never claims more than the proof.
            return f"{level}: at least {_percent(int(1000 * self.rho_lower) / 1000)} of its intensity"
        if self.verdict == "undecided" and (self.rho_lower, self.rho_upper) == (0, 1):
            return f"undecided: {self.stop_reason}"
        if self.verdict == "undecided":
            bracket = f"between {_percent(self.rho_lower)} and {_percent(self.rho_upper)}"
            return f"undecided: {bracket} of its intensity is needed ({self.stop_reason})"
        if self.counter_example is not None:
            return "not confirmed: an image without it fits the data"
        return f"not confirmed: an image with only {_percent(self.rho_upper)} of its intensity fits the data"


def _percent(share: float) -> str:
    return f"{100 * share:.1f} %"
