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
from buqo_torch.core.tensors import device_of, plain_arithmetic
from buqo_torch.inference.audit.agreement import (
    Audit,
    Outcome,
    answered,
    compare,
    judged_peaks,
    scale_warnings,
)
from buqo_torch.inference.audit.batches import Scan, checked_batch, groups, scans_of, split_masks
from buqo_torch.inference.audit.conformal import Conformal
from buqo_torch.inference.audit.residual import misfits
from buqo_torch.inference.detection import find_sources
from buqo_torch.inference.local.multiplicity import Options
from buqo_torch.inference.local.pilot import Pilot
from buqo_torch.inference.local.system import System
from buqo_torch.inference.local.tester import checked_options
from buqo_torch.inference.phase import RealModel
from buqo_torch.inference.posterior import Posterior
from buqo_torch.physics.noise import Noise
from buqo_torch.physics.observation import Observation
from buqo_torch.sets.structures import Localized
from buqo_torch.solvers import make_solver
from buqo_torch.solvers.registry import Solver

_OUTCOMES: dict[str, Outcome] = {"rejected": "confirmed", "not_rejected": "not_confirmed"}


def audit(
    physics: Any,
    y: Tensor | ArrayLike,
    sigma: Tensor | ArrayLike | Noise | None,
    reconstruction: Tensor | ArrayLike,
    masks: Mask | Sequence[Mask | Sequence[Mask]] | None = None,
    *,
    variant: Literal["radio", "mri"] | None = None,
    alpha: float = 0.01,
    max_structures: int | None = None,
    solver: str | Solver | None = "certified",
    conformal: Conformal | None = None,
    **model: Any,
) -> list[Audit]:
    """Test a batch of reconstructions against their data, and give one ``Audit`` for each item.

    An item gets the answers that it would alone from ``residual_test``, and from ``Posterior.local_test`` and
    ``Estimate.test`` with ``image=reconstruction``. If it has a phase, the paper's test is of its magnitude.

    Args:
        physics: one for the batch, whose parameters may have a batch axis, or a list with one for each item.
        y: the measurements, with a leading batch axis.
        sigma: one number, one for each item (B,), or any shape that broadcasts to ``y``; a ``Noise``;
            or None, for the noise model of a deepinv physics.
        reconstruction: (B, C, H, W) or (B, C, D, H, W), in the units of the image that the physics measures.
            In MRI it may be complex, two channels that hold a complex image, or a magnitude.
        masks: ``masks[i]`` holds item i's regions, as (H, W), (K, H, W) or a list. A single (H, W) mask
            serves every item. By default they are what ``detect`` finds in the reconstruction.
        variant: ``"mri"`` tests dark structures too. It is the default where images may be complex.
        alpha: the level of each test, for each item.
        max_structures: the most regions to test in each item, and the most disagreements.
        solver: that of the paper's test. ``"none"`` or None runs the local test alone, with no MAP.
        conformal: a calibration of the network, for the regions that the data leave open.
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
    options = checked_options(alpha, variant or "radio", resolution=None, fixed=False, regions=0)
    if not isinstance(conformal, Conformal | None):
        raise InputError(f"conformal must be what Conformal.fit gives, not {type(conformal).__name__}.")
    with plain_arithmetic(device_of(y, reconstruction)):
        y, images = checked_batch(y, reconstruction)
        images = images.detach()
        method = None if solver == "none" else make_solver(solver) if isinstance(solver, str) else solver
        if method is not None:
            check_alpha(alpha, images[0].numel())
        scans, regions = scans_of(physics, y, sigma), None if masks is None else split_masks(masks, images)
        tested = dict(misfits(scans, images, alpha))
        peaks = [judged_peaks(scan, tested[index], conformal) for index, scan in enumerate(scans)]
        sigmas = [scan.gaussian_sigma * tested[index].widening for index, scan in enumerate(scans)]
        auditor = _Auditor(scans, images, regions, options, variant, max_structures, method, model)
        audits: dict[int, Audit] = {}
        for group in groups([scan.physics for scan in scans], sigmas):
            audits.update(auditor.run(group))
        return [answered(audits[i], scan, tested[i], peaks[i]) for i, scan in enumerate(scans)]


def check_options(names: Iterable[str]) -> None:
    """Refuse a keyword that neither ``audit`` nor ``Posterior`` takes."""
    known = {**inspect.signature(audit).parameters, **inspect.signature(Posterior).parameters}
    del known["model"]
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"The audit has no option {unknown[0]}. It takes {', '.join(known)}.")


@dataclass(frozen=True)
class _Auditor:
    """One call of ``audit``, with its batch taken apart."""

    scans: list[Scan]
    images: Tensor
    masks: list[list[Tensor]] | None
    options: Options
    variant: str | None
    limit: int | None
    solver: Solver | None
    model: dict[str, Any]

    def run(self, sigmas: dict[int, Tensor]) -> Iterator[tuple[int, Audit]]:
        """The audits of items that share one H. The physics is probed once for all of them."""
        group = list(sigmas)
        scan = self.scans[group[0]]
        posterior = Posterior(scan.physics, scan.y, sigmas[group[0]], **self.model)
        system = posterior._local._system

        def observed(first: Observation, index: int) -> Observation:
            return first if index == group[0] else first.with_data(self.scans[index].y, sigmas[index])

        options = self.options if self.variant else replace(self.options, dark=system.is_complex)
        for start in range(0, len(group), system.batch_size):
            chunk = group[start : start + system.batch_size]
            pilot = Pilot(system, [observed(system.observation, index) for index in chunk])
            regions = [self._regions(index, system, options.dark) for index in chunk]
            compared = compare(pilot, self.images[chunk], regions, options, self.limit)
            for item, (index, found) in enumerate(zip(chunk, compared, strict=True)):
                if self.solver is not None and any(found.local):
                    data = observed(posterior._observation, index)
                    found = self._with_verdicts(found, data, self.images[index], pilot, item, options.dark)
                yield index, found

    def _regions(self, index: int, system: System, dark: bool) -> list[Tensor]:
        if self.masks is not None:
            return self.masks[index][: self.limit]
        image = _real_image(self.images[index], system.shape).double().mean(0)
        return find_sources(image, system.grid, self.limit or 50, None if dark else False)

    def _with_verdicts(
        self, local: Audit, real: Observation, image: Tensor, pilot: Pilot, item: int, dark: bool
    ) -> Audit:
        """``local`` with the paper's test added."""
        outcomes, results, phased = list(local.outcomes), list(local.results), None
        try:
            if pilot.system.is_complex:
                comparable = _real_image(image, real.shape).numel() == math.prod(real.shape)
                phased = RealModel(real if comparable else None, pilot, item, self.model)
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
                    structure = Localized(mask, "mri" if dark else "radio")
                    result = estimate.test(structure, self.options.alpha, solver=self.solver, image=image)
                    results[index] = result = phased.checked(result, seen) if phased else result
                    outcomes[index] = _OUTCOMES.get(result.verdict, "undecided")
        warnings = (phased or estimate).warnings + scale_warnings(image, estimate.image) + local.warnings
        local = replace(local, map_image=estimate.image, warnings=warnings)
        return replace(local, outcomes=tuple(outcomes), results=tuple(results))


def _real_image(image: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The magnitude of an image that is complex, or holds a complex one of ``shape`` as two channels."""
    if len(image) == 2 and len(shape) == image.ndim - 1 and not image.is_complex():
        return image.double().norm(dim=0, keepdim=True)
    return image.abs() if image.is_complex() else image
