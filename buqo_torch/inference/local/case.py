"""One region at one choice of scale: what follows from the answers to its questions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from buqo_torch.image.scales import SCALES_PER_OCTAVE
from buqo_torch.inference.local import caveats
from buqo_torch.inference.local.answers import Answer, answer
from buqo_torch.inference.local.bounds import Question
from buqo_torch.inference.local.pilot import Pilot
from buqo_torch.inference.local.result import Agreement, Interval, LocalResult, Morphology, Outcome
from buqo_torch.inference.local.tuning import TUNING


class Shown(NamedTuple):
    """A reconstruction's contrast in each reading, the region's own part of it, and a magnitude's leeway."""

    readings: list[float]
    own: float
    below: float
    above: float


@dataclass
class Case:
    pilot: Pilot
    scales: list[float]
    """All that suit the region."""
    centre: tuple[int, ...]
    contrast: Question
    flux: Question
    own: float
    """The part of the pilot's contrast that filling the region removes."""
    of_magnitude: float
    """The contrast of the pilot's magnitude."""
    blended: bool
    reason: str | None
    """Why the region is undetermined. Where that is known at once, nothing need be asked."""
    shown: Shown | None = None

    def __post_init__(self) -> None:
        self.questions = [self.contrast, self.flux]
        self.on_shape: tuple[int, ...] = ()
        self.outcome: Outcome = "undetermined"
        self.morphology: Morphology | None = None
        self.interval = self._flux_interval = Interval()
        self._significance, self._calls, self._is_held_back = math.nan, 0, False

    def ask_of_shape(
        self, questions: Sequence[Question], height: float, compact: float, extended: float
    ) -> None:
        """Adds the ``questions`` that settle its shape, if the pilot's margins promise a compact one."""
        if compact <= 0:
            self.morphology = "extended" if extended > 0 else None
            return
        # The three biases add up to at most twice the largest.
        asked = [each._replace(harmless=compact / 3, precision=0.0) for each in questions]
        self.shape_threshold = questions[0].threshold
        if questions[0].scale == self.contrast.scale:  # the first is the contrast itself
            precision = min(self.contrast.precision, compact / 3 / height)
            self.on_shape = (0, 2, 3)
            self.questions = [self.contrast._replace(precision=precision), self.flux, *asked[1:]]
        else:
            self.on_shape, self.questions = (2, 3, 4), self.questions + asked

    def judge(self, answers: Sequence[Answer]) -> None:
        (contrast, flux, *_), system = answers, self.pilot.system
        threshold, self._calls = self.contrast.threshold, sum(each.operator_calls for each in answers)
        height = abs(contrast.estimate) if self.contrast.dark else contrast.estimate
        significance = max(height - contrast.bias, 0.0) / max(contrast.noise, 1e-300)
        detected = significance > threshold
        promising = height > threshold * contrast.noise and contrast.bias > 1.5 * contrast.noise
        self._is_held_back = promising and not detected
        self._flux_interval = _interval_of(flux, self.flux.threshold, system.nonnegative)
        interval = _interval_of(contrast, threshold, system.nonnegative)
        if math.isnan(interval.estimate):
            bias = contrast.bias / contrast.noise if contrast.noise > 0 else math.inf
            self.reason, self._is_held_back = caveats.unmeasured(system, contrast.defect, bias), True
        elif detected and system.is_complex and self.of_magnitude / contrast.estimate < TUNING.own_share:
            self.reason = caveats.ONLY_PHASE
        elif detected and self.own / contrast.estimate < TUNING.own_share:
            # The number is measured, and may contradict a reconstruction, even where it is not the region's.
            self.interval, self.reason = interval, caveats.NOT_ITS_OWN
        else:
            self.interval, self._significance = interval, significance
            self.outcome = "detected" if detected else "not_detected"

    def coarser(self) -> list[float]:
        """The scales to try next, where the bias stood in the way of an answer."""
        scales = [each for each in self.scales if each > self.contrast.scale and self._is_held_back]
        return scales[1:] or scales

    def finer(self) -> list[float]:
        """An octave finer, where the probe's tails reach a neighbour, or perhaps what is not measured."""
        is_stuck = self._is_held_back and self.outcome == "undetermined"
        if not is_stuck and self.reason != caveats.NOT_ITS_OWN:
            return []
        least = self.pilot.finest[self.contrast.item] * is_stuck
        return [each for each in self.scales if least <= each < self.contrast.scale][-SCALES_PER_OCTAVE:][:1]

    def or_better(self, later: "Case") -> "Case":
        better = max(self, later, key=Case._rank)
        better._calls = self._calls + later._calls
        return better

    def _rank(self) -> tuple[bool, bool, bool]:
        """A probe that finds nothing says less than one that finds a contrast of doubtful origin."""
        return self.outcome == "detected", self.reason == caveats.NOT_ITS_OWN, self.outcome == "not_detected"

    def result(self) -> LocalResult:
        agreement, shown = (None, None) if self.shown is None else self._agreement(self.shown)
        has_contrast = self.outcome == "detected" or self.reason == caveats.NOT_ITS_OWN
        return LocalResult(
            outcome=self.outcome,
            significance=self._significance,
            threshold=self.contrast.threshold,
            contrast=self.interval,
            flux=self._flux_interval,
            morphology=self.morphology if has_contrast else None,
            centre=self.centre,
            resolution=self.contrast.scale,
            flux_resolution=self.flux.scale,
            blended=self.blended and self._flux_interval.lower > 0,
            excess=self.contrast.excess,
            agreement=agreement,
            shown_contrast=shown,
            reason=self.reason,
            assumptions=caveats.assumptions(self.pilot, self.contrast.item),
            operator_calls=self._calls,
            window=tuple(end for each in self.contrast.probe.box for end in (each.start, each.stop)),
            contrast_weights=self.pilot.system.on_channels(self.contrast.probe.values).clone(),
            flux_weights=self.pilot.system.on_channels(self.flux.probe.values).clone(),
        )

    def _agreement(self, shown: Shown) -> tuple[Agreement, float]:
        lower, upper = self.interval.lower + shown.below, self.interval.upper + shown.above
        value = next((each for each in shown.readings if lower <= each <= upper), None)
        if value is None:
            return "contradicted", shown.readings[0]
        # At a coarse scale, the contrast may be that of whatever the region lies on.
        is_needed = self.outcome == "detected" and not lower <= value - shown.own <= upper
        return "supported" if is_needed and value * self.interval.estimate > 0 else "unmeasured", value


