"""The noise that people use, and its reduction to independent standard normal numbers."""

import copy
import math
from dataclasses import dataclass
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import as_tensor, check_finite, real_dtype
from buqo_torch.physics.base import LinearPhysics
from buqo_torch.physics.calling import is_deepinv


@dataclass(frozen=True, eq=False)
class Noise:
    """Noise that is not white and Gaussian. Give it as the ``sigma`` of an audit, a test or a calibration.

    Attributes:
        sigma: the standard deviation of the Gaussian part, as ``audit`` takes it. By default there is none
            beside Poisson noise, and otherwise it is 1.
        gain: for Poisson noise, y = gain·Poisson(Φx/gain). One number, or one for each image.
        covariance: between coils, (coils, coils), as ``torch.cov`` gives it for a complex noise scan.
        kernel: the noise is white noise convolved with this along the last axes of y, and scaled to σ.
    """

    sigma: Tensor | ArrayLike | None = None
    gain: Tensor | ArrayLike | None = None
    covariance: Tensor | ArrayLike | None = None
    kernel: Tensor | ArrayLike | None = None

    def __post_init__(self) -> None:
        if self.gain is not None and not (self.covariance is None and self.kernel is None):
            raise InputError("Poisson noise must be independent. Give gain without covariance or kernel.")
        if self.sigma is None:
            object.__setattr__(self, "sigma", float(self.gain is None))


def read_noise(physics: Any, sigma: Any, y: Tensor) -> tuple[Noise, Tensor]:
    """What ``sigma`` states, or else the physics's noise model; and y, which may be counts, as Φx + noise."""
    if sigma is not None and not is_deepinv(sigma, "NoiseModel"):
        return sigma if isinstance(sigma, Noise) else Noise(sigma), y
    model: Any = getattr(physics, "noise_model", None) if sigma is None else sigma
    name = type(model).__name__

    def level(attribute: str) -> Tensor:
        return getattr(model, attribute).detach().to(y.device).double().reshape(-1, *(1,) * (y.ndim - 1))

    if name == "GaussianNoise":  # which shares its variance between a real and an imaginary part
        return Noise(level("sigma") / math.sqrt(1 + y.is_complex())), y
    if name == "PoissonGaussianNoise":
        return Noise(level("sigma"), level("gain")), y
    if name == "PoissonNoise":
        return Noise(gain=level("gain")), y if model.normalize else y * level("gain").to(real_dtype(y))
    if model is None or name == "ZeroNoise":
        raise InputError("sigma is None, and the physics has no noise model. Give the noise level as sigma.")
    raise InputError(
        f"{name} is not supported. The noise must be GaussianNoise, PoissonNoise or PoissonGaussianNoise."
    )


def white_coils(physics: Any, y: Tensor, noise: Noise) -> tuple[Any, Tensor]:
    """The physics and the data of virtual coils whose noise is independent."""
    if noise.covariance is None:
        return physics, y
    physics = getattr(physics, "buqo_physics", physics)
    inverse = _coil_factor(physics, y, noise).inverse()
    maps = physics.coil_maps
    axis = -1 - physics._sampler.k.shape[0] if isinstance(physics, LinearPhysics) else 1
    return copy.deepcopy(physics, {id(maps): _mixed(inverse, maps, axis)}), _mixed(inverse, y, 1)


def kernel_widening(noise: Noise) -> float:
    """A factor on σ with which white noise exceeds this noise in every direction: ‖kernel‖₁/‖kernel‖₂."""
    if noise.kernel is None:
        return 1.0
    sizes = as_tensor(noise.kernel, "kernel").abs().double()
    check_finite(sizes / sizes.max(), "kernel", "Give the filter that the noise went through.")
    return float(sizes.sum() / sizes.norm())


def unstated_widening(
    residual: Tensor, used: Tensor, window: int = 8, errors: float = 4.0, slack: float = 0.25
) -> float:
    """The same factor for a whitened residual that is correlated noise of the stated level; else 1.

    A wrong image adds power, and one that fits the noise takes some away. Correlation moves it: along an
    axis, the covariance of a ``window`` has eigenvalues on both sides of 1, by so many standard ``errors``,
    and the mean and median power stay within ``slack`` of the noise's. The largest eigenvalues bound what
    any probe can see.
    """
    values, used = residual / math.sqrt(1 + residual.is_complex()), used.expand(residual.shape)
    power, median = values.abs().square(), math.log(2) if residual.is_complex() else 0.455
    kept = used & (power < 3.5**2)  # The core of an error is left out.
    if not all(abs(each - 1) <= slack for each in (power[used].median() / median, power[kept].mean())):
        return 1.0
    both, count = torch.stack([values * kept, kept.to(values.dtype)]), int(kept.sum())

    def excess(both: Tensor, axis: int) -> float:
        # Short axes, such as coils and colours, have no order, and are taken whole.
        side = both.shape[axis]
        length = side if side <= 4 * window and side**2 <= count / 64 else min(window, side)
        rows, pairs = both.unfold(axis, length, 1).reshape(2, -1, length)
        counts = (pairs.T @ pairs).real
        covariance, fewest = rows.T @ rows.conj() / counts.clamp_min(1), float(counts[counts > 0].min())
        eigenvalues = torch.linalg.eigvalsh(covariance)
        # Overlapping windows err as a spectrum does, and whole axes as Marchenko and Pastur found.
        chance = (errors * length**0.5 if length < side else errors + 2 * length**0.5) / math.sqrt(fewest)
        low, high = float(eigenvalues[eigenvalues > 1e-9].min()), float(eigenvalues[-1])
        is_moved = low < 1 / (1 + chance) < 1 + chance < high
        return (
            high * (1 + chance / errors) if is_moved and (length == side or covariance[0, 1].real > 0) else 1
        )

    variance = math.prod(excess(both, axis) for axis in range(1, both.ndim) if both.shape[axis] > 1)
    if variance == 1 and values.ndim > 1 and min(values.shape[-2:]) > 4 * window:
        # A mosaic has neighbours only along its two diagonals.
        rows, columns = (torch.arange(side, device=values.device) for side in values.shape[-2:])
        variance = excess(both[..., rows[:, None], (rows[:, None] + columns) % len(columns)], -2) ** 2
    return math.sqrt(variance)


