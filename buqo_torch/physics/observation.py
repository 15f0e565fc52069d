"""The whitened data: the only view of the physics and the measurements that the solvers have."""

import copy
import hashlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import as_device, as_tensor, cast, check_finite, inner, real_dtype
from buqo_torch.physics.base import LinearPhysics
from buqo_torch.physics.foreign import ForeignPhysics
from buqo_torch.physics.gram import GenericGram, KernelGram
from buqo_torch.physics.memory import check_memory
from buqo_torch.physics.mri import MultiCoilMRI
from buqo_torch.physics.radio import RadioInterferometry


class Evaluation(NamedTuple):
    """Sums over the whitened measurements of v = Φ image − data_weight·y, in float64."""

    norm_squared: Tensor
    """‖v‖²"""
    data_product: Tensor
    """Re⟨v, y⟩"""
    backprojection: Tensor | None
    """Re Φᴴv"""


class Observation:
    """y = Φx + noise with both sides divided by σ, so that each degree of freedom has unit variance.

    Measurements that do not depend on the image (zero-filled, or of weight zero) are left out, whatever
    their y and σ. Every method returns sums over the measurements, which add up over shards of the data.

    Args:
        physics: ours, a deepinv ``LinearPhysics``, or any object with ``A`` and ``A_adjoint``.
        y: the measurements of one image, with or without a leading batch axis.
        sigma: the standard deviation of the real part, and of the imaginary part; broadcasts to ``y``.

    Attributes:
        shape: the image's (H, W), or (C, H, W) where it has several channels.
        dtype: the real dtype of ``y``, which results take.
        exact: whether the operator computes in float64.
        measurements: how many are in use.
        degrees_of_freedom: two for each complex measurement in use, one for each real one.
    """

    def __init__(self, physics: Any, y: Tensor | ArrayLike, sigma: Tensor | ArrayLike) -> None:
        physics = getattr(physics, "buqo_physics", physics)  # see to_deepinv
        self._physics: LinearPhysics | ForeignPhysics
        # A subclass may have changed A, and the kernel would then be of another operator.
        if type(physics) in (RadioInterferometry, MultiCoilMRI):
            check_memory(physics.shape, physics.k.shape[1], physics.coils, physics.cartesian, physics.device)
            self._physics = physics.twin()
            y, sigma = _arranged(physics, as_tensor(y, "y", physics.device).detach(), sigma)
            reached = physics._reached()
        else:
            self._physics = foreign = ForeignPhysics(physics, y)
            y = as_tensor(y, "y", foreign.device).detach()
            y, sigma = foreign.arranged(y, _checked_sigma(sigma, y))
            reached = foreign.reached
        self.shape: tuple[int, ...] = self._physics.shape
        self.device, self.dtype = y.device, real_dtype(y)
        self.measurements = int(reached.count_nonzero()) * (y.numel() // reached.numel())
        self.degrees_of_freedom = self.measurements * (2 if y.is_complex() else 1)
        if self.measurements == 0:
            raise InputError("No measurement depends on the image: the weights, maps or mask are all zero.")
        self._data, self._whitening = _whitened(y, sigma, reached)
        self.exact = isinstance(self._physics, LinearPhysics) or self._physics.verify(self._whitening)
        self._kernel_gram: KernelGram | None = None
        self._grams: dict[torch.dtype, tuple[float, Callable[[Tensor], Tensor]]] = {}

    def kernel_gram(self) -> KernelGram | None:
        """H in float64, built once; None for a physics without a kernel.

        Shards may sum its ``kernel`` in place, before the first call of ``gram``.
        """
        if self._kernel_gram is None and isinstance(self._physics, LinearPhysics):
            self._kernel_gram = self._physics._gram(torch.atleast_2d(self._whitening.square()))
        return self._kernel_gram

    def gram(self, dtype: torch.dtype, scale: float = 1.0) -> Callable[[Tensor], Tensor]:
        """scale·H on images of ``dtype``, with H = Re ΦᴴΦ. H alone may lie outside float32's range."""
        scale = float(scale)
        # Only the last scale of each dtype is kept: a kernel is several images large.
        if dtype not in self._grams or self._grams[dtype][0] != scale:
            kernel_gram = self.kernel_gram()
            if kernel_gram is None:
                self._grams[dtype] = scale, GenericGram(self._physics, self._whitening.square(), dtype, scale)
            else:
                self._grams[dtype] = scale, kernel_gram.scaled(dtype, scale)
        return self._grams[dtype][1]

    def evaluate(self, image: Tensor | None, data_weight: float = 1.0, adjoint: bool = True) -> Evaluation:
        """The sums of v = Φ image − data_weight·y, by the direct operator. None stands for the zero image."""
        residual = self._data * -data_weight
        if image is not None:
            residual.addcmul_(self._physics.A(image.detach().double()), self._whitening)
        norm_squared, data_product = inner(residual, residual), inner(residual, self._data)
        backprojection = self._physics.A_adjoint(residual.mul_(self._whitening)) if adjoint else None
        return Evaluation(norm_squared, data_product, backprojection)

    def noise_backprojection(self, seed: int) -> Tensor:
        """Re Φᴴn in float64, with n standard normal on every degree of freedom; the same on any device."""
        generator = torch.Generator().manual_seed(seed)
        size = (*self._data.shape, 2) if self._data.is_complex() else self._data.shape
        noise = torch.randn(size, generator=generator, dtype=torch.float64, device="cpu").to(self.device)
        if self._data.is_complex():
            noise = torch.view_as_complex(noise)
        return self._physics.A_adjoint(noise.mul_(self._whitening))

    def fingerprint(self) -> str:
        """A hash of the data, σ and the operator, the same in every run and on every device."""
        digest = hashlib.sha256(repr(self.shape).encode())
        tensors = [self._data, self._whitening.expand(self._data.shape)]
        if isinstance(self._physics, LinearPhysics):
            tensors.extend(self._physics.buffers())
        else:
            digest.update(self._physics.signature.encode())
        for tensor in tensors:
            digest.update(repr(tuple(tensor.squeeze().shape)).encode())
            digest.update(tensor.contiguous().numpy(force=True).data)
        return digest.hexdigest()

    def to(self, device: torch.device | str) -> Self:
        """The observation on ``device``. As with a tensor, this one stays where it is."""
        data = self._data.to(as_device(device))
        if data.device == self.device:
            return self
        moved = copy.copy(self)
        moved.device, moved._data, moved._whitening = data.device, data, self._whitening.to(device)
        moved._physics = self._physics.twin().to(data.device)
        moved._kernel_gram = None if self._kernel_gram is None else self._kernel_gram.twin().to(device)
        moved._grams = {}
        return moved


def _arranged(physics: LinearPhysics, y: Tensor, sigma: Tensor | ArrayLike) -> tuple[Tensor, Tensor]:
    """y in the shape that the physics gives a plain image, and σ with as many axes."""
    shape = physics.measurement_shape
    if y.numel() != math.prod(shape) or y.shape[-1:] != shape[-1:]:
        batch = y.ndim > len(shape) and y.shape[-len(shape) :] == shape
        remedy = "Give one image of the batch at a time." if batch else "Give one value for each k and coil."
        raise InputError(f"y has shape {tuple(y.shape)}, but the physics gives {shape}. {remedy}")
    if not y.is_complex():
        raise InputError("y is real, but Fourier measurements are complex. Give them with their phase.")
    sigma = _checked_sigma(sigma, y)
    sigma = sigma.reshape(-1, sigma.shape[-1])
    return y.reshape(shape), sigma[0] if len(shape) == 1 else sigma


def _checked_sigma(sigma: Tensor | ArrayLike, y: Tensor) -> Tensor:
    """σ in float64, with as many axes as y."""
    sigma = as_tensor(sigma, "sigma", y.device).detach()
    if sigma.is_complex():
        raise InputError(
            "sigma must be real: the standard deviation of each of the real and imaginary parts."
        )
    sides = (1,) * (y.ndim - sigma.ndim) + tuple(sigma.shape)
    extra, sides = sides[: len(sides) - y.ndim], sides[len(sides) - y.ndim :]
    if math.prod(extra) != 1 or any(side not in (1, full) for side, full in zip(sides, y.shape, strict=True)):
        raise InputError(
            f"sigma has shape {tuple(sigma.shape)}, which does not broadcast to y's {tuple(y.shape)}. "
            "Give one number, or one for each measurement."
        )
    return sigma.double().reshape(sides)


def _whitened(y: Tensor, sigma: Tensor, reached: Tensor) -> tuple[Tensor, Tensor]:
    """y/σ and 1/σ in float64, both zero where the operator does not reach."""
    y = cast(y, torch.float64, copy=True).contiguous().masked_fill_(~reached, 0)
    check_finite(y, "y", "Drop those measurements.")
    wrong = ~(torch.isfinite(sigma) & (sigma > 0)) & reached
    if wrong.any():
        value = float(sigma.expand(wrong.shape)[wrong][0])
        raise InputError(
            f"sigma must be positive and finite, not {value:g}. Give the noise's standard deviation."
        )
    whitening = 1 / sigma if reached.all() else torch.where(reached, 1 / sigma, 0)
    return y.mul_(whitening), whitening
