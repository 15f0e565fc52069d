"""Regions to test, drawn from an image: its compact sources, or what exceeds a level."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.checks import check_count
from buqo_torch.core.errors import InputError, NoStructureError
from buqo_torch.core.tensors import as_tensor
from buqo_torch.image.filters import dilate, maximum_filter
from buqo_torch.image.peaks import curvatures, highest_first, local_maxima
from buqo_torch.image.regions import ball
from buqo_torch.image.scales import Grid

Candidate = TypeVar("Candidate")
Patch = tuple[Sequence[int], Tensor]
"""A window (the first index and the end along each axis), and a mask over it."""


def detect(image: Tensor | ArrayLike, *, max_sources: int = 50, dark: bool | None = None) -> list[Tensor]:
    """Boolean masks of the compact sources in an image, as (H, W) on its device, the brightest first.

    A candidate is a peak, over position and over widths w from 1 to 8 pixels, of the weaker principal
    curvature of the image smoothed at w. That is large on a blob, and about zero on an edge, a filament or
    the rim of a skull. Its contrast must exceed five times the noise, and also 1e-4 of the peak in a sky, or
    0.03 of the 99.9th percentile in tissue. An image counts as tissue if over 8 % of its pixels exceed 0.3 of
    that percentile. So the image's scale does not matter.

    Its mask is a disk of radius 2.5w + 1.5, grown by up to 70 % until the ring around it is smooth. It is
    kept if the ring's spread about a plane is less than the source's height above that plane (0.6 of it in a
    sky), so that inpainting from the ring removes it. Brightness is that height less the spread, which
    puts a lesion in smooth tissue ahead of the folds of the cortex. No mask holds another's centre, and
    none has a radius over 22 pixels. In tissue, a disk as large as the body would hide its lesions, so radii
    over 9 pixels that cover over a fifth of the tissue are tried only if nothing smaller is found.

    These are candidates only: the test decides which of them the data support.

    Args:
        image: a MAP estimate, or any other reconstruction: (H, W), or (C, H, W) or (1, C, H, W), whose
            channels are averaged. A volume is (1, C, D, H, W), and gets masks (D, H, W).
        max_sources: the most masks to return.
        dark: whether to find dark spots too. By default they are sought in tissue and not in a sky.
    """
    check_count(max_sources, "max_sources")
    values = as_tensor(image, "image").detach()
    single = values.ndim in (2, 3) or (values.ndim in (4, 5) and len(values) == 1)
    # A last axis shorter than the channels' is that of an (H, W, C) picture.
    is_picture = values.ndim in (3, 4) and values.shape[-1] < values.shape[-3]
    if not single or is_picture or values.numel() == 0 or values.is_complex():
        raise InputError(
            f"Detection needs one real image, (H, W) or (C, H, W), not {values.dtype} {tuple(values.shape)}. "
            "Give an estimate's .image, or one item of a batch."
        )
    if not values.isfinite().all():
        raise InputError("The image has NaN or infinite pixels. Set them to zero before detection.")
    grid = Grid.of(values.shape[-3:] if values.ndim == 5 else values.shape[-2:])
    return find_sources(values.double().reshape(-1, *grid.shape).mean(0), grid, max_sources, dark)


def find_sources(image: Tensor, grid: Grid, max_sources: int, dark: bool | None) -> list[Tensor]:
    """``detect`` for one real image on its grid."""
    pixels = (image / (float(image.abs().max()) or 1.0)).float()
    bright = _quantile(pixels, 0.999)
    body = pixels > 0.3 * bright
    tissue = bright > 0 and int(body.sum()) > 0.08 * pixels.numel()
    search = _Search(pixels, grid, tissue if dark is None else dark, 2000 + 10 * max_sources)
    if tissue:  # Anatomy varies about as much as a lesion does, so it is allowed more clutter.
        search.floor, search.clutter, search.body = 0.03 * bright, 1.0, body
    lesion = max(9.0, float(grid.radius(body.sum() / 5))) if tissue else math.inf
    sources = (search.sources(lesion) if lesion < search.largest else []) or search.sources(search.largest)
    strongest = sorted(sources, reverse=True)[:max_sources]
    return [ball(each.centre, each.radius, grid, pixels.device) for each in strongest]


class _Source(NamedTuple):
    prominence: float
    centre: list[int]
    radius: float


@dataclass
class _Search:
    pixels: Tensor
    grid: Grid
    dark: bool
    most_candidates: int
    floor: float = 1e-4
    """The least contrast of a source,"""
    noise_multiple: float = 5.0
    """and the same in units of the noise."""
    clutter: float = 0.6
    """The most that its ring may spread, over its contrast,"""
    quiet: float = 0.1
    """and the share at which its disk stops growing."""
    growths: tuple[float, ...] = (1.0, 1.3, 1.7)
    ring: float = 2.0
    largest: float = 22.0
    body: Tensor | None = None

    def sources(self, largest: float) -> list[_Source]:
        """Those whose disks have radii under ``largest``."""
        widths = [each for each in (2 ** (step / 2) for step in range(7)) if _least_radius(each) < largest]
        centres, labels = self._candidates(widths)
        rings = self.pixels.new_zeros(len(centres), len(self.growths), 3)
        for label in labels.unique().tolist():
            rings[labels == label] = self._rings(centres[labels == label], widths[abs(label) - 1], label)
        sources: list[_Source] = []
        for centre, options in zip(centres.tolist(), rings.tolist(), strict=True):
            gaps = [self.grid.distance(centre, other.centre) for other in sources]
            if all(gap > other.radius for gap, other in zip(gaps, sources, strict=True)):
                sources += list(self._disks(centre, options, room=min([largest, *gaps])))[-1:]
        return sources

    def _candidates(self, widths: list[float]) -> tuple[Tensor, Tensor]:
        """The blobs' centres, the strongest first, and the numbers of their widths: negative if dark."""
        best, labels = torch.zeros_like(self.pixels), torch.zeros_like(self.pixels, dtype=torch.long)
        # Blanked areas would hide the noise; without the margin, a lone source would pass for noise.
        lit, noise = maximum_filter(self.pixels.abs(), 8, self.grid.dims) > self.floor / 10, math.inf
        for label, width in enumerate(widths if lit.any() else [], 1):
            # Scaled so that a Gaussian of this width responds with its peak.
            smooth = self.grid.blur(self.pixels, width, "mirror") * (2 ** (1 + self.grid.dims / 2) * width**2)
            mean, difference = curvatures(smooth, self.grid.spacing)
            response = (mean.abs() if self.dark else -mean) - difference
            # The lower quartile of |noise| is 0.32σ, and sources and anatomy move it less than the median.
            # At large widths anatomy is all there is, so the estimate may not exceed the finer ones.
            noise = min(noise, _quantile(mean[lit].abs(), 0.25) / 0.32)
            better = response > best.clamp_min(max(self.floor, self.noise_multiple * noise))
            best, labels = response.where(better, best), (-label * mean.sign().long()).where(better, labels)
        centres = highest_first(best, (best > 0) & local_maxima(best, dims=self.grid.dims))
        return centres[: self.most_candidates], labels[centres[: self.most_candidates].unbind(1)]

    def _rings(self, centres: Tensor, width: float, sign: int) -> Tensor:
        """For each blob and growth: the radius, the height above the ring's plane, and the ring's spread."""
        grid, sides, table = self.grid, centres.new_tensor(self.grid.shape), []
        is_rim = self._is_cut_rim(centres, width)
        smooth = math.copysign(1, sign) * grid.blur(self.pixels, width / 3, "mirror").double()
        for radius in (_least_radius(width) * growth for growth in self.growths):
            reaches = [math.ceil(each) for each in grid.pixels(radius + self.ring)]
            offsets = torch.cartesian_prod(*(torch.arange(-r, r + 1, device=sides.device) for r in reaches))
            lengths = (offsets * smooth.new_tensor(grid.spacing)).norm(dim=1)
            offsets = offsets[(lengths > radius) & (lengths <= radius + self.ring)]
            places = centres[:, None] + offsets
            inside = ((places >= 0) & (places < sides)).all(2, keepdim=True)
            values = smooth[(places * inside).unbind(2)][..., None]
            design = torch.cat([offsets[:, :1] * 0 + 1, offsets], 1).double() * inside
            planes = torch.linalg.pinv(design.mT @ design, hermitian=True) @ (design.mT @ values)
            rest = (values - design @ planes).masked_fill(~inside, math.nan)[..., 0]
            low, high = rest.nanquantile(rest.new_tensor([0.05, 0.95]), dim=1)
            radii = torch.where((inside.sum((1, 2)) >= 8) & ~is_rim, radius, math.inf)
            table.append(torch.stack([radii, smooth[centres.unbind(1)] - planes[:, 0, 0], high - low], 1))
        return torch.stack(table, 1).float()

    def _is_cut_rim(self, centres: Tensor, width: float) -> Tensor:
        """Where the image's edge cuts its ring, a body's rim or the air beside it would pass for a lesion."""
        reaches = [math.ceil(each) for each in self.grid.pixels(2.5 * width)]
        to_edge = centres.minimum(centres.new_tensor(self.grid.shape) - 1 - centres)
        is_cut = (to_edge < centres.new_tensor(reaches)).any(1)
        return is_cut & (self.body is not None and maximum_filter(~self.body, reaches)[centres.unbind(1)])

    def _disks(self, centre: list[int], rings: list[list[float]], room: float) -> Iterator[_Source]:
        """Those of radius under ``room`` in which the blob stands out, each with a clearly smoother ring."""
        accepted = self.clutter
        for radius, contrast, spread in rings:
            if radius < room and spread < accepted * contrast:
                yield _Source(contrast - spread, centre, radius)
                accepted = 0.7 * spread / contrast if spread >= self.quiet * contrast else 0.0


