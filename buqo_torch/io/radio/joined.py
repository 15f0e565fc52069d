"""Several files or fields of one target as one source of visibilities, about the first one's phase centre."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from buqo_torch.calibration.visibilities import axes_at
from buqo_torch.calibration.weights import measured_scale
from buqo_torch.core.errors import InputError
from buqo_torch.io.radio.options import format_angle
from buqo_torch.io.radio.source import Block, Source


def joined(sources: Sequence[Source], same_pointing: float = 5e-5, furthest: float = 0.2) -> Source:
    """Phase centres within ``same_pointing`` radians share a primary beam; ``furthest`` is another target."""
    if len(sources) == 1:
        return sources[0]
    centres = [axes_at(each.cards.get("CRVAL1", 0), each.cards.get("CRVAL2", 0)) for each in sources]
    apart = max(math.dist(axes[2], centres[0][2]) for axes in centres)
    frames = {(each.cards.get("EQUINOX", 2000), each.cards.get("PV2_2")) for each in sources}
    if len(frames) > 1 or not apart < furthest:
        raise InputError("Only data sets of one target, with one equinox and projection, can be joined.")
    blocks, notes, warnings = [], [], []
    for number, (source, axes) in enumerate(zip(sources, centres, strict=True)):
        # Each set's weights are wrong in their own way.
        scale, reasons = measured_scale(sum((read()[1] for read in source.blocks), Counter()))
        blocks += [partial(_block, read, number, scale, axes, centres[0]) for read in source.blocks]
        reasons = [f"{' '.join(reasons)} So σ was multiplied by {scale:.3g}."] * bool(reasons)
        notes += [f"Data set {number + 1}: {note}" for note in source.notes]
        warnings += [f"Data set {number + 1}: {warning}" for warning in (*source.warnings, *reasons)]
    if apart:
        warnings.append(
            f"The phase centres are up to {format_angle(apart)} apart, and all were moved to the first. That "
            "is wrong for data that were self-calibrated to their own centre, and ignores the primary beams."
        )
    return Source(blocks, sources[0].cards, tuple(notes), tuple(warnings), apart < same_pointing)


def _block(read: Callable[[], Block], number: int, scale: float, own: np.ndarray, axes: np.ndarray) -> Block:
    data, sums = read()
    labels = {"sets": np.full(data.y.size, number)} | data.labels
    data = replace(data, sigma=data.sigma * scale, axes=own, labels=labels).centred(axes)
    return data, Counter({key: value for key, value in sums.items() if isinstance(key, str)})
