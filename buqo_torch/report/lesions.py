"""A volume's tests as lesions: one line each, however many slices it was tested in."""

from typing import Any

import numpy as np
from scipy import ndimage

from buqo_torch.core.text import sigmas
from buqo_torch.io.catalogue import state
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.run_folder import Run
from buqo_torch.io.run_images import cut
from buqo_torch.report.words import WORDS

Entry = dict[str, Any]

# The tests of a volume hold together, so one slice can speak for a lesion. "Not detected" needs them all.
_PRECEDENCE = (
    *("contradicted", "supported", "detected", "rejected"),
    *("unmeasured", "undetermined", "undecided", "not_detected", "not_rejected"),
)


def find_lesions(run: Run, image: np.ndarray, geometry: Geometry) -> tuple[list[Entry], np.ndarray]:
    """The lesions, and a volume with the number of each, from 1. Those of a search run from the surest."""
    groups: list[list[Entry]] = []
    labels, numbers = np.zeros(image.shape, np.int32), dict[str, int]()
    is_search = run.result["settings"]["structure"]["kind"] == "detect"
    for test in run.result["tests"]:
        mask, (first, _, *within), new = run.array(f"{test['id']}_mask"), test["window"], len(groups) + 1
        if is_search and "region" in test and first:  # It may be what the slice before also shows.
            touched = np.unique(cut(labels, [first - 1, first, *within])[mask])
            number = next((n for n in touched if n and _look(groups[n - 1][-1]) == _look(test)), new)
        else:
            number = numbers.setdefault(test.get("region", test["name"]), new)
        groups += [[]] if number == new else []
        groups[number - 1].append(test)
        cut(labels, test["window"])[mask] = number
    order = sorted(range(len(groups)), key=lambda n: min(map(_rank, groups[n])) if is_search else (n, 0))
    lesions = [_lesion(n, groups[old], run, image, geometry, is_search) for n, old in enumerate(order, 1)]
    return lesions, np.array([0, *np.argsort(order) + 1], np.int32)[labels]


def _look(test: Entry) -> tuple[str, bool]:
    return state(test), bool(test["local"] and (test["local"]["contrast"]["estimate"] or 0) < 0)


def _rank(test: Entry) -> tuple[int, float]:
    return _PRECEDENCE.index(state(test)), -((test["local"] or {}).get("significance") or 0)


def _lesion(
    number: int, tests: list[Entry], run: Run, image: np.ndarray, geometry: Geometry, found: bool
) -> Entry:
    lead = min(tests, key=_rank)
    local, mask = lead["local"] or {"contrast": {}}, run.array(f"{lead['id']}_mask")
    voxels = np.concatenate([np.argwhere(run.array(f"{t['id']}_mask")) + t["window"][::2] for t in tests])
    # A search draws generously, and the test then finds the peak.
    centre = np.mean([test["local"]["centre"] for test in tests] if found and lead["local"] else voxels, 0)
    place = (np.array(geometry.affine) @ [*centre[[1, 2, 0]], 1])[:3] if geometry.affine else [None] * 3
    voxel = voxels[((voxels - centre) ** 2).sum(1).argmin()]  # A curved region may miss its own centre.
    verdict = WORDS[state(lead)] + f" at {sigmas(local.get('significance'))}" * (state(lead) == "detected")
    if len(slices := {test["slice"] for test in tests}) > 1:
        verdict += (
            f", in {len({t['slice'] for t in tests if state(t) == state(lead)})} of {len(slices)} slices"
        )
    return {
        "number": number,
        "name": f"finding_{number}" if found else lead.get("region", lead["name"]),
        "state": state(lead),
        "verdict": verdict,
        **dict(zip(("x_mm", "y_mm", "z_mm", "slice", "row", "column"), (*place, *voxel), strict=True)),
        "volume_mm3": geometry.voxel_size and len(voxels) * np.prod(geometry.voxel_size),
        "voxels": len(voxels),
        "significance": local.get("significance"),
        **{f"contrast_{key}": local["contrast"].get(key) for key in ("estimate", "lower", "upper")},
        "surroundings": np.median(cut(image, lead["window"])[ndimage.binary_dilation(mask, None, 3) & ~mask]),
        "leading_test": lead["id"],
        "tests": [test["id"] for test in tests],
    }
