"""Gram operators H = Φᴴ diag(w) Φ, or its real part on real images, by FFTs alone."""

import copy
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from buqo_torch.core.tensors import FixedPrecision, cast, cropped, last_axes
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
    dims = image_axes = 2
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
        return max(self.kernel.shape[-self.dims :].numel(), images.shape[-self.dims :].numel())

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
        if self.beam is None:
            return self._convolved(images)
        return self._convolved(images * self.beam) * self.beam

    def _convolved(self, images: Tensor) -> Tensor:
        (height, width), columns = images.shape[-2:], 2 * (len(self.kernel) - 1)
        step = max(1, 4 * self._block(images) // columns)
        if step >= height:
            spectrum = self._convolve_columns(torch.fft.rfft(images, n=columns), self.kernel)
            return torch.fft.irfft(spectrum, n=columns, norm="forward")[..., :width].contiguous()
        # The same, with the rows in blocks too.
        blocks = [slice(first, first + step) for first in range(0, height, step)]
        spectrum = images.new_empty(*images.shape[:-1], len(self.kernel), dtype=images.dtype.to_complex())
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
        self.dims, self.image_axes = kernel.ndim - 1, coil_maps.ndim - 1

    def _product(self, images: Tensor) -> Tensor:
        return self._summed(images, self.coil_maps)

    def _summed(self, images: Tensor, coil_maps: Tensor) -> Tensor:
        axis, cells, block = -self.dims - 1, self._cells(images), self._block(images)
        # Every coil of a step is transformed for every image of the batch.
        room = max(block, self.batch_cells[1]) // max(1, images.shape[: -self.dims].numel())
        step, coils = max(1, min(block, room) // cells), coil_maps.shape[axis]
        total = None
        for first in range(0, coils, step):
            maps = coil_maps.narrow(axis, first, min(step, coils - first)) if step < coils else coil_maps
            kernel = self.kernel[first : first + step] if len(self.kernel) > step else self.kernel
            blurred = self._convolved(seen_by(maps, images, self.dims), kernel, whole=step >= coils)
            total = combined(maps, blurred, self.dims, total)
        assert total is not None
        return total if images.is_complex() else total.real.contiguous()

    def _convolved(self, seen: Tensor, kernel: Tensor, whole: bool) -> Tensor:
        axes, sides, grid = range(-self.dims, 0), seen.shape[-self.dims :], kernel.mT.shape[1:]
        if grid == sides or whole:  # no padding to skip, or so small that the number of calls is what counts
            spectrum = torch.fft.fftn(seen, grid, tuple(axes)).mul_(kernel.mT)
            blurred = torch.fft.ifftn(spectrum, dim=tuple(axes), norm="forward")
        else:
            others = [axis for axis in axes if axis != -2]
            spectrum = torch.fft.fftn(seen, [grid[axis] for axis in others], others)
            blurred = torch.fft.ifftn(self._convolve_columns(spectrum, kernel), dim=others, norm="forward")
        return cropped(blurred, sides)

    def scaled(self, dtype: torch.dtype, scale: float = 1.0) -> "CoilGram":
        # The maps have units of their own, which go into the kernel too.
        peak = self.coil_maps.abs().max().clamp(min=1e-150)
        kernel, maps = (self.kernel * (scale * peak**2)).to(dtype), cast(self.coil_maps / peak, dtype)
        if kernel.mT.shape[1:] == maps.shape[-self.dims :] and not kernel.is_meta:
            lines, axes = kernel.mT, range(-self.dims, 0)
            full = [axis for axis in axes if torch.equal(lines, lines.narrow(axis, 0, 1).expand_as(lines))]
            if full:
                return _SplitGram(lines, maps, full[: self.dims - 1])
        return CoilGram(kernel, maps)


class _SplitGram(CoilGram):
    """Along the ``full`` axes, which are sampled throughout with equal weights, the FFTs cancel.

    H then splits into lines or planes that do not mix, and is applied to a slab of them at a time.
    """

    def __init__(self, kernel: Tensor, coil_maps: Tensor, full: Sequence[int]) -> None:
        # The full axes go first: an FFT along the last axes needs no copy.
        axes = tuple(range(1 - kernel.ndim, 0))
        self.full, self.front, self.transformed = tuple(full), axes[: len(full)], axes[len(full) :]
        for axis in full:
            kernel = kernel.narrow(axis, 0, 1) * kernel.shape[axis]
        super().__init__(self._arranged(kernel), self._arranged(coil_maps))

    def cropped(self, box: Sequence[slice]) -> "_SplitGram":
        """H on the slab that a box spans along the ``full`` axes."""
        slab, whole = copy.copy(self), [slice(None)] * len(self.transformed)
        slab.coil_maps = last_axes(self.coil_maps, [box[axis] for axis in self.full] + whole)
        return slab

    def _arranged(self, tensor: Tensor) -> Tensor:
        return tensor.movedim(self.full, self.front).contiguous()

    def _product(self, images: Tensor) -> Tensor:
        images, axis = self._arranged(images), -self.dims
        step = max(1, 4 * self._block(images) // images.shape[axis + 1 :].numel())
        slabs = zip(images.split(step, axis), self.coil_maps.split(step, axis), strict=True)
        parts = [self._summed(*slab).movedim(self.front, self.full) for slab in slabs]
        return (torch.cat(parts, self.full[0]) if len(parts) > 1 else parts[0]).contiguous()

    def _convolved(self, seen: Tensor, kernel: Tensor, whole: bool) -> Tensor:
        spectrum = torch.fft.fftn(seen, dim=self.transformed).mul_(kernel)
        return torch.fft.ifftn(spectrum, dim=self.transformed, norm="forward")


def seen_by(maps: Tensor, images: Tensor, dims: int) -> Tensor:
    """What each coil sees: maps ([sets,] coils, H, W) and images (B, [sets,] H, W) give (B, coils, H, W)."""
    seen = maps * images.unsqueeze(-dims - 1)
    return seen if maps.ndim == dims + 1 else seen.sum(-dims - 2)


def combined(maps: Tensor, seen: Tensor, dims: int, total: Tensor | None = None) -> Tensor:
    """The adjoint of ``seen_by``, added in place to ``total`` if there is one."""
    seen, coils = seen if maps.ndim == dims + 1 else seen.unsqueeze(-dims - 2), -dims - 1
    if total is not None and maps.shape[coils] == 1:
        return total.addcmul_(seen.squeeze(coils), maps.squeeze(coils).conj())
    part = (seen * maps.conj()).sum(coils)
    return part if total is None else total.add_(part)
