"""Multi-coil MRI: samples of the Fourier transform of the image as each coil sees it."""

from collections.abc import Sequence, Sized

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import (
    as_tensor,
    cast,
    checked_frequencies,
    checked_voxel_size,
    device_of,
    owned,
    real_dtype,
)
from buqo_torch.physics.base import LinearPhysics
from buqo_torch.physics.fourier import GridSampler, Sampler, sampler_for
from buqo_torch.physics.gram import CoilGram, combined, seen_by
from buqo_torch.physics.memory import coils_at_once


class MultiCoilMRI(LinearPhysics):
    """``y[c,m] = Σ coil_maps[c,i,j] x[i,j] exp(−i(k[0,m](i − H//2) + k[1,m](j − W//2)))``, not normalised.

    A volume has (D, H, W) wherever (H, W) stands. It is told by k (3, M), a mask (D, H, W) or three
    voxel sizes, and its mask may have length 1 along an axis that is fully sampled.

    Args:
        coil_maps: sensitivities (coils, H, W). For real images they also carry the image's phase. Several
            sets of maps, (sets, coils, H, W), see an image (sets, H, W), and their measurements add up.
        mask: Cartesian sampling (H, W), with zero frequency at [H//2, W//2]. The measurements are
            ``kspace[:, mask]``: the sampled entries in row-major order.
        k: in place of a mask, frequencies (2, M) in radians per pixel, within [−π, π]. If they all lie on
            the Cartesian grid, the plain FFT is used.
        complex_images: whether ``A`` takes complex images, and ``A_adjoint`` gives them.
        voxel_size: the sides of a pixel or voxel, in the order of the image's axes and in any one unit.

    Examples:
        >>> physics = MultiCoilMRI(torch.ones(4, 8, 8), mask=torch.eye(8), complex_images=True)
        >>> y = physics.A(torch.full((8, 8), 1j))
        >>> y.shape, physics.A_adjoint(y).dtype
        (torch.Size([4, 8]), torch.complex64)
    """

    _sampler: Sampler
    coil_maps: Tensor

    def __init__(
        self,
        coil_maps: Tensor | ArrayLike,
        *,
        mask: Tensor | ArrayLike | None = None,
        k: Tensor | ArrayLike | None = None,
        complex_images: bool = False,
        voxel_size: Sequence[float] | None = None,
    ) -> None:
        if (mask is None) == (k is None):
            raise InputError("Give either mask= (Cartesian sampling) or k= (any trajectory), and not both.")
        device = device_of(coil_maps, mask, k)
        maps = owned(coil_maps, "coil_maps", device).to(torch.complex128)
        sampling = as_tensor(mask, "mask", device) if k is None else checked_frequencies(k, device, (2, 3))
        deep = sampling.shape[-3:-2].numel() > 1 or (isinstance(voxel_size, Sized) and len(voxel_size) == 3)
        dims = len(sampling) if mask is None else 3 if deep and maps.ndim > 3 else 2
        if maps.ndim < (4 if dims == 3 else 2) or maps.shape[: -dims - 2].numel() != 1 or maps.numel() == 0:
            axes = "D, H, W" if dims == 3 else "H, W"
            raise InputError(
                f"coil_maps must have shape (coils, {axes}) or (sets, coils, {axes}), not "
                f"{tuple(maps.shape)}. A volume takes k (3, M) or a mask (D, H, W)."
            )
        (sets, coils), sides = (1, 1, *maps.shape[:-dims])[-2:], tuple(maps.shape[-dims:])
        channels = (sets,) if sets > 1 else ()
        sampler = GridSampler(_cycles(sampling, sides), sides) if k is None else sampler_for(sampling, sides)
        super().__init__(sampler, (*channels, *sides), (coils, sampler.k.shape[1]))
        self.complex_images, self.voxel_size = complex_images, checked_voxel_size(voxel_size, dims)
        self._hold(coil_maps=maps.view(*channels, coils, *sides))

    def gram_form(self, weights: Tensor) -> CoilGram:
        # The kernel's shape follows from the shape of the weights, never their values, so that shards agree.
        maps, count, weights = self.coil_maps, self.k.shape[1], weights.reshape(-1, weights.shape[-1])
        if len(weights) > 1 and weights.shape[1] == 1 < count:
            maps, weights = maps * weights.sqrt().view(-1, *(1,) * self.dims), weights.new_ones(1, 1)
        kernels = [self._sampler.kernel(weights[0].expand(count))]
        for row in weights[1:]:
            kernels.append(kernels[0] if torch.equal(row, weights[0]) else self._sampler.kernel(row))
        return CoilGram(torch.stack(kernels), maps)

    def _measure(self, images: Tensor) -> Tensor:
        parts = []
        for maps in self.coil_maps.split(coils_at_once(self.shape), -self.dims - 1):
            seen = seen_by(cast(maps, real_dtype(images)), images, self.dims)
            parts.append(self._sampler(seen.flatten(0, 1)).unflatten(0, seen.shape[:2]))
        return torch.cat(parts, 1)

    def _backproject(self, values: Tensor, complex_images: bool = False) -> Tensor:
        step, images = coils_at_once(self.shape), values.new_zeros(len(values), *self.shape)
        for maps, part in zip(self.coil_maps.split(step, -self.dims - 1), values.split(step, 1), strict=True):
            seen = self._sampler.adjoint(part.flatten(0, 1)).unflatten(0, part.shape[:2])
            images = combined(maps.to(values.dtype), seen, self.dims, images)
        return images if complex_images else images.real.contiguous()

    def _reached(self) -> Tensor:
        return (self.coil_maps != 0).movedim(-self.dims - 1, 0).flatten(1).any(1, keepdim=True)

    def _identity(self) -> list[Tensor | str]:
        cells = [self._sampler.cells] if isinstance(self._sampler, GridSampler) else []
        return [self.coil_maps, self.k, *cells]


def _cycles(mask: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The sampled frequencies, in whole cycles per field of view."""
    dims = len(shape)
    sides = (1, *mask.shape)[-dims:]
    # Only a volume's mask broadcasts.
    fits = mask.ndim > 1 and all(a == b or (a == 1 and dims == 3) for a, b in zip(sides, shape, strict=True))
    if not fits or mask.shape[:-dims].numel() != 1:
        raise InputError(f"mask has shape {tuple(mask.shape)}, but the coil maps are of an image {shape}.")
    if not ((mask == 0) | (mask == 1)).all():
        raise InputError("mask must hold only 0 and 1. Put the weights of the samples into sigma.")
    cells = mask.reshape(sides).expand(shape).nonzero()
    if len(cells) == 0:
        raise InputError("mask is empty: there must be at least one measurement.")
    return (cells - cells.new_tensor(shape) // 2).T.contiguous()
