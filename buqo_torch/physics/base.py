"""What radio and MRI physics share: deepinv's vocabulary and layout, and the checks of their arguments."""

from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import FixedPrecision, as_tensor, real_dtype
from buqo_torch.physics.fourier import GridSampler, Sampler
from buqo_torch.physics.gram import KernelGram
from buqo_torch.physics.memory import check_memory
from buqo_torch.physics.wide_field import WideFieldSampler


class LinearPhysics(FixedPrecision):
    """A linear map Φ from images to complex Fourier measurements.

    A batch (B, C, H, W) gives (B, coils, M); one image of ``shape`` gives ``measurement_shape``.
    A volume has (D, H, W) wherever (H, W) stands.
    The precision is that of the argument. Casting the module changes nothing: it keeps double precision.

    Attributes:
        validity: None, or a mask (H, W) of where the model holds, with why it fails elsewhere and the remedy.
            Readers set it, and no test gives a verdict outside it.
        dims: 2, or 3 for a volume.
        voxel_size: the sides of a pixel, or None if they are equal.
    """

    complex_images = False
    validity: tuple[Tensor, str] | None = None
    voxel_size: tuple[float, ...] | None = None

    def __init__(
        self, sampler: Sampler | WideFieldSampler, shape: tuple[int, ...], measurement_shape: tuple[int, ...]
    ) -> None:
        super().__init__()
        self._sampler = sampler
        self.shape, self.measurement_shape = shape, measurement_shape
        self.coils = measurement_shape[0] if len(measurement_shape) == 2 else 1

    @property
    def k(self) -> Tensor:
        """The frequencies (dims, M) in radians per pixel, in float64."""
        return self._sampler.k

    @property
    def dims(self) -> int:
        return len(self.k)

    @property
    def device(self) -> torch.device:
        return self.k.device

    @property
    def cartesian(self) -> bool:
        """Whether the plain FFT is used."""
        return isinstance(self._sampler, GridSampler)

    def A(self, x: Tensor | ArrayLike) -> Tensor:
        """Φx, without noise.

        Args:
            x: one image, or a batch (B, C, H, W).
        """
        x = self._checked_image(x)
        values = self._measure(x.reshape(-1, *self.shape))
        return values.reshape(len(x), self.coils, -1) if x.ndim == self.dims + 2 else values[0]

    def A_adjoint(self, y: Tensor | ArrayLike) -> Tensor:
        """The adjoint of Φ: Re Φᴴy for real images, and Φᴴy for complex ones.

        Args:
            y: one image's measurements, or a batch (B, coils, M).
        """
        y = as_tensor(y, "y", self.device)
        batched = (self.coils, self.k.shape[1])
        if y.shape != self.measurement_shape and y.shape[y.ndim == 3 :] != batched:
            raise InputError(
                f"y has shape {tuple(y.shape)}, but the physics gives {self.measurement_shape}, "
                f"or (B, {batched[0]}, {batched[1]}) for a batch."
            )
        values = y.to(real_dtype(y).to_complex()).reshape(-1, *self.measurement_shape)
        images = self._backproject(values, self.complex_images).contiguous()
        return images.view(len(y), -1, *self.shape[-self.dims :]) if y.ndim == 3 else images[0]

    def A_adjoint_A(self, x: Tensor | ArrayLike) -> Tensor:
        """``A_adjoint(A(x))`` by FFTs alone. The first call builds the kernel.

        Args:
            x: as for ``A``.
        """
        x = self._checked_image(x)
        dtype = real_dtype(x)
        gram = self._cached("gram", lambda: self.gram_form(self.k.new_ones(1)))
        return self._cached(dtype, lambda: gram.scaled(dtype))(x)

    def gram_form(self, weights: Tensor) -> KernelGram:
        """The map x ↦ ``A_adjoint(weights * A(x))`` in float64; ``weights`` broadcasts to one ``A(x)``."""
        raise NotImplementedError

    def forward(self, x: Tensor | ArrayLike) -> Tensor:
        """Φx, without noise."""
        return self.A(x)

    def extra_repr(self) -> str:
        return f"shape={self.shape}, measurement_shape={self.measurement_shape}"

    def _check_memory(self) -> None:
        planes = self._sampler.planes if isinstance(self._sampler, WideFieldSampler) else 0
        check_memory(self.shape, self.k.shape[1], self.coils, self.cartesian, self.device, planes)

    def _checked_image(self, x: Tensor | ArrayLike) -> Tensor:
        x = as_tensor(x, "The image", self.device)
        item = (1, *self.shape)[-self.dims - 1 :]
        if x.shape != self.shape and x.shape[1:] != item:
            raise InputError(
                f"The image has shape {tuple(x.shape)}, but the physics takes {self.shape}, "
                f"or (B, {', '.join(map(str, item))}) for a batch."
            )
        if x.is_complex() and not self.complex_images:
            raise InputError(
                "The image must be real. In MRI, set complex_images=True, or fold its phase into the maps."
            )
        return x.to(real_dtype(x).to_complex() if self.complex_images else real_dtype(x))

    def _measure(self, images: Tensor) -> Tensor:
        """(B, *shape) to (B, *measurement_shape)."""
        raise NotImplementedError

    def _backproject(self, values: Tensor, complex_images: bool = False) -> Tensor:
        """The adjoint of ``_measure``, on real or on complex images."""
        raise NotImplementedError

    def _reached(self) -> Tensor:
        """Which measurements depend on the image; broadcasts to ``measurement_shape``."""
        raise NotImplementedError

    def _identity(self) -> list[Tensor | str]:
        """What defines the operator. Stored estimates hold a hash of these, so their order is fixed."""
        raise NotImplementedError


def declares_gram(physics: Any) -> bool:
    """Whether ``physics`` has a ``gram_form`` that was written for its own ``A``, and not for a parent's."""
    for holder in (physics, *type(physics).__mro__):
        names = getattr(holder, "__dict__", {})
        if "gram_form" in names:
            return callable(physics.gram_form)
        if any(name in names for name in ("A", "A_adjoint", "_measure", "_backproject")):
            break
    return False


def is_built_in(physics: Any) -> bool:
    """Whether the operator and its Gram form are both ours, so that neither needs probing."""
    module = getattr(physics.gram_form, "__module__", None) if declares_gram(physics) else None
    return isinstance(physics, LinearPhysics) and str(module).startswith(f"{__package__}.")