def judge(pilot: Pilot, cases: list[Case]) -> None:
    """Answers all their questions as one batch."""
    starts = list(accumulate((len(case.questions) for case in cases), initial=0))
    related = [start + index for start, case in zip(starts, cases, strict=False) for index in case.on_shape]
    answers = answer(pilot, [question for case in cases for question in case.questions], related)
    for case, (start, end) in zip(cases, pairwise(starts), strict=True):
        case.judge(answers[start:end])
    if shaped := [case for case in cases if case.on_shape]:
        as_tensor = pilot.backprojections.real.new_tensor
        table = as_tensor([(*answers[row][:3], *answers[row].correlations) for row in related]).view(-1, 3, 6)
        signs, thresholds = as_tensor([(case.interval.estimate, case.shape_threshold) for case in shaped]).T
        margins = shape_margins(table[..., :3], table[..., 3:], signs, thresholds)
        for case, (compact, _) in zip(shaped, margins, strict=True):
            case.morphology = "compact" if compact > 0 and case.outcome == "detected" else None


def _interval_of(found: Answer, threshold: float, nonnegative: bool) -> Interval:
    """Without bounds where the data do not measure the number."""
    excludes_zero = abs(found.estimate) - found.bias > threshold * found.noise > 0
    if found.noise > 0 and found.defect < TUNING.unmeasured_defect:
        # A design that nears both limits at once is as poor as one that passes either.
        poorness = found.defect / TUNING.unmeasured_defect, found.bias / found.noise / TUNING.unmeasured_bias
        is_measured = excludes_zero or math.hypot(*poorness) < 1
    else:  # What the data do not see could exceed the assumed norm. The assumed flux is far more generous.
        is_measured = excludes_zero and nonnegative
    if not is_measured:
        return Interval()
    reach = threshold * found.noise + found.bias
    return Interval(found.estimate, found.noise, found.bias, found.estimate - reach, found.estimate + reach)


def shape_margins(numbers: Tensor, correlations: Tensor, signs: Tensor, needed: Tensor) -> list[list[float]]:
    """By how much the weakest direction is proved to keep its share, and by how much it clearly does not.

    A straight edge or ridge has no contrast along itself. That along φ is c + p·cos 2φ + q·sin 2φ, and
    ``numbers`` (K, 3, 3) holds the estimate, the noise and the bias of each of c, p and q. A structure has
    one weakest direction, so requiring all to pass the ``needed`` threshold costs no correction.
    """
    estimates, noises, biases = numbers[:, None].unbind(3)
    angles = torch.arange(360, dtype=numbers.dtype, device=numbers.device) * (math.pi / 180)
    kept = (1 - TUNING.roundness) * signs.sign()[:, None]
    mixes = torch.stack(torch.broadcast_tensors(kept, angles.cos(), angles.sin()), 2)
    noise = ((mixes * noises) @ correlations * mixes * noises).sum(2).clamp_min(0).sqrt()
    along, bias = (mixes * estimates).sum(2), (mixes.abs() * biases).sum(2)
    compact, extended = along - bias - needed[:, None] * noise, along + 2 * noise
    return torch.stack([compact.amin(1), -extended.amin(1)], 1).tolist()
