"""The residual test's probes for one physics: Gaussians at every place and width, in each channel and in all.

Their noise ‖Φw‖ is measured on simulated draws. That set-up is kept, and found again by what the physics
does and not by which object it is: deepinv changes a physics in place, and loaders build equal ones.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import as_tensor, cast, plain_arithmetic, real_dtype
from buqo_torch.inference.audit.batches import Scan
from buqo_torch.physics.calling import private_copy
from buqo_torch.physics.fourier import Transform
from buqo_torch.physics.observation import Observation


class Probes:
    """Images here are (B, C, *grid), and complex wherever the physics takes complex ones.

    Attributes:
        widths: the probes' standard deviations. A spot between two of them loses under 3 % of its signal.
        draws: the fewest and the most degrees of freedom in a probe's noise. With fewer the threshold rises.
        drawn_pixels: the pixels of all the draws together, which bounds the set-up's time.
        pixels_at_once: those of one batch.
        kept: the most set-ups to keep, and the most pixels in them.
    """

    widths = (0.6, 1.0, 1.6, 2.5, 4.0, 7.0)
    draws, drawn_pixels, pixels_at_once, kept = (48, 512), 2**24, 2**19, (16, 2**23)
    _recent: ClassVar[list["Probes"]] = []

    def __init__(self, scan: Scan, sigma: Tensor, identity: Tensor) -> None:
        real = Observation(scan.physics, scan.y, sigma)
        self.observation, self.identity = real.complexified() or real, identity
        self.grid, self.is_complex = self.observation.grid, self.observation.complex_images
        self.pixels, self.dtype = math.prod(self.observation.shape), real.dtype
        self.channels = self.pixels // math.prod(self.grid.shape)
        self.batch_size = max(1, self.pixels_at_once // max(self.pixels, scan.y.numel() // 4))
        self.freedom = min(max(self.drawn_pixels // self.pixels // 2 * 2, self.draws[0]), self.draws[1])
        self.weights = real._whitening / real._whitening.max()

    @classmethod
    def of(cls, scan: Scan) -> "Probes":
        """Those of an earlier scan with the same physics and the same pattern of noise, or else new ones."""
        sigma = torch.ones(()) if scan.gain else scan.sigma
        identity = _identity(scan, sigma)
        found = next((each for each in cls._recent if each._serves(scan, identity)), None)
        found = found or cls(scan, sigma, identity)
        recent = [found, *(each for each in cls._recent if each is not found)][: cls.kept[0]]
        while len(recent) > 1 and sum(each.pixels for each in recent) > cls.kept[1]:
            recent.pop()
        cls._recent[:] = recent
        return found

    def _serves(self, scan: Scan, identity: Tensor) -> bool:
        same_place = (self.observation.device, self.dtype) == (scan.y.device, real_dtype(scan.y))
        return same_place and is_same(self.identity, identity, 2e-6)

    def images(self, given: Tensor) -> Tensor | None:
        """Reconstructions in our layout, real if they are; None for a magnitude of several sets of maps."""
        images, channels = cast(given, torch.float64), given.shape[1]
        if images.is_complex() and not self.is_complex:
            raise InputError("The image is complex, but the physics measures a real one. Give its real part.")
        if images.shape[2:] == self.grid.shape:
            if channels == self.channels:
                return images
            if self.is_complex and (channels, self.channels) == (2, 1) and not images.is_complex():
                return torch.complex(images[:, :1], images[:, 1:])
            if channels == 1 and self.observation.coil_maps is not None:
                return None
        raise InputError(
            f"The image has shape {tuple(given.shape[1:])}, but the physics measures "
            f"{self.observation.shape}. Give one reconstruction, on that grid."
        )

    def forward(self, images: Tensor) -> Tensor:
        return self.observation._physics._measure(images.reshape(-1, *self.observation.shape))

    def adjoint(self, values: Tensor) -> Tensor:
        images = self.observation._physics._backproject(values, self.is_complex)
        return images.reshape(-1, self.channels, *self.grid.shape)

    def measure(self, images: Tensor) -> Tensor:
        """Φ in float64, with a gradient whatever the physics is made of."""
        return Transform.apply(images.to(torch.complex128 if self.is_complex else torch.float64), self, False)

    def backproject(self, whitened: Tensor) -> Tensor:
        return cast(Transform.apply(whitened * self.weights.to(real_dtype(whitened)), self, True), self.dtype)

    def scores(self, whitened: Tensor) -> Tensor:
        """z for each probe, (B, widths, directions, *grid). The last of several directions is their sum."""
        return torch.stack(list(self._responses(whitened)), 1) * self.inverse_noise

    def _responses(self, whitened: Tensor) -> Iterator[Tensor]:
        images = self.backproject(whitened)
        images = torch.cat([images, images.sum(1, keepdim=True)], 1) if self.channels > 1 else images
        return (self.grid.blur(images, width, edges="zero") for width in self.widths)

    @cached_property
    def inverse_noise(self) -> Tensor:
        """1/‖Φw‖ for probes of unit sum, or 0 for one that the data do not see."""
        data, count = self.observation._data, self.freedom // (1 + self.is_complex)
        generator = torch.Generator().manual_seed(2**31 + 5)
        squares = [data.new_zeros((), dtype=self.dtype)] * len(self.widths)
        with torch.inference_mode(False), torch.no_grad():
            for first in range(0, count, self.batch_size):
                size, dtype = (min(self.batch_size, count - first), *data.shape), cast(data, self.dtype).dtype
                white = torch.randn(size, generator=generator, dtype=dtype, device="cpu").to(data.device)
                pairs = zip(squares, self._responses(white), strict=True)
                squares = [total + (each * each.conj()).real.sum(0) for total, each in pairs]
            noise = (torch.stack(squares) * (1 + data.is_complex()) / self.freedom).sqrt()
            faintest = 1e-5 * noise.flatten(1).amax(1).view(-1, *(1,) * (noise.ndim - 1))
            return torch.where(noise > faintest, 1 / noise, 0)

    def threshold(self, alpha: float, parts: int) -> float:
        """No probe of the true image passes it, but for a chance α. ``parts`` is 2 for a complex z.

        As its noise is estimated from independent draws, z²/parts has Fisher's F distribution exactly.
        The probes share α equally, which holds however they are correlated.
        """
        from scipy.special import betaincinv

        count = len(self.widths) * (self.channels + (self.channels > 1)) * math.prod(self.grid.shape)
        return math.sqrt(self.freedom * (1 / betaincinv(self.freedom / 2, parts / 2, alpha / count) - 1))

    def area(self, width: float) -> float:
        """The sum of a Gaussian of height 1."""
        return math.prod(max(math.sqrt(math.tau) * each, 1) for each in self.grid.pixels(width))


def is_same(first: Tensor, second: Tensor, tolerance: float) -> bool:
    """Of two identities, row by row. One with NaN is like no other."""
    return bool(((first - second).norm(dim=1) <= tolerance * first.norm(dim=1)).all())


def _identity(scan: Scan, sigma: Tensor, length: int = 64) -> Tensor:
    """Rows that tell operators apart: sums over Aᴴv and AAᴴv for a fixed v, over σ's pattern, and shapes."""
    physics, y = scan.physics, scan.y
    dtype = torch.float32 if isinstance(physics, torch.nn.Module) else real_dtype(y)
    probe = _fixed_noise(y.numel() * 2, y.device).view(2, *y.shape)
    probe = cast(torch.complex(*probe) if y.is_complex() else probe[0], dtype)
    pattern = (1 / sigma.double()).nan_to_num(0, 0, 0).to(y.device).expand(y.shape)
    for each in (probe, probe[0]):
        with suppress(Exception), plain_arithmetic(y.device):
            private = private_copy(physics, dtype)  # an operator may refuse a layout in any way
            image = as_tensor(private.A_adjoint(each.clone()), "A_adjoint(y)", y.device)
            sizes = y.numel(), *image.shape[-2:], *(getattr(physics, "voxel_size", None) or ())
            parts = image, as_tensor(private.A(image.clone()), "A(x)"), pattern / pattern.max()
            return torch.stack([_folded(part, length) for part in (*parts, torch.tensor(sizes))])
    return torch.full((4, length), math.nan, dtype=torch.float64, device="cpu")


def _folded(values: Tensor, length: int) -> Tensor:
    values = (torch.view_as_real(values.resolve_conj()) if values.is_complex() else values).double().flatten()
    values = values * _fixed_noise(len(values), values.device)
    values = torch.nn.functional.pad(values, (0, -len(values) % length))
    return values.view(-1, length).sum(0).cpu()


def _fixed_noise(count: int, device: torch.device, prime: int = 2**31 - 1) -> Tensor:
    """By integer arithmetic: calibrations store what it gives, and torch's generator may change."""
    index = torch.arange(1, count + 1, device=device)
    return (index * index % prime * 1327217885 % prime).double() / prime - 0.5
