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
from buqo_torch.core.krylov import norms
from buqo_torch.core.tensors import as_device, as_tensor, cast, check_finite, real_dtype, white_noise
from buqo_torch.image.scales import Grid
from buqo_torch.physics.base import LinearPhysics, is_built_in
from buqo_torch.physics.foreign import ForeignPhysics
from buqo_torch.physics.gram import KernelGram
from buqo_torch.physics.mri import MultiCoilMRI
from buqo_torch.physics.radio import RadioInterferometry


class Evaluation(NamedTuple):
    """Sums over the whitened measurements of v = Φ image − data_weight·y, in float64, for each image."""

    norm_squared: Tensor
    """‖v‖²"""
    backprojection: Tensor | None
    """Φᴴv, or its real part for real images"""


class Request(NamedTuple):
    """Which v = S(Φ image − data_weight·y) to sum. Plain numbers, so that it can be sent to the shards."""

    data_weight: float = 1.0
    adjoint: bool = True
    complex_images: bool = False
    noise_seed: int | None = None
    """With a seed, standard normal noise stands in for y."""
    scrambled: bool = False
    """Whether S is the fixed scrambling, or the identity."""


class Observation:
    """y = Φx + noise with both sides divided by σ, so that each degree of freedom has unit variance.

    Measurements that do not depend on the image (zero-filled, or of weight zero) are left out, whatever
    their y and σ. Images are real, whatever the physics takes; ``complexified`` lifts that. They may have
    leading batch axes. All that is known of the data comes from ``kernel_gram`` and ``sums``, and both add
    up over shards of the data.

    Args:
        physics: ours, a deepinv ``LinearPhysics``, or any object with ``A`` and ``A_adjoint``.
        y: the measurements of one image, with or without a leading batch axis.
        sigma: the standard deviation of the real part, and of the imaginary part; broadcasts to ``y``.

    Attributes:
        shape: the image's (H, W), or (C, H, W) where it has several channels; (D, H, W) in a volume.
        dtype: the real dtype of ``y``, which results take.
        exact: whether the operator computes in float64.
        measurements: how many are in use.
        degrees_of_freedom: two for each complex measurement in use, one for each real one.
        validity: that of the physics: a mask (H, W) of where the model holds, and why it fails elsewhere.
        phase_allowance: the factor in σ that only allows for an estimated phase. Complex images drop it.
        shard: which part of the data this is, and of how many. Each part draws its own random numbers.
        values_at_once: the complex numbers that one pass of the direct operator may hold for a batch.
    """

    complex_images = False
    phase_allowance = 1.0
    shard = (0, 1)
    values_at_once = 2**23

    def __init__(self, physics: Any, y: Tensor | ArrayLike, sigma: Tensor | ArrayLike) -> None:
        physics = getattr(physics, "buqo_physics", physics)  # see to_deepinv
        self.validity = physics.validity if isinstance(physics, LinearPhysics) else None
        self._physics: LinearPhysics | ForeignPhysics
        if is_built_in(physics):
            physics._check_memory()
            self._physics = physics.twin()
        else:
            self._physics = ForeignPhysics(physics, y)
        self.shape: tuple[int, ...] = self._physics.shape
        self._take(y, sigma)
        self.exact = isinstance(self._physics, LinearPhysics) or self._physics.verify(self._whitening)

    def _take(self, y: Tensor | ArrayLike, sigma: Tensor | ArrayLike) -> None:
        y = as_tensor(y, "y", self._physics.device).detach()
        if isinstance(self._physics, LinearPhysics):
            y, sigma = _arranged(self._physics, y, sigma)
        else:
            y, sigma = self._physics.arranged(y, _checked_sigma(sigma, y))
        reached = self._physics._reached()
        self.device, self.dtype = y.device, real_dtype(y)
        self.measurements = int(reached.count_nonzero()) * (y.numel() // reached.numel())
        self.degrees_of_freedom = self.measurements * (2 if y.is_complex() else 1)
        if self.measurements == 0:
            raise InputError("No measurement depends on the image: the weights, maps or mask are all zero.")
        self._data, self._whitening = _whitened(y, sigma, reached)
        self._kernel_gram: KernelGram | None = None
        self._grams: dict[torch.dtype, tuple[float, Callable[[Tensor], Tensor]]] = {}

    def with_data(self, y: Tensor | ArrayLike, sigma: Tensor | ArrayLike) -> Self:
        """Other data through the same physics. It is not probed again, so σ may change only in scale."""
        other = copy.copy(self)
        other._take(y, sigma)
        return other

    def complexified(self) -> Self | None:
        """The same data over complex images; None where images are real by nature."""
        physics, shape = self._physics, self.shape
        if isinstance(physics, ForeignPhysics) and physics._takes_complex(self._whitening):
            shape = physics.complex_shape
        elif not isinstance(physics, MultiCoilMRI):
            return None
        self.kernel_gram()  # so that the two share it
        twin = copy.copy(self)
        twin.complex_images, twin.shape, twin._grams = True, shape, {}
        return twin

    def widened(self, margins: tuple[int, int]) -> Self | None:
        """The same data over an image with a margin on each side; None if the physics ends at the edge."""
        physics = self._physics._widened(margins) if isinstance(self._physics, RadioInterferometry) else None
        if physics is None:
            return None
        twin = copy.copy(self)
        twin._physics, twin.shape, twin._kernel_gram, twin._grams = physics, physics.shape, None, {}
        return twin

    @property
    def grid(self) -> Grid:
        """The image's spatial axes."""
        return Grid.of(self.shape[-self._physics.dims :], self._physics.voxel_size)

    @property
    def coil_maps(self) -> Tensor | None:
        """The physics's own maps, (coils, H, W) or (sets, coils, H, W); None without any."""
        return getattr(self._physics, "coil_maps", None)

    @property
    def coil_support(self) -> Tensor | None:
        """The pixels (H, W) where some coil map is not zero; None without coil maps."""
        maps = self.coil_maps
        return None if maps is None else (maps != 0).reshape(-1, *self.grid.shape).any(0)

    def model_fails(self, mask: Tensor) -> str | None:
        """Why the model cannot be trusted on this region, if part of it lies outside ``validity``."""
        if self.validity is None:
            return None
        holds, reason = self.validity
        return reason if (mask.bool() & ~holds.to(mask.device)).any() else None

    def kernel_gram(self) -> KernelGram | None:
        """H in float64, built once; None for a physics without a kernel.

        Shards may sum its ``kernel`` in place, before the first call of ``gram``.
        """
        if self._kernel_gram is None and isinstance(self._physics, LinearPhysics):
            self._kernel_gram = self._physics.gram_form(self._whitening.square())
        return self._kernel_gram

    def gram(self, dtype: torch.dtype, scale: float = 1.0) -> Callable[[Tensor], Tensor]:
        """scale·H on images of this precision, with H = ΦᴴΦ. H alone may lie outside float32's range."""
        dtype, scale = dtype.to_real(), float(scale) * self._gain**2
        # Only the last scale of each dtype is kept: a kernel is several images large.
        if dtype not in self._grams or self._grams[dtype][0] != scale:
            if isinstance(self._physics, ForeignPhysics):
                self._grams[dtype] = scale, self._physics.gram(self._whitening.square(), dtype, scale)
            elif kernel_gram := self.kernel_gram():
                self._grams[dtype] = scale, kernel_gram.scaled(dtype, scale)
        gram = self._grams[dtype][1]
        return (lambda images: gram(images.to(dtype.to_complex()))) if self.complex_images else gram

    def splitting_gram(self, dtype: torch.dtype, scale: float = 1.0) -> Any:
        """The form behind ``gram``, if it has ``full`` axes along which it can be ``cropped``; else None."""
        self.gram(dtype, scale)
        gram = self._grams[dtype.to_real()][1]
        return gram if hasattr(gram, "full") else None

    def evaluate(self, image: Tensor | None, data_weight: float = 1.0, adjoint: bool = True) -> Evaluation:
        """The sums of v = Φ image − data_weight·y, by the direct operator. None stands for the zero image."""
        return self._ask(image, Request(data_weight, adjoint))

    def noise_backprojection(self, seed: int) -> Tensor:
        """Φᴴn in float64, with n standard normal on every degree of freedom; the same on any device."""
        return self._backprojection(None, Request(data_weight=-1.0, noise_seed=seed))

    def scrambled_backprojection(self, image: Tensor | None, noise_seed: int | None = None) -> Tensor:
        """Φᴴ S(Φ image − y), where S keeps the size of each measurement but makes the sky incoherent.

        S multiplies by fixed random phases, or signs for real data: one for each coil where there are
        several, else one for each measurement. With a seed, the n of ``noise_backprojection`` replaces y.
        """
        return self._backprojection(image, Request(noise_seed=noise_seed, scrambled=True))

    def sums(self, images: Tensor | None, request: Request) -> Evaluation:
        """The sums over this shard, for a batch (B, *shape) in double precision; None is one zero image."""
        values = max(self._data.numel(), self._physics.coils * math.prod(self.shape))
        step = max(1, self.values_at_once // values)
        if images is not None and len(images) > step:
            parts = zip(*(self._own_sums(part, request) for part in images.split(step)), strict=True)
            return Evaluation._make(None if each[0] is None else torch.cat(each) for each in parts)
        return self._own_sums(images, request)

    @property
    def _gain(self) -> float:
        return self.phase_allowance if self.complex_images else 1.0

    def _own_sums(self, images: Tensor | None, request: Request) -> Evaluation:
        data = self._data if request.noise_seed is None else self._noise(request.noise_seed)
        if images is None:
            residuals = data[None] * -request.data_weight
        else:
            residuals = self._physics._measure(images).mul_(self._whitening)
            residuals.sub_(data, alpha=request.data_weight)
        if request.scrambled:
            residuals.mul_(self._scrambling())
        norm_squared = norms(residuals).square()
        if not request.adjoint:
            return Evaluation(norm_squared, None)
        backprojection = self._physics._backproject(residuals.mul_(self._whitening), request.complex_images)
        return Evaluation(norm_squared, backprojection)

    def _ask(self, image: Tensor | None, request: Request) -> Evaluation:
        batch: tuple[int, ...] = ()
        if image is not None:
            if image.is_complex() and not self.complex_images:
                raise InputError("The image is complex, and this observation is of real ones.")
            batch = image.shape[: image.ndim - len(self.shape)]
            dtype = torch.complex128 if self.complex_images else torch.float64
            image = image.detach().to(dtype).reshape(-1, *self.shape)
        weight = request.data_weight if request.noise_seed is None else request.data_weight / self._gain
        sums = self.sums(image, request._replace(data_weight=weight, complex_images=self.complex_images))
        return Evaluation._make(
            None if each is None else each.mul_(self._gain**2).reshape((*batch, *each.shape[1:]))
            for each in sums
        )

    def _backprojection(self, image: Tensor | None, request: Request) -> Tensor:
        backprojection = self._ask(image, request).backprojection
        assert backprojection is not None
        return backprojection

    def _noise(self, seed: int) -> Tensor:
        index, count = self.shard
        return self._normal(self._data.shape, seed * count + index)

    def _scrambling(self, seed: int = 2**31 - 1) -> Tensor:
        coils, sides = self._physics.coils, self._data.shape
        if coils == 1 or coils not in sides:
            return self._normal(sides, seed + self.shard[0]).sgn_()
        # Evenly spread, in a random order: two random phases might be nearly the same.
        turns = self._normal((coils,), seed).real.argsort().double() / coils
        return torch.exp(2j * math.pi * turns).view(-1, *(1,) * (len(sides) - sides.index(coils) - 1))

    def _normal(self, sides: tuple[int, ...], seed: int) -> Tensor:
        """Of the data's dtype, with unit variance on each degree of freedom."""
        if self._data.is_complex():
            return torch.view_as_complex(white_noise((*sides, 2), self.device, seed))
        return white_noise(sides, self.device, seed)

    def fingerprint(self) -> str:
        """A hash of the data, σ and the operator, the same in every run and on every device."""
        digest = hashlib.sha256(repr(self.shape).encode())
        # Stored estimates hold this hash, so the order of its parts is fixed.
        ours, data = self._physics, [self._data, self._whitening.expand(self._data.shape)]
        parts: list[Tensor | str]
        parts = [*data, *ours._identity()] if isinstance(ours, LinearPhysics) else [ours.signature, *data]
        for part in parts:
            if isinstance(part, str):
                digest.update(part.encode())
            else:
                digest.update(repr(tuple(part.squeeze().shape)).encode())
                digest.update(part.contiguous().numpy(force=True).data)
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
