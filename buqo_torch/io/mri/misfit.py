"""How well a complex image explains whitened data, overall and in rings of k-space.

Errors of the trajectory and of the coil maps grow with the signal, so at a high signal-to-noise ratio they
swamp the noise near k = 0 and nowhere else. One σ for all samples would be too small there, and far too
large for the fine detail.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from buqo_torch.io.mri.scan import Samples
from buqo_torch.io.mri.sense import Sense

_LEAST_FREEDOM = 50
_LEAST_SHARE_LEFT = 0.1
_TOLERATED_EXCESS = 1.1


@dataclass(frozen=True)
class ComplexFit:
    model: Sense
    image: Tensor
    squares: np.ndarray
    """The squared residual at each k, summed over the coils."""
    freedom: np.ndarray
    """The same for a fit to unit noise alone: the degrees of freedom that the fit leaves there."""

    @classmethod
    def of(cls, samples: Samples, maps: np.ndarray) -> "ComplexFit":
        """``samples`` have noise of variance 1 in each real part."""
        model = Sense(samples, maps)
        draws = np.random.default_rng(0).standard_normal((*model.data.shape, 2))
        noise, image = torch.view_as_complex(torch.from_numpy(draws)), model.fit(model.data)
        return cls(model, image, model.misfit(image, model.data), model.misfit(model.fit(noise), noise))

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

    @cached_property
    def norm(self) -> float:
        """‖ΦᴴΦ‖ by power iteration, with a margin."""
        vector = self.image / self.image.abs().max().clamp(min=1e-30) + 0.1
        for _ in range(10):
            vector = self.model.gram(vector / vector.norm())
        return 1.1 * float(vector.norm())

    def steps(self, usual: int) -> int:
        """Dense sampling near k = 0 shortens a gradient step, and so takes more of them."""
        return round(usual * min(max(math.sqrt(self.norm / 2), 1), 4))

    def excess(self, cycles: np.ndarray) -> np.ndarray:
        """For each sample, how far its ring's misfit clearly exceeds both the noise and the best ring's.

        What all rings share is left for the check of σ that every data set gets.
        """
        rings = np.floor(2 * np.log2(np.maximum(np.hypot(*cycles), 1))).astype(int)
        squares, left = np.bincount(rings, self.squares), np.bincount(rings, self.freedom)
        counts = 2 * len(self.model.data) * np.bincount(rings)
        usable = left >= np.maximum(_LEAST_FREEDOM, _LEAST_SHARE_LEFT * counts)
        if not usable.any():
            return np.ones(len(rings))
        levels = squares / np.maximum(left, 1)
        errors = np.exp(2 / np.sqrt(np.maximum(left, 1)))  # One standard error, as a factor.
        factors = levels / max(1.0, (levels * errors**2)[usable].min())
        return np.where(usable & (factors > _TOLERATED_EXCESS * errors**3), factors, 1.0)[rings]
