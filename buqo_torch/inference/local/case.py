"""One region on its way through the local test: its questions, and what follows from their answers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from buqo_torch.inference.local import caveats, kernels, morphology, placement
from buqo_torch.inference.local.answers import Answer
from buqo_torch.inference.local.bounds import Question
from buqo_torch.inference.local.comparison import Reconstruction
from buqo_torch.inference.local.kernels import Patch
from buqo_torch.inference.local.lattice import RUNGS_PER_OCTAVE, SURROUND
from buqo_torch.inference.local.multiplicity import Multiplicity
from buqo_torch.inference.local.pilot import Pilot
from buqo_torch.inference.local.result import Agreement, Interval, LocalResult, Morphology, Outcome
from buqo_torch.inference.local.tuning import TUNING

_RANKS = ("undetermined", "not_detected", "detected")


@dataclass(frozen=True)
class Options:
    alpha: float
    dark: bool
    resolution: float | None
    fixed: int | None
    """How many regions were named before the data were seen; None where they may have been chosen."""


class Region(NamedTuple):
    pilot: Pilot
    mask: Patch
    reconstruction: Reconstruction | None


class Case:
    """A region at one choice of resolution.

    Attributes:
        questions: those on its contrast and its flux, and any on its shape.
        on_shape: which of them settle the shape; none unless it may be proved compact.
        reason: why the region is undetermined. Where that is known at once, nothing need be asked.
    """

    def __init__(
        self, region: Region, options: Options, multiplicity: Multiplicity, allowed: list[float] | None = None
    ) -> None:
        self._region, self._options, self._multiplicity = region, options, multiplicity
        self._pilot = pilot = region.pilot
        self._rungs = placement.rungs_for(region.mask, multiplicity.ladder)
        allowed = allowed or self._rungs
        self.contrast, self.flux = self._contrast_question(allowed), self._flux_question(allowed)
        self.reason = caveats.obstacle(pilot, region.mask, self._rungs[-1])
        self._outcome: Outcome = "undetermined"
        self._morphology: Morphology | None = None
        self._contrast = self._flux = Interval()
        self._significance, self._calls, self._is_held_back = math.nan, 0, False
        self.questions, self._looks_extended = [self.contrast, self.flux], False
        self.on_shape: tuple[int, ...] = ()
        if self.reason is None:
            self._ask_of_shape()

    def judge(self, answers: Sequence[Answer]) -> None:
        contrast, flux, *_ = answers
        threshold, self._calls = self.contrast.threshold, sum(each.operator_calls for each in answers)
        height = abs(contrast.estimate) if self._options.dark else contrast.estimate
        significance = max(height - contrast.bias, 0.0) / max(contrast.noise, 1e-300)
        detected = significance > threshold
        promising = height > threshold * contrast.noise and contrast.bias > 1.5 * contrast.noise
        self._is_held_back = promising and not detected
        if self._is_informative(flux, self.flux.threshold):
            self._flux = _interval(flux, self.flux.threshold)
        if not self._is_informative(contrast, threshold):
            leak = contrast.bias / contrast.noise if contrast.noise > 0 else math.inf
            self.reason, self._is_held_back = caveats.unmeasured(self._pilot, contrast.defect, leak), True
        elif detected and self._place.neighbour is not None:
            self.reason = caveats.borrowed(self._place.neighbour)
        elif detected and self._pilot.system.is_complex and self._of_magnitude() / contrast.estimate < 0.5:
            self.reason = caveats.ONLY_PHASE
        else:
            # The number is measured, and may contradict a reconstruction, even where it is not the region's.
            self._contrast = _interval(contrast, threshold)
            if detected and self._is_extrapolated(contrast):
                self.reason = caveats.AT_THE_BORDER
            elif detected and morphology.is_flank(
                self._falls(self._place.resolution, contrast.estimate), contrast.estimate
            ):
                self.reason, self._morphology = caveats.BESIDE_AN_EDGE, "extended"
            else:
                self._outcome, self._significance = "detected" if detected else "not_detected", significance
        if self._outcome == "detected":
            self._judge_shape([answers[index] for index in self.on_shape])

    def coarser(self) -> "Case | None":
        """The same region at a coarser resolution, where the bias stood in the way of an answer."""
        rungs = [each for each in self._rungs if each > self._place.resolution]
        return self._again(rungs[1:] or rungs) if self._is_held_back and rungs else None

    def finer(self) -> "Case | None":
        """The same region an octave finer, where the weights' tails may reach what is not measured."""
        rungs = [each for each in self._rungs if self._pilot.finest <= each < self._place.resolution]
        is_stuck = self._is_held_back and self._outcome == "undetermined"
        return self._again(rungs[-RUNGS_PER_OCTAVE:][:1]) if is_stuck and rungs else None

    def or_better(self, later: "Case") -> "Case":
        better = max(self, later, key=lambda case: _RANKS.index(case._outcome))
        better._calls = self._calls + later._calls
        return better

    def result(self) -> LocalResult:
        system = self._pilot.system
        window = kernels.union(self.contrast.weights.window, self.flux.weights.window)
        contrast_weights, flux_weights = (
            torch.from_numpy(system.gauged(each.weights).on(window)).to(system.device)
            for each in (self.contrast, self.flux)
        )
        agreement, shown = self._agreement()
        return LocalResult(
            outcome=self._outcome,
            significance=self._significance,
            threshold=self.contrast.threshold,
            contrast=self._contrast,
            flux=self._flux,
            morphology=self._morphology,
            centre=self._place.centre,
            resolution=self.contrast.resolution,
            flux_resolution=self.flux.resolution,
            blended=self._is_blended(),
            excess=self.contrast.excess,
            agreement=agreement,
            shown_contrast=shown,
            reason=self.reason,
            assumptions=caveats.assumptions(self._pilot),
            operator_calls=self._calls,
            window=window,
            contrast_weights=contrast_weights,
            flux_weights=flux_weights,
        )

    def _again(self, allowed: list[float]) -> "Case":
        return Case(self._region, self._options, self._multiplicity, allowed)

    def _contrast_question(self, rungs: list[float]) -> Question:
        (pilot, mask, reconstruction), options = self._region, self._options
        threshold = self._multiplicity.contrast(len(self._rungs))
        self._place = place = placement.place(
            pilot, mask, rungs, threshold, dark=options.dark, fixed=bool(options.fixed), shown=reconstruction
        )
        self._kernel = kernels.contrast(place.centre, place.resolution, pilot.support.shape)
        weights = self._seen(self._kernel, SURROUND * place.resolution)
        # Far above the threshold, only a comparison with a reconstruction needs a precise contrast.
        precision = TUNING.bias_in_detection if reconstruction is None else TUNING.bias_in_signal
        return Question(
            pilot, weights, place.resolution, threshold, place.excess, precision=precision, dark=options.dark
        )

    def _flux_question(self, rungs: list[float]) -> Question:
        pilot, mask, _ = self._region
        resolution = placement.usual_resolution(pilot, mask, rungs)
        outline, threshold = self._multiplicity.flux(mask, resolution, len(self._rungs))
        level = pilot.level(resolution)
        excess = float(level.excess[level.lattice.nearest(*kernels.heart(mask))])
        # A phase that followed the noise across the region would add that noise up.
        smoothness = 2.0 ** math.ceil(math.log2(max(SURROUND * resolution, *outline.values.shape)))
        weights = self._seen(kernels.flux(outline, resolution, pilot.support.shape), smoothness)
        return Question(pilot, weights, resolution, threshold, excess, precision=TUNING.bias_in_signal)

    def _ask_of_shape(self) -> None:
        """The pilot says whether it is worth asking, so that all of a region's questions share a batch."""
        pilot, centre, shape = self._pilot, self._place.centre, self._pilot.support.shape
        resolution = max(self._place.resolution, morphology.LEAST_RESOLUTION)
        contrast = self.contrast.weights.dot(pilot.image)
        if (contrast < 0 and not self._options.dark) or not morphology.can_be_settled(
            centre, resolution, shape
        ):
            return
        level, threshold = pilot.level(resolution), self._multiplicity.shape(len(self._rungs))
        index = level.lattice.nearest(*centre)
        kernel_parts = (
            kernels.contrast(centre, resolution, shape),
            *kernels.anisotropy(centre, resolution, shape),
        )
        parts = [self._seen(part, SURROUND * resolution) for part in kernel_parts]
        rough = morphology.rough_answers([part.dot(pilot.image) for part in parts], float(level.noise[index]))
        compact, extended = morphology.margins(rough, contrast, threshold)
        if compact <= 0 or not morphology.stands_out(self._falls(resolution, contrast)):
            self._looks_extended = extended > 0
            return
        # The three biases add up to at most twice the largest.
        asked = [
            Question(pilot, part, resolution, threshold, float(level.excess[index]), compact / 3)
            for part in parts
        ]
        if resolution == self._place.resolution:  # the first is the contrast itself
            self.questions[0] = self.contrast._replace(
                precision=min(self.contrast.precision, compact / 3 / abs(contrast))
            )
            self.on_shape, self.questions = (0, 2, 3), self.questions + asked[1:]
        else:
            self.on_shape, self.questions = (2, 3, 4), self.questions + asked

    def _judge_shape(self, answers: Sequence[Answer]) -> None:
        threshold = self._multiplicity.shape(len(self._rungs))
        if self._looks_extended:
            self._morphology = "extended"
        elif answers and morphology.margins(answers, self._contrast.estimate, threshold)[0] > 0:
            self._morphology = "compact"

    def _seen(self, weights: Patch, smoothness: float) -> Patch:
        """The weights within the support, and in the phase of a complex image."""
        weights = weights.times(self._pilot.support)
        if not self._pilot.system.is_complex:
            return weights
        return weights.times(self._pilot.phase(smoothness))

    def _is_informative(self, found: Answer, threshold: float) -> bool:
        excludes_zero = abs(found.estimate) - found.bias > threshold * found.noise > 0
        if not (found.noise > 0 and found.defect < TUNING.unmeasured_defect):
            # What the data do not see could exceed the assumed norm. The assumed flux is far more generous.
            return excludes_zero and self._pilot.system.nonnegative
        return excludes_zero or found.bias <= TUNING.unmeasured_bias * found.noise

    def _is_extrapolated(self, found: Answer) -> bool:
        """Weights that ignore a slope at the image's edge have a second positive lobe, further in."""
        place, level = self._place, self._pilot.level(self._place.resolution)
        if morphology.can_be_settled(place.centre, SURROUND * place.resolution, self._pilot.support.shape):
            return False
        return bool(level.contrast[level.lattice.nearest(*place.centre)] / found.estimate < 0.5)

    def _falls(self, resolution: float, sign: float) -> np.ndarray:
        image = self._pilot.in_phase(resolution)
        return morphology.falls(image, self._place.centre, resolution, sign)

    def _is_blended(self) -> bool:
        weights, image = self.flux.weights, self._pilot.image
        window = kernels.union(weights.window, self._region.mask.window)
        outside = Patch(window, weights.on(window) * ~self._region.mask.on(window))
        return self._flux.lower > 0 and outside.dot(image) > weights.dot(image) / 2

    def _of_magnitude(self) -> float:
        return self._kernel.dot(np.abs(self._pilot.image))

    def _agreement(self) -> tuple[Agreement | None, float | None]:
        pilot, mask, reconstruction = self._region
        if reconstruction is None:
            return None, None
        shown = reconstruction.contrast(self._kernel, self._place.resolution)
        lattice = pilot.level(self._place.resolution).lattice
        point = lattice.nearest(*self._place.centre)
        below, above = (float(each[point]) for each in reconstruction.leeway(pilot, lattice))
        lower, upper = self._contrast.lower + below, self._contrast.upper + above
        if not lower <= shown <= upper:
            return "contradicted", shown
        if self._outcome != "detected" or shown * self._contrast.estimate <= 0:
            return "unmeasured", shown
        # At a coarse resolution, the contrast may be that of whatever the region lies on.
        left = reconstruction.contrast_without(mask, self._kernel, self._place.resolution)
        return "unmeasured" if lower <= left <= upper else "supported", shown


def _interval(found: Answer, threshold: float) -> Interval:
    reach = threshold * found.noise + found.bias
    return Interval(found.estimate, found.noise, found.bias, found.estimate - reach, found.estimate + reach)
