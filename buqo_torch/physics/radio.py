"""Radio interferometry: weighted samples of the sky's Fourier transform."""

from collections.abc import Sequence

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import (
    cast,
    checked_frequencies,
    checked_shape,
    complex_dtype,
    device_of,
    owned,
    real_dtype,
)
from buqo_torch.physics.base import LinearPhysics
from buqo_torch.physics.fourier import NonUniformSampler
from buqo_torch.physics.gram import RadioGram


class RadioInterferometry(LinearPhysics):
    """``y[m] = weights[m] Σ x[i,j] exp(−i(k[0,m](i − H//2) + k[1,m](j − W//2)))``, not normalised.

    Args:
        k: frequencies (2, M) in radians per pixel, within [−π, π].
        shape: the image's (H, W).
        weights: (M,) factors on the visibilities, as deepinv's ``dataWeight``. The data must carry them too.
            A visibility of weight zero counts as not measured.
    """

    _sampler: NonUniformSampler
    weights: Tensor | None

    def __init__(
        self, k: Tensor | ArrayLike, shape: Sequence[int], weights: Tensor | ArrayLike | None = None
    ) -> None:
        k = checked_frequencies(k, device_of(k, weights))
        count = k.shape[1]
        shape = checked_shape(shape)
        super().__init__(NonUniformSampler(k, shape), shape, (count,))
        if weights is not None:
            weights = owned(weights, "weights", k.device)
            if weights.numel() != 1 and weights.squeeze().shape != (count,):
                raise InputError(
                    f"weights has shape {tuple(weights.shape)}, but k has {count} visibilities; match them."
                )
            weights = weights.flatten()
        self.register_buffer("weights", weights)

    def _measure(self, images: Tensor) -> Tensor:
        values = self._sampler(images.to(complex_dtype(images.dtype)))
        return values if self.weights is None else values * cast(self.weights, images.dtype)

    def _backproject(self, values: Tensor, complex_images: bool = False) -> Tensor:
        if self.weights is not None:
            values = values * cast(self.weights, real_dtype(values)).conj()
        return self._sampler.adjoint(values).real

    def gram_form(self, weights: Tensor) -> RadioGram:
        weights = (
            weights.flatten() if self.weights is None else weights.flatten() * self.weights.abs().square()
        )
        return RadioGram(self._sampler.kernel(weights, real=True))

    def _reached(self) -> Tensor:
        return self.k.new_ones(1, dtype=torch.bool) if self.weights is None else self.weights != 0

    def _identity(self) -> list[Tensor]:
        return [each for each in (self.weights, self.k) if each is not None]
