"""Did my network invent this? Tests the structures of a batch of reconstructions against their data."""

import inspect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.checks import check_alpha, check_count
from buqo_torch.core.errors import InputError, ModelMismatchError, NoStructureError
from buqo_torch.core.masks import Mask
from buqo_torch.core.records import Record
from buqo_torch.core.tensors import as_tensor, check_finite, device_of
from buqo_torch.inference.batches import split_masks, split_physics, split_sigma
from buqo_torch.inference.detection import detect
from buqo_torch.inference.posterior import Posterior
from buqo_torch.inference.result import Result
from buqo_torch.physics.calling import refuse_stack
from buqo_torch.sets.structures import Localized
from buqo_torch.solvers import make_solver
from buqo_torch.solvers.registry import Solver

Outcome = Literal["confirmed", "not_confirmed", "undecided", "empty"]
_OUTCOMES: dict[str, Outcome] = {
    "rejected": "confirmed",
    "not_rejected": "not_confirmed",
    "undecided": "undecided",
}
_OTHER_SCALE = 3


@dataclass(frozen=True, eq=False)
class Audit(Record):
    """What the data say of one reconstruction. The first three fields have an entry for each region."""

    masks: tuple[Tensor, ...]
    outcomes: tuple[Outcome, ...]
    """``"empty"`` where the reconstruction has nothing in the region."""
    results: tuple[Result | None, ...]
    """None where the region is empty, or the data admit no MAP."""
    map_image: Tensor | None
    """None where there was no region to test, or the data admit no MAP."""
    warnings: tuple[str, ...]


def audit(
    physics: Any,
    y: Tensor | ArrayLike,
    sigma: Tensor | ArrayLike,
    reconstruction: Tensor | ArrayLike,
    masks: Mask | Sequence[Mask | Sequence[Mask]] | None = None,
    *,
    variant: Literal["radio", "mri"] = "radio",
    alpha: float = 0.01,
    max_structures: int | None = None,
    solver: str | Solver = "certified",
    **model: Any,
) -> list[Audit]:
    """One ``Audit`` for each item of a batch.

    Each of its results is that of ``Posterior(physics, y, sigma, **model).map().test(Localized(mask,
    variant), alpha, solver=solver, image=reconstruction)`` on the item alone.

    Args:
        physics: one for the batch, whose parameters may have a batch axis, or a list with one for each item.
        y: the measurements, with a leading batch axis.
        sigma: one number, one for each item (B,), or any shape that broadcasts to ``y``.
        reconstruction: real (B, C, H, W), in the units of the image that the physics measures.
        masks: ``masks[i]`` holds item i's regions, as (H, W), (K, H, W) or a list. A single (H, W) mask
            serves every item. By default they are what ``detect`` finds in the mean of the channels.
        max_structures: the most regions to test in each item.
        model: ``prior``, ``likelihood`` and the other settings of ``Posterior``.
    """
    check_options(model)
    if max_structures is not None:
        check_count(max_structures, "max_structures")
    if variant not in ("radio", "mri"):
        raise InputError(f"Unknown variant {variant!r}. Use radio, or mri to test dark structures too.")
    refuse_stack(y)
    device = device_of(y, reconstruction)
    # Validation loops run in inference mode and under autocast, which would round the iterations to 16 bits.
    with torch.inference_mode(False), torch.no_grad(), torch.autocast(device.type, enabled=False):
        y = as_tensor(y, "y", device).detach()
        images = _checked_images(reconstruction, y)
        check_alpha(alpha, images[0].numel())
        method = make_solver(solver) if isinstance(solver, str) else solver
        sigmas, operators = split_sigma(sigma, y), split_physics(physics, y)
        limit = {} if max_structures is None else {"max_sources": max_structures}
        regions = (
            [
                detect(image.double().mean(0), dark=None if variant == "mri" else False, **limit)
                for image in images
            ]
            if masks is None
            else split_masks(masks, images)
        )
        audits = []
        for index, image in enumerate(images):
            structures = [Localized(mask, variant) for mask in regions[index][:max_structures]]
            posterior = Posterior(operators[index], y[index : index + 1], sigmas[index], **model)
            audits.append(_audit_one(posterior, image, structures, alpha, method))
        return audits


def check_options(names: Iterable[str]) -> None:
    """Refuse a keyword that neither ``audit`` nor ``Posterior`` takes."""
    known = {**inspect.signature(audit).parameters, **inspect.signature(Posterior).parameters}
    del known["model"]
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"The audit has no option {unknown[0]}. It takes {', '.join(known)}.")


def scale_warnings(reconstruction: Tensor, map_image: Tensor) -> tuple[str, ...]:
    """In other units, such as 0 to 255, a real structure comes out not confirmed, with no other sign."""
    # Blur changes only the second ratio, and a wrong background mostly the first.
    low, high = sorted(
        float(reconstruction.double().norm(order) / map_image.double().norm(order)) for order in (1, 2)
    )
    if low < _OTHER_SCALE and high > 1 / _OTHER_SCALE:
        return ()
    return (
        f"The reconstruction is about {low if low > 1 else high:.3g} times as bright as the MAP, so its "
        "verdicts say little. Give it in the units of the measured image.",
    )


def _checked_images(reconstruction: Tensor | ArrayLike, y: Tensor) -> Tensor:
    images = as_tensor(reconstruction, "The reconstruction", y.device).detach()
    if images.ndim != 4 or images.is_complex() or images.numel() == 0:
        raise InputError(
            f"The reconstruction is {images.dtype} of shape {tuple(images.shape)}, but a real batch "
            "(B, C, H, W) is needed. For one image, give image[None, None] and y[None]."
        )
    if y.ndim < 2 or len(y) != len(images):
        raise InputError(
            f"y has shape {tuple(y.shape)}, but it needs a leading batch axis of {len(images)}, as the "
            "reconstruction has."
        )
    check_finite(images, "The reconstruction", "Fill those pixels.")
    return images


def _audit_one(
    posterior: Posterior, image: Tensor, structures: list[Localized], alpha: float, solver: Solver
) -> Audit:
    shape = (1, *posterior._observation.shape)[-3:]
    if image.shape != shape:
        raise InputError(
            f"Each reconstruction has shape {tuple(image.shape)}, but the physics measures a real image "
            f"{shape}. Where two channels hold a complex image, give its real part or its magnitude."
        )
    masks = tuple(as_tensor(structure.mask, "mask") for structure in structures)
    outcomes: list[Outcome] = ["empty"] * len(masks)
    results: list[Result | None] = [None] * len(masks)
    drawn = [index for index, mask in enumerate(masks) if mask.any()]
    if not drawn:
        return Audit(masks, tuple(outcomes), tuple(results), None, ())
    try:
        estimate = posterior.map()
    except ModelMismatchError as mismatch:  # such as a slice of pure noise, which must not stop the batch
        for index in drawn:
            outcomes[index] = "undecided"
        return Audit(masks, tuple(outcomes), tuple(results), None, (str(mismatch),))

    for index in drawn:
        try:
            result = estimate.test(structures[index], alpha, solver=solver, image=image)
        except NoStructureError:
            continue
        results[index], outcomes[index] = result, _OUTCOMES[result.verdict]
    warnings = estimate.warnings + scale_warnings(image, estimate.image)
    return Audit(masks, tuple(outcomes), tuple(results), estimate.image, warnings)
