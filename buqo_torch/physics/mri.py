"""Multi-coil MRI: samples of the Fourier transform of the image as each coil sees it."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import as_tensor, cast, checked_frequencies, device_of, owned, real_dtype
from buqo_torch.physics.base import LinearPhysics
from buqo_torch.physics.fourier import GridSampler, NonUniformSampler, sampler_for
from buqo_torch.physics.gram import CoilGram
from buqo_torch.physics.memory import coils_at_once


class MultiCoilMRI(LinearPhysics):
    """``y[c,m] = Σ coil_maps[c,i,j] x[i,j] exp(−i(k[0,m](i − H//2) + k[1,m](j − W//2)))``, not normalised.

    Args:
        coil_maps: sensitivities (coils, H, W), which also carry the image's phase.
        mask: Cartesian sampling (H, W), with zero frequency at [H//2, W//2]. The measurements are
            ``kspace[:, mask]``: the sampled entries in row-major order.
        k: in place of a mask, frequencies (2, M) in radians per pixel, within [−π, π]. If they all lie on
            the Cartesian grid, the plain FFT is used.
    """

    coil_maps: Tensor

    def __init__(
        self,
        coil_maps: Tensor | ArrayLike,
        *,
        mask: Tensor | ArrayLike | None = None,
        k: Tensor | ArrayLike | None = None,
    ) -> None:
        if (mask is None) == (k is None):
            raise InputError("Give either mask= (Cartesian sampling) or k= (any trajectory), and not both.")
        device = device_of(coil_maps, mask, k)
        maps = owned(coil_maps, "coil_maps", device).to(torch.complex128)
        if maps.ndim < 2 or maps.shape[:-3].numel() != 1 or maps.numel() == 0:
            raise InputError(f"coil_maps must have shape (coils, H, W), not {tuple(maps.shape)}.")
        shape = (maps.shape[-2], maps.shape[-1])
        maps = maps.view(-1, *shape)
        sampler: GridSampler | NonUniformSampler
        if k is None:
            sampler = GridSampler(_sampled_cycles(as_tensor(mask, "mask", device), shape), shape)
        else:
            sampler = sampler_for(checked_frequencies(k, device), shape)
        super().__init__(sampler, (len(maps), sampler.k.shape[1]))
        self.register_buffer("coil_maps", maps)

    def _groups(self) -> list[slice]:
        step = coils_at_once(self.shape)
        return [slice(first, first + step) for first in range(0, self.coils, step)]

    def _measure(self, images: Tensor) -> Tensor:
        parts = []
        for group in self._groups():
            seen = cast(self.coil_maps[group], images.dtype) * images[:, None]
            parts.append(self._sampler(seen.flatten(0, 1)).unflatten(0, seen.shape[:2]))
        return torch.cat(parts, 1)

    def _backproject(self, values: Tensor) -> Tensor:
        dtype = real_dtype(values)
        images = values.new_zeros(len(values), *self.shape, dtype=dtype)
        for group in self._groups():
            seen = self._sampler.adjoint(values[:, group].flatten(0, 1)).unflatten(0, (len(values), -1))
            images = images + (seen * cast(self.coil_maps[group], dtype).conj()).real.sum(1)
        return images

    def _gram(self, weights: Tensor) -> CoilGram:
        # The kernel's shape follows from the shape of the weights, never their values, so that shards agree.
        maps, count = self.coil_maps, self.k.shape[1]
        if len(weights) > 1 and weights.shape[1] == 1 < count:
            maps, weights = maps * weights.sqrt()[..., None], weights.new_ones(1, 1)
        kernels = [self._sampler.kernel(weights[0].expand(count))]
        for row in weights[1:]:
            kernels.append(kernels[0] if torch.equal(row, weights[0]) else self._sampler.kernel(row))
        return CoilGram(torch.stack(kernels), maps)

    def _reached(self) -> Tensor:
        return (self.coil_maps != 0).flatten(1).any(1, keepdim=True)


def _sampled_cycles(mask: Tensor, shape: tuple[int, int]) -> Tensor:
    if mask.shape[-2:] != shape or mask.shape[:-2].numel() != 1:
        raise InputError(f"mask has shape {tuple(mask.shape)}, but the coil maps are of an image {shape}.")
    if not ((mask == 0) | (mask == 1)).all():
        raise InputError("mask must hold only 0 and 1. Put the weights of the samples into sigma.")
    rows, columns = mask.reshape(shape).nonzero().T
    if len(rows) == 0:
        raise InputError("mask is empty: there must be at least one measurement.")
    return torch.stack([rows - shape[0] // 2, columns - shape[1] // 2])
