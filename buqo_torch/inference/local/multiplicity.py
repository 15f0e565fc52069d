"""The price of having looked: thresholds at which all the intervals that could be asked for hold together.

A union bound shares α among every question that a user, a search or this test itself could have chosen. So
the choice may depend on the data in any way, and the number of regions does not matter.
"""

import math

import numpy as np
from scipy import ndimage
from scipy.special import ndtri_exp

from buqo_torch.inference.local import kernels
from buqo_torch.inference.local.kernels import Patch
from buqo_torch.inference.local.lattice import Lattice
from buqo_torch.inference.local.tuning import TUNING

# Shares of α. What is left goes to the noise of the covers.
_CONTRAST, _DISC_FLUX, _ELLIPSE_FLUX, _OTHER_FLUX, _SHAPE = 0.7, 0.17, 0.05, 0.02, 0.04
_RADII_PER_OCTAVE, _ANGLES = 8, 16
# How far the flux weights of two regions may differ anywhere, and still count as the same at that resolution.
_ALIKE = 0.25


class Multiplicity:
    """Thresholds in standard deviations: for ``fixed`` regions named beforehand, or, with None, for any."""

    def __init__(
        self, alpha: float, support: np.ndarray, ladder: list[float], is_complex: bool, fixed: int | None
    ) -> None:
        self._alpha, self._support, self.ladder, self._rungs = alpha, support, ladder, len(ladder)
        self._is_complex, self._fixed = is_complex, fixed
        self._places = sum(int(Lattice(support.shape, each).sample(support).sum()) for each in ladder)

    def contrast(self, rungs: int) -> float:
        """``rungs`` is the number of resolutions that a fixed region may have."""
        return self._threshold(_CONTRAST, self._log_contrasts(rungs))

    def shape(self, rungs: int) -> float:
        # Each of its three designs has a stop of its own.
        return self._threshold(_SHAPE, self._log_contrasts(rungs) + 2 * math.log(len(TUNING.stops)))

    def flux(self, region: Patch, resolution: float, rungs: int) -> tuple[Patch, float]:
        """The region whose flux is measured, and its threshold.

        An outline traced around the noise has far more freedom than a disc. So a region that looks like a
        disc or an ellipse at this resolution is replaced by one, and any other pays for its outline's length.
        """
        if self._fixed:
            share = _DISC_FLUX + _ELLIPSE_FLUX + _OTHER_FLUX
            return region, self._threshold(share, math.log(self._fixed * rungs))
        shape, pixels = self._support.shape, np.argwhere(region.values) + region.window[::2]
        row, column = pixels.mean(0).round().astype(int).tolist()
        variances, axes = np.linalg.eigh(np.cov(pixels.T, bias=True) + np.eye(2) / 12)
        angle = round(math.atan2(axes[1, 0], axes[0, 0]) * _ANGLES / math.pi) * math.pi / _ANGLES
        radii = _RADII_PER_OCTAVE * math.log2(2 * max(shape)) + 1
        drawn = kernels.flux(region, resolution, shape)
        families = (
            (_DISC_FLUX, [math.sqrt(len(pixels) / math.pi)] * 2, radii),
            (_ELLIPSE_FLUX, 2 * np.sqrt(variances), radii * (radii + 1) / 2 * _ANGLES),
        )
        for share, semi_axes, count in families if self._support[row, column] else ():
            minor, major = 2 ** (
                np.round(_RADII_PER_OCTAVE * np.log2(np.maximum(semi_axes, 1))) / _RADII_PER_OCTAVE
            )
            ellipse = kernels.ellipse((row, column), minor, major, angle, shape)
            swapped = kernels.flux(ellipse, resolution, shape)
            window = kernels.union(swapped.window, drawn.window)
            if np.abs(swapped.on(window) - drawn.on(window)).max() <= _ALIKE:
                return ellipse, self._threshold(share, math.log(self._support.sum() * count * self._rungs))
        return region, self._threshold(
            _OTHER_FLUX, outline_length(region.values, shape) + math.log(self._rungs)
        )

    def _log_contrasts(self, rungs: int) -> float:
        return math.log(max(self._fixed * rungs if self._fixed else self._places, 1))

    def _threshold(self, share: float, log_questions: float) -> float:
        log_risk = math.log(share * self._alpha / len(TUNING.stops)) - log_questions
        if self._is_complex:  # the modulus of a complex normal, which holds for every phase at once
            return math.sqrt(-2 * log_risk)
        return -float(ndtri_exp(log_risk - math.log(2)))


def outline_length(mask: np.ndarray, shape: tuple[int, ...]) -> float:
    """The length in nats of a prefix code for a mask, so that exp(−length) sums to at most 1 over all masks.

    Each closed outline is given by its first corner and by whether another outline follows. Each of its
    straight sides is given by a turn, left or right, and a length L of probability 1/(L(L + 1)).
    """
    padded = np.pad(mask, 1).astype(np.int8)
    length = 0.0
    for image in (padded, padded.T):
        edges = np.diff(image, axis=0)
        for sign in (1, -1):
            ends = np.flatnonzero(np.diff((edges == sign).ravel())).reshape(-1, 2)
            sides = np.diff(ends).astype(float)
            length += float(np.log(2 * sides * (sides + 1)).sum())
    outlines = ndimage.label(padded)[1] + ndimage.label(1 - padded)[1] - 1
    return length + outlines * math.log(2 * shape[0] * shape[1])
