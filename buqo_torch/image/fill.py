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
    thickness: float = 2.0,
    most_ring_pixels: int = 256,
    values_at_once: int = 2**22,
) -> Tensor:
    """Real images (K, ...) in which each pixel of the mask is a weighted median of the ring around it.

    The weights fall as the distance to the power of the dimension plus one. A mean would carry an edge
    beside the region into it. A median keeps such an edge where it is, and removes a spot or a ridge.
    """
    flat, inside = images.flatten(1), masks.flatten(1)
    ring = ~inside & (distances(masks, spacing) <= max(thickness, *spacing)).flatten(1)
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
    return torch.where(inside, filled.nan_to_num(posinf=0.0), flat).view(images.shape)
