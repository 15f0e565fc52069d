"""How well a complex image explains whitened data, overall and in rings of k-space.

Errors of the trajectory and of the coil maps grow with the signal, so at a high signal-to-noise ratio they
swamp the noise near k = 0 and nowhere else. One σ for all samples would be too small there, and far too
large for the fine detail.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from buqo_torch.calibration.mri.kspace import Samples
from buqo_torch.core.krylov import ConjugateResiduals
from buqo_torch.physics.balance import NoiseBalance
from buqo_torch.physics.mri import MultiCoilMRI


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
        units, k = maps / np.where(norms > 0, norms, 1), samples.frequencies(maps.shape[2:])
        self.physics = MultiCoilMRI(units, k=k, complex_images=True)
        roots = torch.from_numpy(np.sqrt(samples.weights))
        self._gains = roots / math.sqrt(math.prod(maps.shape[2:]))
        self.gram = self.physics.gram_form(self._gains**2).scaled(torch.float32)
        self.data = torch.from_numpy(np.ascontiguousarray(samples.values)).unsqueeze(batch_axis) * roots

    def adjoint(self, values: Tensor) -> Tensor:
        return self.physics.A_adjoint(values * self._gains).to(torch.complex64)

    def predicted(self, images: Tensor) -> Tensor:
        return self.physics.A(images.to(torch.complex128)) * self._gains

    def fits(self, values: Tensor, damping: float, stops: Sequence[int]) -> Iterator[Tensor]:
        """The damped least-squares images of ``values``, after each of these numbers of steps."""
        solver = ConjugateResiduals(lambda z: self.gram(z).add_(z, alpha=damping), self.adjoint(values))
        return (solver.solution for _ in solver.run(stops))


@dataclass(frozen=True)
class ComplexFit:
    """The least-squares image, regularised by stopping early."""

    model: Sense
    image: Tensor
    residuals: Tensor
    """(2, coils, M): what the fit leaves of the data, and of a draw of unit noise."""
    squares: np.ndarray
    """The squared residual at each k, summed over the coils."""
    freedom: np.ndarray
    """The same for a fit to unit noise alone: the degrees of freedom that the fit leaves there."""
    determined: float
    """The share of the image's degrees of freedom that the fit takes from the data."""
    tolerated: float = 1.1
    """The factor on the noise variance up to which a misfit is not held against the model."""

    @classmethod
    def of(cls, samples: Samples, maps: np.ndarray, stops: range = range(20, 121, 20)) -> "ComplexFit":
        """``samples`` have noise of variance 1 in each real part. The fit may end at any of ``stops``."""
        model, last = Sense(samples, maps), math.inf
        draws = np.random.default_rng(0).standard_normal((*model.data.shape, 2))
        values = torch.cat([model.data, torch.view_as_complex(torch.from_numpy(draws))])
        # Clean data need more steps, or signal that is yet to be fitted would pass for misfit.
        for images in model.fits(values, 1e-4 * min(1.0, float(samples.weights.max())), stops):
            residuals = values - model.predicted(images)
            squares, freedom = torch.view_as_real(residuals).square().sum((1, 3)).numpy()
            absorbed = np.square(draws).sum() - freedom.sum()
            fit = cls(model, images[:1], residuals, squares, freedom, absorbed / (2 * maps.any(1).sum()))
            if not fit.level or not fit.tolerated < fit.level < last / fit.tolerated:
                break
            last = fit.level
        return fit

    def misfit(self, image: Tensor) -> float:
        """χ² of another image (sets, H, W), over the number of real measurements."""
        return float((self.model.predicted(image[None]) - self.model.data).abs().square().mean()) / 2

    def balance(self, part: np.ndarray, least: int = 50, least_share: float = 0.1) -> NoiseBalance | None:
        """Of the samples in ``part``, if the fit leaves them ``least`` degrees of freedom, and that share."""
        count, left = 2 * self.model.physics.coils * int(part.sum()), float(self.freedom[part].sum())
        enough = left >= max(least, least_share * count)
        return NoiseBalance(float(self.squares[part].sum()), count - left, count) if enough else None

    @property
    def level(self) -> float | None:
        """χ² per degree of freedom, or None where the fit leaves too few to tell."""
        balance = self.balance(np.ones(len(self.squares), bool))
        return balance.variance if balance else None

    @property
    def unexplained(self) -> float:
        """The share of the data's energy by which the misfit exceeds twice that of noise."""
        return float(self.squares.sum() - 2 * self.freedom.sum()) / float(self.model.data.norm() ** 2)

    def excess(self) -> np.ndarray:
        """For each sample, how far its ring's misfit clearly exceeds both the noise and the best ring's."""
        rings = np.floor(2 * np.log2(np.maximum(np.hypot(*self.model.samples.cycles), 1)))
        balances = {ring: found for ring in np.unique(rings) if (found := self.balance(rings == ring))}
        upper = [each.variance * math.exp(2 * each.standard_error) for each in balances.values()]
        best, factors = max(1.0, min(upper, default=1.0)), np.ones(len(rings))
        for ring, each in balances.items():
            if each.variance > best * self.tolerated * math.exp(3 * each.standard_error):
                factors[rings == ring] = each.variance / best
        return factors
