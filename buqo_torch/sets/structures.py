"""What a user tests. Each kind of structure says how to form, from an image, the set S of those without it.

S differs from the prior's box on a patch alone.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from buqo_torch.core.errors import InputError, NoStructureError
from buqo_torch.core.masks import (
    Mask,
    boolean_mask,
    flat_indices,
    in_channels,
    scatter,
    structure_mask,
)
from buqo_torch.core.records import Record
from buqo_torch.core.tensors import as_tensor, length
from buqo_torch.image.filters import dilate
from buqo_torch.priors import Prior
from buqo_torch.sets.inpainting import Inpainting, by_channel, layered_inpainting, linearised, network_of
from buqo_torch.sets.simple import Ball, Box, Constraint, ConvexSet


def multiply(matrix: Tensor, values: Tensor) -> Tensor:
    """A dense or sparse matrix times each channel's vector."""
    return matrix @ values if values.ndim == 1 else (matrix @ values.mT).mT


@dataclass
class Condition:
    """K·values ∈ within, for the patch's values: K·values = values[kept] + matrix·values[mixed]."""

    within: ConvexSet
    kept: Tensor | None = None
    mixed: Tensor | None = None
    matrix: Tensor | None = None

    def __post_init__(self) -> None:
        if (matrix := self.matrix) is not None:
            self.transpose = matrix.mT if matrix.layout == torch.strided else matrix.t().coalesce()

    def apply(self, values: Tensor) -> Tensor:
        if self.matrix is None or self.mixed is None:
            assert self.kept is not None
            return values.index_select(-1, self.kept)
        product = multiply(self.matrix, values.index_select(-1, self.mixed))
        return product if self.kept is None else product + values.index_select(-1, self.kept)

    def subtract_adjoint(self, values: Tensor, dual: Tensor) -> None:
        """values −= Kᵀ·dual."""
        if self.kept is not None:
            values.index_add_(-1, self.kept, dual, alpha=-1)
        if self.mixed is not None:
            values.index_add_(-1, self.mixed, multiply(self.transpose, dual), alpha=-1)


class Patch(NamedTuple):
    """S = {x in the prior's box, whose values on ``pixels`` lie in ``bounds`` and meet ``conditions``}.

    ``pixels`` are flat indices into the image. Where they have a row a channel, so have the values.
    """

    pixels: Tensor
    bounds: tuple[Tensor, Tensor]
    conditions: Sequence[Condition]


class Hypothesis(NamedTuple):
    """H₀ for one structure, as it appears in one image x†."""

    mask: Tensor
    patch: Patch
    without: Tensor | None
    """x†_S, the image with the structure taken out. None stands for the projection of x† on S."""
    linearised: bool = False
    """Whether S comes from a network's tangent at x†."""


class Structure(Record, ABC):
    """A feature of an image whose absence is the hypothesis H₀."""

    @abstractmethod
    def _hypothesis(self, image: Tensor, prior: Prior) -> Hypothesis:
        """S for the structure as it appears in ``image``, a float64 tensor within the prior's box."""


