"""How well a complex image explains whitened data, overall and in rings of k-space.

Errors of the trajectory and of the coil maps grow with the signal, so at a high signal-to-noise ratio they
swamp the noise near k = 0 and nowhere else. One σ for all samples would be too small there, and far too
large for the fine detail.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from buqo_torch.calibration.mri.kspace import Samples
from buqo_torch.physics.mri import MultiCoilMRI

_STEPS, _MOST_ROUNDS = 20, 6
_LEAST_FREEDOM = 50
_LEAST_SHARE_LEFT = 0.1
_TOLERATED_EXCESS = 1.1


class Sense:
    """Weighted samples, and their orthonormally scaled model on complex images (B, sets, H, W).

    The maps (sets, coils, H, W) are scaled to unit norm at each pixel, so the image is in units of σ.
    With a shape in their place, each coil has an image of its own, and these form the batch.
    """

    def __init__(self, samples: Samples, maps: np.ndarray | tuple[int, int]) -> None:
        batch_axis = int(isinstance(maps, tuple))
        maps = np.ones((1, 1, *maps)) if isinstance(maps, tuple) else maps
        norms = np.linalg.norm(maps, axis=1, keepdims=True)
        self.samples, self.maps = samples, maps
        self.physics = MultiCoilMRI(
            maps / np.where(norms > 0, norms, 1), k=samples.frequencies(maps.shape[2:]), complex_images=True
        )
        roots = torch.from_numpy(np.sqrt(samples.weights))
        self._gains = roots / math.sqrt(math.prod(maps.shape[2:]))
        self.gram = self.physics.gram_form(self._gains**2).scaled(torch.float32)
        self.data = torch.from_numpy(np.ascontiguousarray(samples.values)).unsqueeze(batch_axis) * roots

    def adjoint(self, values: Tensor) -> Tensor:
        return self.physics.A_adjoint(values * self._gains).to(torch.complex64)

    def misfit(self, images: Tensor, values: Tensor) -> np.ndarray:
        """|Φz − values|², summed over the coils: (B, M)."""
        residuals = self.physics.A(images.to(torch.complex128)) * self._gains - values
        return torch.view_as_real(residuals).square().sum((1, 3)).numpy()


def conjugate_gradients(gram: Callable[[Tensor], Tensor], target: Tensor, damping: float) -> Iterator[Tensor]:
    """The iterates for (gram + damping)·x = target, of each image in a batch."""

    def dots(first: Tensor, second: Tensor) -> Tensor:
        return torch.linalg.vecdot(first.flatten(1), second.flatten(1)).real.view(-1, 1, 1, 1)

    solution, residual, direction = torch.zeros_like(target), target, target
    energy = first = dots(residual, residual)
    while True:
        if (moving := energy > 1e-12 * first).any():
            product = gram(direction).add_(direction, alpha=damping)
            step = torch.where(moving, energy / dots(direction, product), 0)
            solution, residual = solution + step * direction, residual - step * product
            energy, previous = dots(residual, residual), energy
            direction = residual + torch.where(moving, energy / previous, 0) * direction
        yield solution


@dataclass(frozen=True)
class ComplexFit:
    """The least-squares image, regularised by stopping early."""

    model: Sense
    image: Tensor
    squares: np.ndarray
    """The squared residual at each k, summed over the coils."""
    freedom: np.ndarray
    """The same for a fit to unit noise alone: the degrees of freedom that the fit leaves there."""
    determined: float
    """The share of the image's degrees of freedom that the fit takes from the data."""

    @classmethod
    def of(cls, samples: Samples, maps: np.ndarray) -> "ComplexFit":
        """``samples`` have noise of variance 1 in each real part."""
        model = Sense(samples, maps)
        draws = np.random.default_rng(0).standard_normal((*model.data.shape, 2))
        values = torch.cat([model.data, torch.view_as_complex(torch.from_numpy(draws))])
        damping = 1e-4 * min(1.0, float(samples.weights.max()))
        iterates, last = conjugate_gradients(model.gram, model.adjoint(values), damping), math.inf
        # Clean data need more steps, or signal that is yet to be fitted would pass for misfit.
        for images in islice(iterates, _STEPS - 1, _STEPS * _MOST_ROUNDS, _STEPS):
            squares, freedom = model.misfit(images, values)
            absorbed = np.square(draws).sum() - freedom.sum()
            fit = cls(model, images[:1], squares, freedom, absorbed / (2 * maps.any(1).sum()))
            if not fit.level or not _TOLERATED_EXCESS < fit.level < last / _TOLERATED_EXCESS:
                break
            last = fit.level
        return fit

    @property
    def level(self) -> float | None:
        """χ² per degree of freedom, or None where the fit leaves too few to tell."""
        left = self.freedom.sum()
        enough = left >= max(_LEAST_FREEDOM, _LEAST_SHARE_LEFT * 2 * self.model.data.numel())
        return float(self.squares.sum() / left) if enough else None

    @property
    def unexplained(self) -> float:
        """The share of the data's energy by which the misfit exceeds twice that of noise."""
        return float(self.squares.sum() - 2 * self.freedom.sum()) / float(self.model.data.norm() ** 2)

    def excess(self) -> np.ndarray:
        """For each sample, how far its ring's misfit clearly exceeds both the noise and the best ring's."""
        rings = np.floor(2 * np.log2(np.maximum(np.hypot(*self.model.samples.cycles), 1))).astype(int)
        squares, left = np.bincount(rings, self.squares), np.bincount(rings, self.freedom)
        counts = 2 * self.model.physics.coils * np.bincount(rings)
        usable = left >= np.maximum(_LEAST_FREEDOM, _LEAST_SHARE_LEFT * counts)
        if not usable.any():
            return np.ones(len(rings))
        levels = squares / np.maximum(left, 1)
        errors = np.exp(2 / np.sqrt(np.maximum(left, 1)))  # One standard error, as a factor.
        factors = levels / max(1.0, (levels * errors**2)[usable].min())
        return np.where(usable & (factors > _TOLERATED_EXCESS * errors**3), factors, 1.0)[rings]
