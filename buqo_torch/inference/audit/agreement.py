"""Where reconstructions agree with their data: for each region, the answer that assumes least."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Literal

from torch import Tensor

from buqo_torch.core.records import Record
from buqo_torch.core.tensors import last_axes
from buqo_torch.inference.audit.batches import Scan
from buqo_torch.inference.audit.conformal import Conformal
from buqo_torch.inference.audit.peaks import Peaks, find_peaks, leading_peaks, magnitude
from buqo_torch.inference.audit.residual import Misfit, Residual
from buqo_torch.inference.local.comparison import Reconstructions, checked_plane
from buqo_torch.inference.local.multiplicity import Options
from buqo_torch.inference.local.pilot import Pilot
from buqo_torch.inference.local.questions import Enquiry
from buqo_torch.inference.local.result import Agreement, LocalResult
from buqo_torch.inference.local.significance import SignificanceMap, significance_maps
from buqo_torch.inference.local.tester import regions_of
from buqo_torch.inference.local.tuning import TUNING
from buqo_torch.inference.paper.result import Result

Outcome = Literal["confirmed", "not_confirmed", "undecided", "empty"]
Basis = Literal["data", "examples"]
Answer = tuple[Agreement | None, Basis | None]


@dataclass(frozen=True, eq=False)
class Audit(Record):
    """What the data say of one reconstruction.

    Attributes:
        masks: the regions. ``outcomes``, ``results``, ``local`` and ``answers`` have an entry for each.
        outcomes: the paper's verdicts; ``"empty"`` where the reconstruction has nothing in the region, and
            otherwise None with ``solver="none"``.
        results: those of the paper's test; None where it did not run, or the data admit no MAP.
        map_image: None where no MAP was needed, or the data admit none.
        warnings: what a reader of the answers should know.
        local: those of the local test; None for a blank mask.
        added: the places, anywhere in the image, where it shows more contrast than the data allow.
        erased: those where it shows less than they demand. Both run from the strongest.
        disagreement: (scales, H, W), its contrast less the data's in standard deviations: positive where it
            is too bright. It is only an estimate, and None where the data measure no contrast well.
        scales: the map's resolutions in pixels, from the finest that the data measure well.
        residual: the residual test of the whole image.
        peaks: all the image's peaks, and which of them the examples support.
        answers: each region's agreement, with its basis.
    """

    masks: tuple[Tensor, ...]
    outcomes: tuple[Outcome | None, ...]
    results: tuple[Result | None, ...]
    map_image: Tensor | None
    warnings: tuple[str, ...]
    local: tuple[LocalResult | None, ...] = ()
    added: tuple[LocalResult, ...] = ()
    erased: tuple[LocalResult, ...] = ()
    disagreement: Tensor | None = None
    scales: tuple[float, ...] = ()
    residual: Residual | None = None
    peaks: Peaks | None = None
    answers: tuple[Answer, ...] = ()

    @property
    def agreements(self) -> tuple[Agreement | None, ...]:
        """For each region ``"supported"``, ``"contradicted"``, or ``"unmeasured"``; None if it is blank."""
        # An audit that an earlier release pickled has only the local test's answers.
        local = tuple(each.agreement if each else None for each in self.local)
        return tuple(each for each, _ in self.answers) or local

    @property
    def bases(self) -> tuple[Basis | None, ...]:
        """What each agreement rests on: ``"data"``, or ``"examples"``, which proves nothing; or None."""
        return tuple(basis for _, basis in self.answers)


def compare(
    pilot: Pilot,
    images: Tensor,
    regions: list[list[Tensor]],
    options: Options,
    limit: int | None,
    default_limit: int = 50,
) -> Iterator[Audit]:
    """Test each item's regions, and up to ``limit`` places where its map disagrees, all in one batch.

    The contradicted places are all listed as ``added``, until ``answered`` tells the erased ones apart.
    """
    shown = Reconstructions([checked_plane(each, pilot.system) for each in images], pilot)
    maps = significance_maps(pilot, options.alpha, shown)
    places = [each.disagreements(limit or default_limit) for each in maps]
    masks = [(*filter(Tensor.any, given), *found) for given, found in zip(regions, places, strict=True)]
    results = iter(Enquiry(pilot, options, shown).results(regions_of(masks, pilot.system)))
    for index, (given, significance, found) in enumerate(zip(regions, maps, places, strict=True)):
        local = tuple(next(results) if mask.any() else None for mask in given)
        contradicted = tuple(each for each in islice(results, len(found)) if each.contradicted)
        blindness = _blindness(pilot, index)
        warnings = blindness + (units_warnings(significance) if contradicted else ())
        if limit is None and len(found) == default_limit:
            warnings += (f"Only the {len(found)} strongest disagreements were tested. Raise max_structures.",)
        mapped = (None, ()) if blindness else (significance.disagreement, significance.scales)
        outcomes: tuple[Outcome | None, ...] = tuple(None if each else "empty" for each in local)
        untested = outcomes, (None,) * len(local), None
        yield Audit(tuple(given), *untested, warnings, local, contradicted, (), *mapped)


def units_warnings(significance: SignificanceMap) -> tuple[str, ...]:
    """In other units a reconstruction is contradicted at every structure, and by the same factor."""
    if significance.disagreement is None:
        return ()
    data, difference = significance.significance, significance.disagreement
    seen = data.abs() > significance.threshold
    if not (difference[seen].abs() > significance.threshold).any():
        return ()
    ratios = (1 + difference[seen] / data[seen]).sort().values
    low, factor, high = ratios[[len(ratios) * quarter // 4 for quarter in (1, 2, 3)]].tolist()
    # The factor must be common to most structures, and differ from 1 by more than it varies among them.
    if high - low >= min(abs(factor - 1), abs(factor) / 2):
        return ()
    return (
        f"The reconstruction's contrasts are about {factor:.3g} times the data's throughout, which alone "
        "makes the data contradict it. Give it in the units of the measured image.",
    )


def scale_warnings(reconstruction: Tensor, map_image: Tensor, factor: float = 3.0) -> tuple[str, ...]:
    """In units that differ by this ``factor``, a real structure is not confirmed, with no other sign."""
    if not map_image.any():
        return ()
    # Blur changes only the second ratio, and a wrong background mostly the first.
    low, high = sorted(
        float(reconstruction.double().norm(order) / map_image.double().norm(order)) for order in (1, 2)
    )
    if low < factor and high > 1 / factor:
        return ()
    return (
        f"The reconstruction is about {low if low > 1 else high:.3g} times as bright as the MAP, so its "
        "verdicts say little. Give it in the units of the measured image.",
    )


def _blindness(pilot: Pilot, item: int) -> tuple[str, ...]:
    """Finding nothing must not pass for approval."""
    if pilot.failures[item]:
        return (f"The local test measures nothing: {pilot.failures[item]}.",)
    if pilot.bias(item, pilot.finest[item]) > TUNING.unmeasured_bias:
        return (
            "The sampling leaves too much unmeasured for the local test, so finding nothing added or erased "
            "says little. See the residual test, and give a calibration as conformal=.",
        )
    return ()


def judged_peaks(scan: Scan, misfit: Misfit, conformal: Conformal | None) -> Peaks:
    """The image's peaks. None is supported where the data or the model's known limits speak against it."""
    if conformal is None or len(misfit.image) != misfit.probes.channels:
        return find_peaks(misfit.image, misfit.probes.grid, 0.0)
    peaks = conformal._judged(scan, misfit.image, misfit.probes)
    # Noise that is correlated, and was not said to be, is not that of the examples.
    supported = peaks.supported & ~_is_off(peaks, misfit) & (misfit.widening == 1)
    if validity := getattr(scan.physics, "validity", None):
        supported &= validity[0].to(supported.device)[*peaks.indices[:, 2:].T]
    return replace(peaks, supported=supported)


def answered(found: Audit, scan: Scan, misfit: Misfit, peaks: Peaks) -> Audit:
    """The local test's audit, with what the residual test and the examples add to it."""
    off, image = _is_off(peaks, misfit), magnitude(misfit.image)
    places = () if misfit.other_phase else misfit.residual.places

    def answer(mask: Tensor, local: LocalResult | None) -> Answer:
        if local is None or local.contradicted:
            return (None, None) if local is None else ("contradicted", "data")
        leaders = leading_peaks(peaks, image, mask)
        sizes = peaks.heights[leaders].abs()
        size = float(sizes.min() if leaders else image[:, mask].std(1, correction=0).max())
        if any(mask[each.centre] and abs(each.height) > size / 2 for each in places):
            return "contradicted", "data"
        is_off = off[leaders[0]] if leaders else last_axes(misfit.heights[1:], local.centre).max() > 2 * size
        if local.agreement == "supported" and (misfit.other_phase or not is_off):
            return "supported", "data"
        is_supported = leaders and peaks.supported[leaders].all()
        return ("supported", "examples") if is_supported else ("unmeasured", None)

    def is_added(local: LocalResult) -> bool:
        """A contrast cannot tell: the anatomy sways it, and a spot's surround has the opposite sign."""
        gaps = [misfit.probes.grid.distance(local.centre, each.centre) - 2 * each.width for each in places]
        if min(gaps, default=math.inf) <= 2 * local.resolution:
            return places[gaps.index(min(gaps))].kind == "added"
        return abs(local.shown_contrast or 0.0) > abs(local.contrast.estimate)

    return replace(
        found,
        added=tuple(each for each in found.added if is_added(each)),
        erased=tuple(each for each in found.added if not is_added(each)),
        # Why the residual test withholds its verdict is said there, as the regions may still have theirs.
        warnings=(scan.warnings if misfit.residual.significance.isnan() else misfit.residual.warnings)
        + found.warnings,
        residual=misfit.residual,
        peaks=peaks,
        answers=tuple(map(answer, found.masks, found.local)),
    )


def _is_off(peaks: Peaks, misfit: Misfit) -> Tensor:
    """Whether the data put a peak's height, or the level around it, off by over half of that height."""
    scale, channel, *centre = peaks.indices.T
    # In its own channel, and in the sum of all.
    errors = last_axes(misfit.heights, [channel, *centre]).maximum(last_axes(misfit.heights[:, -1], centre))
    ratios = errors.new_tensor(misfit.probes.widths)[:, None] / errors.new_tensor(Peaks.widths)[scale]
    # A probe much wider than the peak sees a level, which it takes for a spot that is 2^(d/2) times as high.
    errors = errors * (ratios > 0.6) / (1 + (ratios > 2) * (2 ** (len(centre) / 2) - 1))
    return errors.amax(0) > peaks.heights.abs() / 2
