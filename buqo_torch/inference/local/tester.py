"""The local test of one data set, as ``Posterior`` offers it."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.checks import check_count
from buqo_torch.core.errors import InputError
from buqo_torch.core.masks import Mask, boolean_mask
from buqo_torch.inference.local.comparison import Reconstruction
from buqo_torch.inference.local.examiner import Options, Region, examine
from buqo_torch.inference.local.kernels import Patch, patch_of
from buqo_torch.inference.local.pilot import Pilot, pilots
from buqo_torch.inference.local.result import LocalResult
from buqo_torch.inference.local.significance import SignificanceMap
from buqo_torch.inference.local.system import System
from buqo_torch.physics.observation import Observation
from buqo_torch.priors import Prior
from buqo_torch.solvers.loop import Monitor, Progress


class LocalTester:
    """Keeps the pilot that all of a data set's regions share."""

    def __init__(self, observation: Observation, prior: Prior, precision: str) -> None:
        with plain_arithmetic(observation.device):
            self._system = System(observation, prior, precision)
        self._pilot: Pilot | None = None

    def test(
        self,
        masks: Sequence[Mask],
        options: Options,
        image: Tensor | ArrayLike | None = None,
        monitor: Monitor | None = None,
    ) -> list[LocalResult]:
        system = self._system
        patches = [region_patch(mask, system) for mask in masks]
        reconstruction = None if image is None else Reconstruction(image, system)
        with plain_arithmetic(system.device), self._watched(monitor):
            return examine(
                system, [Region(self._piloted(), each, reconstruction) for each in patches], options
            )

    def significance_map(
        self, alpha: float, image: Tensor | ArrayLike | None = None, monitor: Monitor | None = None
    ) -> SignificanceMap:
        _check_level(alpha)
        reconstruction = None if image is None else Reconstruction(image, self._system)
        with plain_arithmetic(self._system.device), self._watched(monitor):
            return SignificanceMap(self._piloted(), alpha, reconstruction)

    def _piloted(self) -> Pilot:
        if self._pilot is None:
            (self._pilot,) = pilots(self._system, [self._system.observation])
        return self._pilot

    @contextmanager
    def _watched(self, monitor: Monitor | None) -> Iterator[None]:
        """A local test is short, and starts again rather than resumes: its snapshots are empty."""
        if monitor is not None:
            self._system.watcher = lambda done, most: monitor(Progress("local", done, most, done, {}, dict))
        try:
            yield
        finally:
            self._system.watcher = None


def checked_options(
    alpha: float, variant: str, resolution: float | None, fixed: bool, regions: int
) -> Options:
    """``regions`` is how many are tested on these data, which matters only if they were ``fixed``."""
    _check_level(alpha)
    if variant not in ("radio", "mri"):
        raise InputError(f"Unknown variant {variant!r}. Use radio, or mri to test dark structures too.")
    if resolution is not None and not 0.5 <= resolution < math.inf:
        raise InputError(
            f"resolution must be at least half a pixel, not {resolution}. Leave it unset to have it chosen."
        )
    check_count(regions, "regions", least=0)
    return Options(alpha, variant == "mri", resolution and float(resolution), regions if fixed else None)


def region_patch(mask: Mask, system: System) -> Patch:
    return patch_of(boolean_mask(mask, system.shape).numpy(force=True))


@contextmanager
def plain_arithmetic(device: torch.device) -> Iterator[None]:
    """Validation loops run in inference mode and under autocast, which would round to 16 bits."""
    with torch.inference_mode(False), torch.no_grad(), torch.autocast(device.type, enabled=False):
        yield


def _check_level(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise InputError(f"alpha must lie between 0 and 1, not {alpha}. For a level of 99 %, set alpha=0.01.")
