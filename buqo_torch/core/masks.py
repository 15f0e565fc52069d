"""Masks as users give them, and the pixels that they pick."""

from collections.abc import Callable, Sequence

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import as_tensor

Mask = Tensor | ArrayLike


def boolean_mask(mask: Mask, shape: Sequence[int], device: torch.device | None = None) -> Tensor:
    """``mask`` as a boolean tensor of ``shape``, the image's spatial axes, with at least one pixel."""
    values = as_tensor(mask, "mask").to(device)
    plane = tuple(shape)
    if values.shape[-len(plane) :] != plane or values.shape[: -len(plane)].numel() != 1:
        raise InputError(
            f"The mask has shape {tuple(values.shape)}, but the image has {plane}. "
            "Draw it on the image's grid."
        )
    inside = values.reshape(plane) != 0
    if not inside.any():
        raise InputError("The mask is empty. Mark the structure's pixels with a non-zero value.")
    marked = values.reshape(plane)[inside]
    if not (marked == marked[0]).all():
        raise InputError("The mask holds NaN or several non-zero values. Give one boolean mask a region.")
    return inside


def check_mask(mask: Mask, shape: Sequence[int], device: torch.device | None = None) -> Tensor:
    """``boolean_mask`` for a structure, which must leave some of the image around it."""
    inside = boolean_mask(mask, shape, device)
    if inside.all():
        raise InputError("The mask covers the whole image. Mark the structure's pixels alone.")
    return inside


def structure_mask(mask: Mask, image: Tensor, dims: int, check: Callable[..., Tensor] = check_mask) -> Tensor:
    """A mask of the image's last ``dims`` axes, for all its channels, or one with a channel axis."""
    by_channel = as_tensor(mask, "mask").numel() == image.numel()
    return check(mask, image.shape if by_channel else image.shape[-dims:], image.device)


def flat_indices(mask: Tensor) -> Tensor:
    return mask.flatten().nonzero()[:, 0]


def in_channels(pixels: Tensor, mask: Tensor, image: Tensor) -> Tensor:
    """Flat indices into the mask, as ones into the image: a row for each channel, if the mask has none."""
    starts = torch.arange(0, image.numel(), mask.numel(), device=pixels.device)
    return starts.view(*image.shape[: -mask.ndim], 1) + pixels


def scatter(image: Tensor, pixels: Tensor, values: Tensor) -> Tensor:
    """A copy of the image with ``values`` at flat indices."""
    return image.flatten().index_copy(0, pixels.flatten(), values.flatten()).view(image.shape)


def add_at(image: Tensor, pixels: Tensor, values: Tensor, alpha: float) -> None:
    """Add alpha·values at flat indices, in place."""
    image.view(-1).index_add_(0, pixels.flatten(), values.flatten().to(image.dtype), alpha=alpha)
