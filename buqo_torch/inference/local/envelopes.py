"""Smooth images that lie about above a defect, and that the data can therefore measure."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d


def envelopes_of(defects: Tensor, resolutions: Sequence[float]) -> Tensor:
    envelopes = torch.empty_like(defects)
    for resolution in set(resolutions):
        rows = [row for row, each in enumerate(resolutions) if each == resolution]
        planes = defects[rows].reshape(-1, *defects.shape[-2:])
        reach = round(1.2 * resolution)
        # Each pass takes the last axis, along which it is several times faster.
        for _ in range(2):
            planes = max_pool1d(planes, 2 * reach + 1, 1, reach).mT.contiguous()
        for _ in range(2):
            planes = _blurred(planes, 0.8 * resolution).mT.contiguous()
        envelopes[rows] = 1.15 * planes.view(len(rows), *defects.shape[1:])
    return envelopes


def _blurred(lines: Tensor, width: float) -> Tensor:
    """By a Gaussian, with the ends mirrored."""
    side = lines.shape[-1]
    angles = torch.arange(side + 1, dtype=lines.dtype, device=lines.device) * (math.pi / side)
    spectrum = torch.fft.rfft(torch.cat([lines, lines.flip(-1)], -1))
    return torch.fft.irfft(spectrum.mul_(torch.exp(-((width * angles) ** 2) / 2)))[..., :side]
