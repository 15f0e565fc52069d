"""Calibrated slices as the measurements of one volume.

Transforming the slices' samples across the stack gives 3-D k-space that is fully sampled along that axis.
The transform is unitary, so noise that is alike in all slices stays white. Each sample gets the largest σ
that it has in any slice.
"""

import math
import re
from dataclasses import replace
from functools import reduce

import numpy as np

from buqo_torch.calibration.mri.kspace import to_kspace
from buqo_torch.io.measurements import Measurements
from buqo_torch.io.mri.scan import Log


def joined(planes: list[Measurements], names: tuple[int, ...], log: Log) -> Measurements:
    """``names`` are the planes' values of ``data.slice``. The notes are those of the middle one."""
    depth, middle = len(planes), planes[len(planes) // 2]
    if any(each.y.shape != middle.y.shape or not np.allclose(each.k, middle.k) for each in planes):
        raise log.error("its slices differ in their sampling or coils. Read one at a time, by data.slice.")
    given = [np.asarray(each.coil_maps).reshape(-1, len(each.y), *each.shape) for each in planes]
    maps = np.zeros((max(map(len, given)), len(middle.y), depth, *middle.shape), complex)
    for place, own in enumerate(given):
        maps[: len(own), :, place] = own
    # The phase's error adds to χ² slice by slice.
    allowance = math.sqrt(np.mean([each.phase_allowance**2 for each in planes]))
    sigma = (
        reduce(np.maximum, (each.sigma / each.phase_allowance for each in planes)) * allowance * depth**0.5
    )
    across = math.tau * (np.arange(depth) - depth // 2) / depth
    reasons = dict.fromkeys(each.validity[1] for each in planes if each.validity)
    holds = np.stack([each.validity[0] if each.validity else np.ones(each.shape, bool) for each in planes])
    return replace(
        middle,
        y=to_kspace(np.stack([each.y for each in planes], 1), (1,)).reshape(len(middle.y), -1) * depth**0.5,
        k=np.vstack([across.repeat(middle.k.shape[1]), np.tile(middle.k, depth)]),
        sigma=np.tile(sigma, depth) if np.ndim(sigma) else np.array(sigma),
        shape=(depth, *middle.shape),
        coil_maps=maps if len(maps) > 1 else maps[0],
        notes=(f"Calibrated the {depth} slices one by one. In the middle one:", *middle.notes),
        warnings=_gathered(planes, names),
        noise_scale=allowance * max(each.noise_scale / each.phase_allowance for each in planes),
        validity=(holds, "; or ".join(reasons)) if reasons else None,
        phase_allowance=allowance,
        crop_shapes=tuple((depth, *shape) for shape in middle.crop_shapes),
        slice_of=(0, 1),
        stored_slice=None,
    )


def _gathered(planes: list[Measurements], names: tuple[int, ...]) -> tuple[str, ...]:
    """Each kind of warning once, with the figures of the first slice that has it."""
    kinds: dict[str, tuple[str, list[str]]] = {}
    for name, each in zip(names, planes, strict=True):
        for warning in each.warnings:
            kinds.setdefault(re.sub(r"[-+.,e\d]", "", warning), (warning, []))[1].append(str(name))
    return tuple(f"Slice {', '.join(slices)}: {warning}" for warning, slices in kinds.values())
