"""Designs on a torus, which holds the image and a margin.

The image's edges cut off every sidelobe. That spreads a design's defect over all frequencies, unmeasured ones
too, so it falls only as one over the iterations. On a torus it falls geometrically.

Let Φ₊ see the image with a margin on every side. U unrolls the torus onto that field, and fades the margin in
on one side as it fades out on the other. So UᵀU = 1, and Φ₊U is a physics that equals Φ on the image. The
true image is zero on the margin, and every bound holds as it does without one.
"""

import math
from collections.abc import Sequence

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from buqo_torch.image.regions import Patch
from buqo_torch.inference.local.designer import Designer
from buqo_torch.inference.local.system import System
from buqo_torch.physics.observation import Observation


def margins_for(shape: Sequence[int], share: float = 0.05, least: int = 6, most: int = 24) -> tuple[int, int]:
    rows, columns = (next_fast_len(side + min(max(int(share * side), least), most)) - side for side in shape)
    return rows, columns


class Torus(Designer):
    """The margin follows the image along each axis. ``widened`` is the observation through Φ₊."""

    def __init__(self, system: System, widened: Observation) -> None:
        super().__init__(system, equalises=True)
        self._widened, self._margins = widened, margins_for(system.shape)
        self.shape = tuple(map(sum, zip(system.shape, self._margins, strict=True)))
        self._fades = [_fade(margin, system.device) for margin in self._margins]
        down, across = (
            torch.cat([fade, fade.new_ones(side), fade.flip(0)])
            for side, fade in zip(system.shape, self._fades, strict=True)
        )
        window = torch.outer(down, across)
        self._windows = {dtype: window.to(dtype) for dtype in (torch.float64, system.dtype)}

    def gram(self, images: Tensor) -> Tensor:
        return self._rolled(self.system.gram_of(self._widened, self._unrolled(images)))

    def direct(self, images: Tensor) -> Tensor:
        return self._rolled(self.system.direct_of(self._widened, self._unrolled(images)))

    def targets(self, probes: Sequence[Patch], scales: Sequence[float]) -> Tensor:
        """Probes that reach an edge go on smoothly beyond it, since no array measures a step."""
        images = super().targets(probes, scales)
        for fade in self._fades:
            onward = _continuations(fade.new_tensor(scales), fade)[..., : images.shape[1]]
            first, last = images[:, : onward.shape[2]], images[:, -onward.shape[2] :].flip(1)
            images = torch.cat([images, (onward @ first).flip(1) + onward @ last], 1).mT
        return images.contiguous()

    def field(self, images: Tensor) -> Tensor:
        return images[..., : -self._margins[0], : -self._margins[1]]

    def backprojections(self, observations: Sequence[Observation], own: Tensor, units: list[float]) -> Tensor:
        images = []
        for each, unit in zip(observations, units, strict=True):
            widened = self._widened if each is self.system.observation else each.widened(self._margins)
            gradient = None if widened is None else widened.evaluate(None).backprojection
            assert gradient is not None
            images.append(gradient * -(unit**2))
        return self._rolled(torch.stack(images))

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


def _fade(length: int, device: torch.device) -> Tensor:
    """From 0 to 1 and level at both ends. Its square and that of its mirror image add up to 1."""
    angles = math.pi / 2 * (torch.arange(length, dtype=torch.float64, device=device) + 0.5) / length
    return torch.sin(math.pi / 2 * angles.sin() ** 2)


def _continuations(scales: Tensor, fade: Tensor, widest: int = 4) -> Tensor:
    """For each scale, from the pixels within an edge to those beyond it: the smoothest extension, faded."""
    widths = scales.clamp_max(widest)[:, None, None]
    places = torch.arange(-len(fade), 6 * widest, device=fade.device)
    inward = places[len(fade) :]
    kernel = torch.exp(-(((places[:, None] - inward) / widths) ** 2) / 2) * (inward < 6 * widths)
    wanted, known = kernel[:, : len(fade)], kernel[:, len(fade) :] * (inward[:, None] < 6 * widths)
    onward = torch.linalg.solve(known + 1e-8 * (inward[:, None] == inward).double(), wanted, left=False)
    return (fade[:, None] * onward).flip(1)
