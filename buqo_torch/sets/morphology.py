"""Operations on boolean masks."""

import math

import torch
from torch import Tensor

from buqo_torch.core.errors import InputError


def dilate(mask: Tensor, radius: float) -> Tensor:
    """Grow a boolean mask (..., H, W) by the disk dx² + dy² ≤ radius², in O(radius) passes."""
    if mask.dtype != torch.bool or mask.ndim < 2:
        raise InputError(f"Only a boolean image can be dilated, not {mask.dtype} {tuple(mask.shape)}.")
    if not 0 <= radius < math.inf:
        raise InputError(f"The dilation radius must be finite and not negative, but it is {radius}.")
    height, width = mask.shape[-2:]
    grown, widened, reach = torch.zeros_like(mask), mask.clone(), 0
    # The disk's rows widen toward its centre, so each reuses the horizontal dilation of the one before.
    for offset in range(min(int(radius), height - 1), -1, -1):
        while reach < width - 1 and (reach + 1) ** 2 + offset**2 <= radius**2:
            reach += 1
            _add_shifted(widened, mask, reach, axis=-1)
        _add_shifted(grown, widened, offset, axis=-2)
    return grown


def _add_shifted(target: Tensor, source: Tensor, shift: int, axis: int) -> None:
    """Add the source to the target, moved by `shift` in each direction along the axis."""
    length = source.shape[axis] - shift
    for start in (0, shift):
        # As bytes, because torch vectorises their bitwise OR and not that of booleans.
        part = source.narrow(axis, shift - start, length).view(torch.uint8)
        target.narrow(axis, start, length).view(torch.uint8).bitwise_or_(part)
