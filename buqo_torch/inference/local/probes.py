"""The weights that define a contrast and its shape, for a batch of centres (K, axes) and scales."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from buqo_torch.image.filters import TAIL
from buqo_torch.image.regions import Box, Patch, Windows, box_around
from buqo_torch.image.scales import SURROUND, Grid


def box_of(centre: Sequence[int], scale: float, grid: Grid) -> Box:
    return box_around(centre, TAIL * SURROUND * scale, grid)


class Probes:
    """Each in its own window, which holds its ``box_of``."""

    def __init__(self, windows: Windows, centres: Sequence[Sequence[int]], scales: Sequence[float]) -> None:
        inside = windows.within([box_of(*each, windows.grid) for each in zip(centres, scales, strict=True)])
        self._offsets = windows.offsets(torch.tensor(centres, device=inside.device))
        self._squares = self._offsets.square().sum(0)
        self._windows, self._variances = windows, windows.column(scales) ** 2
        self._core, self._surround = (
            torch.exp(self._squares / (-2 * factor**2 * self._variances)) * inside for factor in (1, SURROUND)
        )

    def contrast(self) -> Tensor:
        """A Gaussian mean less a wider one. It is blind to a flat or sloping background, at the edges too."""
        return self._blind_to_planes(self._core / self._windows.column(self._core.flatten(1).sum(1)))

    def anisotropy(self) -> list[Tensor]:
        """In a plane, p and q such that contrast + p·cos 2φ + q·sin 2φ is the contrast along φ alone.

        The contrast's weights are −∇²U for a smooth, round U, and these are its other second derivatives.
        So the sum is −2∂²U/∂φ², which gives nothing for any image that is constant along φ.
        """
        (down, across), squares = self._offsets, self._squares.clamp_min(1)
        radial = (self._core - self._surround / SURROUND**2) / (2 * math.pi * self._variances)
        radial = (radial - (self._surround - self._core) / (math.pi * squares)) / squares
        return [self._blind_to_planes(radial * each) for each in (down**2 - across**2, 2 * down * across)]

    def _blind_to_planes(self, weights: Tensor) -> Tensor:
        """Less the plane times the wider Gaussian that has the same sum and the same first moments."""
        planes = torch.stack([torch.ones_like(weights), *self._offsets], 1).flatten(2)
        weighted = planes * self._surround.flatten(1)[:, None]
        moments = planes @ weights.flatten(1)[..., None]
        factors = torch.linalg.pinv(weighted @ planes.mT, hermitian=True) @ moments
        return weights - (factors.mT @ weighted).view(weights.shape)


def contrast_at(centre: Sequence[int], scale: float, grid: Grid, device: torch.device) -> Patch:
    box = box_of(centre, scale, grid)
    return Patch(box, Probes(Windows([box], grid, device), [centre], [scale]).contrast()[0])
