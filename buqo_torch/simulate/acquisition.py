"""Noisy measurements of a known image, and the coils that take them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import psutil
from numpy.typing import ArrayLike

from buqo_torch.core.checks import check_count
from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import checked_shape
from buqo_torch.physics.mri import MultiCoilMRI
from buqo_torch.physics.radio import RadioInterferometry
from buqo_torch.simulate.sampling import (
    array_sampling,
    cartesian_sampling,
    gaussian_sampling,
    positive,
    radial_sampling,
    spiral_sampling,
)

_SAMPLINGS = ("gaussian", "cartesian", "radial", "spiral", "array")
_READOUT_OVERSAMPLING = 1.3


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated measurements.

    Attributes:
        k: the frequencies (2, M), in radians per pixel.
        y: the data, (M,) or (coils, M).
        sigma: the noise's standard deviation, in each of the real and imaginary parts.
        coil_maps: (coils, H, W), or None for radio.
    """

    k: np.ndarray
    y: np.ndarray
    sigma: float
    coil_maps: np.ndarray | None


def simulate(
    image: ArrayLike,
    *,
    sampling: str = "gaussian",
    ratio: float,
    noise_variance: float,
    coils: int = 0,
    coil_scale: float = 1.0,
    seed: int = 0,
) -> Simulation:
    """y = Φ image + w in double precision, with Φ not normalised and the image taken as it is.

    Args:
        image: real, (H, W). The paper's noise levels suit a peak of 1.
        sampling: "gaussian", "cartesian", "radial", "spiral" or "array" (27 dishes). Cartesian lines have
            the paper's readout, oversampled 1.3 times, so one line in R is a ratio of 1.3/R.
        ratio: M/N for each coil, met as nearly as whole lines, spokes or snapshots allow.
        noise_variance: σ² of the real part of w, and of its imaginary part.
        coils: 0 for radio interferometry, otherwise the number of MRI coils.
        coil_scale: the coil maps' root-sum-of-squares, which scales the signal-to-noise ratio.
        seed: fixes the Gaussian sampling and, independently, the noise.
    """
    pixels = _checked_image(image)
    if sampling not in _SAMPLINGS:
        raise InputError(
            f"Unknown sampling {sampling!r}. Set data.sampling to one of {', '.join(_SAMPLINGS)}."
        )
    ratio = positive(ratio, "The sampling ratio (data.ratio)")
    sigma = math.sqrt(positive(noise_variance, "The noise variance (data.noise_variance)"))
    coils = check_count(coils, "The number of coils (data.coils)", least=0)
    coil_scale = positive(coil_scale, "The coil scale (data.coil_scale)")
    seed = check_count(seed, "seed", least=0)
    _check_size(pixels.size, ratio, coils)

    k = _frequencies(sampling, pixels.shape, ratio, seed)
    maps = coil_scale * coil_maps(pixels.shape, coils) if coils else None
    physics = RadioInterferometry(k, pixels.shape) if maps is None else MultiCoilMRI(maps, k=k)
    clean = physics.A(pixels).numpy()
    # A child stream: the seed's own would repeat the numbers behind the Gaussian sampling.
    (rng,) = np.random.default_rng(seed).spawn(1)
    noise = rng.normal(0, sigma, (*clean.shape, 2)).view(np.complex128)[..., 0]
    return Simulation(k, clean + noise, sigma, maps)


def _checked_image(image: ArrayLike) -> np.ndarray:
    pixels = np.asarray(image)
    if pixels.ndim != 2 or pixels.size == 0 or pixels.dtype.kind not in "biuf":
        raise InputError(f"The image to simulate must be real and (H, W), not {pixels.dtype} {pixels.shape}.")
    if not np.isfinite(pixels).all():
        raise InputError("The image to simulate has NaN or infinite pixels. Set them to zero.")
    return np.array(pixels, dtype=np.float64, order="C")


def _check_size(pixels: int, ratio: float, coils: int) -> None:
    if ratio * pixels <= 0.5:
        raise InputError(f"A ratio of {ratio:g} gives no measurement of {pixels} pixels. Raise data.ratio.")
    # Two copies of k and of the maps, and three of the data, at 16 bytes an entry.
    needed = 16 * (ratio * pixels * (2 + 3 * max(coils, 1)) + 2 * coils * pixels)
    if needed > (memory := psutil.virtual_memory().total):
        raise InputError(
            f"This simulation needs over {needed / 1e9:.3g} GB, and the machine has {memory / 1e9:.3g} GB. "
            "Lower data.ratio or data.coils."
        )


def _frequencies(sampling: str, shape: tuple[int, ...], ratio: float, seed: int) -> np.ndarray:
    count = round(ratio * math.prod(shape))
    if sampling == "gaussian":
        return gaussian_sampling(count, seed)
    if sampling == "radial":
        return radial_sampling(shape, max(round(count / max(shape)), 1))
    if sampling == "array":
        return array_sampling(max(round(count / array_sampling(1).shape[1]), 1))
    if sampling == "spiral":
        return spiral_sampling(count)
    lines = max(round(count / int(shape[1] * _READOUT_OVERSAMPLING)), 1)
    if ratio > _READOUT_OVERSAMPLING:
        raise InputError(f"Cartesian sampling is complete at data.ratio={_READOUT_OVERSAMPLING}; lower it.")
    return cartesian_sampling(shape, max(shape[0] / lines, 1), readout_oversampling=_READOUT_OVERSAMPLING)


def coil_maps(shape: Sequence[int], coils: int, *, distance: float = 1.5) -> np.ndarray:
    """Smooth complex maps (coils, H, W) whose root-sum-of-squares is 1 in every pixel.

    Each coil has the field of a wire normal to the slice, 1/(z − z_c) with z = column + i·row, before the
    maps are normalised. In a volume they lie in two rings, and fade with the distance from their own.

    Args:
        shape: the image's (H, W), or (D, H, W).
        coils: how many, evenly spaced on a circle.
        distance: that circle's radius in half fields of view, above √2. More distant coils have flatter maps,
            which tell aliased pixels apart less well.
    """
    *depth, height, width = checked_shape(shape, (2, 3))
    coils = check_count(coils, "The number of coils")
    if positive(distance, "The coils' distance") <= np.sqrt(2):
        raise InputError(f"The coils' distance must exceed √2 to clear the image's corners, not {distance}.")
    rows, columns = ((2 * np.arange(side) + 1) / side - 1 for side in (height, width))
    positions = distance * np.exp(2j * np.pi * np.arange(coils) / coils)
    maps = 1 / (columns + 1j * rows[:, None] - positions[:, None, None])
    if depth:
        gaps = (2 * np.arange(depth[0]) + 1) / depth[0] - 1 - (np.arange(coils)[:, None] % 2 - 0.5)
        maps = maps[:, None] / (1 + 1j * gaps[..., None, None]) ** 2
    return maps / np.linalg.norm(maps, axis=0)
