"""Multi-coil MRI: samples of the Fourier transform of the image as each coil sees it."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import as_tensor, cast, checked_frequencies, device_of, owned, real_dtype
from buqo_torch.physics.base import LinearPhysics
from buqo_torch.physics.fourier import GridSampler, Sampler, sampler_for
from buqo_torch.physics.gram import CoilGram, combined, seen_by
from buqo_torch.physics.memory import coils_at_once


class MultiCoilMRI(LinearPhysics):
    """``y[c,m] = Σ coil_maps[c,i,j] x[i,j] exp(−i(k[0,m](i − H//2) + k[1,m](j − W//2)))``, not normalised.

    Args:
        coil_maps: sensitivities (coils, H, W). For real images they also carry the image's phase. Several
            sets of maps, (sets, coils, H, W), see an image (sets, H, W), and their measurements add up.
        mask: Cartesian sampling (H, W), with zero frequency at [H//2, W//2]. The measurements are
            ``kspace[:, mask]``: the sampled entries in row-major order.
        k: in place of a mask, frequencies (2, M) in radians per pixel, within [−π, π]. If they all lie on
            the Cartesian grid, the plain FFT is used.
        complex_images: whether ``A`` takes complex images, and ``A_adjoint`` gives them.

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
    ) -> None:
        if (mask is None) == (k is None):
            raise InputError("Give either mask= (Cartesian sampling) or k= (any trajectory), and not both.")
        device = device_of(coil_maps, mask, k)
        maps = owned(coil_maps, "coil_maps", device).to(torch.complex128)
        if maps.ndim < 2 or maps.shape[:-4].numel() != 1 or maps.numel() == 0:
            raise InputError(
                f"coil_maps must have shape (coils, H, W) or (sets, coils, H, W), not {tuple(maps.shape)}."
            )
        sets, coils, height, width = (1, 1, *maps.shape)[-4:]
        channels, plane = (sets,) if sets > 1 else (), (height, width)
        sampler: Sampler
        if k is None:
            sampler = GridSampler(_sampled_cycles(as_tensor(mask, "mask", device), plane), plane)
        else:
            sampler = sampler_for(checked_frequencies(k, device), plane)
        super().__init__(sampler, (*channels, *plane), (coils, sampler.k.shape[1]))
        self.complex_images = complex_images
        self._hold(coil_maps=maps.view(*channels, coils, *plane))

    def gram_form(self, weights: Tensor) -> CoilGram:
        # The kernel's shape follows from the shape of the weights, never their values, so that shards agree.
        maps, count, weights = self.coil_maps, self.k.shape[1], weights.reshape(-1, weights.shape[-1])
        if len(weights) > 1 and weights.shape[1] == 1 < count:
            maps, weights = maps * weights.sqrt()[..., None], weights.new_ones(1, 1)
        kernels = [self._sampler.kernel(weights[0].expand(count))]
        for row in weights[1:]:
            kernels.append(kernels[0] if torch.equal(row, weights[0]) else self._sampler.kernel(row))
        return CoilGram(torch.stack(kernels), maps)

    def _measure(self, images: Tensor) -> Tensor:
        parts = []
        for maps in self.coil_maps.split(coils_at_once(self.shape), -3):
            seen = seen_by(cast(maps, real_dtype(images)), images)
            parts.append(self._sampler(seen.flatten(0, 1)).unflatten(0, seen.shape[:2]))
        return torch.cat(parts, 1)

    def _backproject(self, values: Tensor, complex_images: bool = False) -> Tensor:
        step, images = coils_at_once(self.shape), values.new_zeros(len(values), *self.shape)
        for maps, part in zip(self.coil_maps.split(step, -3), values.split(step, 1), strict=True):
            seen = self._sampler.adjoint(part.flatten(0, 1)).unflatten(0, part.shape[:2])
            images = combined(maps.to(values.dtype), seen, images)
        return images if complex_images else images.real.contiguous()

    def _reached(self) -> Tensor:
        return (self.coil_maps != 0).movedim(-3, 0).flatten(1).any(1, keepdim=True)

    def _identity(self) -> list[Tensor | str]:
        cells = [self._sampler.cells] if isinstance(self._sampler, GridSampler) else []
        return [self.coil_maps, self.k, *cells]

    def _takes_complex(self, whitening: Tensor) -> bool:
        return True

    def _coil_maps(self) -> Tensor:
        return self.coil_maps


def _sampled_cycles(mask: Tensor, shape: tuple[int, int]) -> Tensor:
    if mask.shape[-2:] != shape or mask.shape[:-2].numel() != 1:
        raise InputError(f"mask has shape {tuple(mask.shape)}, but the coil maps are of an image {shape}.")
    if not ((mask == 0) | (mask == 1)).all():
        raise InputError("mask must hold only 0 and 1. Put the weights of the samples into sigma.")
    rows, columns = mask.reshape(shape).nonzero().T
    if len(rows) == 0:
        raise InputError("mask is empty: there must be at least one measurement.")
    return torch.stack([rows - shape[0] // 2, columns - shape[1] // 2])
