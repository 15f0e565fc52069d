"""Regions drawn from an image."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from buqo_torch.core.errors import NoStructureError
from buqo_torch.image.filters import dilate

Candidate = TypeVar("Candidate")
Patch = tuple[Sequence[int], Tensor]
"""A window (the first index and the end along each axis), and a mask over it."""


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
