"""The weights w that define a region's contrast, its shape and its flux, on a window of the image."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from buqo_torch.inference.local.lattice import SURROUND

Window = tuple[int, int, int, int]
"""Rows ``[0]:[1]`` and columns ``[2]:[3]``, ends excluded."""

# In standard deviations. A cut any nearer would be a step that no array measures.
_TAIL = 5.0


class Patch(NamedTuple):
    """An image that is zero outside a window."""

    window: Window
    values: np.ndarray

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(*self.window[:2]), slice(*self.window[2:])

    def on(self, window: Window) -> np.ndarray:
        """The values on a window that holds this one."""
        margins = np.abs(np.subtract(window, self.window)).reshape(2, 2)
        return np.pad(self.values, margins)

    def times(self, image: np.ndarray) -> "Patch":
        return Patch(self.window, self.values * image[self.slices])

    def dot(self, image: np.ndarray) -> float:
        return float(np.vdot(self.values, image[self.slices]).real)


def patch_of(mask: np.ndarray) -> Patch:
    """A mask, on its bounding box."""
    rows, columns = np.flatnonzero(mask.any(1)), np.flatnonzero(mask.any(0))
    window = int(rows[0]), int(rows[-1]) + 1, int(columns[0]), int(columns[-1]) + 1
    return Patch(window, mask[window[0] : window[1], window[2] : window[3]])


def depth(region: Patch) -> Patch:
    """Each pixel's distance from the outside of a region."""
    return Patch(region.window, ndimage.distance_transform_edt(np.pad(region.values, 1))[1:-1, 1:-1])


def heart(region: Patch, least: float = 0.7) -> tuple[int, int]:
    """The nearest pixel to the centroid that has at ``least`` this share of the greatest depth."""
    depths = depth(region).values
    deep = np.argwhere(depths >= least * depths.max())
    nearest = deep[np.linalg.norm(deep - np.argwhere(region.values).mean(0), axis=1).argmin()]
    return int(nearest[0]) + region.window[0], int(nearest[1]) + region.window[2]


def grown(window: Window, margin: float, shape: tuple[int, ...]) -> Window:
    top, bottom, left, right = window
    reach = math.ceil(margin)
    return (
        max(top - reach, 0),
        min(bottom + reach, shape[0]),
        max(left - reach, 0),
        min(right + reach, shape[1]),
    )


def union(first: Window, second: Window) -> Window:
    return (
        min(first[0], second[0]),
        max(first[1], second[1]),
        min(first[2], second[2]),
        max(first[3], second[3]),
    )


def contrast(centre: tuple[int, int], resolution: float, shape: tuple[int, ...]) -> Patch:
    """A Gaussian mean less a wider one. It is blind to a flat or sloping background, at the edges too."""
    window, down, across = _offsets(centre, _TAIL * SURROUND * resolution, shape)
    core, surround = (_gaussian(down, across, factor * resolution) for factor in (1, SURROUND))
    return Patch(window, _blind_to_planes(core / core.sum(), surround, down, across))


def anisotropy(centre: tuple[int, int], resolution: float, shape: tuple[int, ...]) -> tuple[Patch, Patch]:
    """p and q such that contrast + p·cos 2φ + q·sin 2φ is the contrast along the direction φ alone.

    The contrast's weights are −∇²U for a smooth, round U, and these are the other second derivatives of U.
    So the sum is −2∂²U/∂φ², which gives nothing for any image that is constant along φ.
    """
    window, down, across = _offsets(centre, _TAIL * SURROUND * resolution, shape)
    core, surround = (_gaussian(down, across, factor * resolution) for factor in (1, SURROUND))
    squared = np.maximum(down**2 + across**2, 1)
    radial = (core - surround / SURROUND**2) / (2 * math.pi * resolution**2)
    radial = (radial - (surround - core) / (math.pi * squared)) / squared
    first, second = (
        Patch(window, _blind_to_planes(radial * harmonic, surround, down, across))
        for harmonic in (down**2 - across**2, 2 * down * across)
    )
    return first, second


def flux(region: Patch, resolution: float, shape: tuple[int, ...]) -> Patch:
    """The region, blurred, and scaled so that a point at its heart counts in full."""
    window = grown(region.window, _TAIL * resolution, shape)
    blurred = blur(region.on(window), resolution)
    return Patch(window, blurred / blurred.max())


def blur(mask: np.ndarray, resolution: float) -> np.ndarray:
    # Mirrored, so that a region at the image's edge keeps its weight there.
    return ndimage.gaussian_filter(mask.astype(float), resolution, mode="reflect", truncate=_TAIL)


def ellipse(
    centre: tuple[int, int], minor: float, major: float, angle: float, shape: tuple[int, ...]
) -> Patch:
    """``angle`` runs from the direction of the rows' index to the minor axis."""
    window, down, across = _offsets(centre, major, shape)
    turned = (down + 1j * across) * np.exp(-1j * angle)
    return Patch(window, (turned.real / minor) ** 2 + (turned.imag / major) ** 2 <= 1 + 1e-9)


def _offsets(
    centre: tuple[int, int], reach: float, shape: tuple[int, ...]
) -> tuple[Window, np.ndarray, np.ndarray]:
    row, column = centre
    window = grown((row, row + 1, column, column + 1), reach, shape)
    down, across = np.mgrid[window[0] : window[1], window[2] : window[3]]
    return window, down - row, across - column


def _gaussian(down: np.ndarray, across: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-(down**2 + across**2) / (2 * width**2))


def _blind_to_planes(
    weights: np.ndarray, surround: np.ndarray, down: np.ndarray, across: np.ndarray
) -> np.ndarray:
    """Less the plane times ``surround`` that has the same sum and the same first moments."""
    planes = np.stack([np.ones_like(surround), down, across])
    moments = np.einsum("aij,bij,ij->ab", planes, planes, surround)
    factors = np.linalg.lstsq(moments, np.tensordot(planes, weights), rcond=None)[0]
    return weights - surround * np.tensordot(factors, planes, 1)
