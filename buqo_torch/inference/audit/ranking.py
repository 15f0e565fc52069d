"""A small network that ranks an image's peaks by how sure they are to be real.

Any ranking keeps the calibration's guarantee. A better one supports more peaks.
"""

import itertools
import math

import torch
from torch import Tensor

from buqo_torch.inference.audit.peaks import Peaks


def features(peaks: Peaks, image: Tensor, floor: float) -> Tensor:
    """(K, F): each peak's height, sign and width; and at every width the contrast and the detail about it."""
    grid, heights = peaks._grid, peaks.heights[:, None]
    detail = [
        grid.blur(each**2, 2 * width) for each, width in zip(peaks._contrast, Peaks.widths, strict=True)
    ]
    contrast, spread, level = (
        maps[:, *peaks.indices[:, 1:].T].T
        for maps in (peaks._contrast, torch.stack(detail).sqrt(), grid.blur(image, Peaks.widths[-1])[None])
    )
    width = torch.nn.functional.one_hot(peaks.indices[:, 0], len(Peaks.widths))
    columns = heights.abs() / floor, heights.sign(), contrast / heights, spread / heights.abs(), level / floor
    return torch.cat([*columns, width], 1).asinh().float()


def ranks(layers: list[Tensor], values: Tensor) -> Tensor:
    """Without ``layers``, peaks rank by their height alone."""
    height = values[:, 0]
    for index, layer in enumerate(layers):
        values = (torch.nn.functional.silu(values) if index > 1 else values) @ layer[:-1] + layer[-1]
    return height + values[:, 0] if layers else height


def fit_ranking(
    values: Tensor, shares: Tensor, hidden: int = 32, steps: int = 500, batch: int = 1024
) -> list[Tensor]:
    """A rank is −log of the share of its height that a peak is expected to lack in the truth.

    The truth keeps ``shares`` of them. A peak that is too low is no less real, so only a shortfall counts,
    and all that are under a tenth count alike.
    """
    generator, size = torch.Generator().manual_seed(0), values.shape[1]
    scale = 1 / values.std(0, correction=0).clamp_min(0.1)
    standardise = torch.cat([scale.diag(), -(values.mean(0) * scale)[None]])
    layers = [
        (torch.randn(rows + 1, columns, generator=generator, device="cpu") / math.sqrt(rows)).to(
            values.device
        )
        for rows, columns in itertools.pairwise((size, hidden, hidden, 1))
    ]
    optimizer = torch.optim.AdamW([each.requires_grad_() for each in layers], weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=steps)
    for rows in torch.randint(len(values), (steps, batch), generator=generator, device="cpu").to(
        values.device
    ):
        optimizer.zero_grad()
        with torch.enable_grad():
            rank = ranks([standardise, *layers], values[rows])
            shortfall = (1 - shares[rows]).clamp_min(0.1)
            ((shortfall * rank.exp()).square() / 2 - rank).mean().backward()  # a half-normal likelihood
        torch.nn.utils.clip_grad_norm_(layers, 1.0)
        optimizer.step()
        schedule.step()
    return [standardise, *(each.detach() for each in layers)]
