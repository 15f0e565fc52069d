"""Designs on a torus, which holds the image and a margin.

The image's edges cut off every sidelobe. That spreads a design's defect over all frequencies, unmeasured ones
too, so it falls only as one over the iterations. On a torus it falls geometrically.

Let Φ₊ see the image with a margin on every side. U unrolls the torus onto that field, and fades the margin in
on one side as it fades out on the other. So UᵀU = 1, and Φ₊U is a physics that equals Φ on the image. The
true image is zero on the margin, and every bound holds as it does without one.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from buqo_torch.inference.local.designer import Designer
from buqo_torch.inference.local.kernels import Patch
from buqo_torch.inference.local.system import System
from buqo_torch.physics.observation import Observation

_MARGIN_SHARE, _LEAST_MARGIN, _MOST_MARGIN = 0.05, 6, 24
_WIDEST_CONTINUATION = 4.0


def margins_for(shape: Sequence[int]) -> tuple[int, int]:
    rows, columns = (
        next_fast_len(side + min(max(int(_MARGIN_SHARE * side), _LEAST_MARGIN), _MOST_MARGIN)) - side
        for side in shape
    )
    return rows, columns


class Torus(Designer):
    """The margin follows the image along each axis. ``widened`` is the observation through Φ₊."""

    def __init__(self, system: System, widened: Observation) -> None:
        super().__init__(system, equalises=True)
        self._widened, self._margins = widened, margins_for(system.shape)
        self.shape = tuple(np.add(system.shape, self._margins).tolist())
        down, across = (
            np.concatenate([_fade(margin), np.ones(side), _fade(margin)[::-1]])
            for side, margin in zip(system.shape, self._margins, strict=True)
        )
        window = torch.from_numpy(np.outer(down, across)).to(system.device)
        self._windows = {torch.float64: window, system.dtype: window.to(system.dtype)}

    def gram(self, images: Tensor) -> Tensor:
        return self._rolled(self.system.gram_of(self._widened, self._unrolled(images)))

    def direct(self, images: Tensor) -> Tensor:
        return self._rolled(self.system.direct_of(self._widened, self._unrolled(images)))

    def targets(self, weights: Sequence[Patch], resolutions: Sequence[float]) -> Tensor:
        """Weights that reach an edge go on smoothly beyond it, since no array measures a step."""
        planes = np.zeros((len(weights), *self.shape))
        for plane, (window, values), resolution in zip(planes, weights, resolutions, strict=True):
            indices = []
            for ends, side, margin in zip(
                (window[:2], window[2:]), self.system.shape, self._margins, strict=True
            ):
                onward = _continuation(min(resolution, _WIDEST_CONTINUATION), margin)[:, : len(values)]
                before = onward @ values[: onward.shape[1]] * (ends[0] == 0)
                after = onward @ values[::-1][: onward.shape[1]] * (ends[1] == side)
                values = np.concatenate([values, before[::-1] + after]).T
                indices.append(np.r_[slice(*ends), side : side + margin])
            plane[np.ix_(*indices)] = values
        return torch.from_numpy(planes).to(self.system.device)

    def field(self, images: Tensor) -> Tensor:
        return images[..., : -self._margins[0], : -self._margins[1]]

    def backprojection(self, observation: Observation, on_field: Tensor, unit: float) -> Tensor:
        widened = (
            self._widened if observation is self.system.observation else observation.widened(self._margins)
        )
        gradient = None if widened is None else widened.evaluate(None).backprojection
        assert gradient is not None
        return self._rolled(gradient * -(unit**2))

    def dirty_beam(self) -> Tensor:
        return self.gram(self._point()[None])[0]

    def _unrolled(self, images: Tensor) -> Tensor:
        images = torch.cat([images[..., -self._margins[0] :, :], images], -2)
        return torch.cat([images[..., -self._margins[1] :], images], -1).mul_(self._windows[images.dtype])

    def _rolled(self, images: Tensor) -> Tensor:
        """The adjoint of ``_unrolled``; overwrites its argument."""
        rows, columns = self._margins
        images.mul_(self._windows[images.dtype])
        images[..., -rows:, :].add_(images[..., :rows, :])
        images[..., -columns:].add_(images[..., :columns])
        return images[..., rows:, columns:].contiguous()


def _fade(length: int) -> np.ndarray:
    """From 0 to 1 and level at both ends. Its square and that of its mirror image add up to 1."""
    return np.sin(math.pi / 2 * np.sin(math.pi / 2 * (np.arange(length) + 0.5) / length) ** 2)


@lru_cache(maxsize=64)
def _continuation(width: float, margin: int) -> np.ndarray:
    """From the pixels within an edge to those beyond it, faded: the smoothest extension, by kriging."""
    inward, outward = np.arange(math.ceil(6 * width)), -1 - np.arange(margin)
    known, wanted = (np.exp(-(((at[:, None] - inward) / width) ** 2) / 2) for at in (inward, outward))
    return _fade(margin)[::-1, None] * np.linalg.solve(known + 1e-8 * np.eye(len(inward)), wanted.T).T
