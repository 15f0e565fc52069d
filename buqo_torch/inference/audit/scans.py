"""The items of a batch, each with its own operator and noise, as every part of the audit takes them."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import as_tensor, check_finite, device_of
from buqo_torch.inference.audit.batches import split_physics, split_sigma
from buqo_torch.physics.calling import is_deepinv, refuse_stack
from buqo_torch.physics.noise import kernel_widening, read_noise, white_coils


@dataclass(frozen=True)
class Scan:
    """One item. Its noise is Poisson of this ``gain``, if that is not zero, plus white noise of ``sigma``."""

    physics: Any
    y: Tensor
    sigma: Tensor
    gain: float
    warnings: tuple[str, ...]

    @property
    def gaussian_sigma(self) -> Tensor:
        """For the tests that take Gaussian noise. Poisson noise is given its level at the largest count."""
        if not self.gain:
            return self.sigma
        return (self.sigma**2 + self.gain * (self.y.nan_to_num().max().clamp_min(0) + self.gain)).sqrt()


def checked_batch(y: Tensor | ArrayLike, reconstruction: Tensor | ArrayLike) -> tuple[Tensor, Tensor]:
    """The two as tensors. The reconstruction keeps its gradient."""
    refuse_stack(y)
    y = as_tensor(y, "y", device_of(y, reconstruction)).detach()
    images = as_tensor(reconstruction, "The reconstruction", y.device)
    if images.ndim == 5 and images.shape[-1] == 2 and not images.is_complex():
        raise InputError(
            "The reconstruction has its real and imaginary parts on its last axis, as in fastMRI. Give it, y "
            "and the physics as complex tensors, by torch.view_as_complex."
        )
    if images.ndim not in (4, 5) or images.numel() == 0:
        raise InputError(
            f"The reconstruction is {images.dtype} of shape {tuple(images.shape)}, but a batch (B, C, H, W) "
            "or (B, C, D, H, W) is needed. For one image, give image[None, None] and y[None]."
        )
    if y.ndim < 2 or len(y) != len(images):
        raise InputError(
            f"y has shape {tuple(y.shape)}, but it needs a leading batch axis of {len(images)}, as the "
            "reconstruction has."
        )
    check_finite(images, "The reconstruction", "Fill those pixels.")
    return y, images


def scans_of(physics: Any, y: Tensor, sigma: Any) -> list[Scan]:
    """``sigma`` is as ``audit`` takes it."""
    is_list = isinstance(physics, list | tuple)
    if is_list and sigma is None:
        pairs = zip(split_physics(physics, y), y.split(1), strict=True)
        return [scan for each, data in pairs for scan in scans_of(each, data, None)]
    noise, y = read_noise(physics, sigma, y)
    if is_list:
        pairs = zip(split_physics(physics, y), y.split(1), strict=True)
        whitened = [white_coils(*pair, noise) for pair in pairs]
        operators, y = [each for each, _ in whitened], torch.cat([data for _, data in whitened])
    else:
        whole, y = white_coils(physics, y, noise)
        operators = split_physics(whole, y)
    sigmas = split_sigma(as_tensor(noise.sigma, "sigma", y.device).detach() * kernel_widening(noise), y)
    gains = [0.0] * len(y)
    if noise.gain is not None:
        levels = split_sigma(noise.gain, y)
        if y.is_complex() or any(each.numel() != 1 for each in (*levels, *sigmas)):
            raise InputError("Poisson noise needs real data, with one gain and one sigma for each image.")
        gains = [float(each) for each in levels]
        if not all(0 < each < math.inf for each in gains) or not all(each >= 0 for each in sigmas):
            raise InputError("The gain of Poisson noise must be positive and finite, and sigma not negative.")
    model, warnings = getattr(operators[0], "noise_model", None), ()
    if noise.sigma is sigma and is_deepinv(model) and not is_deepinv(model, "GaussianNoise", "ZeroNoise"):
        warnings = (
            f"sigma is taken as Gaussian noise, but the physics has {type(model).__name__}, so a true image "
            "may be contradicted. Give sigma=None to use the physics's noise.",
        )
    operators = [getattr(each, "buqo_physics", each) for each in operators]  # see to_deepinv
    return [Scan(*each, warnings) for each in zip(operators, y.split(1), sigmas, gains, strict=True)]
