"""Noisy measurements of a known image."""

import math
from dataclasses import dataclass

import numpy as np
import psutil
import torch
from numpy.typing import ArrayLike

from buqo_torch.core.errors import InputError
from buqo_torch.physics.mri import MultiCoilMRI
from buqo_torch.physics.radio import RadioInterferometry
from buqo_torch.simulate.arguments import positive, whole
from buqo_torch.simulate.array import array_sampling
from buqo_torch.simulate.coils import coil_maps
from buqo_torch.simulate.sampling import (
    cartesian_sampling,
    gaussian_sampling,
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
    coils = whole(coils, "The number of coils (data.coils)", least=0)
    coil_scale = positive(coil_scale, "The coil scale (data.coil_scale)")
    seed = whole(seed, "seed", least=0)
    _check_size(pixels.size, ratio, coils)

    k = _frequencies(sampling, pixels.shape, ratio, seed)
    maps = coil_scale * coil_maps(pixels.shape, coils) if coils else None
    points = torch.from_numpy(k)
    physics = RadioInterferometry(points, pixels.shape) if maps is None else MultiCoilMRI(maps, k=points)
    clean = physics.A(torch.from_numpy(pixels)).numpy()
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
