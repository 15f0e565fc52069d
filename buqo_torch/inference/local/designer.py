"""Solves for designs on the image's own pixels, and checks them."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from buqo_torch.core.krylov import ConjugateResiduals, norms
from buqo_torch.image.regions import Box, Patch
from buqo_torch.inference.local.system import System
from buqo_torch.physics.density import filtered, middle_point, sampling_density
from buqo_torch.physics.observation import Observation


class Designer:
    """The space of designs a, with the H that acts on it. The true image lies on its ``field``.

    If it ``equalises``, its solver is preconditioned by the sampling's density.
    """

    def __init__(self, system: System, equalises: bool = False) -> None:
        self.system, self.shape, self.box, self.equalises = system, system.shape, system.grid.box, equalises

    def gram(self, images: Tensor) -> Tensor:
        return self.system.gram(images)

    def direct(self, images: Tensor) -> Tensor:
        return self.system.direct(images)

    def targets(self, probes: Sequence[Patch], scales: Sequence[float]) -> Tensor:
        """Images that equal the probes on the field. A plane acts on all channels, or on the first maps."""
        system, dtype = self.system, torch.complex128 if self.system.is_complex else torch.float64
        sides = (*system.shape[: -system.grid.dims], *(each.stop - each.start for each in self.box))
        images = torch.zeros(len(probes), *sides, dtype=dtype, device=system.device)
        for image, probe in zip(images, probes, strict=True):
            is_first = system.has_map_sets and probe.values.ndim == system.grid.dims
            (image[0] if is_first else image).copy_(system.on_channels(probe.on(self.box)))
        return images

    def field(self, images: Tensor) -> Tensor:
        return images

    def backprojections(self, observations: Sequence[Observation], own: Tensor, units: list[float]) -> Tensor:
        """Each b in this space, given those on the image's ``own`` pixels; both are scaled by unit²."""
        return own

    def solver(self, targets: Tensor) -> ConjugateResiduals:
        preconditioner = self._equalised if self.equalises else None
        return ConjugateResiduals(self.gram, targets, self.system.dtype, preconditioner, self.system.watcher)

    def checked(self, designs: Tensor, responses: Tensor, agreement: float = 1e-8) -> Tensor:
        """Each Ha: the Gram form's ``responses`` if the direct operator agrees with them, or else its own.

        Both are linear, so one mixture checks the whole batch.
        """
        shares = torch.linspace(1, 2, len(designs), dtype=torch.float64, device=designs.device)
        shares = (shares / norms(responses)).nan_to_num_(posinf=0).to(designs.dtype)
        mixture, expected = (torch.tensordot(shares, each, 1)[None] for each in (designs, responses))
        agrees = norms(self.direct(mixture) - expected) <= agreement * norms(expected)
        return responses if agrees else self.direct(designs)

    def dirty_beam(self) -> Tensor:
        """H on a point in the middle, whatever the support."""
        return self.system.gram_of(self.system.observation, self._point()[None])[0]

    def _point(self) -> Tensor:
        like = torch.empty(self.shape, dtype=self.system.dtype, device=self.system.device)
        return middle_point(like, self.system.grid.dims)

    def _equalised(self, images: Tensor) -> Tensor:
        return self.system.confine(filtered(images, self._filter, self.system.grid.dims))

    @cached_property
    def _filter(self) -> Tensor:
        """One over the sampling's density plus its mean, as in robust weighting: it evens H's spectrum."""
        return sampling_density(self.dirty_beam(), self.system.grid.dims).add_(1).reciprocal_()


class Slab(Designer):
    """Designs on the part of a volume that a box spans along the fully sampled axes.

    H does not mix the positions along those axes, so a design and its defect are zero elsewhere. The sampling
    is then Cartesian, and the Gram form is as exact as the direct operator.
    """

    def __init__(self, system: System, box: Box) -> None:
        super().__init__(system)
        # At the scales that the system keeps a kernel for.
        scales = {system.dtype: 1 / system.mean_eigenvalue, torch.float64: 1.0}
        forms = {dtype: system.observation.splitting_gram(dtype, scale) for dtype, scale in scales.items()}
        axes = enumerate(zip(box, system.grid.box, strict=True), -len(box))
        self.box = tuple(own if axis in forms[system.dtype].full else whole for axis, (own, whole) in axes)
        self._grams = {dtype: each.cropped(self.box) for dtype, each in forms.items()}

    def gram(self, images: Tensor) -> Tensor:
        product = self._grams[images.dtype.to_real()](images).mul_(self.system.support[self.box])
        return product.div_(self.system.mean_eigenvalue) if images.dtype == torch.complex128 else product

    def direct(self, images: Tensor) -> Tensor:
        return self.gram(images)
