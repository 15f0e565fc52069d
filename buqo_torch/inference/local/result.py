"""What the local test returns."""

import math
from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from buqo_torch.core.records import Record
from buqo_torch.core.text import at_most, sigmas, with_error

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


@dataclass(frozen=True)
class Measure(Interval):
    """An ``Interval`` that holds, on its own, at level 1 − α.

    Attributes:
        basis: ``"data"``; None where they do not measure the number.
        reason: if they do not, the cause and a remedy.
        assumptions: what the interval rests on, beside the physics.
    """

    basis: str | None = None
    reason: str | None = None
    assumptions: tuple[str, ...] = ()

    def summary(self) -> str:
        """The answer in plain words."""
        if self.basis is None:
            return f"undetermined: {self.reason}"
        ends = f"between {self.lower:.4g} and {self.upper:.4g}"
        return f"{with_error(self.estimate, self.error)}; the data prove it {ends}"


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
        centre: the row and column at which the contrast was measured, after the slice in a volume.
        resolution: the standard deviation of the contrast's blur, in units of a pixel's shortest side.
        flux_resolution: the same for the flux.
        blended: whether most of the flux seems to come from outside the region, through that blur.
        excess: the factor by which the data scatter beyond the stated noise here.
        agreement: with a reconstruction: ``contradicted`` if its contrast lies outside the interval, else
            ``supported`` for a detection that needs what it shows in the region, else ``unmeasured``.
        shown_contrast: the reconstruction's contrast.
        reason: if undetermined, the cause and a remedy.
        assumptions: what the intervals rest on, beside the physics.
        operator_calls: the products with ΦᴴΦ for this region, without the pilot that all regions share.
        window: the first and end index of the weights, along each axis in turn.
        contrast_weights: the w for which the contrast is Re⟨w, x⟩. It is zero outside the window.
        flux_weights: the same for the flux.
    """

    outcome: Outcome
    significance: float
    threshold: float
    contrast: Interval
    flux: Interval
    morphology: Morphology | None
    centre: tuple[int, ...]
    resolution: float
    flux_resolution: float
    blended: bool
    excess: float
    agreement: Agreement | None
    shown_contrast: float | None
    reason: str | None
    assumptions: tuple[str, ...]
    operator_calls: int
    window: tuple[int, ...]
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
        suffix, contrast, flux = f" {unit}" if unit else "", self.contrast, self.flux
        contradiction = "; the data contradict the reconstruction" * bool(self.contradicted)
        if self.outcome == "undetermined":
            return f"undetermined: {self.reason}{contradiction}"
        if self.outcome == "detected":
            parts = [f"detected at {sigmas(self.significance)}"]
            parts[0] += ", dark" * (contrast.estimate < 0)
            parts[0] += " (an edge or a ridge)" * (self.morphology == "extended")
        else:
            has_flux = flux.lower > 0 and not self.contrast_weights.is_complex()
            parts = ["not detected" + " against its surroundings" * has_flux]
        if self.contrast_weights.is_complex():  # tissue has a flux everywhere; its contrast is what matters
            if self.outcome == "detected":
                parts.append(f"contrast {with_error(contrast.estimate, contrast.error)}")
            else:
                parts.append(f"contrast within ±{at_most(max(-contrast.lower, contrast.upper))}")
        elif math.isnan(flux.estimate):
            parts.append("flux not measured")
        elif self.outcome == "detected" or not flux.lower <= 0 < flux.upper:
            parts.append(f"flux {with_error(flux.estimate, flux.error)}{suffix}")
            parts[-1] += ", mostly from outside the region" * self.blended
        else:
            parts.append(f"flux below {at_most(flux.upper)}{suffix}")
        if self.outcome == "not_detected" and contrast.upper < 0:
            parts.append("dark structures were not sought")
        return "; ".join(parts) + contradiction
