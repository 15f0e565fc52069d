"""Did my network invent this? Tests the structures of a batch of reconstructions against their data."""

import inspect
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.checks import check_alpha, check_count
from buqo_torch.core.errors import InputError, ModelMismatchError, NoStructureError
from buqo_torch.core.masks import Mask
from buqo_torch.core.records import Record
from buqo_torch.core.tensors import as_tensor, check_finite, device_of
from buqo_torch.inference.agreement import Comparison, Item, compare
from buqo_torch.inference.batches import groups, split_masks, split_physics, split_sigma
from buqo_torch.inference.detection import detect
from buqo_torch.inference.local.case import Options
from buqo_torch.inference.local.pilot import Pilot
from buqo_torch.inference.local.result import Agreement, LocalResult
from buqo_torch.inference.local.system import System
from buqo_torch.inference.local.tester import checked_options, plain_arithmetic
from buqo_torch.inference.paper.result import Result
from buqo_torch.inference.phase import RealModel
from buqo_torch.inference.posterior import Posterior
from buqo_torch.physics.calling import refuse_stack
from buqo_torch.physics.observation import Observation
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
    """What the data say of one reconstruction.

    Attributes:
        masks: the regions. ``outcomes``, ``results``, ``local`` and ``agreements`` have an entry for each.
        outcomes: the paper's verdicts; ``"empty"`` where the reconstruction has nothing in the region, and
            otherwise None with ``solver="none"``.
        results: those of the paper's test; None where it did not run, or the data admit no MAP.
        map_image: None where no MAP was needed, or the data admit none.
        warnings: what a reader of the answers should know.
        local: those of the local test; None for a blank mask.
        added: the places, anywhere in the image, where it shows more contrast than the data allow.
        erased: those where it shows less than they demand. Both run from the strongest.
        disagreement: (scales, H, W), its contrast less the data's in standard deviations: positive where it
            is too bright. It is only an estimate, and None where the data measure no contrast well.
        scales: the map's resolutions in pixels, from the finest that the data measure well.
    """

    masks: tuple[Tensor, ...]
    outcomes: tuple[Outcome | None, ...]
    results: tuple[Result | None, ...]
    map_image: Tensor | None
    warnings: tuple[str, ...]
    local: tuple[LocalResult | None, ...] = ()
    added: tuple[LocalResult, ...] = ()
    erased: tuple[LocalResult, ...] = ()
    disagreement: Tensor | None = None
    scales: tuple[float, ...] = ()

    @property
    def agreements(self) -> tuple[Agreement | None, ...]:
        """For each region ``"supported"``, ``"contradicted"``, or ``"unmeasured"``: beyond the data."""
        return tuple(each.agreement if each else None for each in self.local)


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
    solver: str | Solver | None = "certified",
    **model: Any,
) -> list[Audit]:
    """Test a batch of reconstructions against their data, and give one ``Audit`` for each item.

    An item gets the answers that it would alone from ``Posterior.local_test`` and ``Estimate.test``, with
    ``image=reconstruction``. If it has a phase, the paper's test is of its magnitude.

    Args:
        physics: one for the batch, whose parameters may have a batch axis, or a list with one for each item.
        y: the measurements, with a leading batch axis.
        sigma: one number, one for each item (B,), or any shape that broadcasts to ``y``.
        reconstruction: (B, C, H, W), in the units of the image that the physics measures. In MRI it may be
            complex, two channels that hold a complex image, or a magnitude.
        masks: ``masks[i]`` holds item i's regions, as (H, W), (K, H, W) or a list. A single (H, W) mask
            serves every item. By default they are what ``detect`` finds in the reconstruction.
        variant: ``"mri"`` tests dark structures too.
        alpha: the level of each test, for each item.
        max_structures: the most regions to test in each item, and the most disagreements.
        solver: that of the paper's test. ``"none"`` or None runs the local test alone, with no MAP.
        model: ``prior``, ``likelihood`` and the other settings of ``Posterior``.

    Examples:
        >>> import torch, buqo_torch as buqo
        >>> physics = buqo.MultiCoilMRI(torch.ones(1, 32, 32), mask=torch.ones(32, 32))
        >>> truth, shown = torch.ones(2, 1, 1, 32, 32)
        >>> truth[..., 7:10, 7:10] = shown[..., 21:24, 21:24] = 1.5
        >>> (item,) = buqo.audit(physics, physics.A(truth), 1.0, shown, solver="none")
        >>> item.agreements, item.added[0].centre, item.erased[0].centre
        (('contradicted',), (22, 22), (8, 8))
    """
    check_options(model)
    if max_structures is not None:
        check_count(max_structures, "max_structures")
    options = checked_options(alpha, variant, resolution=None, fixed=False, regions=0)
    refuse_stack(y)
    device = device_of(y, reconstruction)
    with plain_arithmetic(device):
        y = as_tensor(y, "y", device).detach()
        images = _checked_images(reconstruction, y)
        method = None if solver == "none" else make_solver(solver) if isinstance(solver, str) else solver
        if method is not None:
            check_alpha(alpha, images[0].numel())
        sigmas, operators = split_sigma(sigma, y), split_physics(physics, y)
        regions = None if masks is None else split_masks(masks, images)
        auditor = _Auditor(y, images, regions, options, max_structures, method, model)
        audits: dict[int, Audit] = {}
        for group in groups(operators, sigmas):
            audits.update(auditor.run(operators[min(group)], group))
        return [audits[index] for index in range(len(y))]