@dataclass(frozen=True, eq=False)
class Localized(Structure):
    """A structure inside ``mask``. Without it, the region looks like its surroundings (Definition 3.5).

    With M the mask, L the inpainting and fill = L·Mᶜx†, an image without the structure has
    |Mx − L·Mᶜx| ≤ std(Mx† − fill) in every pixel, and ‖Mx − b‖ ≤ θ.

    Args:
        mask: An (H, W) mask that covers the structure, and leaves some of the image around it.
            It is (D, H, W) in a volume. With a channel axis in front, it marks each channel apart.
        variant: ``"radio"`` tests for an excess of brightness, with b = 0 and θ = ‖fill‖. ``"mri"`` tests
            dark structures too, with b = fill and θ = 0.01‖fill‖.
        inpainting: Replaces the default L: an ``Inpainting``, or a function that makes one from the mask.
            Or a network, which fills an image (1, C, H, W) with zeros in the mask. L is then its tangent.

    Examples:
        >>> mask = torch.zeros(32, 32, dtype=torch.bool)
        >>> mask[10:15, 12:17] = True
        >>> lesion = Localized(mask, variant="mri")
    """

    mask: Mask
    variant: Literal["radio", "mri"] = "radio"
    inpainting: Inpainting | Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if self.variant not in ("radio", "mri"):
            raise InputError(f"Unknown variant {self.variant!r} of a localized structure. Use radio or mri.")

    def _hypothesis(self, image: Tensor, prior: Prior) -> Hypothesis:
        grid = prior._grid(image)
        mask = structure_mask(self.mask, image, grid.dims)
        inpainting, learned, hole = self.inpainting, None, mask
        if not isinstance(inpainting, Inpainting):
            anywhere = mask.reshape(-1, *grid.shape).any(0)
            if inpainting is not None and (network := network_of(inpainting, anywhere)) is not None:
                hole = mask.expand_as(image)
                inpainting, learned = linearised(network, image, hole, grid.dims)
            else:
                make = partial(layered_inpainting, spacing=grid.spacing) if inpainting is None else inpainting
                inpainting = make(mask) if mask.ndim == grid.dims else by_channel(make, mask)
        inpainting.check(hole)
        inside = in_channels(flat_indices(hole), hole, image)
        sources = in_channels(inpainting.sources.to(image.device), hole, image)
        matrix = _as_matrix(inpainting.matrix, image.device)
        linear = multiply(matrix, image.take(sources))
        exact_fill = linear if learned is None else learned
        fill = exact_fill.clamp(*_bounds(prior, image, inside))
        excess = image.take(inside) - fill
        # A fill that had to be clipped to the box must still be within the slab.
        slab = max(float(excess.std(correction=0)), float((fill - exact_fill).abs().max()))
        ball = Ball(length(fill)) if self.variant == "radio" else Ball(0.01 * length(fill), fill)
        pixels, counts = torch.cat([inside, sources], -1), [inside.shape[-1], sources.shape[-1]]
        kept, mixed = torch.arange(sum(counts), device=image.device).split(counts)
        offset = exact_fill - linear
        near_fill = Condition(Box(offset - slab, offset + slab), kept, mixed, -matrix)
        patch = Patch(pixels, _bounds(prior, image, pixels), [near_fill, Condition(ball, kept)])
        return Hypothesis(mask, patch, scatter(image, inside, fill), learned is not None)


@dataclass(frozen=True, eq=False)
class Background(Structure):
    """All the faint emission in ``mask``. Without it, |Mx| ≤ level·‖Mx†‖/N_M there (Definition 3.6).

    Args:
        mask: An (H, W) mask of N_M pixels. By default all of the prior's support that is more than 7 pixels
            from emission above 1e-3 of the peak.
        level: How much of the emission may remain.
    """

    mask: Mask | None = None
    level: float = 0.01

    def __post_init__(self) -> None:
        if not 0 <= self.level < math.inf:
            raise InputError(f"The background's level must be finite and at least 0, not {self.level}.")

    def _hypothesis(self, image: Tensor, prior: Prior) -> Hypothesis:
        dims = prior._grid(image).dims
        mask = _faint_pixels(image, prior) if self.mask is None else structure_mask(self.mask, image, dims)
        inside = in_channels(flat_indices(mask), mask, image)
        values = image.take(inside)
        ceiling = self.level * length(values) / values.numel()
        if not prior.bounds[0] <= 0 <= prior.bounds[1]:
            raise InputError(
                f"The background test needs a prior that allows 0, but its bounds are {prior.bounds}."
            )
        lower, upper = _bounds(prior, image, inside)
        patch = Patch(inside, (lower.clamp_min(-ceiling), upper.clamp_max(ceiling)), [])
        return Hypothesis(mask, patch, scatter(image, inside, torch.zeros_like(values)))


