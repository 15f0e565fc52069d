"""True images with lesions planted in them, and what a network makes of their simulated data."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import as_tensor, cast, check_finite, device_of
from buqo_torch.inference.audit.peaks import Peaks, magnitude
from buqo_torch.inference.audit.probes import Probes
from buqo_torch.inference.audit.scans import scans_of
from buqo_torch.physics.calling import follows_device, held_tensors
from buqo_torch.physics.noise import read_noise, simulated


class Examples:
    """``Conformal.fit`` describes the arguments.

    Attributes:
        scan: the first image's, which stands for the physics and the noise of all.
        span: the range of the images' values.
    """

    def __init__(
        self,
        model: Callable[[Tensor, Any], Tensor],
        physics: Any,
        sigma: Any,
        images: Tensor,
        generator: torch.Generator,
        batch_size: int,
    ) -> None:
        self._model, self._physics, self._generator, self._batch_size = model, physics, generator, batch_size
        self._images, self._device = images, device_of(*filter(follows_device, held_tensors(physics)), images)
        try:
            clean = physics.A(images[:1].to(self._device))
        except (RuntimeError, AttributeError, ValueError) as error:
            raise InputError(
                f"The physics does not take these images, {images.dtype} {tuple(images.shape)}: {error}. "
                "Give one physics, and images as its A takes them: deepinv's MRI has two channels."
            ) from error
        self._noise = read_noise(physics, sigma, clean)[0]
        self._unit = float(read_noise(physics, sigma, torch.ones_like(clean))[1].real.max())
        if len(clean) != 1 or as_tensor(self._noise.sigma, "sigma").shape[: 1 - clean.ndim] not in ((), (1,)):
            raise InputError(
                "A calibration is for one physics and one noise level. Give them without a batch axis."
            )
        (self.scan,) = scans_of(physics, clean, self._noise)
        self.probes = Probes.of(self.scan)
        ends = torch.stack([torch.stack(magnitude(self._ours(each)).aminmax()) for each in images.split(1)])
        self._least, self._most = float(ends.min()), float(ends.max())
        self.span = float(ends[:, 1].median() - ends[:, 0].median()) or abs(self._most) or 1.0
        # As in deepinv, what is never measured holds no noise.
        self._measured = (
            physics.A(
                torch.randn(images[:1].shape, generator=generator, device="cpu").to(
                    self._device, images.dtype
                )
            )
            != 0
        )

    def run(self, indices: list[int], lesions: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Each truth and its reconstruction, in the layout of ``Probes``."""
        for first in range(0, len(indices), self._batch_size):
            given = self._images[indices[first : first + self._batch_size]].to(self._device)
            truths = torch.stack([self._planted(each, lesions) for each in self._ours(given)])
            paired = truths.is_complex() and not given.is_complex()
            clean = self._physics.A(
                (torch.cat([truths.real, truths.imag], 1) if paired else truths).to(given.dtype)
            )
            y = simulated(self._physics, clean, self._noise, self._generator) * self._measured / self._unit
            images = as_tensor(self._model(y, self._physics), "The model's output", self._device)
            check_finite(images, "The model's output", "Calibrate a network that has not diverged.")
            yield from zip(truths, self._ours(images), strict=True)

    def _ours(self, images: Tensor) -> Tensor:
        if (ours := self.probes.images(images)) is None:
            raise InputError("A calibration needs images with one channel for each set of coil maps.")
        return ours

    def _planted(self, image: Tensor, most: int) -> Tensor:
        """With Gaussian spots in the object, bright or dark, tinted as the channels' detail is there."""
        grid, values = self.probes.grid, magnitude(image)
        body = (values - values.min()).amax(0).flatten() >= 0.1 * (values.max() - values.min())
        detail = (values - grid.blur(values, 2.0)).abs().flatten(1) + 1e-9 * self.span
        draws = torch.rand(most + 1, 5, generator=self._generator, dtype=torch.float64, device="cpu").tolist()
        for place, width, height, sign, tint in draws[1 : 2 + int(draws[0][0] * most)]:
            spot, pixel = torch.zeros_like(values), body.nonzero()[int(place * int(body.sum())), 0]
            spot.flatten(1)[:, pixel] = detail[:, pixel] ** (2 * tint)
            spot = grid.blur(spot, Peaks.widths[-1] ** width, edges="zero")
            values = values + spot / spot.max() * self.span * 0.5 * 0.1**height * (1 if sign < 0.6 else -1)
        values = values.clamp(self._least, max(self._most, self._least + 1.5 * self.span))
        return cast(torch.polar(values, image.angle()) if image.is_complex() else values, torch.float64)
