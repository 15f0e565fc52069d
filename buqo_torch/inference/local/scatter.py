"""How far the data scatter beyond their stated noise, measured in the parts of them that hold no signal.

Each measure is a ratio of two powers: that in the data, and that in simulated noise which went the same way.
It counts only for as much as it exceeds its own sampling error.
"""

import math

import numpy as np
from scipy import ndimage

from buqo_torch.inference.local.lattice import Lattice
from buqo_torch.inference.local.tuning import TUNING

# Of the noise's power. Where the fit leaves less than this, what it leaves is its own unfinished work.
_LEAST_REDUNDANCY = 0.05
# The share of the image that is taken to be no brighter than a diffuse floor.
_FLOOR = 0.25


def from_misfit(misfit: float, absorbed: float, count: int) -> float:
    """The variance's ratio over all data, from a fit that ``absorbed`` some of their ``count`` numbers."""
    left = max(count - absorbed, 0.0)
    surplus = misfit - left - 2 * math.sqrt(2 * count)
    return 1 + max(surplus, 0.0) / max(left, _LEAST_REDUNDANCY * count, math.sqrt(2 * count))


def from_residual(
    lattice: Lattice, backprojections: list[np.ndarray], inside: np.ndarray, local: bool
) -> np.ndarray:
    """The variance's ratio about each point, from what no image explains: wrong coil maps, or a wrong σ.

    There are three ``backprojections``: of the fit's scrambled residual, of that of noise, and of the noise.
    They are ``local`` where whole coils were scrambled; otherwise the residual has lost its place.
    """
    seen, left, full = (np.abs(lattice.blur(each)) ** 2 for each in backprojections)
    floor = _LEAST_REDUNDANCY * full
    return _ratio(lattice, seen + floor, left + floor, inside, 1 + np.iscomplexobj(backprojections[0]), local)


def from_dips(
    lattice: Lattice,
    image: np.ndarray,
    noise: np.ndarray,
    inside: np.ndarray,
    nonnegative: bool,
    misfit: float,
) -> np.ndarray:
    """The variance's ratio about each point, from errors that an image can imitate, such as those of gains.

    Such an error is as likely to dip as to rise, and sources only rise. A dip below zero in a ``nonnegative``
    image is error for certain. A dip below the sky's floor may be a valley of the image, so it counts only
    as far as the ratio over all data, ``misfit``, shows that there are errors.
    """
    smooth, gain = lattice.blur(image), lattice.edge_gain()
    thermal, median = lattice.pool((lattice.blur(noise) / gain) ** 2, inside), _local_median(lattice, smooth)

    def below(level: np.ndarray) -> np.ndarray:
        ratio = _ratio(lattice, ((smooth - level) / gain) ** 2, thermal, inside & (smooth < level))
        return 1 + TUNING.artefact_tails**2 * (ratio - 1)

    # An array without short baselines lowers the whole sky; the median then stands in for zero.
    certain = below(np.minimum(median, 0)) if nonnegative else np.ones_like(smooth)
    if misfit == 1:
        return certain
    floor = np.minimum(median, np.quantile(median[inside], _FLOOR)) if inside.any() else median
    return np.maximum(certain, np.minimum(below(floor), 1 + TUNING.hidden_error * (misfit - 1)))


def _ratio(
    lattice: Lattice,
    power: np.ndarray,
    reference: np.ndarray,
    counted: np.ndarray,
    parts: int = 1,
    local: bool = True,
) -> np.ndarray:
    """The overall ratio over the ``counted`` points, or the ``local`` one where it is larger; at least 1."""
    power, reference = power * counted, reference * counted
    tiny = 1e-9 * reference.mean() + 1e-300
    count = parts * lattice.independent(counted.mean(), local=False)
    ratio = np.full(power.shape, max(_discounted(power.mean() / max(reference.mean(), tiny), count, 1), 1.0))
    if not local:
        return ratio
    # There are many local ratios to exceed 1 by chance, and a single overall one.
    count = parts * lattice.independent(lattice.pool(counted.astype(float)), local=True)
    return np.maximum(
        ratio, _discounted(lattice.pool(power) / np.maximum(lattice.pool(reference), tiny), count, 2)
    )


def _discounted(ratio: np.ndarray, count: np.ndarray, standard_errors: float) -> np.ndarray:
    """Less what chance could have added to a ratio of 1, with ``count`` values on each side."""
    return ratio - np.expm1(np.minimum(standard_errors * np.sqrt(4 / count), 3.0))


def _local_median(lattice: Lattice, values: np.ndarray) -> np.ndarray:
    stride = max(1, round(2 * lattice.resolution / lattice.step))
    coarse = ndimage.median_filter(values[::stride, ::stride], 5, mode="reflect")
    return ndimage.affine_transform(
        coarse, [1 / stride] * 2, output_shape=values.shape, order=1, mode="nearest"
    )