@dataclass(frozen=True, eq=False)
class Intersection(Structure):
    """The paper's general S: the images in the prior's box that meet every constraint.

    x†_S is the projection of x† on S.

    Args:
        mask: Where the structure is, for figures and for its flux. The constraints are on its axes.
        constraints: One or more ``Constraint`` objects.

    Examples:
        >>> mask = torch.eye(8, dtype=torch.bool)
        >>> faint = Intersection(mask, [Constraint(mask, Box(upper=0.1))])
    """

    mask: Mask
    constraints: Sequence[Constraint]

    def __post_init__(self) -> None:
        if not self.constraints or not all(isinstance(each, Constraint) for each in self.constraints):
            raise InputError("An Intersection needs a list of one or more Constraint objects.")

    def _hypothesis(self, image: Tensor, prior: Prior) -> Hypothesis:
        mask = structure_mask(self.mask, image, prior._grid(image).dims, boolean_mask)
        indices = [_constrained_pixels(each, mask) for each in self.constraints]
        pixels, positions = torch.cat(indices).unique(return_inverse=True)
        places = positions.split([len(each) for each in indices])
        conditions = [_condition(*pair) for pair in zip(self.constraints, places, strict=True)]
        pixels = in_channels(pixels, mask, image)
        return Hypothesis(mask, Patch(pixels, _bounds(prior, image, pixels), conditions), None)


def _bounds(prior: Prior, image: Tensor, pixels: Tensor) -> tuple[Tensor, Tensor]:
    lower, upper = prior.box(image)
    return lower.take(pixels), upper.take(pixels)


def _faint_pixels(image: Tensor, prior: Prior, share: float = 1e-3, margin: int = 7) -> Tensor:
    """The paper's background."""
    grid = prior._grid(image)
    brightness = image.abs().reshape(-1, *grid.shape).amax(0)
    mask = ~dilate(brightness > share * brightness.max(), margin, grid.dims, grid.spacing)
    if prior.support is not None:
        mask &= prior.support.to(mask.device)
    if not mask.any():
        raise NoStructureError(
            f"The image has no background: every pixel is within {margin} pixels of emission above "
            f"{share:g} of the peak. Give the background as a mask (structure.path)."
        )
    return mask


def _as_matrix(matrix: Mask, device: torch.device) -> Tensor:
    matrix = as_tensor(matrix, "matrix").detach().to(device, torch.float64)
    return matrix if matrix.layout == torch.strided else matrix.to_sparse_coo().coalesce()


def _constrained_pixels(constraint: Constraint, mask: Tensor) -> Tensor:
    pixels, count = torch.as_tensor(constraint.pixels, device=mask.device), mask.numel()
    if pixels.ndim != 1 or pixels.dtype == torch.bool:
        return flat_indices(boolean_mask(pixels, mask.shape))
    whole = not pixels.is_floating_point() and len(pixels.unique()) == len(pixels) > 0
    if not whole or pixels.min() < 0 or pixels.max() >= count:
        raise InputError(f"A constraint's pixels must be a mask, or distinct indices from 0 to {count - 1}.")
    return pixels.long()


def _condition(constraint: Constraint, places: Tensor) -> Condition:
    if not isinstance(constraint.within, ConvexSet):
        raise InputError(f"A constraint needs a ConvexSet, such as Box or Ball, not {constraint.within!r}.")
    if constraint.matrix is None:
        return Condition(constraint.within, kept=places)
    matrix = _as_matrix(constraint.matrix, places.device)
    if matrix.ndim != 2 or matrix.shape[1] != len(places):
        raise InputError(
            f"A constraint's matrix has shape {tuple(matrix.shape)}, but it needs a column for each of its "
            f"{len(places)} pixels."
        )
    return Condition(constraint.within, mixed=places, matrix=matrix)
