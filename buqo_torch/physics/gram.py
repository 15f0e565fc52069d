"""Gram operators H = Φᴴ diag(w) Φ, or its real part on real images, by FFTs alone."""

from collections.abc import Callable

import torch
from torch import Tensor

from buqo_torch.core.tensors import FixedPrecision, cast, complex_dtype
from buqo_torch.physics.gridding import fast_length


class KernelGram(FixedPrecision):
    """H as a product with ``kernel`` between FFTs, at a cost that does not depend on the measurements.

    ``kernel`` is linear in the measurements, and its shape does not depend on them: the kernels of the
    shards of a data set add up to that of the whole. It is real, includes the inverse FFT's normalisation,
    and is stored transposed (..., columns, rows), as the FFTs leave their results.

    Attributes:
        cpu_block: the cells of one transform on a CPU. Blocks that stay in its cache halve the time.
        device_block: the same on an accelerator, which wants few, large calls. It bounds the memory there.
        least_columns: a block of fewer columns costs more in calls than it saves.
        batch_items: the images that go together on a CPU, while its outer cache holds them all.
        batch_cells: the fewest and the most cells of such a batch. Small images cost more in calls.
    """

    kernel: Tensor
    image_axes = 2
    cpu_block, device_block, least_columns = 2**15, 2**25, 16
    batch_items, batch_cells = 8, (2**19, 2**21)

    def __init__(self, kernel: Tensor) -> None:
        super().__init__()
        self._hold(kernel=kernel)

    def forward(self, images: Tensor) -> Tensor:
        """H on one image, or on each of a batch along any leading axes."""
        shape = images.shape[-self.image_axes :]
        cells = self._cells(images)
        least, most = self.batch_cells
        step = max(1, max(self._block(images), least) // cells, min(self.batch_items, most // cells))
        if images.numel() <= step * shape.numel():
            return self._product(images)
        parts = images.reshape(-1, *shape).split(step)
        return torch.cat([self._product(part) for part in parts]).view(images.shape)

    def _cells(self, images: Tensor) -> int:
        """The size of one transform's grid."""
        return max(self.kernel.shape[-2:].numel(), images.shape[-2:].numel())

    def _block(self, tensor: Tensor) -> int:
        return self.cpu_block if tensor.device.type == "cpu" else self.device_block

    def _convolve_columns(self, spectrum: Tensor, kernel: Tensor) -> Tensor:
        """Pad each column, filter it by its line of ``kernel`` and crop it again, in place.

        Padding only here spares the transforms along the rows all the rows that are zero or discarded.
        """
        height, columns = spectrum.shape[-2:]
        cells = spectrum.numel() // height * kernel.shape[-1]
        blocks = min(cells // (4 * self._block(spectrum)), columns // self.least_columns)
        step = -(-columns // max(1, blocks))
        for first in range(0, columns, step):
            block = spectrum.mT[..., first : first + step, :]
            lines = torch.fft.fft(block, n=kernel.shape[-1]).mul_(kernel[..., first : first + step, :])
            block.copy_(torch.fft.ifft(lines, norm="forward")[..., :height])
        return spectrum

    def _product(self, images: Tensor) -> Tensor:
        raise NotImplementedError

    def scaled(self, dtype: torch.dtype, scale: float = 1.0) -> Callable[[Tensor], Tensor]:
        """scale·H in ``dtype``. The scale goes in before the cast, which so stays within float32's range."""
        raise NotImplementedError


class RadioGram(KernelGram):
    """A convolution with the dirty beam: one real FFT pair on the doubled grid."""

    beam: Tensor | None

    def __init__(self, kernel: Tensor, beam: Tensor | None = None) -> None:
        super().__init__(kernel)
        self._hold(beam=beam)

    def _product(self, images: Tensor) -> Tensor:
        return (
            self._convolved(images) if self.beam is None else self._convolved(images * self.beam) * self.beam
        )

    def _convolved(self, images: Tensor) -> Tensor:
        (height, width), columns = images.shape[-2:], 2 * (len(self.kernel) - 1)
        step = max(1, 4 * self._block(images) // columns)
        if step >= height:
            spectrum = self._convolve_columns(torch.fft.rfft(images, n=columns), self.kernel)
            return torch.fft.irfft(spectrum, n=columns, norm="forward")[..., :width].contiguous()
        # The same, with the rows in blocks too.
        blocks = [slice(first, first + step) for first in range(0, height, step)]
        spectrum = images.new_empty(*images.shape[:-1], len(self.kernel), dtype=complex_dtype(images.dtype))
        for rows in blocks:
            spectrum[..., rows, :] = torch.fft.rfft(images[..., rows, :], n=columns)
        spectrum, result = self._convolve_columns(spectrum, self.kernel), images.new_empty(images.shape)
        for rows in blocks:
            lines = torch.fft.irfft(spectrum[..., rows, :], n=columns, norm="forward")
            result[..., rows, :] = lines[..., :width]
        return result

    def cropped(self, window: tuple[slice, slice]) -> "RadioGram":
        """H among the pixels of a window, whose grid need hold only the offsets between them."""
        grid = self.kernel.shape[1], 2 * (len(self.kernel) - 1)
        dirty_beam = torch.fft.irfft2(self.kernel.mT, s=grid, norm="forward")
        for axis, ends in enumerate(window):
            half = fast_length(2 * (ends.stop - ends.start)) // 2
            offsets = torch.arange(-half, half, device=self.kernel.device).roll(half)
            dirty_beam = dirty_beam.index_select(axis, offsets % grid[axis])
        kernel = torch.fft.rfft2(dirty_beam, norm="forward").real.mT.contiguous()
        return RadioGram(kernel, None if self.beam is None else self.beam[window])

    def scaled(self, dtype: torch.dtype, scale: float = 1.0) -> "RadioGram":
        # A real factor would be made complex in every product.
        stored = dtype.to_complex() if self.kernel.numel() <= self.batch_cells[1] else dtype
        if self.beam is None:
            return RadioGram((self.kernel if scale == 1 else self.kernel * scale).to(stored))
        peak = self.beam.max()
        return RadioGram((self.kernel * (scale * peak**2)).to(stored), (self.beam / peak).to(dtype))


class CoilGram(KernelGram):
    """Σ_c conj(S_c)·(t_c ∗ S_c x), or its real part for a real x; ``kernel`` (1 or coils, ...) holds the t_c.

    The kernel is on the image's grid for Cartesian sampling, and on the doubled grid otherwise.
    """

    coil_maps: Tensor

    def __init__(self, kernel: Tensor, coil_maps: Tensor) -> None:
        super().__init__(kernel)
        self._hold(coil_maps=coil_maps)
        self.image_axes = coil_maps.ndim - 1

    def _product(self, images: Tensor) -> Tensor:
        coils, cells, block = self.coil_maps.shape[-3], self._cells(images), self._block(images)
        # Every coil of a step is transformed for every image of the batch.
        room = max(block, self.batch_cells[1]) // max(1, images.shape[:-2].numel())
        step = max(1, min(block, room) // cells)
        total = None
        for first in range(0, coils, step):
            maps = self.coil_maps[..., first : first + step, :, :] if step < coils else self.coil_maps
            kernel = self.kernel[first : first + step] if len(self.kernel) > step else self.kernel
            blurred = self._convolved(seen_by(maps, images), kernel, whole=step >= coils)
            total = combined(maps, blurred, total)
        assert total is not None
        return total if images.is_complex() else total.real.contiguous()

    def _convolved(self, seen: Tensor, kernel: Tensor, whole: bool) -> Tensor:
        (height, width), (columns, rows) = seen.shape[-2:], kernel.shape[1:]
        if rows == height or whole:  # no padding to skip, or so small that the number of calls is what counts
            spectrum = torch.fft.fft2(seen, s=(rows, columns)).mul_(kernel.mT)
            blurred = torch.fft.ifft2(spectrum, norm="forward")
            return blurred if (rows, columns) == (height, width) else blurred[..., :height, :width]
        spectrum = self._convolve_columns(torch.fft.fft(seen, n=columns), kernel)
        return torch.fft.ifft(spectrum, norm="forward")[..., :width]

    def scaled(self, dtype: torch.dtype, scale: float = 1.0) -> "CoilGram":
        # The maps have units of their own, which go into the kernel too.
        peak = self.coil_maps.abs().max().clamp(min=1e-150)
        kernel, maps = (self.kernel * (scale * peak**2)).to(dtype), cast(self.coil_maps / peak, dtype)
        if kernel.mT.shape[1:] == maps.shape[-2:] and not kernel.is_meta:
            for transposed, lines in ((False, kernel.mT), (True, kernel)):
                if torch.equal(lines, lines[:, :1].expand_as(lines)):
                    return _LineGram(lines[:, :1] * lines.shape[1], maps, transposed)
        return CoilGram(kernel, maps)


class _LineGram(CoilGram):
    """Where whole lines of the grid are sampled with equal weights, the FFTs along them cancel."""

    def __init__(self, kernel: Tensor, coil_maps: Tensor, transposed: bool) -> None:
        super().__init__(kernel, coil_maps.mT.contiguous() if transposed else coil_maps)
        self.transposed = transposed

    def _product(self, images: Tensor) -> Tensor:
        if self.transposed:  # an FFT along the last axis needs no copy
            return super()._product(images.mT.contiguous()).mT.contiguous()
        return super()._product(images)

    def _convolved(self, seen: Tensor, kernel: Tensor, whole: bool) -> Tensor:
        return torch.fft.ifft(torch.fft.fft(seen).mul_(kernel), norm="forward")


def seen_by(maps: Tensor, images: Tensor) -> Tensor:
    """What each coil sees: maps ([sets,] coils, H, W) and images (B, [sets,] H, W) give (B, coils, H, W)."""
    seen = maps * images.unsqueeze(-3)
    return seen if maps.ndim == 3 else seen.sum(-4)


def combined(maps: Tensor, seen: Tensor, total: Tensor | None = None) -> Tensor:
    """The adjoint of ``seen_by``, added in place to ``total`` if there is one."""
    seen = seen if maps.ndim == 3 else seen.unsqueeze(-4)
    if total is not None and maps.shape[-3] == 1:
        return total.addcmul_(seen.squeeze(-3), maps.squeeze(-3).conj())
    part = (seen * maps.conj()).sum(-3)
    return part if total is None else total.add_(part)
