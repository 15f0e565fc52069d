"""The outline in which a flux is measured, and how many nats it takes to name.

An outline traced around the noise has far more freedom than a disc. So a region that looks like a ball or an
ellipsoid at its scale is replaced by one from a finite list, and any other pays for the length of its code.
"""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from buqo_torch.image.regions import Box, Windows, box_around, coordinates, union
from buqo_torch.inference.local.system import System


class Outlines:
    """For masks in windows, each one's ball and ellipsoid: ‖exp(−L)(x − centre)‖ ≤ 1, with L rounded.

    Attributes:
        code_lengths: for each mask, that of its ball, of its ellipsoid and of itself; infinite for the first
            two if their centre lies outside the support.
        boxes: those that hold all three.
    """

    def __init__(
        self, system: System, windows: Windows, masks: Tensor, boxes: Sequence[Box], per_octave: int = 8
    ) -> None:
        grid, dims, inside = system.grid, system.grid.dims, masks.flatten(1).double()
        spacing, counts = inside.new_tensor(grid.spacing), inside.sum(1, keepdim=True)
        pixels = coordinates(windows.size, masks.device).double()
        means = inside @ pixels / counts
        offsets = (pixels - means[:, None]) * spacing
        moments = (offsets * (inside / counts)[..., None]).mT @ offsets + torch.diag(spacing**2 / 12)
        variances, axes = torch.linalg.eigh(moments)
        radii = torch.stack([grid.radius(counts).expand_as(variances), ((dims + 2) * variances).sqrt()])
        step = math.log(2) / per_octave
        logarithms = ((axes * radii.clamp_min(1).log()[:, :, None]) @ axes.mT / step).round() * step
        self._inverses = torch.linalg.matrix_exp(-logarithms)
        self._centres = (means + windows.corners).round().long()

        place, values = math.log(system.pixels), math.log(per_octave * math.log2(2 * grid.extent) + 1)
        listed = inside.new_tensor([place + values, place + values * dims * (dims + 1) / 2])
        listed = torch.where(system.support[self._centres.unbind(1)][:, None], listed, math.inf)
        self.code_lengths = torch.cat([listed, code_lengths(windows, masks, boxes)[:, None]], 1).tolist()
        reaches = torch.linalg.eigvalsh(logarithms).amax((0, 2)).exp().tolist()
        self.boxes = [
            union(box, box_around(centre, reach, grid))
            for box, centre, reach in zip(boxes, self._centres.tolist(), reaches, strict=True)
        ]

    def masks(self, windows: Windows) -> Tensor:
        """The balls stacked on the ellipsoids, in windows that hold the ``boxes``."""
        offsets = torch.stack(torch.broadcast_tensors(*windows.offsets(self._centres)), 1).flatten(2)
        return ((self._inverses @ offsets).square().sum(2) <= 1 + 1e-9).unflatten(2, windows.size)


def code_lengths(windows: Windows, masks: Tensor, boxes: Sequence[Box]) -> Tensor:
    """The lengths in nats of a prefix code, so that exp(−length) sums to at most 1 over all masks.

    It gives the bounding box, with a side L of probability 1/(L(L + 1)). Then each pixel follows from its
    earlier neighbours, by the Krichevsky–Trofimov estimate for their pattern.
    """
    dims, patterns = windows.grid.dims, torch.zeros_like(masks, dtype=torch.long)
    padded = pad(masks, (1, 0) * dims)
    for corner in itertools.product((0, 1), repeat=dims):  # The last is the pixel itself.
        patterns = (
            2 * patterns + padded[:, *map(slice, corner, map(sum, zip(corner, windows.size, strict=True)))]
        )
    counts = torch.zeros(len(masks), 2**2**dims, dtype=torch.float64, device=masks.device)
    counts = counts.scatter_add_(1, patterns.flatten(1), windows.within(boxes).flatten(1).double())
    counts = counts.unflatten(1, (-1, 2))
    pixels = ((counts.sum(2) + 1).lgamma() + math.log(math.pi) - (counts + 0.5).lgamma().sum(2)).sum(1)
    sides = counts.new_tensor([[each.stop - each.start for each in box] for box in boxes])
    return pixels + (sides * (sides + 1)).log().sum(1) + math.log(math.prod(windows.grid.shape))
