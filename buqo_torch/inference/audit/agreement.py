"""The local test's part of an audit: where a batch of reconstructions agrees with its data, and where not."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Literal, NamedTuple

from torch import Tensor

from buqo_torch.core.records import Record
from buqo_torch.inference.audit.peaks import Peaks
from buqo_torch.inference.audit.residual import Residual
from buqo_torch.inference.local.comparison import Reconstructions, checked_plane
from buqo_torch.inference.local.multiplicity import Options
from buqo_torch.inference.local.pilot import Pilot
from buqo_torch.inference.local.questions import Enquiry
from buqo_torch.inference.local.result import Agreement, LocalResult
from buqo_torch.inference.local.significance import SignificanceMap, significance_maps
from buqo_torch.inference.local.system import System
from buqo_torch.inference.local.tester import regions_of
from buqo_torch.inference.local.tuning import TUNING
from buqo_torch.inference.paper.result import Result
from buqo_torch.physics.observation import Observation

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
        return tuple(each for each, _ in self.answers) or tuple(
            each and each.agreement for each in self.local
        )

    @property
    def bases(self) -> tuple[Basis | None, ...]:
        """What each agreement rests on: ``"data"``, or ``"examples"``, which proves nothing; or None."""
        return tuple(basis for _, basis in self.answers)


class Item(NamedTuple):
    observation: Observation
    image: Tensor
    masks: Sequence[Tensor]


def compare(
    system: System, items: Sequence[Item], options: Options, limit: int | None, default_limit: int = 50
) -> Iterator[tuple[Audit, Pilot]]:
    """Test each item's regions, and up to ``limit`` places where its map disagrees, all in one batch."""
    planes = [checked_plane(item.image, system) for item in items]
    pilot = Pilot(system, [item.observation for item in items])
    maps = significance_maps(pilot, options.alpha, shown := Reconstructions(planes, pilot))
    places = [each.disagreements(limit or default_limit) for each in maps]
    masks = [(*filter(Tensor.any, item.masks), *found) for item, found in zip(items, places, strict=True)]
    results = iter(Enquiry(pilot, options, shown).results(regions_of(masks, system)))
    for index, (item, significance, found) in enumerate(zip(items, maps, places, strict=True)):
        local = tuple(next(results) if mask.any() else None for mask in item.masks)
        contradicted = [each for each in islice(results, len(found)) if each.contradicted]
        blindness = _blindness(pilot, index)
        warnings = blindness + (units_warnings(significance) if contradicted else ())
        if limit is None and len(found) == default_limit:
            warnings += (f"Only the {len(found)} strongest disagreements were tested. Raise max_structures.",)
        added = tuple(
            each for each in contradicted if abs(each.shown_contrast or 0.0) > abs(each.contrast.estimate)
        )
        erased = tuple(each for each in contradicted if each not in added)
        mapped = (None, ()) if blindness else (significance.disagreement, significance.scales)
        outcomes: tuple[Outcome | None, ...] = tuple(None if each else "empty" for each in local)
        untested = outcomes, (None,) * len(local), None
        yield Audit(tuple(item.masks), *untested, warnings, local, added, erased, *mapped), pilot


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
