"""Regions drawn from an image."""

from collections.abc import Sequence

import torch
from torch import Tensor

from buqo_torch.core.errors import NoStructureError
from buqo_torch.sets.morphology import dilate


def threshold_region(image: Tensor, box: Sequence[int], above: float, dilation: float) -> Tensor:
    """The pixels of ``box`` (top, bottom, left, right) that exceed ``above``, dilated by a disk."""
    window = slice(box[0], box[1]), slice(box[2], box[3])
    mask = torch.zeros_like(image, dtype=torch.bool)
    mask[window] = image[window] > above
    if not mask.any():
        raise NoStructureError(
            f"no pixel in structure.box exceeds structure.above={above:.3g} (the brightest is "
            f"{float(image[window].max()):.3g}), so there is nothing to test. Lower that, or move the box."
        )
    return dilate(mask, dilation)
