"""The price of having looked: thresholds at which all the intervals that could be asked for hold together.

A union bound shares α among every question that a user, a search or this test itself could have chosen. So
the choice may depend on the data in any way, and the number of regions does not matter.

An outline traced around the noise has far more freedom than a disc. So a region that looks like a ball or an
ellipsoid at its scale is replaced by one from a finite list, and any other pays for the length of its code.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from scipy.special import ndtri_exp
from torch import Tensor
from torch.nn.functional import pad

from buqo_torch.image.regions import Box, Windows, box_around, coordinates, union
from buqo_torch.image.scales import Lattice
from buqo_torch.inference.local.system import System
from buqo_torch.inference.local.tuning import TUNING


@dataclass(frozen=True)
class Options:
    alpha: float
    dark: bool = False
    """Whether dark structures count."""
    resolution: float | None = None
    fixed: int | None = None
    """How many regions were named before the data were seen; None where they may have been chosen."""


class Multiplicity:
    """Thresholds in standard deviations. ``choices`` is the number of scales that a fixed region may have.

    The shares are of α, and what they leave goes to the noise of the majorants. Those of a flux are for one
    in a ball, in an ellipsoid, and in any other outline.
    """

    contrast_share, shape_share, flux_shares = 0.7, 0.04, (0.17, 0.05, 0.02)

    def __init__(self, system: System, options: Options) -> None:
        self._system, self.options, self.fixed, grid = system, options, options.fixed, system.grid
        self.scales = [options.resolution] if options.resolution else grid.scales()
        self._places = sum(int(Lattice(grid, each).sample(system.support).sum()) for each in self.scales)

    def contrast(self, choices: int = 1) -> float:
        return self._threshold(self.contrast_share, self._log_contrasts(choices))

    def shape(self, choices: int) -> float:
        # Each of its three designs has a stop of its own.
        stops = 2 * math.log(len(TUNING.stops))
        return self._threshold(self.shape_share, self._log_contrasts(choices) + stops)

    def flux(self, choices: int, alike: list[bool], code_lengths: list[float]) -> tuple[int, float]:
        """Of a region's ball, its ellipsoid and itself, the first that is ``alike``, and its threshold."""
        if self.fixed:
            return 2, self._threshold(sum(self.flux_shares), self._log_contrasts(choices))
        kind = next(each for each in range(3) if alike[each] and code_lengths[each] < math.inf)
        return kind, self._threshold(self.flux_shares[kind], code_lengths[kind] + math.log(len(self.scales)))

    def _log_contrasts(self, choices: int) -> float:
        return math.log(max(self.fixed * choices if self.fixed else self._places, 1))

    def _threshold(self, share: float, log_questions: float) -> float:
        log_choices = log_questions + math.log(len(TUNING.stops))
        return threshold_for(share * self.options.alpha, log_choices, self._system.is_complex)


def threshold_for(risk: float, log_choices: float, any_phase: bool) -> float:
    """For either sign; or for the modulus of a complex normal, which holds for every phase at once."""
    log_risk = math.log(risk) - log_choices
    return math.sqrt(-2 * log_risk) if any_phase else -float(ndtri_exp(log_risk - math.log(2)))


class Outlines:
    """For masks in windows, each one's ball and ellipsoid: ‖exp(−L)(x − centre)‖ ≤ 1, with L rounded.

    Attributes:
        code_lengths: for each mask, that of its ball, of its ellipsoid and of itself; infinite for the first
            two if their centre lies outside the support.
        boxes: those that hold all three.
    """

    def __init__(
        self, system: System, windows: Windows, masks: Tensor, boxes: Sequence[Box], per_octave: int = 8
    ) -> None:
        grid, dims, inside = system.grid, system.grid.dims, masks.flatten(1).double()
        spacing, counts = inside.new_tensor(grid.spacing), inside.sum(1, keepdim=True)
        pixels = coordinates(windows.size, masks.device).double()
        means = inside @ pixels / counts
        offsets = (pixels - means[:, None]) * spacing
        moments = (offsets * (inside / counts)[..., None]).mT @ offsets + torch.diag(spacing**2 / 12)
        variances, axes = torch.linalg.eigh(moments)
        radii = torch.stack([grid.radius(counts).expand_as(variances), ((dims + 2) * variances).sqrt()])
        step = math.log(2) / per_octave
        logarithms = ((axes * radii.clamp_min(1).log()[:, :, None]) @ axes.mT / step).round() * step
        self._inverses = torch.linalg.matrix_exp(-logarithms)
        self._centres = (means + windows.corners).round().long()

        place, values = math.log(system.pixels), math.log(per_octave * math.log2(2 * grid.extent) + 1)
        listed = inside.new_tensor([place + values, place + values * dims * (dims + 1) / 2])
        listed = torch.where(system.support[self._centres.unbind(1)][:, None], listed, math.inf)
        self.code_lengths = torch.cat([listed, code_lengths(windows, masks, boxes)[:, None]], 1).tolist()
        reaches = torch.linalg.eigvalsh(logarithms).amax((0, 2)).exp().tolist()
        self.boxes = [
            union(box, box_around(centre, reach, grid))
            for box, centre, reach in zip(boxes, self._centres.tolist(), reaches, strict=True)
        ]

    def masks(self, windows: Windows) -> Tensor:
        """The balls stacked on the ellipsoids, in windows that hold the ``boxes``."""
        offsets = windows.offsets(self._centres).transpose(0, 1).flatten(2)
        return ((self._inverses @ offsets).square().sum(2) <= 1 + 1e-9).unflatten(2, windows.size)


def code_lengths(windows: Windows, masks: Tensor, boxes: Sequence[Box]) -> Tensor:
    """The lengths in nats of a prefix code, so that exp(−length) sums to at most 1 over all masks.

    It gives the bounding box, with a side L of probability 1/(L(L + 1)). Then each pixel follows from its
    earlier neighbours, by the Krichevsky–Trofimov estimate for their pattern.
    """
    dims, patterns = windows.grid.dims, torch.zeros_like(masks, dtype=torch.long)
    padded = pad(masks, (1, 0) * dims)
    for corner in itertools.product((0, 1), repeat=dims):  # The last is the pixel itself.
        shifted = (slice(at, at + side) for at, side in zip(corner, windows.size, strict=True))
        patterns = 2 * patterns + padded[:, *shifted]
    counts = torch.zeros(len(masks), 2**2**dims, dtype=torch.float64, device=masks.device)
    counts = counts.scatter_add_(1, patterns.flatten(1), windows.within(boxes).flatten(1).double())
    counts = counts.unflatten(1, (-1, 2))
    pixels = ((counts.sum(2) + 1).lgamma() + math.log(math.pi) - (counts + 0.5).lgamma().sum(2)).sum(1)
    sides = counts.new_tensor([[each.stop - each.start for each in box] for box in boxes])
    return pixels + (sides * (sides + 1)).log().sum(1) + math.log(math.prod(windows.grid.shape))
