"""For each region, the answer that assumes least, and its basis."""

import math
from dataclasses import replace

from torch import Tensor

from buqo_torch.inference.audit.agreement import Answer, Audit
from buqo_torch.inference.audit.conformal import Conformal
from buqo_torch.inference.audit.peaks import Peaks, contrasts, find_peaks, leading_peaks, magnitude
from buqo_torch.inference.audit.residual import Misfit
from buqo_torch.inference.audit.scans import Scan
from buqo_torch.inference.local.result import LocalResult


def judged_peaks(scan: Scan, misfit: Misfit, conformal: Conformal | None) -> Peaks:
    """The image's peaks. None is supported where the data or the model's known limits speak against it."""
    grid = misfit.probes.grid
    if conformal is None or len(misfit.image) != misfit.probes.channels:
        return find_peaks(contrasts(magnitude(misfit.image), grid), grid, 0.0)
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
        leaders = leading_peaks(peaks, image, mask, misfit.probes.grid)
        size = float(
            peaks.heights[leaders].abs().min() if leaders else image[:, mask].std(1, correction=0).max()
        )
        if any(mask[each.centre] and abs(each.height) > size / 2 for each in places):
            return "contradicted", "data"
        is_off = off[leaders[0]] if leaders else misfit.heights[1:, :, *local.centre].max() > 2 * size
        if local.agreement == "supported" and (misfit.other_phase or not is_off):
            return "supported", "data"
        return (
            ("supported", "examples") if leaders and peaks.supported[leaders].all() else ("unmeasured", None)
        )

    def is_added(local: LocalResult) -> bool:
        """A contrast cannot tell: the anatomy sways it, and a spot's surround has the opposite sign."""
        gaps = [misfit.probes.grid.distance(local.centre, each.centre) - 2 * each.width for each in places]
        near = min(gaps, default=math.inf) <= 2 * local.resolution
        return places[gaps.index(min(gaps))].kind == "added" if near else local in found.added

    wrong = (*found.added, *found.erased)
    return replace(
        found,
        added=tuple(each for each in wrong if is_added(each)),
        erased=tuple(each for each in wrong if not is_added(each)),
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
    errors = misfit.heights[:, channel, *centre].maximum(misfit.heights[:, -1, *centre])
    ratios = errors.new_tensor(misfit.probes.widths)[:, None] / errors.new_tensor(Peaks.widths)[scale]
    # A probe much wider than the peak sees a level, which it takes for a spot that is 2^(d/2) times as high.
    errors = errors * (ratios > 0.6) / (1 + (ratios > 2) * (2 ** (len(centre) / 2) - 1))
    return errors.amax(0) > peaks.heights.abs() / 2
