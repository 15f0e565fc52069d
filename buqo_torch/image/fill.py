"""Fills regions from the rings around them."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from buqo_torch.image.regions import coordinates, distances


def median_fill(
    images: Tensor,
    masks: Tensor,
    spacing: Sequence[float],
    thickness: Tensor | float = 2.0,
    most_ring_pixels: int = 256,
    values_at_once: int = 2**22,
) -> Tensor:
    """Real images (K, ...) without what sets their masks apart from the rings around them.

    Each pixel is brought between two medians of the ring: the plain one, and one that weighs its nearer
    pixels most. A mean would carry an edge beside the region into it. This keeps an edge where it is, beside
    the region or through it, and removes a spot or a ridge.
    """
    flat, inside = images.flatten(1), masks.flatten(1)
    ring = ~inside & (distances(masks, spacing) <= thickness).flatten(1)
    strides = (ring.sum(1, keepdim=True) / most_ring_pixels).ceil().clamp_min(1).long()
    ring &= ring.cumsum(1) % strides == 0
    ring_size, region_size = torch.stack([ring.sum(1), inside.sum(1)]).amax(1).tolist()
    values, sources = flat.masked_fill(~ring, math.inf).topk(max(ring_size, 1), largest=False)
    places = coordinates(images.shape[1:], images.device) * flat.new_tensor(spacing)
    counted, filled = ring.gather(1, sources)[:, None], flat.clone()
    pixels_at_once = max(values_at_once // sources.numel(), 1)
    for pixels in inside.byte().topk(region_size).indices.split(pixels_at_once, 1):
        gaps = torch.cdist(places[pixels], places[sources]).clamp_min(0.5)
        totals = (gaps ** -(len(spacing) + 1) * counted).cumsum(2)
        # Just short of half, so that rounding does not break a tie.
        filled.scatter_(1, pixels, values.gather(1, (totals < 0.4999 * totals[..., -1:]).sum(2)))
    plain = values.gather(1, (counted.sum(2) - 1).clamp_min(0) // 2).nan_to_num(posinf=0.0)
    filled = filled.nan_to_num(posinf=0.0)
    return torch.where(inside, flat.clamp(filled.minimum(plain), filled.maximum(plain)), flat).view(
        images.shape
    )
