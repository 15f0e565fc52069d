"""Whether a detection in a plane is compact: whether it keeps its contrast in every direction.

A straight edge or ridge has none along itself. The contrast along φ is c + p·cos 2φ + q·sin 2φ, so three
answers give every direction. A structure has one weakest direction, so requiring all costs no correction.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from buqo_torch.image.scales import Grid
from buqo_torch.inference.local.tuning import TUNING


def can_be_settled(centre: Sequence[int], scale: float, grid: Grid) -> bool:
    """Beside the image's edge the weights are cut, and a direction's contrast is no longer exact."""
    reaches = grid.pixels(3 * scale)
    is_clear = all(r <= at <= side - 1 - r for at, r, side in zip(centre, reaches, grid.shape, strict=True))
    return is_clear and grid.dims == 2


def margins(numbers: Tensor, correlations: Tensor, signs: Tensor, thresholds: Tensor) -> list[list[float]]:
    """By how much the weakest direction is proved to keep its share, and by how much it clearly does not.

    ``numbers`` (K, 3, 3) holds the estimate, the noise and the bias of each of c, p and q.
    """
    estimates, noises, biases = numbers[:, None].unbind(3)
    angles = torch.arange(360, dtype=numbers.dtype, device=numbers.device) * (math.pi / 180)
    kept = (1 - TUNING.roundness) * signs.sign()[:, None]
    mixes = torch.stack(torch.broadcast_tensors(kept, angles.cos(), angles.sin()), 2)
    noise = ((mixes * noises) @ correlations * mixes * noises).sum(2).clamp_min(0).sqrt()
    along, bias = (mixes * estimates).sum(2), (mixes.abs() * biases).sum(2)
    compact, extended = along - bias - thresholds[:, None] * noise, along + 2 * noise
    return torch.stack([compact.amin(1), -extended.amin(1)], 1).tolist()


def rough_margins(estimates: Tensor, noise: Tensor, signs: Tensor, thresholds: Tensor) -> list[list[float]]:
    """For c, p and q as the pilot estimates them, with the contrast's ``noise`` alike in all directions."""
    noises = noise[:, None] * estimates.new_tensor([1, 0.5, 0.5]).sqrt()
    numbers = torch.stack([estimates, noises, torch.zeros_like(noises)], 2)
    return margins(numbers, torch.diag(estimates.new_ones(3)), signs, thresholds)