def _least_radius(width: float) -> float:
    return 2.5 * width + 1.5


def _quantile(values: Tensor, share: float) -> float:
    return float(values.flatten().kthvalue(round(share * (values.numel() - 1)) + 1).values)


def threshold_region(image: Tensor, box: Sequence[int], above: float, dilation: float) -> Tensor:
    """The pixels of ``box`` (top, bottom, left, right) that exceed ``above``, dilated by a disk."""
    window = slice(box[0], box[1]), slice(box[2], box[3])
    mask = torch.zeros_like(image, dtype=torch.bool)
    mask[window] = image[window] > above
    if not mask.any():
        raise NoStructureError(
            f"no pixel in structure.box exceeds structure.above={above:.3g} (the brightest is "
            f"{float(image[window].max()):.3g})"
        )
    return dilate(mask, dilation)


def merged_candidates(
    shown: list[Candidate],
    disputed: list[Candidate],
    significant: list[Candidate],
    key: Callable[[Candidate], Patch],
) -> list[Candidate]:
    """One list without duplicates, in which what the data dispute comes first.

    Args:
        shown: the sources of an image. Their masks suit that image, so they stand for any duplicate.
        disputed: where that image disagrees with the data.
        significant: the peaks of the significance map.
        key: gives a candidate's pixels.
    """

    def among(candidate: Candidate, others: list[Candidate]) -> bool:
        own = key(candidate)
        return any(_holds_centre(own, other) or _holds_centre(other, own) for other in map(key, others))

    first = shown + [each for each in disputed if not among(each, shown)]
    first.sort(key=lambda each: not among(each, disputed))
    return first + [each for each in significant if not among(each, first)]


def _holds_centre(patch: Patch, other: Patch) -> bool:
    (window, mask), (theirs, pixels) = patch, other
    if any(theirs[i] >= window[i + 1] or theirs[i + 1] <= window[i] for i in range(0, len(window), 2)):
        return False
    centre = pixels.nonzero().double().mean(0).round().long().tolist()
    place = [at + start - own for at, start, own in zip(centre, theirs[::2], window[::2], strict=True)]
    return all(0 <= at < side for at, side in zip(place, mask.shape, strict=True)) and bool(mask[*place])
