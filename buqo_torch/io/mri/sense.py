"""The multi-coil model on complex images, which estimating the maps and the phase needs."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from buqo_torch.io.mri.scan import Samples, power
from buqo_torch.physics.fourier import sampler_for

_FIT_STEPS = 30


def frequencies(cycles: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Radians per pixel, within [−π, π]. The model's spectrum is periodic, so wrapping loses nothing."""
    sides = np.array(shape)[:, None]
    beyond = np.abs(cycles) > sides / 2
    return np.clip(
        math.tau * np.where(beyond, (cycles + sides // 2) % sides - sides // 2, cycles) / sides,
        -math.pi,
        math.pi,
    )


class Encoding:
    """The weighted, orthonormally scaled Fourier samples F of images (n, H, W), and the data d to match."""

    def __init__(self, samples: Samples, shape: tuple[int, int]) -> None:
        self.shape = shape
        self._sampler = sampler_for(torch.from_numpy(frequencies(samples.cycles, shape)).contiguous(), shape)
        roots = torch.from_numpy(np.sqrt(samples.weights))
        self._gains = roots / math.sqrt(math.prod(shape))
        self._kernel = self._sampler.kernel(self._gains**2).T.float().contiguous()
        self.data = torch.from_numpy(np.ascontiguousarray(samples.values)) * roots

    def forward(self, images: Tensor) -> Tensor:
        return self._sampler(images.to(torch.complex128)) * self._gains

    def adjoint(self, values: Tensor) -> Tensor:
        return self._sampler.adjoint(values * self._gains).to(torch.complex64)

    def gram(self, images: Tensor) -> Tensor:
        """FᴴF, one image at a time, which keeps the work in the processor's cache."""
        height, width = self.shape
        spectra = (torch.fft.fft2(image, s=self._kernel.shape).mul_(self._kernel) for image in images)
        return torch.stack(
            [torch.fft.ifft2(spectrum, norm="forward")[:height, :width] for spectrum in spectra]
        )


def conjugate_gradients(apply: Callable[[Tensor], Tensor], target: Tensor, steps: int) -> Tensor:
    """Approximately solve ``apply(x) = target``, for a positive operator that is linear over the reals."""
    solution, residual, direction = torch.zeros_like(target), target.clone(), target.clone()
    energy = first = _dot(residual, residual)
    for _ in range(steps):
        if energy <= 1e-12 * first:
            break
        image = apply(direction)
        step = energy / _dot(direction, image)
        solution += step * direction
        residual -= step * image
        energy, previous = _dot(residual, residual), energy
        direction = residual + energy / previous * direction
    return solution


def _dot(first: Tensor, second: Tensor) -> float:
    return float(torch.vdot(first.flatten(), second.flatten()).real)


class Sense:
    """Φz = F(S·z) for complex images z, with the maps S scaled to unit norm at each pixel."""

    def __init__(self, samples: Samples, maps: np.ndarray) -> None:
        self._encoding = Encoding(samples, (maps.shape[1], maps.shape[2]))
        norms = np.sqrt(power(maps))
        self._maps = torch.from_numpy((maps / np.where(norms > 0, norms, 1)).astype(np.complex64))
        self._conjugates = self._maps.conj().resolve_conj()
        self._damping = 1e-4 * min(1.0, float(samples.weights.max()))
        self.data = self._encoding.data

    def gram(self, image: Tensor) -> Tensor:
        return self._encoding.gram(self._maps * image).mul_(self._conjugates).sum(0)

    def adjoint(self, values: Tensor) -> Tensor:
        return (self._encoding.adjoint(values) * self._conjugates).sum(0)

    def fit(self, values: Tensor) -> Tensor:
        """The least-squares image, regularised mostly by stopping early."""
        return conjugate_gradients(
            lambda z: self.gram(z) + self._damping * z, self.adjoint(values), _FIT_STEPS
        )

    def misfit(self, image: Tensor, values: Tensor) -> np.ndarray:
        """|Φz − values|², summed over the coils: (M,)."""
        return (self._encoding.forward(self._maps * image) - values).abs().square().sum(0).numpy()
