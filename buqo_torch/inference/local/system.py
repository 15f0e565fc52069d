"""The operator H of the local test, on the images that it allows."""

import math
from functools import cached_property

import torch
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.krylov import Watcher, inners
from buqo_torch.core.tensors import last_axes
from buqo_torch.image.filters import phase_of
from buqo_torch.image.regions import Box, Patch, bounding_boxes
from buqo_torch.image.scales import Grid
from buqo_torch.inference.local.tuning import TUNING
from buqo_torch.physics.gram import RadioGram
from buqo_torch.physics.memory import device_bytes
from buqo_torch.physics.observation import Observation
from buqo_torch.priors import Prior


class System:
    """H = ΦᴴΦ over the images that the local test allows, divided by its mean eigenvalue.

    Those images are complex wherever the physics takes complex ones, so that no phase is taken as exact.

    Attributes:
        brightest: the prior's bound on the size of a pixel.
        valid: where the model is not known to fail.
        channels: which channels the probes see, shaped to broadcast; None for all.
        gauge: the phase that makes the coil maps smooth; None without any. Maps that carry the image's own
            phase are rough, and the data measure only weights that undo that.
    """

    def __init__(self, observation: Observation, prior: Prior, precision: str = "auto") -> None:
        self.observation = observation.complexified() or observation
        self.shape, self.grid, self.device = self.observation.shape, self.observation.grid, observation.device
        self.is_complex = self.observation.complex_images
        self.nonnegative = not self.is_complex and prior.bounds[0] >= 0
        self.brightest = max(map(abs, prior.bounds))
        self.confined = prior.support is not None
        self.support = _support(self.observation, prior)
        validity = self.observation.validity
        self.valid = validity[0].to(self.device) if validity else torch.ones_like(self.support)
        self.has_channels = len(self.shape) > self.grid.dims
        self.has_map_sets = self.has_channels and self.observation.coil_maps is not None
        small = math.prod(self.shape) <= TUNING.float64_pixels
        precise = precision == "float64" or (precision == "auto" and small)
        self.dtype = torch.float64 if precise else torch.float32
        self.channels: Tensor | None = None
        self.watcher: Watcher | None = None
        self.pixels = int(self.support.sum())
        self.unknowns = self.pixels * math.prod(self.shape[: -self.grid.dims])
        self._inside = None if self.pixels == self.support.numel() else self.support
        self.gauge = _gauge(self.observation.coil_maps, self.grid) if self.is_complex else None
        self.noise = self.confine(self.observation.noise_backprojection(seed=0))
        self.mean_eigenvalue = float(self.mean_eigenvalues(self.noise[None]))
        if not self.mean_eigenvalue > 0:
            raise InputError("No measurement depends on the pixels of the prior's support. Widen it.")

    @property
    def batch_size(self) -> int:
        """How many regions to have in flight: each has a dozen float64 images for each of three probes."""
        on_cpu = self.device.type == "cpu"
        room = TUNING.bytes_on_cpu if on_cpu else (device_bytes(self.device) or 2**32) // 4
        return max(1, room // (3 * 12 * 8 * (1 + self.is_complex) * math.prod(self.shape)))

    def mean_eigenvalues(self, noises: Tensor) -> Tensor:
        """Of each H of which ``noises`` holds the backprojected white noise."""
        return inners(noises, noises) / (self.unknowns * (1 + self.is_complex))

    def confine(self, images: Tensor) -> Tensor:
        return images if self._inside is None else images * self._inside

    def gram(self, images: Tensor) -> Tensor:
        """On images within the support, in their precision."""
        if self._cropped is None:
            return self.confine(self.gram_of(self.observation, images))
        box, grams = self._cropped
        product = torch.zeros_like(images)
        last_axes(product, box).copy_(grams[images.dtype](last_axes(images, box)) * self.support[box])
        return product

    @cached_property
    def _cropped(self) -> tuple[Box, dict[torch.dtype, RadioGram]] | None:
        """The support's box and H on it, by precision, where that saves time."""
        if not self.confined:
            return None
        (box,), gram = bounding_boxes(self.support[None]), self.observation.gram(torch.float64)
        if not isinstance(gram, RadioGram) or 2 * self.support[box].numel() > self.support.numel():
            return None
        gram = gram.cropped((box[0], box[1]))
        precisions = torch.float64, self.dtype
        return box, {each: gram.scaled(each, 1 / self.mean_eigenvalue) for each in precisions}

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

    def on_channels(self, values: Tensor) -> Tensor:
        return values if self.channels is None else values * self.channels

    def in_gauge(self, probe: Patch) -> Patch:
        """Smooth weights within the support, and in the phase of the coil maps that were given."""
        values = probe.values * self.support[probe.box]
        return Patch(probe.box, values if self.gauge is None else values * self.gauge[probe.box])

    def planes(self, images: Tensor) -> Tensor:
        """What smooth weights see of a batch of images."""
        if self.has_channels:
            images = images[:, 0] if self.has_map_sets else self.on_channels(images).sum(1)
        return images if self.gauge is None else images * self.gauge.conj()


def _gauge(maps: Tensor | None, grid: Grid, smoothness: float = 6.0) -> Tensor | None:
    if maps is None:
        return None
    coils = maps.reshape(-1, *maps.shape[-grid.dims - 1 :])[0]
    overlap = torch.zeros(grid.shape, dtype=torch.complex128, device=maps.device)
    for coil in coils:  # one at a time, since a volume's are large
        overlap += coil.conj() * grid.blur(coil, smoothness)
    return phase_of(overlap)


def _support(observation: Observation, prior: Prior) -> Tensor:
    shape = observation.grid.shape
    support = torch.ones(shape, dtype=torch.bool, device=observation.device)
    if prior.support is not None and prior.support.shape != shape:
        raise InputError(
            f"The prior's support has shape {tuple(prior.support.shape)}, but the image has {shape}. "
            "Draw it on the image's grid."
        )
    for mask in (prior.support, observation.coil_support):
        if mask is not None:
            support = support & mask.to(observation.device)
    if not support.any():
        raise InputError("The prior's support lies where every coil map is zero. Move it onto the object.")
    return support
