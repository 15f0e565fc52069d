"""Gram operators H = Re Φᴴ diag(w) Φ on real images: all that a solver's loop knows of the physics."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor, nn

from buqo_torch.core.tensors import FixedPrecision, cast, complex_dtype

# A CPU works on blocks that stay in its cache and cost no page faults, which halves the time.
# An accelerator wants few, large calls.
_BLOCK_CELLS_ON_CPU = 2**15
_BLOCK_CELLS_ELSEWHERE = 2**25
_LEAST_BLOCK_COLUMNS = 16


class KernelGram(FixedPrecision):
    """H as a product with ``kernel`` between FFTs, at a cost that does not depend on the measurements.

    ``kernel`` is linear in the measurements, and its shape does not depend on them: the kernels of the
    shards of a data set add up to that of the whole. It is real, includes the inverse FFT's normalisation,
    and is stored transposed (..., columns, rows), as the FFTs leave their results.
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
        (height, width), columns = image.shape[-2:], 2 * (len(self.kernel) - 1)
        step = max(1, 4 * _block_cells(image) // columns)
        if step >= height:
            spectrum = _convolve_columns(torch.fft.rfft(image, n=columns), self.kernel)
            return torch.fft.irfft(spectrum, n=columns, norm="forward")[..., :width].contiguous()
        # The same, with the rows in blocks too.
        blocks = [slice(first, first + step) for first in range(0, height, step)]
        spectrum = image.new_empty(*image.shape[:-1], len(self.kernel), dtype=complex_dtype(image.dtype))
        for rows in blocks:
            spectrum[..., rows, :] = torch.fft.rfft(image[..., rows, :], n=columns)
        spectrum, result = _convolve_columns(spectrum, self.kernel), image.new_empty(image.shape)
        for rows in blocks:
            lines = torch.fft.irfft(spectrum[..., rows, :], n=columns, norm="forward")
            result[..., rows, :] = lines[..., :width]
        return result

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
        coils, height, width = self.coil_maps.shape
        if coils * self.kernel.shape[1:].numel() <= _block_cells(image):
            # All fits in one block, so the number of calls is what counts.
            spectrum = torch.fft.fft2(self.coil_maps * image[..., None, :, :], s=self.kernel.mT.shape[1:])
            blurred = torch.fft.ifft2(spectrum.mul_(self.kernel.mT), norm="forward")[..., :height, :width]
            return (blurred * self.coil_maps.conj()).real.sum(-3)
        kernels = self.kernel.expand(coils, -1, -1)
        step = max(1, _block_cells(image) // kernels[0].numel())
        seen = image[..., None, :, :].to(self.coil_maps.dtype)
        # Re(a·conj b) is the dot product of a and b as pairs of reals; the pair is summed once, at the end.
        total = image.new_zeros(*image.shape, 2)
        for first in range(0, coils, step):
            maps = self.coil_maps[first : first + step]
            spectrum = torch.fft.fft(maps * seen, n=kernels.shape[1])
            spectrum = _convolve_columns(spectrum, kernels[first : first + step])
            blurred = torch.view_as_real(torch.fft.ifft(spectrum, norm="forward")[..., :width])
            for coil_image, coil_map in zip(blurred.unbind(-4), torch.view_as_real(maps), strict=True):
                total.addcmul_(coil_image, coil_map)
        return total[..., 0] + total[..., 1]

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

    gain: Tensor
    weights: Tensor

    def __init__(self, operator: Operator, weights: Tensor, dtype: torch.dtype, scale: float = 1.0) -> None:
        super().__init__()
        self.operator = operator
        peak = weights.max()
        # Half of the scale on each side of the operator keeps every step within float32's range.
        self.register_buffer("gain", (scale * peak).sqrt().to(dtype))
        self.register_buffer("weights", (weights / peak).to(dtype))

    def forward(self, image: Tensor) -> Tensor:
        return self.operator.A_adjoint(self.weights * self.operator.A(image * self.gain)) * self.gain


def _convolve_columns(spectrum: Tensor, kernel: Tensor) -> Tensor:
    """Pad each column, filter it by its line of ``kernel`` and crop it again, in place.

    Padding only here spares the transforms along the rows all the rows that are zero or discarded.
    """
    height, columns = spectrum.shape[-2:]
    blocks = min(kernel.numel() // _block_cells(spectrum), columns // _LEAST_BLOCK_COLUMNS)
    step = -(-columns // max(1, blocks))
    for first in range(0, columns, step):
        block = spectrum.mT[..., first : first + step, :]
        lines = torch.fft.fft(block, n=kernel.shape[-1]).mul_(kernel[..., first : first + step, :])
        block.copy_(torch.fft.ifft(lines, norm="forward")[..., :height])
    return spectrum


def _block_cells(tensor: Tensor) -> int:
    return _BLOCK_CELLS_ON_CPU if tensor.device.type == "cpu" else _BLOCK_CELLS_ELSEWHERE
