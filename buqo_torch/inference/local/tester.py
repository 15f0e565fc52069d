"""The local test of one data set, as ``Posterior`` offers it."""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.checks import check_count, check_level
from buqo_torch.core.errors import InputError
from buqo_torch.core.masks import Mask, boolean_mask
from buqo_torch.core.tensors import as_tensor, plain_arithmetic
from buqo_torch.image.regions import Patch, bounding_boxes
from buqo_torch.inference.local.comparison import Reconstructions, checked_plane
from buqo_torch.inference.local.measure import measure
from buqo_torch.inference.local.multiplicity import Options
from buqo_torch.inference.local.pilot import Pilot
from buqo_torch.inference.local.placement import Region
from buqo_torch.inference.local.questions import Enquiry
from buqo_torch.inference.local.result import LocalResult, Measure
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
        self._of_channels: dict[tuple[bool, ...], LocalTester] = {}

    def test(
        self,
        masks: Sequence[Mask],
        options: Options,
        image: Tensor | ArrayLike | None = None,
        monitor: Monitor | None = None,
    ) -> list[LocalResult]:
        """A mask with a channel axis is tested on the sum of the channels that it marks."""
        groups: dict[tuple[bool, ...], dict[int, Mask]] = {}
        for index, (channels, plane) in enumerate(map(self._split, masks)):
            groups.setdefault(channels, {})[index] = plane
        results: dict[int, LocalResult] = {}
        for channels, planes in groups.items():
            tester, choices = self._on(channels), len(channels) * math.comb(len(channels), sum(channels))
            level = replace(options, alpha=options.alpha / (1 if options.fixed else choices or 1))
            with tester._running(monitor):
                regions, shown = regions_of([list(planes.values())], tester._system), tester._shown(image)
                results.update(zip(planes, Enquiry(tester.pilot, level, shown).results(regions), strict=True))
        return [results[index] for index in range(len(masks))]

    def measure(
        self, weights: Tensor | ArrayLike, alpha: float, in_phase: bool, less: "LocalTester | None" = None
    ) -> Measure:
        check_level(alpha)
        if less is self or (less is not None and less._system.grid != self._system.grid):
            raise InputError("A change needs two data sets on one grid. Register the scans or their physics.")
        with self._running(None):
            return measure([each.pilot for each in (self, less) if each], weights, alpha, in_phase)

    def significance_map(
        self, alpha: float, image: Tensor | ArrayLike | None = None, monitor: Monitor | None = None
    ) -> SignificanceMap:
        check_level(alpha)
        with self._running(monitor):
            shown = self._shown(image)
            return significance_maps(self.pilot, alpha, shown)[0]

    @cached_property
    def pilot(self) -> Pilot:
        return Pilot(self._system, [self._system.observation])

    def _split(self, mask: Mask) -> tuple[tuple[bool, ...], Mask]:
        """The channels that a mask marks, with () for all of them, and its plane."""
        system, values = self._system, as_tensor(mask, "mask")
        has_axis = values.shape[-len(system.shape) :] == system.shape
        is_one = values.numel() == math.prod(system.shape)
        if system.has_map_sets or not (system.has_channels and has_axis and is_one):
            return (), mask
        marked = values.reshape(system.shape) != 0
        channels = tuple(marked.flatten(1).any(1).tolist())
        return () if all(channels) else channels, marked.any(0)

    def _on(self, channels: tuple[bool, ...]) -> "LocalTester":
        if channels and channels not in self._of_channels:
            self._of_channels[channels] = other = copy.copy(self)
            vars(other).pop("pilot", None)
            other._system = system = copy.copy(self._system)
            system.channels = torch.tensor(channels, device=system.device).view(-1, *(1,) * system.grid.dims)
        return self._of_channels.get(channels, self)

    def _shown(self, image: Tensor | ArrayLike | None) -> Reconstructions | None:
        return None if image is None else Reconstructions([checked_plane(image, self._system)], self.pilot)

    @contextmanager
    def _running(self, monitor: Monitor | None) -> Iterator[None]:
        """A local test is short, and starts again rather than resumes: its snapshots are empty."""
        if monitor is not None:
            self._system.watcher = lambda done, most: monitor(Progress("local", done, most, done, {}, dict))
        try:
            with plain_arithmetic(self._system.device):
                yield
        finally:
            self._system.watcher = None


def checked_options(
    alpha: float, variant: str, resolution: float | None, fixed: bool, regions: int
) -> Options:
    """``regions`` is how many are tested on these data, which matters only if they were ``fixed``."""
    check_level(alpha)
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
