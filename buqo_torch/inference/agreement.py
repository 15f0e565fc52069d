"""The local test's part of an audit: where a batch of reconstructions agrees with its data, and where not."""

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from torch import Tensor

from buqo_torch.inference.local.case import Options, Region
from buqo_torch.inference.local.comparison import Reconstruction
from buqo_torch.inference.local.examiner import examine
from buqo_torch.inference.local.pilot import Pilot, pilots
from buqo_torch.inference.local.result import LocalResult
from buqo_torch.inference.local.significance import SignificanceMap
from buqo_torch.inference.local.system import System
from buqo_torch.inference.local.tester import region_patch
from buqo_torch.inference.local.tuning import TUNING
from buqo_torch.physics.observation import Observation

_MOST_PLACES = 50


class Item(NamedTuple):
    observation: Observation
    image: Tensor
    masks: Sequence[Tensor]


class Comparison(NamedTuple):
    """``Audit`` describes the fields."""

    pilot: Pilot
    local: tuple[LocalResult | None, ...]
    added: tuple[LocalResult, ...]
    erased: tuple[LocalResult, ...]
    disagreement: Tensor | None
    scales: tuple[float, ...]
    warnings: tuple[str, ...]


def compare(system: System, items: Sequence[Item], options: Options, limit: int | None) -> list[Comparison]:
    """Test each item's regions, and up to ``limit`` places where its map disagrees, all in one batch."""
    shown = [Reconstruction(item.image, system) for item in items]
    piloted = pilots(system, [item.observation for item in items])
    maps = [SignificanceMap(pilot, options.alpha, each) for pilot, each in zip(piloted, shown, strict=True)]
    places = [each.disagreements(limit or _MOST_PLACES) for each in maps]
    regions = [
        Region(pilot, region_patch(mask, system), reconstruction)
        for item, pilot, reconstruction, found in zip(items, piloted, shown, places, strict=True)
        for mask in (*filter(Tensor.any, item.masks), *found)
    ]
    results, comparisons = iter(examine(system, regions, options)), []
    for item, pilot, significance, found in zip(items, piloted, maps, places, strict=True):
        local = tuple(next(results) if mask.any() else None for mask in item.masks)
        contradicted = [each for each in islice(results, len(found)) if each.contradicted]
        blindness = _blindness(pilot)
        warnings = blindness + (units_warnings(significance) if contradicted else ())
        if limit is None and len(found) == _MOST_PLACES:
            warnings += (
                f"Only the {_MOST_PLACES} strongest disagreements were tested. Raise max_structures.",
            )
        added = tuple(each for each in contradicted if _is_added(each))
        erased = tuple(each for each in contradicted if not _is_added(each))
        mapped = (None, ()) if blindness else (significance.disagreement, significance.scales)
        comparisons.append(Comparison(pilot, local, added, erased, *mapped, warnings))
    return comparisons


def units_warnings(significance: SignificanceMap) -> tuple[str, ...]:
    """In other units a reconstruction is contradicted at every structure, and by the same factor."""
    if significance.disagreement is None:
        return ()
    data, difference = (
        each.numpy(force=True) for each in (significance.significance, significance.disagreement)
    )
    seen = np.abs(data) > significance.threshold
    if not (np.abs(difference[seen]) > significance.threshold).any():
        return ()
    low, factor, high = np.quantile(1 + difference[seen] / data[seen], [0.25, 0.5, 0.75])
    # The factor must be common to most structures, and differ from 1 by more than it varies among them.
    if high - low >= min(abs(factor - 1), abs(factor) / 2):
        return ()
    return (
        f"The reconstruction's contrasts are about {factor:.3g} times the data's throughout, which alone "
        "makes the data contradict it. Give it in the units of the measured image.",
    )


def _blindness(pilot: Pilot) -> tuple[str, ...]:
    """Finding nothing must not pass for approval."""
    if pilot.failure:
        return (f"The local test measures nothing: {pilot.failure}.",)
    if pilot.bias(pilot.finest) > TUNING.unmeasured_bias:
        return (
            "The sampling leaves too much unmeasured for the local test, so finding nothing added or erased "
            "says little. A support (prior.support) may help; the paper's test does not need one.",
        )
    return ()


def _is_added(result: LocalResult) -> bool:
    return abs(result.shown_contrast or 0.0) > abs(result.contrast.estimate)