def quantile_residual(y: Tensor, mean: Tensor, gain: float, sigma: float, widest: float = 16.0) -> Tensor:
    """Φ⁻¹ of the chance of a lower y: standard normal if ``mean`` is the truth, at any count, zero too.

    These are Dunn and Smyth's randomised quantile residuals. A Gaussian part that is wider than ``widest``
    counts hides their skew, and the noise is then taken as Gaussian.
    """
    counts, rate, blur = y / gain, (mean / gain).clamp_min(0), sigma / gain
    if blur > widest:
        return (counts - rate) / (rate + blur**2).sqrt()
    nearest, reach = counts.round(), math.ceil(8 * blur)
    if blur == 0 and ((counts - nearest).abs() > 0.01 + 1e-5 * counts.abs()).any():
        raise InputError(f"y is not a whole number of counts of gain {gain:g}. Check the noise's gain.")
    # Seeded by the data, so that answers repeat, and yet each image has ties broken in its own way.
    generator = torch.Generator().manual_seed(int(nearest.abs().flatten().cumsum(0).sum()) % 2**62)
    ties = torch.rand(y.shape, generator=generator, dtype=y.dtype, device="cpu").to(y.device)
    first, last = nearest - reach, nearest + reach
    lower = torch.special.gammaincc(first.clamp_min(1), rate) * (first > 0)
    upper = torch.where(last < 0, 1, torch.special.gammainc(last.clamp_min(0) + 1, rate))
    for offset in range(-reach, reach + 1):
        count = (nearest + offset).clamp_min(0)
        chance = (torch.xlogy(count, rate) - rate - torch.lgamma(count + 1)).exp() * (nearest + offset >= 0)
        gap = (counts - count) / blur if blur else torch.special.ndtri(ties)
        lower, upper = lower + chance * torch.special.ndtr(gap), upper + chance * torch.special.ndtr(-gap)
    # From the nearer tail, which float64 resolves.
    return torch.special.ndtri(lower.minimum(upper).clamp_min(1e-300)) * (upper - lower).sign()


def simulated(physics: Any, clean: Tensor, noise: Noise, generator: torch.Generator) -> Tensor:
    """Noisy data for a batch of Φx. All its images share the ``noise``."""
    white = torch.randn(clean.shape, generator=generator, dtype=clean.dtype, device="cpu").to(clean.device)
    white *= math.sqrt(1 + clean.is_complex())
    if noise.kernel is not None:
        kernel = as_tensor(noise.kernel, "kernel").to(clean.device, clean.dtype)
        sides = clean.shape[-kernel.ndim :]
        spectrum = torch.fft.fftn(white, sides) * torch.fft.fftn(kernel / kernel.norm(), sides)
        white = (
            torch.fft.ifftn(spectrum, sides) if clean.is_complex() else torch.fft.ifftn(spectrum, sides).real
        )
    if noise.covariance is not None:
        white = _mixed(_coil_factor(getattr(physics, "buqo_physics", physics), clean, noise), white, 1)
    if noise.gain is not None:
        gain = float(as_tensor(noise.gain, "gain"))
        clean = gain * torch.poisson((clean / gain).clamp_min(0).cpu(), generator).to(clean.device)
    return (clean + white * as_tensor(noise.sigma, "sigma").to(clean.device)).to(clean.dtype)


def _coil_factor(physics: Any, y: Tensor, noise: Noise) -> Tensor:
    """L, for which the noise is L times noise of σ on each real and imaginary part."""
    if not hasattr(physics, "coil_maps"):
        raise InputError(f"A covariance between coils needs a MultiCoilMRI, not {type(physics).__name__}.")
    covariance = as_tensor(noise.covariance, "covariance").to(y.device, torch.complex128) / 2
    coils = y.shape[1 if y.is_complex() else 2]
    if covariance.shape == (coils, coils) and (covariance - covariance.mH).norm() <= 1e-5 * covariance.norm():
        factor, failure = torch.linalg.cholesky_ex(covariance)
        if not failure:
            return factor
    raise InputError(
        f"covariance must be Hermitian and positive definite, of shape ({coils}, {coils}). "
        "Give torch.cov of a noise scan (coils, n)."
    )


def _mixed(matrix: Tensor, values: Tensor, axis: int) -> Tensor:
    """The matrix along the coils. Real values hold the two parts of complex ones on axis 1, as deepinv's."""
    if not values.is_complex():
        mixed = _mixed(matrix, torch.complex(values[:, 0], values[:, 1]), axis)
        return torch.stack([mixed.real, mixed.imag], 1)
    return (values.movedim(axis, -1) @ matrix.T.to(values.dtype)).movedim(-1, axis).contiguous()
