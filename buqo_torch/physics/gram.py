"""Gram operators H = Re Φᴴ diag(w) Φ on real images: all that a solver's loop knows of the physics."""

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor, nn

from buqo_torch.physics.tensors import FixedPrecision, cast

_GROUP_CELLS_ON_CPU = 2**18


class KernelGram(FixedPrecision):
    """H as a product with ``kernel`` between FFTs, at a cost that does not depend on the measurements.

    ``kernel`` is linear in the measurements, and its shape does not depend on them: the kernels of the
    shards of a data set add up to that of the whole. It includes the inverse FFT's normalisation.
    """

    kernel: Tensor

    def __init__(self, kernel: Tensor) -> None:
        super().__init__()
        self.register_buffer("kernel", kernel)

    def scaled(self, dtype: torch.dtype, scale: float = 1.0) -> Callable[[Tensor], Tensor]:
        """scale·H in ``dtype``. The scale goes in before the cast, which so stays within float32's range."""
        raise NotImplementedError


class RadioGram(KernelGram):
    """A convolution with the dirty beam: one real FFT pair on the doubled grid."""

    def forward(self, image: Tensor) -> Tensor:
        height, width = image.shape[-2:]
        rows, columns = self.kernel.shape[0], 2 * (self.kernel.shape[1] - 1)
        spectrum = torch.fft.fft(torch.fft.rfft(image, n=columns), n=rows, dim=-2)
        spectrum = torch.fft.ifft(spectrum.mul_(self.kernel), dim=-2, norm="forward")[..., :height, :]
        return torch.fft.irfft(spectrum, n=columns, norm="forward")[..., :width].contiguous()

    def scaled(self, dtype: torch.dtype, scale: float = 1.0) -> "RadioGram":
        return RadioGram((self.kernel * scale).to(dtype))


class CoilGram(KernelGram):
    """Re Σ_c conj(S_c)·(t_c ∗ S_c x), with ``kernel`` (1 or coils, ...) the spectra of the t_c.

    The kernel is on the image's grid for Cartesian sampling, and on the doubled grid otherwise.
    """

    coil_maps: Tensor

    def __init__(self, kernel: Tensor, coil_maps: Tensor) -> None:
        super().__init__(kernel)
        self.register_buffer("coil_maps", coil_maps)

    def forward(self, image: Tensor) -> Tensor:
        height, width = image.shape[-2:]
        spectrum = torch.fft.fft2(self.coil_maps * image[..., None, :, :], s=self.kernel.shape[1:])
        blurred = torch.fft.ifft2(spectrum.mul_(self.kernel), norm="forward")[..., :height, :width]
        return (blurred * self.coil_maps.conj()).real.sum(-3)

    def scaled(self, dtype: torch.dtype, scale: float = 1.0) -> "CoilGram":
        # The maps have units of their own, which go into the kernel too.
        peak = self.coil_maps.abs().max().clamp(min=1e-150)
        return CoilGram((self.kernel * (scale * peak**2)).to(dtype), cast(self.coil_maps / peak, dtype))


class Operator(Protocol):
    """Φ and Re Φᴴ on one real image, in the precision of their argument."""

    def A(self, x: Tensor, /) -> Tensor: ...

    def A_adjoint(self, y: Tensor, /) -> Tensor: ...


class GenericGram(nn.Module):
    """scale·H by one forward and one adjoint application, for an operator of unknown structure."""

    weights: Tensor

    def __init__(self, operator: Operator, weights: Tensor, dtype: torch.dtype, scale: float = 1.0) -> None:
        super().__init__()
        self.operator = operator
        peak = float(weights.max())
        # Half of the scale on each side of the operator keeps every step within float32's range.
        self.gain = math.sqrt(scale * peak)
        self.register_buffer("weights", (weights / peak).to(dtype))

    def forward(self, image: Tensor) -> Tensor:
        return self.operator.A_adjoint(self.weights * self.operator.A(image * self.gain)) * self.gain
