"""A batch as items, each with its operator, noise and masks. What could be read in two ways is refused."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from buqo_torch.core.errors import InputError
from buqo_torch.core.masks import check_mask
from buqo_torch.core.tensors import as_tensor, cast, check_finite, device_of, real_dtype
from buqo_torch.physics.base import is_built_in
from buqo_torch.physics.calling import held_tensors, is_deepinv, private_copy, refuse_stack
from buqo_torch.physics.noise import kernel_widening, read_noise, white_coils


@dataclass(frozen=True)
class Scan:
    """One item. Its noise is Poisson of this ``gain``, if that is not zero, plus white noise of ``sigma``."""

    physics: Any
    y: Tensor
    sigma: Tensor
    gain: float
    warnings: tuple[str, ...]

    @property
    def gaussian_sigma(self) -> Tensor:
        """For the tests that take Gaussian noise. Poisson noise is given its level at the largest count."""
        if not self.gain:
            return self.sigma
        return (self.sigma**2 + self.gain * (self.y.nan_to_num().max().clamp_min(0) + self.gain)).sqrt()


def checked_batch(y: Tensor | ArrayLike, reconstruction: Tensor | ArrayLike) -> tuple[Tensor, Tensor]:
    """The two as tensors. The reconstruction keeps its gradient."""
    refuse_stack(y)
    y = as_tensor(y, "y", device_of(y, reconstruction)).detach()
    images = as_tensor(reconstruction, "The reconstruction", y.device)
    if images.ndim == 5 and images.shape[-1] == 2 and not images.is_complex():
        raise InputError(
            "The reconstruction has its real and imaginary parts on its last axis, as in fastMRI. Give it, y "
            "and the physics as complex tensors, by torch.view_as_complex."
        )
    if images.ndim not in (4, 5) or images.numel() == 0:
        raise InputError(
            f"The reconstruction is {images.dtype} of shape {tuple(images.shape)}, but a batch (B, C, H, W) "
            "or (B, C, D, H, W) is needed. For one image, give image[None, None] and y[None]."
        )
    if y.ndim < 2 or len(y) != len(images):
        raise InputError(
            f"y has shape {tuple(y.shape)}, but it needs a leading batch axis of {len(images)}, as the "
            "reconstruction has."
        )
    check_finite(images, "The reconstruction", "Fill those pixels.")
    return y, images


def scans_of(physics: Any, y: Tensor, sigma: Any) -> list[Scan]:
    """``sigma`` is as ``audit`` takes it."""
    is_list = isinstance(physics, list | tuple)
    if is_list and sigma is None:
        pairs = zip(split_physics(physics, y), y.split(1), strict=True)
        return [scan for each, data in pairs for scan in scans_of(each, data, None)]
    noise, y = read_noise(physics, sigma, y)
    if is_list:
        pairs = zip(split_physics(physics, y), y.split(1), strict=True)
        whitened = [white_coils(*pair, noise) for pair in pairs]
        operators, y = [each for each, _ in whitened], torch.cat([data for _, data in whitened])
    else:
        whole, y = white_coils(physics, y, noise)
        operators = split_physics(whole, y)
    sigmas = split_sigma(as_tensor(noise.sigma, "sigma", y.device).detach() * kernel_widening(noise), y)
    gains = [0.0] * len(y)
    if noise.gain is not None:
        levels = split_sigma(noise.gain, y)
        if y.is_complex() or any(each.numel() != 1 for each in (*levels, *sigmas)):
            raise InputError("Poisson noise needs real data, with one gain and one sigma for each image.")
        gains = [float(each) for each in levels]
        if not all(0 < each < math.inf for each in gains) or not all(each >= 0 for each in sigmas):
            raise InputError("The gain of Poisson noise must be positive and finite, and sigma not negative.")
    model, warnings = getattr(operators[0], "noise_model", None), tuple[str, ...]()
    if noise.sigma is sigma and is_deepinv(model) and not is_deepinv(model, "GaussianNoise", "ZeroNoise"):
        warnings = (
            f"sigma is taken as Gaussian noise, but the physics has {type(model).__name__}, so a true image "
            "may be contradicted. Give sigma=None to use the physics's noise.",
        )
    operators = [getattr(each, "buqo_physics", each) for each in operators]  # see to_deepinv
    return [Scan(*each, warnings) for each in zip(operators, y.split(1), sigmas, gains, strict=True)]


def split_sigma(sigma: Tensor | ArrayLike, y: Tensor) -> list[Tensor]:
    """Each item's σ."""
    sigma, count = as_tensor(sigma, "sigma", y.device), len(y)
    sides = (1,) * (y.ndim - sigma.ndim) + tuple(sigma.shape)
    fits = (side in (1, full) for side, full in zip(sides, y.shape, strict=True))
    broadcasts = sigma.ndim <= y.ndim and all(fits)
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
