"""What the local test returns."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from torch import Tensor

from buqo_torch.core.records import Record

Outcome = Literal["detected", "not_detected", "undetermined"]
Morphology = Literal["compact", "extended"]
Agreement = Literal["supported", "contradicted", "unmeasured"]


@dataclass(frozen=True)
class Interval:
    """A number about the true image. All the intervals of one data set hold together at level 1 − α.

    Attributes:
        estimate: NaN where the data do not measure the number.
        noise: the estimate's standard deviation, with any scatter beyond the stated noise.
        bias: a proved bound on its bias.
        lower: the interval's lower end; infinite where there is no bound.
        upper: its upper end.
    """

    estimate: float = math.nan
    noise: float = math.nan
    bias: float = math.nan
    lower: float = -math.inf
    upper: float = math.inf

    @property
    def error(self) -> float:
        """The ± to quote: the noise, widened by as much as the bias widens the interval."""
        reach = self.upper - self.estimate
        return self.noise * reach / (reach - self.bias)


@dataclass(frozen=True, eq=False)
class LocalResult(Record):
    """The local test's answer for one region.

    Attributes:
        outcome: ``detected``; ``not_detected``, where the contrast's interval limits it; or ``undetermined``.
        significance: the contrast less its bias bound, in standard deviations; NaN if undetermined.
        threshold: the significance that a detection needs.
        contrast: the mean about ``centre`` less that of its surroundings, in the units of a pixel.
        flux: the sum over the region, blurred to ``flux_resolution``. No background is subtracted.
        morphology: ``compact`` if that is proved, ``extended`` for what looks like an edge
            or a ridge, and None if it is too faint to tell.
        centre: the row and column at which the contrast was measured.
        resolution: the standard deviation of the contrast's blur, in pixels.
        flux_resolution: the same for the flux.
        blended: whether most of the flux seems to come from outside the region, through that blur.
        excess: the factor by which the data scatter beyond the stated noise here.
        agreement: with a reconstruction: ``contradicted`` if its contrast lies outside the interval, else
            ``supported`` for a detection that needs what it shows in the region, else ``unmeasured``.
        shown_contrast: the reconstruction's contrast.
        reason: if undetermined, the cause and a remedy.
        assumptions: what the intervals rest on, beside the physics.
        operator_calls: the products with ΦᴴΦ for this region, without the pilot that all regions share.
        window: the first and end row, and the first and end column, of the weights.
        contrast_weights: the w for which the contrast is Re⟨w, x⟩. It is zero outside the window.
        flux_weights: the same for the flux.
    """

    outcome: Outcome
    significance: float
    threshold: float
    contrast: Interval
    flux: Interval
    morphology: Morphology | None
    centre: tuple[int, int]
    resolution: float
    flux_resolution: float
    blended: bool
    excess: float
    agreement: Agreement | None
    shown_contrast: float | None
    reason: str | None
    assumptions: tuple[str, ...]
    operator_calls: int
    window: tuple[int, int, int, int]
    contrast_weights: Tensor
    flux_weights: Tensor

    @property
    def contradicted(self) -> bool | None:
        """Whether the data rule out the reconstruction's contrast; None without a reconstruction."""
        return None if self.agreement is None else self.agreement == "contradicted"

    def summary(self, unit: str | None = None) -> str:
        """The answer in plain words.

        Args:
            unit: that of a flux, such as ``"Jy"``.
        """
        suffix, flux = f" {unit}" if unit else "", self.flux
        contradiction = "; the data contradict the reconstruction" * bool(self.contradicted)
        if self.outcome == "undetermined":
            return f"undetermined: {self.reason}{contradiction}"
        if self.outcome == "detected":
            digits = int(self.significance < 10)
            parts = [f"detected at {math.floor(self.significance * 10**digits) / 10**digits:.{digits}f}σ"]
            parts[0] += ", dark" * (self.contrast.estimate < 0)
            parts[0] += " (an edge or a ridge)" * (self.morphology == "extended")
        else:
            has_flux = flux.lower > 0 and not self.contrast_weights.is_complex()
            parts = ["not detected" + " against its surroundings" * has_flux]
        if self.contrast_weights.is_complex():  # tissue has a flux everywhere; its contrast is what matters
            reach = max(-self.contrast.lower, self.contrast.upper)
            found = _plus_minus(self.contrast) if self.outcome == "detected" else f"within ±{_upward(reach)}"
            parts.append(f"contrast {found}")
        elif math.isnan(flux.estimate):
            parts.append("flux not measured")
        elif self.outcome == "detected" or not flux.lower <= 0 < flux.upper:
            parts.append(
                f"flux {_plus_minus(flux)}{suffix}" + ", mostly from outside the region" * self.blended
            )
        else:
            parts.append(f"flux below {_upward(flux.upper)}{suffix}")
        return "; ".join(parts) + contradiction

    def as_dict(self) -> dict[str, Any]:
        """Plain data without the weights, as ``result.json`` has them under ``local``."""

        def numbers(interval: Interval) -> dict[str, float]:
            return {
                "estimate": interval.estimate,
                "error": interval.error,
                "noise": interval.noise,
                "bias": interval.bias,
                "lower": interval.lower,
                "upper": interval.upper,
            }

        return {
            "outcome": self.outcome,
            "significance": self.significance,
            "threshold": self.threshold,
            "contrast": numbers(self.contrast),
            "flux": numbers(self.flux),
            "morphology": self.morphology,
            "centre": list(self.centre),
            "resolution": self.resolution,
            "flux_resolution": self.flux_resolution,
            "blended": self.blended,
            "excess": self.excess,
            "contradicted": self.contradicted,
            "agreement": self.agreement,
            "shown_contrast": self.shown_contrast,
            "reason": self.reason,
            "assumptions": list(self.assumptions),
            "operator_calls": self.operator_calls,
            "summary": self.summary(),
        }


def _place(value: float) -> int:
    """The power of ten of the second significant digit."""
    return math.floor(math.log10(max(value, 1e-300))) - 1


def _written(units: int, place: int) -> str:
    """units·10^place, with every digit down to that place."""
    if -7 <= place <= 4:
        return f"{units * 10.0**place:.{max(-place, 0)}f}"
    return f"{units * 10.0**place:.{len(str(abs(units))) - 1}e}"


def _upward(value: float) -> str:
    return _written(math.ceil(value / 10.0 ** _place(value)), _place(value))


def _plus_minus(interval: Interval) -> str:
    error = interval.error
    return f"{_written(round(interval.estimate / 10.0 ** _place(error)), _place(error))} ± {_upward(error)}"