def check_options(names: Iterable[str]) -> None:
    """Refuse a keyword that neither ``audit`` nor ``Posterior`` takes."""
    known = {**inspect.signature(audit).parameters, **inspect.signature(Posterior).parameters}
    del known["model"]
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"The audit has no option {unknown[0]}. It takes {', '.join(known)}.")


def scale_warnings(reconstruction: Tensor, map_image: Tensor) -> tuple[str, ...]:
    """In other units, such as 0 to 255, a real structure comes out not confirmed, with no other sign."""
    if not map_image.any():
        return ()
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
    if images.ndim != 4 or images.numel() == 0:
        raise InputError(
            f"The reconstruction is {images.dtype} of shape {tuple(images.shape)}, but a batch "
            "(B, C, H, W) is needed. For one image, give image[None, None] and y[None]."
        )
    if y.ndim < 2 or len(y) != len(images):
        raise InputError(
            f"y has shape {tuple(y.shape)}, but it needs a leading batch axis of {len(images)}, as the "
            "reconstruction has."
        )
    check_finite(images, "The reconstruction", "Fill those pixels.")
    return images


@dataclass(frozen=True)
class _Auditor:
    """One call of ``audit``, with its batch taken apart."""

    y: Tensor
    images: Tensor
    masks: list[list[Tensor]] | None
    options: Options
    limit: int | None
    solver: Solver | None
    model: dict[str, Any]

    def run(self, physics: Any, sigmas: dict[int, Tensor]) -> Iterator[tuple[int, Audit]]:
        """The audits of items that share one H. The physics is probed once for all of them."""
        group = list(sigmas)
        posterior = Posterior(physics, self.y[group[0], None], sigmas[group[0]], **self.model)
        real = posterior._observation
        system = System(real, posterior.prior, posterior._precision)

        def observed(first: Observation, index: int) -> Observation:
            return first if index == group[0] else first.with_data(self.y[index, None], sigmas[index])

        for start in range(0, len(group), system.batch_size):
            chunk = group[start : start + system.batch_size]
            items = [
                Item(observed(system.observation, index), self.images[index], self._regions(index, system))
                for index in chunk
            ]
            comparisons = compare(system, items, self.options, self.limit)
            for index, item, found in zip(chunk, items, comparisons, strict=True):
                local = _local_audit(tuple(item.masks), found)
                if self.solver is not None and any(found.local):
                    local = self._with_verdicts(local, observed(real, index), item.image, found.pilot)
                yield index, local

    def _regions(self, index: int, system: System) -> list[Tensor]:
        if self.masks is not None:
            return self.masks[index][: self.limit]
        limit = {} if self.limit is None else {"max_sources": self.limit}
        image = _real_image(self.images[index], system.shape).double().mean(0)
        return detect(image, dark=None if self.options.dark else False, **limit)

    def _with_verdicts(self, local: Audit, real: Observation, image: Tensor, pilot: Pilot) -> Audit:
        """``local`` with the paper's test added."""
        outcomes, results, phased = list(local.outcomes), list(local.results), None
        try:
            if pilot.system.is_complex:
                comparable = _real_image(image, real.shape).numel() == math.prod(real.shape)
                phased = RealModel(real if comparable else None, pilot, self.model)
            estimate = phased.estimate if phased else Posterior._from_observation(real, **self.model).map()
        except ModelMismatchError as mismatch:  # which must not stop the batch
            undecided = tuple(each or "undecided" for each in outcomes)
            return replace(local, outcomes=undecided, warnings=(str(mismatch), *local.warnings))

        assert self.solver is not None
        image = _real_image(image, estimate.image.shape)
        for index, (mask, seen) in enumerate(zip(local.masks, local.local, strict=True)):
            outcomes[index] = "empty"
            if seen is not None:
                with suppress(NoStructureError):
                    structure = Localized(mask, "mri" if self.options.dark else "radio")
                    result = estimate.test(structure, self.options.alpha, solver=self.solver, image=image)
                    results[index] = result = phased.checked(result, seen) if phased else result
                    outcomes[index] = _OUTCOMES[result.verdict]
        warnings = (phased or estimate).warnings + scale_warnings(image, estimate.image) + local.warnings
        return replace(
            local,
            outcomes=tuple(outcomes),
            results=tuple(results),
            map_image=estimate.image,
            warnings=warnings,
        )


def _local_audit(masks: tuple[Tensor, ...], found: Comparison) -> Audit:
    return Audit(
        masks,
        outcomes=tuple("empty" if each is None else None for each in found.local),
        results=(None,) * len(masks),
        map_image=None,
        warnings=found.warnings,
        local=found.local,
        added=found.added,
        erased=found.erased,
        disagreement=found.disagreement,
        scales=found.scales,
    )


def _real_image(image: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The magnitude of an image that is complex, or holds a complex one of ``shape`` as two channels."""
    if len(image) == 2 and len(shape) == 2 and not image.is_complex():
        return image.double().norm(dim=0, keepdim=True)
    return image.abs() if image.is_complex() else image
