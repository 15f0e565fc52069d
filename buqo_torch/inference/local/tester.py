"""The local test of one data set, as ``Posterior`` offers it."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.checks import check_count
from buqo_torch.core.errors import InputError
from buqo_torch.core.masks import Mask, boolean_mask
from buqo_torch.image.regions import Patch, bounding_boxes
from buqo_torch.inference.local.comparison import Reconstructions, checked_plane
from buqo_torch.inference.local.examiner import Options, examine
from buqo_torch.inference.local.pilot import Pilot
from buqo_torch.inference.local.placement import Region
from buqo_torch.inference.local.result import LocalResult
from buqo_torch.inference.local.significance import SignificanceMap, significance_maps
from buqo_torch.inference.local.system import System
from buqo_torch.physics.observation import Observation
from buqo_torch.priors import Prior
from buqo_torch.solvers.loop import Monitor, Progress


class LocalTester:
    """Keeps the pilot that all of a data set's regions share."""

    def __init__(self, observation: Observation, prior: Prior, precision: str) -> None:
        with plain_arithmetic(observation.device):
            self._system = System(observation, prior, precision)

    def test(
        self,
        masks: Sequence[Mask],
        options: Options,
        image: Tensor | ArrayLike | None = None,
        monitor: Monitor | None = None,
    ) -> list[LocalResult]:
        with plain_arithmetic(self._system.device), self._watched(monitor):
            regions, shown = regions_of([masks], self._system), self._shown(image)
            return examine(self.pilot, regions, options, shown)

    def significance_map(
        self, alpha: float, image: Tensor | ArrayLike | None = None, monitor: Monitor | None = None
    ) -> SignificanceMap:
        _check_level(alpha)
        with plain_arithmetic(self._system.device), self._watched(monitor):
            shown = self._shown(image)
            return significance_maps(self.pilot, alpha, shown)[0]

    @cached_property
    def pilot(self) -> Pilot:
        return Pilot(self._system, [self._system.observation])

    def _shown(self, image: Tensor | ArrayLike | None) -> Reconstructions | None:
        return None if image is None else Reconstructions([checked_plane(image, self._system)], self.pilot)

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


def regions_of(masks: Sequence[Sequence[Mask]], system: System) -> list[Region]:
    """From the masks of each item."""
    pairs = [(item, mask) for item, some in enumerate(masks) for mask in some]
    regions = []
    for first in range(0, len(pairs), system.batch_size):
        items, some = zip(*pairs[first : first + system.batch_size], strict=True)
        whole = torch.stack([boolean_mask(mask, system.grid.shape, system.device) for mask in some])
        for item, mask, box in zip(items, whole, bounding_boxes(whole), strict=True):
            regions.append(Region(item, Patch(box, mask[box].clone())))
    return regions


@contextmanager
def plain_arithmetic(device: torch.device) -> Iterator[None]:
    """Validation loops run in inference mode and under autocast, which would round to 16 bits."""
    with torch.inference_mode(False), torch.no_grad(), torch.autocast(device.type, enabled=False):
        yield


def _check_level(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise InputError(f"alpha must lie between 0 and 1, not {alpha}. For a level of 99 %, set alpha=0.01.")
