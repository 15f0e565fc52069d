"""Find the compact sources of an image, as regions to test."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import ndimage
from torch import Tensor

from buqo_torch.core.checks import check_count
from buqo_torch.core.errors import InputError

_WIDTHS = 2 ** np.arange(0, 3.1, 0.5)
_SKY_FLOOR, _TISSUE_FLOOR = 1e-4, 0.03
_NOISE_MULTIPLE = 5
# The spread of the ring over the source's contrast: small enough to stop growing, and the most accepted.
# Anatomy varies about as much as a lesion does, so tissue is allowed more.
_QUIET, _SKY_CLUTTER, _TISSUE_CLUTTER = 0.1, 0.6, 1.0
_GROWTH = (1.0, 1.3, 1.7)
_RING, _MAX_RADIUS = 2, 22
# In tissue, the share of it that one disk may cover, and the radius that is allowed however little there is.
_TISSUE_SHARE, _SMALL_RADIUS = 0.2, 9
_CANDIDATES = 2000

_Candidate = tuple[int, int, float, int]
"""A blob's row, column, width and sign."""


class _Source(NamedTuple):
    prominence: float
    row: int
    column: int
    radius: float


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
            channels are averaged.
        max_sources: the most masks to return.
        dark: whether to find dark spots too. By default they are sought in tissue and not in a sky.
    """
    check_count(max_sources, "max_sources")
    device = image.device if isinstance(image, Tensor) else torch.device("cpu")
    pixels = _normalised(image)
    bright = np.quantile(pixels, 0.999)
    body = pixels > 0.3 * bright
    area = int(body.sum())
    tissue = bool(bright > 0 and area > 0.08 * pixels.size)
    floor = _TISSUE_FLOOR * bright if tissue else _SKY_FLOOR
    clutter = _TISSUE_CLUTTER if tissue else _SKY_CLUTTER
    lesion = max(_SMALL_RADIUS, math.sqrt(_TISSUE_SHARE * area / math.pi))
    for largest in (lesion, _MAX_RADIUS) if tissue and lesion < _MAX_RADIUS else (_MAX_RADIUS,):
        candidates = _candidates(pixels, tissue if dark is None else dark, floor, largest)
        if tissue:
            candidates = (each for each in candidates if not _is_cut_rim(each, body))
        if sources := _sources(pixels, islice(candidates, _CANDIDATES + 10 * max_sources), clutter, largest):
            break
    strongest = sorted(sources, reverse=True)[:max_sources]
    return [torch.from_numpy(_disk(pixels.shape, source)).to(device) for source in strongest]


def _sources(
    pixels: np.ndarray, candidates: Iterator[_Candidate], clutter: float, largest: float
) -> list[_Source]:
    sources: list[_Source] = []
    for row, column, width, sign in candidates:
        gaps = [math.hypot(row - other.row, column - other.column) for other in sources]
        if any(gap <= other.radius for gap, other in zip(gaps, sources, strict=True)):
            continue
        if source := _outline(pixels, row, column, width, sign, clutter, room=min([largest, *gaps])):
            sources.append(source)
    return sources


def _normalised(image: Tensor | ArrayLike) -> np.ndarray:
    if isinstance(image, Tensor):
        image = (image if image.is_complex() else image.double()).numpy(force=True)
    pixels = np.asarray(image)
    single = pixels.ndim in (2, 3) or (pixels.ndim == 4 and len(pixels) == 1)
    # A last axis shorter than the channels' is that of an (H, W, C) picture.
    if single and pixels.ndim > 2 and pixels.shape[-1] < pixels.shape[-3]:
        single = False
    if not single or pixels.size == 0 or pixels.dtype.kind not in "biuf":
        raise InputError(
            f"Detection needs one real image, (H, W) or (C, H, W), not {pixels.dtype} {pixels.shape}. "
            "Give an estimate's .image, or one item of a batch."
        )
    if not np.isfinite(pixels).all():
        raise InputError("The image has NaN or infinite pixels. Set them to zero before detection.")
    pixels = pixels.astype(np.float64, copy=False).reshape(-1, *pixels.shape[-2:]).mean(0)
    return (pixels / (np.abs(pixels).max() or 1.0)).astype(np.float32)


def _candidates(pixels: np.ndarray, dark: bool, floor: float, largest: float) -> Iterator[_Candidate]:
    """The blobs that fit in a disk of radius under ``largest``, the strongest first."""
    best, widths = np.zeros_like(pixels), np.zeros_like(pixels)
    # Blanked areas would hide the noise; without the margin, a lone source would pass for noise.
    lit, noise = ndimage.maximum_filter(np.abs(pixels) > floor / 10, 17), math.inf
    for width in _WIDTHS[_least_radius(_WIDTHS) < largest] if lit.any() else ():
        mean, difference = curvatures(ndimage.gaussian_filter(pixels, width, mode="reflect"))
        # Scaled so that a Gaussian of this width responds with its peak.
        mean, difference = (np.float32(4 * width**2) * each for each in (mean, difference))
        response = (np.abs(mean) if dark else -mean) - difference
        # The lower quartile of |noise| is 0.32σ, and sources and anatomy move it less than the median.
        # At large widths anatomy is all there is, so the estimate may not exceed the finer ones.
        noise = min(noise, np.quantile(np.abs(mean[lit]), 0.25) / 0.32)
        better = response > np.maximum(best, max(floor, _NOISE_MULTIPLE * noise))
        best[better], widths[better] = response[better], np.copysign(width, -mean[better])
    peaks = np.argwhere((best > 0) & (best == ndimage.maximum_filter(best, 3)))
    for row, column in peaks[np.argsort(-best[tuple(peaks.T)], kind="stable")].tolist():
        width = float(widths[row, column])
        yield row, column, abs(width), 1 if width > 0 else -1


def _is_cut_rim(candidate: _Candidate, body: np.ndarray) -> bool:
    """Where the image's edge cuts its ring, a body's rim or the air beside it would pass for a lesion."""
    row, column, width, _ = candidate
    reach = math.ceil(2.5 * width)
    near = body[max(row - reach, 0) : row + reach + 1, max(column - reach, 0) : column + reach + 1]
    return near.size < (2 * reach + 1) ** 2 and not near.all()


def _least_radius(width: Any) -> Any:
    return 2.5 * width + 1.5


def curvatures(smooth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Hessian's eigenvalues, as their mean and half their difference."""
    padded = np.pad(smooth, 1, mode="edge")
    down, across = np.diff(padded[:, 1:-1], 2, axis=0), np.diff(padded[1:-1], 2, axis=1)
    mixed = (padded[2:, 2:] - padded[2:, :-2] - padded[:-2, 2:] + padded[:-2, :-2]) / 4
    return (down + across) / 2, np.hypot((down - across) / 2, mixed)


