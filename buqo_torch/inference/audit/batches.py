"""Taking a batch's noise levels, masks and physics apart. What could be read in two ways is refused."""

import copy
from collections.abc import Iterator
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from buqo_torch.core.errors import InputError
from buqo_torch.core.masks import check_mask
from buqo_torch.core.tensors import as_tensor, cast, real_dtype
from buqo_torch.physics.base import is_built_in
from buqo_torch.physics.calling import held_tensors, private_copy


def split_sigma(sigma: Tensor | ArrayLike, y: Tensor) -> list[Tensor]:
    """Each item's σ."""
    sigma, count = as_tensor(sigma, "sigma", y.device), len(y)
    sides = (1,) * (y.ndim - sigma.ndim) + tuple(sigma.shape)
    broadcasts = sigma.ndim <= y.ndim and all(
        side in (1, full) for side, full in zip(sides, y.shape, strict=True)
    )
    if sigma.numel() == 1:
        return [sigma] * count
    if broadcasts and (sigma.ndim == y.ndim or len(sigma) != count or count == 1):
        return list(sigma.reshape(sides).expand(count, *sides[1:]))
    if not broadcasts and len(sigma) == sigma.numel() == count:
        return list(sigma.flatten())
    problem = "could run over the batch or over another axis of" if broadcasts else "does not fit"
    raise InputError(
        f"sigma has shape {tuple(sigma.shape)}, which {problem} y's {tuple(y.shape)}. Give it as many axes "
        f"as y: {(count,) + (1,) * (y.ndim - 1)} for one value an item."
    )


def split_masks(masks: Any, images: Tensor) -> list[list[Tensor]]:
    """Each item's boolean masks. Blank ones, with which batches are padded, are kept."""
    if not isinstance(masks, list | tuple):
        masks = as_tensor(masks, "masks")
        masks = [masks] * len(images) if masks.shape[: 2 - images.ndim].numel() == 1 else masks
    if len(masks) != len(images):
        raise InputError(
            f"masks has {len(masks)} entries for a batch of {len(images)}. Give each item's regions: "
            "a tensor (B, K, H, W), or a list of B lists. To share a list, repeat it B times."
        )
    return [[_checked_mask(mask, images) for mask in _regions(entry, images.ndim - 2)] for entry in masks]


def split_physics(physics: Any, y: Tensor, rounding: float = 1e-4) -> list[Any]:
    """Each item's operator. A foreign one must treat an item as within the batch, but for ``rounding``."""
    count = len(y)
    if isinstance(physics, list | tuple):
        if len(physics) != count:
            raise InputError(f"There are {len(physics)} physics for a batch of {count}. Give one an item.")
        return list(physics)
    if count == 1 or is_built_in(getattr(physics, "buqo_physics", physics)):
        return [physics] * count
    dtype = torch.float32 if isinstance(physics, nn.Module) else real_dtype(y)
    generator = torch.Generator().manual_seed(0)
    probe = torch.randn(y.shape, generator=generator, dtype=cast(y, dtype).dtype, device="cpu").to(y.device)
    expected = _responses(physics, probe)
    if expected is None:  # it takes one image at a time, so it has no batch axis
        return [physics] * count

    def faithful(operator: Any, index: int) -> bool:
        alone = _responses(operator, probe[index : index + 1])
        return alone is not None and all(
            part.shape[1:] == whole.shape[1:] and (part[0] - whole[index]).norm() <= rounding * part.norm()
            for part, whole in zip(alone, expected, strict=True)
        )

    for operators in _readings(physics, count):
        if all(faithful(operator, index) for index, operator in enumerate(operators)):
            return operators
    raise InputError(
        f"{type(physics).__name__} does not treat an item alone as it does within the batch, and its "
        f"parameters could not be split along the batch axis. Give a list of {count} physics, one an item."
    )


def groups(operators: list[Any], sigmas: list[Tensor]) -> list[dict[int, Tensor]]:
    """The items that share one H up to a factor, each with its σ: one operator, and σ in proportion."""
    found: dict[int, dict[int, Tensor]] = {}
    for index, (operator, sigma) in enumerate(zip(operators, sigmas, strict=True)):
        for first, group in found.items():
            if operators[first] is operator and (multiple := _as_multiple(sigma, sigmas[first])) is not None:
                group[index] = multiple
                break
        else:
            found[index] = {index: sigma}
    return list(found.values())


def _as_multiple(sigma: Tensor, first: Tensor) -> Tensor | None:
    """``sigma`` as an exact multiple of ``first``, as the proofs need, if it is one but for rounding."""
    if sigma.numel() == 1 or torch.equal(sigma, first):
        return sigma
    multiple = first.double() * (sigma.double() / first).nanmedian()
    return multiple if torch.allclose(multiple, sigma.double(), rtol=1e-6, atol=0, equal_nan=True) else None


def _regions(entry: Any, dims: int) -> list[Any]:
    if isinstance(entry, list | tuple):
        return list(entry)
    entry = as_tensor(entry, "masks")
    return [entry] if entry.ndim <= dims else list(entry)


def _checked_mask(mask: Any, images: Tensor) -> Tensor:
    mask, plane = as_tensor(mask, "mask").to(images.device), images.shape[2:]
    if mask.shape[-len(plane) :] == plane and not mask.any():
        return images.new_zeros(plane, dtype=torch.bool)
    return check_mask(mask, plane, images.device)


def _responses(physics: Any, probe: Tensor) -> tuple[Tensor, Tensor] | None:
    """Aᴴv and AAᴴv, if the operator keeps v's leading axis as a batch."""
    physics = private_copy(physics, real_dtype(probe))
    try:
        image = as_tensor(physics.A_adjoint(probe.clone()), "A_adjoint(y)")
        values = as_tensor(physics.A(image.clone()), "A(x)")
    except Exception:  # an operator may refuse a layout in any way
        return None
    return (image, values) if image.ndim > 2 and len(image) == len(probe) == len(values) else None


def _readings(physics: Any, count: int) -> Iterator[list[Any]]:
    """The operator as it is, then with its image-like parameters split, then with all that could be."""
    yield [physics] * count
    held = held_tensors(physics)
    for least_axes in (4, 3, 1):
        batched = [each for each in held if each.ndim >= least_axes and len(each) == count]
        # A loader repeats a fixed mask for every item, and those items can still run together.
        shared = all(torch.equal(each[1:], each[:-1]) for each in batched)
        try:
            copies = [
                copy.deepcopy(physics, {id(each): each.detach()[index : index + 1] for each in batched})
                for index in range(1 if shared else count)
            ]
        except (TypeError, RuntimeError):  # it holds a handle or part of a graph
            continue
        yield copies * count if shared else copies
