"""What radio and MRI physics share: deepinv's vocabulary and layout, and the checks of their arguments."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import FixedPrecision, as_tensor, complex_dtype, real_dtype
from buqo_torch.physics.fourier import GridSampler, NonUniformSampler
from buqo_torch.physics.gram import KernelGram


class LinearPhysics(FixedPrecision):
    """A linear map Φ from real images to complex Fourier measurements.

    A batch (B, 1, H, W) gives (B, coils, M); a plain (H, W) tensor or array gives ``measurement_shape``.
    The precision is that of the argument. Casting the module changes nothing: it keeps double precision.
    """

    def __init__(self, sampler: GridSampler | NonUniformSampler, measurement_shape: tuple[int, ...]) -> None:
        super().__init__()
        self._sampler = sampler
        self.shape = sampler.shape
        self.measurement_shape = measurement_shape
        self.coils = measurement_shape[0] if len(measurement_shape) == 2 else 1

    @property
    def k(self) -> Tensor:
        """The frequencies (2, M) in radians per pixel, in float64."""
        return self._sampler.k

    @property
    def device(self) -> torch.device:
        return self.k.device

    @property
    def cartesian(self) -> bool:
        """Whether the plain FFT is used."""
        return isinstance(self._sampler, GridSampler)

    def A(self, x: Tensor | ArrayLike) -> Tensor:
        """Φx."""
        x = self._checked_image(x)
        values = self._measure(x.reshape(-1, *self.shape))
        return values.reshape(self.measurement_shape) if x.ndim == 2 else values

    def A_adjoint(self, y: Tensor | ArrayLike) -> Tensor:
        """Re Φᴴy: the adjoint of Φ as a map from real images."""
        y = as_tensor(y, "y", self.device)
        batched = (self.coils, self.k.shape[1])
        if y.shape != self.measurement_shape and y.shape[y.ndim == 3 :] != batched:
            raise InputError(
                f"y has shape {tuple(y.shape)}, but the physics gives {self.measurement_shape}, "
                f"or (B, {batched[0]}, {batched[1]}) for a batch."
            )
        images = self._backproject(y.to(complex_dtype(real_dtype(y))).reshape(-1, *batched)).contiguous()
        return images[:, None] if y.ndim == 3 else images[0]

    def A_adjoint_A(self, x: Tensor | ArrayLike) -> Tensor:
        """Re ΦᴴΦx by FFTs alone. The first call builds the kernel."""
        x = self._checked_image(x)
        return self._cached(x.dtype, lambda: self._unweighted_gram().scaled(x.dtype))(x)

    def forward(self, x: Tensor | ArrayLike) -> Tensor:
        """Φx, without noise."""
        return self.A(x)

    def extra_repr(self) -> str:
        return f"shape={self.shape}, measurement_shape={self.measurement_shape}"

    def _unweighted_gram(self) -> KernelGram:
        return self._cached("gram", lambda: self._gram(self.k.new_ones(1, 1)))

    def _checked_image(self, x: Tensor | ArrayLike) -> Tensor:
        x = as_tensor(x, "The image", self.device)
        if x.shape != self.shape and x.shape[1:] != (1, *self.shape):
            raise InputError(
                f"The image has shape {tuple(x.shape)}, but the physics takes {self.shape}, "
                f"or (B, 1, {self.shape[0]}, {self.shape[1]}) for a batch."
            )
        if x.is_complex():
            raise InputError("The image must be real. In MRI, fold its phase into the coil maps.")
        return x.to(real_dtype(x))

    def _measure(self, images: Tensor) -> Tensor:
        """Real (B, H, W) to complex (B, coils, M)."""
        raise NotImplementedError

    def _backproject(self, values: Tensor) -> Tensor:
        """Complex (B, coils, M) to real (B, H, W)."""
        raise NotImplementedError

    def _gram(self, weights: Tensor) -> KernelGram:
        """Re Φᴴ diag(weights) Φ in float64, for weights of shape (1 or coils, 1 or M)."""
        raise NotImplementedError

    def _reached(self) -> Tensor:
        """Which measurements depend on the image; broadcasts to ``measurement_shape``."""
        raise NotImplementedError
