"""The operator H of the local test, on the images that it allows."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.krylov import ConjugateResiduals
from buqo_torch.inference.local.kernels import Patch, patch_of
from buqo_torch.inference.local.lattice import blurred
from buqo_torch.inference.local.tuning import TUNING
from buqo_torch.physics.gram import RadioGram
from buqo_torch.physics.memory import device_bytes
from buqo_torch.physics.observation import Observation
from buqo_torch.priors import Prior

Watcher = Callable[[int, int], object]
"""Called with the iteration and the last possible one. It may raise to stop the computation."""

# For each pixel of a region in flight: a dozen float64 images for each of its three questions on shape.
_BYTES_PER_PIXEL = 3 * 12 * 8
_ROOM_ON_CPU = 2**29
_SMOOTH_MAPS = 6.0


class System:
    """H = ΦᴴΦ over the images that the local test allows, divided by its mean eigenvalue.

    Those images are complex wherever the physics takes complex ones, so that no phase is taken as exact.
    """

    def __init__(self, observation: Observation, prior: Prior, precision: str = "auto") -> None:
        self.observation = observation.complexified() or observation
        self.shape, self.device = self.observation.shape, observation.device
        self.is_complex = self.observation.complex_images
        self.nonnegative = not self.is_complex and prior.bounds[0] >= 0
        self.brightest = math.inf if self.is_complex else max(map(abs, prior.bounds))
        self.confined = prior.support is not None
        self.support = _support(self.observation, prior)
        self.has_map_sets = len(self.shape) == 3 and self.observation.coil_support is not None
        small = math.prod(self.shape) <= TUNING.float64_pixels
        precise = precision == "float64" or (precision == "auto" and small)
        self.dtype = torch.float64 if precise else torch.float32
        self.watcher: Watcher | None = None
        self.unknowns = int(self.support.sum()) * math.prod(self.shape[:-2])
        self._inside = None if self.support.all() else self.support
        self._gauge = _gauge(self.observation)
        self.noise = self.confine(self.observation.noise_backprojection(seed=0))
        self.mean_eigenvalue = self.mean_eigenvalue_from(self.noise)
        if not self.mean_eigenvalue > 0:
            raise InputError("No measurement depends on the pixels of the prior's support. Widen it.")

    @property
    def batch_size(self) -> int:
        """How many regions to have in flight at once."""
        room = _ROOM_ON_CPU if self.device.type == "cpu" else (device_bytes(self.device) or 2**32) // 4
        return max(1, room // (_BYTES_PER_PIXEL * (1 + self.is_complex) * math.prod(self.shape)))

    def mean_eigenvalue_from(self, noise: Tensor) -> float:
        """Of the H of which ``noise`` is the backprojected white noise."""
        return float(inner(noise[None], noise[None])) / (self.unknowns * (1 + self.is_complex))

    def confine(self, images: Tensor) -> Tensor:
        return images if self._inside is None else images * self._inside

    def solver(self, targets: Tensor) -> ConjugateResiduals:
        return ConjugateResiduals(self.gram, targets, self.dtype, watcher=self.watcher)

    def gram(self, images: Tensor) -> Tensor:
        """On images within the support, in their precision."""
        if self._cropped is None:
            return self.confine(self.gram_of(self.observation, images))
        (rows, columns), grams = self._cropped
        product = torch.zeros_like(images)
        product[..., rows, columns] = (
            grams[images.dtype](images[..., rows, columns]) * self.support[rows, columns]
        )
        return product

    @cached_property
    def _cropped(self) -> tuple[tuple[slice, slice], dict[torch.dtype, RadioGram]] | None:
        """The support's window and H on it, by precision, where that saves time."""
        if not self.confined:
            return None
        window, gram = patch_of(self.support.numpy(force=True)).slices, self.observation.gram(torch.float64)
        if not isinstance(gram, RadioGram) or 2 * self.support[window].numel() > self.support.numel():
            return None
        gram = gram.cropped(window)
        return window, {
            each: gram.scaled(each, 1 / self.mean_eigenvalue) for each in (torch.float64, self.dtype)
        }

    def direct(self, images: Tensor) -> Tensor:
        """The same product by Φ and then Φᴴ, in float64."""
        return self.confine(self.direct_of(self.observation, images))

    def gram_of(self, observation: Observation, images: Tensor) -> Tensor:
        """That of any observation, on this system's scale."""
        if images.dtype.to_real() == torch.float64:  # at the scale that the other solvers keep a kernel for
            return observation.gram(torch.float64)(images) / self.mean_eigenvalue
        return observation.gram(torch.float32, 1 / self.mean_eigenvalue)(images)

    def direct_of(self, observation: Observation, images: Tensor) -> Tensor:
        product = observation.evaluate(images, data_weight=0.0).backprojection
        assert product is not None
        return product / self.mean_eigenvalue

    def weights(self, patches: Sequence[Patch]) -> Tensor:
        """A batch of weights on the sum of the channels, or on the first of several sets of coil maps."""
        planes = np.zeros((len(patches), *self.shape), complex if self.is_complex else float)
        for plane, patch in zip(planes, patches, strict=True):
            (plane[0] if self.has_map_sets else plane)[(..., *patch.slices)] = self.gauged(patch).values
        return torch.from_numpy(planes).to(self.device)

    def gauged(self, weights: Patch) -> Patch:
        """Smooth weights, in the phase of the coil maps that were given."""
        return weights if self._gauge is None else weights.times(self._gauge)

    def plane(self, images: Tensor) -> np.ndarray:
        """What ``weights`` see of images, on the host."""
        if len(self.shape) == 3:
            images = images[..., 0, :, :] if self.has_map_sets else images.sum(-3)
        planes = images.numpy(force=True)
        return planes if self._gauge is None else planes * self._gauge.conj()


def _gauge(observation: Observation) -> np.ndarray | None:
    """The phase g that makes the coil maps S·g smooth; about 1 where they are already.

    Maps that carry the image's own phase are rough, and the data measure only weights that undo that.
    """
    maps = observation.coil_maps
    if maps is None or not observation.complex_images:
        return None
    first = maps.reshape(-1, *maps.shape[-3:])[0].numpy(force=True)
    return np.exp(1j * np.angle(sum(each.conj() * blurred(each, _SMOOTH_MAPS) for each in first)))


def inner(first: Tensor, second: Tensor) -> Tensor:
    """Re⟨first, second⟩ for each item of the leading axis."""
    if first.is_complex():
        first, second = torch.view_as_real(first), torch.view_as_real(second)
    return (first * second).flatten(1).sum(1)


def norms(images: Tensor) -> Tensor:
    return torch.linalg.vector_norm(
        (torch.view_as_real(images) if images.is_complex() else images).flatten(1), dim=1
    )


def _support(observation: Observation, prior: Prior) -> Tensor:
    plane = observation.shape[-2:]
    support = torch.ones(plane, dtype=torch.bool, device=observation.device)
    if prior.support is not None and prior.support.shape != plane:
        raise InputError(
            f"The prior's support has shape {tuple(prior.support.shape)}, but the image has {plane}. "
            "Draw it on the image's grid."
        )
    for mask in (prior.support, observation.coil_support):
        if mask is not None:
            support = support & mask.to(observation.device)
    if not support.any():
        raise InputError("The prior's support lies where every coil map is zero. Move it onto the object.")
    return support