def _outline(
    pixels: np.ndarray, row: int, column: int, width: float, sign: int, clutter: float, room: float
) -> _Source | None:
    """The disk, of radius under `room`, whose ring is the smoothest; None if the blob does not stand out."""
    least = _least_radius(width)
    reach = math.ceil(least * _GROWTH[-1] + _RING + width)
    top, left = max(row - reach, 0), max(column - reach, 0)
    patch = sign * pixels[top : row + reach + 1, left : column + reach + 1]
    patch = ndimage.gaussian_filter(patch, width / 3, mode="reflect")
    down, across = np.indices(patch.shape) - np.array([row - top, column - left])[:, None, None]
    distance = np.hypot(down, across)
    source, accepted = None, clutter
    for radius in (least * growth for growth in _GROWTH):
        ring = (distance > radius) & (distance <= radius + _RING)
        if radius >= room or ring.sum() < 8:
            break
        design = np.stack([np.ones(ring.sum()), down[ring], across[ring]], axis=1)
        plane = np.linalg.lstsq(design, patch[ring], rcond=None)[0]
        contrast = float(patch[row - top, column - left] - plane[0])
        spread = np.ptp(np.quantile(patch[ring] - design @ plane, [0.05, 0.95]))
        if spread < accepted * contrast:
            # A larger disk has to be clearly better.
            source, accepted = _Source(contrast - spread, row, column, radius), 0.7 * spread / contrast
            if spread < _QUIET * contrast:
                break
    return source


def _disk(shape: tuple[int, ...], source: _Source) -> np.ndarray:
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    return (rows - source.row) ** 2 <= source.radius**2 - (columns - source.column) ** 2
