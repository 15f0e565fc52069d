"""The local test from end to end, for a batch of regions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from buqo_torch.inference.local import kernels, placement
from buqo_torch.inference.local.bounds import Answer, Designs, Question, answer
from buqo_torch.inference.local.comparison import Reconstruction
from buqo_torch.inference.local.kernels import Patch
from buqo_torch.inference.local.lattice import SURROUND, phase_of, resolutions
from buqo_torch.inference.local.multiplicity import Multiplicity
from buqo_torch.inference.local.result import Agreement, Interval, LocalResult, Morphology, Outcome
from buqo_torch.inference.local.survey import Survey
from buqo_torch.inference.local.system import System
from buqo_torch.inference.local.tuning import TUNING

_DIRECTIONS = np.linspace(0, 2 * math.pi, 360, endpoint=False)


@dataclass(frozen=True)
class Options:
    alpha: float
    dark: bool
    resolution: float | None
    fixed: int | None
    """How many regions were named before the data were seen; None where they may have been chosen."""


class Region(NamedTuple):
    survey: Survey
    mask: Patch
    reconstruction: Reconstruction | None


def examine(system: System, regions: Sequence[Region], options: Options) -> list[LocalResult]:
    """One result for each region. Their surveys are of one system, and their answers do not interact."""
    if not regions:
        return []
    ladder = [options.resolution] if options.resolution else resolutions(system.shape)
    support = regions[0].survey.support
    multiplicity = Multiplicity(options.alpha, support, ladder, system.is_complex, options.fixed)
    step, results = system.batch_size, []
    for first in range(0, len(regions), step):
        cases = [_Case(region, options, ladder, multiplicity) for region in regions[first : first + step]]
        _measure(system, cases)
        trying = list(enumerate(cases))
        while trying := [(row, coarser) for row, case in trying if (coarser := case.coarser())]:
            _measure(system, [case for _, case in trying])
            for row, case in trying:
                cases[row] = cases[row].or_better(case)
        results += [case.result() for case in cases]
    return results


def _measure(system: System, cases: list["_Case"]) -> None:
    """Contrasts and fluxes, and then the shapes of what was detected."""
    if not (cases := [case for case in cases if case.reason is None]):
        return
    asked = [case.contrast_question for case in cases], [case.flux_question for case in cases]
    if system.batch_size > 1:
        contrasts = _answer(system, asked[0] + asked[1])
        fluxes = contrasts.answers[len(cases) :]
    else:
        fluxes, contrasts = _answer(system, asked[1]).answers, _answer(system, asked[0])
    for case, contrast, flux in zip(cases, contrasts.answers, fluxes, strict=False):
        case.judge(contrast, flux)
    rows = [row for row, case in enumerate(cases) if case.needs_shape]
    if not rows:
        return
    cosines, sines = zip(*(cases[row].shape_questions() for row in rows), strict=True)
    shapes = _answer(system, [*cosines, *sines])
    first, second = range(len(rows)), range(len(rows), 2 * len(rows))
    correlations = zip(
        contrasts.correlations(rows, shapes, first),
        contrasts.correlations(rows, shapes, second),
        shapes.correlations(first, shapes, second),
        strict=True,
    )
    for row, cosine, sine, each in zip(rows, first, second, correlations, strict=True):
        cases[row].judge_shape(shapes.answers[cosine], shapes.answers[sine], each)


def _answer(system: System, asked: Sequence[tuple[Patch, Question]]) -> Designs:
    patches, questions = zip(*asked, strict=True)
    return answer(system, system.weights(patches), questions)


class _Case:
    """One region on its way through the test."""

    def __init__(
        self,
        region: Region,
        options: Options,
        ladder: list[float],
        multiplicity: Multiplicity,
        finest: float = 0.0,
    ) -> None:
        self._arguments = region, options, ladder, multiplicity
        self._survey, self._reconstruction, self._dark = region.survey, region.reconstruction, options.dark
        survey, shape = region.survey, region.survey.support.shape
        self._rungs = rungs = placement.rungs_for(region.mask, ladder)
        self._is_held_back = False
        self._threshold, self._shape_threshold = (
            multiplicity.contrast(len(rungs)),
            multiplicity.shape(len(rungs)),
        )
        self._contrast = self._flux = Interval()
        self._significance, self._calls = math.nan, 0
        self._outcome: Outcome = "undetermined"
        self._morphology: Morphology | None = None
        self.reason = _obstacle(survey, region.mask)
        shown = None if region.reconstruction is None else region.reconstruction.contrast_map
        allowed = [each for each in rungs if each >= finest]
        self._place = place = placement.place(
            survey,
            region.mask,
            allowed,
            self._threshold,
            dark=options.dark,
            fixed=bool(options.fixed),
            shown=shown,
        )
        self._kernel = kernels.contrast(place.centre, place.resolution, shape).times(survey.support)
        self._flux_resolution = blur = placement.usual_resolution(survey, region.mask, allowed)
        level = survey.level(blur)
        excess = float(level.excess[level.lattice.nearest(*kernels.heart(region.mask))])
        outline, self._flux_threshold = multiplicity.flux(region.mask, blur, len(rungs))
        self._phase = self._phase_at(SURROUND * place.resolution)
        flux = kernels.flux(outline, blur, shape).times(survey.support)
        # A phase that followed the noise across the region would add that noise up.
        flux = _turned(flux, self._phase_at(max(SURROUND * place.resolution, *outline.values.shape)))
        # Far above the threshold, only a comparison with a reconstruction needs a precise contrast.
        precision = TUNING.bias_in_signal * (3 if region.reconstruction is None else 1)
        question = Question(survey, place.resolution, self._threshold, place.excess, precision)
        self.contrast_question = _turned(self._kernel, self._phase), question
        self.flux_question = flux, Question(survey, blur, self._flux_threshold, excess)

    def judge(self, contrast: Answer, flux: Answer) -> None:
        self._answer, self._calls = contrast, contrast.operator_calls + flux.operator_calls
        height = abs(contrast.estimate) if self._dark else contrast.estimate
        significance = max(height - contrast.bias, 0.0) / max(contrast.noise, 1e-300)
        detected = significance > self._threshold
        promising = height > self._threshold * contrast.noise and contrast.bias > 1.5 * contrast.noise
        self._is_held_back = promising and not detected
        if self._is_informative(flux, self._flux_threshold):
            self._flux = _interval(flux, self._flux_threshold)
        if not self._is_informative(contrast, self._threshold):
            self.reason, self._is_held_back = _unmeasured(contrast, self._survey.system), True
        elif detected and self._place.neighbour is not None:
            row, column = self._place.neighbour
            self.reason = (
                f"the contrast here comes from a peak outside the region, at row {row}, column {column}, "
                "which the data do not separate from it. Test a region that holds that peak"
            )
        elif detected and self._phase is not None and self._magnitude_contrast() / contrast.estimate < 0.5:
            self.reason = (
                "the image's phase changes here, and its magnitude hardly does. Look at the complex image"
            )
        else:
            self._contrast, self._significance = _interval(contrast, self._threshold), significance
            self._outcome = "detected" if detected else "not_detected"

    def coarser(self) -> "_Case | None":
        """The same region at a coarser resolution, where the bias stood in the way of an answer."""
        rungs = [each for each in self._rungs if each > self._place.resolution]
        return _Case(*self._arguments, finest=rungs[:2][-1]) if self._is_held_back and rungs else None

    def or_better(self, later: "_Case") -> "_Case":
        ranks = ["undetermined", "not_detected", "detected"]
        better = later if ranks.index(later._outcome) > ranks.index(self._outcome) else self
        better._calls = self._calls + later._calls
        return better

    @property
    def needs_shape(self) -> bool:
        """Beside the image's edge, the weights are cut and a direction's contrast is no longer exact."""
        margin, (row, column) = 3 * self._place.resolution, self._place.centre
        height, width = self._survey.support.shape
        return (
            self._outcome == "detected" and min(row, column, height - 1 - row, width - 1 - column) >= margin
        )

    def shape_questions(self) -> list[tuple[Patch, Question]]:
        place, support = self._place, self._survey.support
        harmless = 0.1 * abs(self._answer.estimate)
        question = Question(
            self._survey, place.resolution, self._shape_threshold, place.excess, harmless=harmless
        )
        parts = kernels.anisotropy(place.centre, place.resolution, support.shape)
        return [(_turned(part.times(support), self._phase), question) for part in parts]

    def judge_shape(self, cosine: Answer, sine: Answer, correlations: tuple[float, float, float]) -> None:
        self._calls += cosine.operator_calls + sine.operator_calls
        estimates, noises, biases = np.array([each[:3] for each in (self._answer, cosine, sine)]).T
        kept = np.full_like(_DIRECTIONS, math.copysign(1 - TUNING.roundness, self._answer.estimate))
        mixes = np.stack([kept, np.cos(_DIRECTIONS), np.sin(_DIRECTIONS)], 1)
        first, second, third = correlations
        covariance = np.array([[1, first, second], [first, 1, third], [second, third, 1]]) * np.outer(
            noises, noises
        )
        noise = np.sqrt(np.einsum("da,ab,db->d", mixes, covariance, mixes).clip(min=0))
        along, bias = mixes @ estimates, np.abs(mixes) @ biases
        if (along - bias > self._shape_threshold * noise).all():
            self._morphology = "compact"
        elif along.min() < 0:
            self._morphology = "extended"

    def result(self) -> LocalResult:
        place, survey = self._place, self._survey
        contrast, flux = self.contrast_question[0], self.flux_question[0]
        window = kernels.union(contrast.window, flux.window)
        agreement, shown = self._agreement()
        contrast_weights, flux_weights = (_tensor(each.on(window), survey) for each in (contrast, flux))
        return LocalResult(
            outcome=self._outcome,
            significance=self._significance,
            threshold=self._threshold,
            contrast=self._contrast,
            flux=self._flux,
            morphology=self._morphology,
            centre=place.centre,
            resolution=place.resolution,
            flux_resolution=self._flux_resolution,
            excess=place.excess,
            agreement=agreement,
            shown_contrast=shown,
            reason=self.reason,
            assumptions=_assumptions(survey),
            operator_calls=self._calls,
            window=window,
            contrast_weights=contrast_weights,
            flux_weights=flux_weights,
        )

    def _agreement(self) -> tuple[Agreement | None, float | None]:
        if self._reconstruction is None:
            return None, None
        shown = self._reconstruction.contrast(self._kernel, self._place.resolution)
        slack = 0.0
        if self._phase is not None and not self._reconstruction.is_complex:
            # A magnitude image knows nothing of a phase that changes within the weights.
            slack = abs(self._magnitude_contrast() - self.contrast_question[0].dot(self._survey.image))
        if shown < self._contrast.lower - slack or shown > self._contrast.upper + slack:
            return "contradicted", shown
        seen = self._outcome == "detected" and shown * self._contrast.estimate > 0
        return "supported" if seen else "unmeasured", shown

    def _is_informative(self, found: Answer, threshold: float) -> bool:
        excludes_zero = abs(found.estimate) - found.bias > threshold * found.noise > 0
        if not (found.noise > 0 and found.defect < TUNING.unmeasured_defect):
            # What the data do not see could hold more than the assumed norm, but not less than nothing.
            return excludes_zero and self._survey.system.nonnegative
        return excludes_zero or found.bias <= TUNING.unmeasured_bias * found.noise

    def _phase_at(self, width: float) -> np.ndarray | None:
        return phase_of(self._survey.image, width) if self._survey.system.is_complex else None

    def _magnitude_contrast(self) -> float:
        return float((self._kernel.values * np.abs(self._survey.image[self._kernel.slices])).sum())


def _turned(weights: Patch, phase: np.ndarray | None) -> Patch:
    return weights if phase is None else weights.times(phase)


def _tensor(values: np.ndarray, survey: Survey) -> Tensor:
    return torch.from_numpy(values).to(survey.system.device)


def _interval(found: Answer, threshold: float) -> Interval:
    reach = threshold * found.noise + found.bias
    return Interval(found.estimate, found.noise, found.bias, found.estimate - reach, found.estimate + reach)


def _obstacle(survey: Survey, mask: Patch) -> str | None:
    """Why the region cannot be measured at all, if so."""
    if survey.observation.validity is not None:
        whole = mask.on((0, survey.support.shape[0], 0, survey.support.shape[1]))
        if reason := survey.observation.model_fails(_tensor(whole, survey)):
            return reason
    if not mask.times(survey.support).values.any():
        if survey.system.confined:
            return (
                "the region lies outside the support, where the image is taken as zero. Add it to the support"
            )
        return "the coil maps are zero here, so the data say nothing of it. Move the region onto the object"
    return survey.failure


def _unmeasured(found: Answer, system: System) -> str:
    remedy = "a smaller support" if system.confined else "a support (prior.support)"
    if found.defect >= TUNING.unmeasured_defect or not found.noise > 0:
        cause = f"the data do not measure {min(found.defect, 1):.0%} of this region's weights"
    else:
        cause = f"the rest of the image could leak into this region by {found.bias / found.noise:.3g}σ"
    return f"{cause}. Try a larger region, a coarser resolution, or {remedy}"


def _assumptions(survey: Survey) -> tuple[str, ...]:
    system = survey.system
    if system.nonnegative:
        assumptions = [f"The image is non-negative, with a total flux of at most {survey.limit:.3g}."]
    else:
        assumptions = [f"The image's Euclidean norm is at most {survey.limit:.3g}."]
    if system.confined:
        assumptions.append(f"The image is zero outside the support of {survey.support.sum():,} pixels.")
    elif not survey.support.all():
        assumptions.append("The image is zero where the coil maps are.")
    if system.is_complex:
        assumptions.append(
            "The image is complex. The weights follow its phase, as estimated at low resolution."
        )
    assumptions.append("The noise is Gaussian and independent; any excess is as measured around the region.")
    if not survey.observation.exact:
        assumptions.append("The physics computes in float32, so the bounds hold only to that rounding.")
    return tuple(assumptions)
