"""The data with all that is assumed about them, how stored work recognises the two, and their mode."""

import dataclasses
import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor

from buqo_torch.core.krylov import Spectrum
from buqo_torch.core.records import Record
from buqo_torch.core.tensors import length
from buqo_torch.physics.misfit import Point
from buqo_torch.physics.observation import Observation
from buqo_torch.priors import ConvexPrior, Prior

Likelihood = Literal["bounded", "gaussian"]


@dataclass(frozen=True)
class Model:
    """What a ``Posterior`` shares with its estimates. The fields are its arguments."""

    observation: Observation
    prior: Prior
    likelihood: Likelihood
    epsilon: float | None
    regularization: float | Literal["fit"] | None
    check_noise: bool

    def to(self, device: torch.device | str) -> "Model":
        return dataclasses.replace(self, observation=self.observation.to(device), prior=self.prior.to(device))

    def for_noise(self, spectrum: Spectrum, noise_scale: float) -> "Model":
        """With the prior at the scale of the noise in one pixel. Stored work is known by the model before."""
        return dataclasses.replace(self, prior=self.prior.for_noise(noise_scale / math.sqrt(spectrum.mean)))

    @property
    def strength(self) -> float | Literal["fit"] | None:
        """λ as it is stated; None leaves it to the paper's rule.

        A prior that was trained for its MAPs understates bright images, which its own λ would put outside C.
        So that is used only where the MAP needs it.
        """
        trained = isinstance(self.prior, ConvexPrior) and self.prior.scales_itself
        own = None if trained and self.likelihood == "bounded" else self.prior.strength
        return self.regularization or own

    @cached_property
    def unknowns(self) -> int:
        """N, the number of pixels that may be non-zero."""
        return self.prior.unknowns(self.observation.shape)

    @cached_property
    def fingerprint(self) -> str:
        return self.observation.fingerprint()

    @property
    def identity(self) -> dict[str, Any]:
        """Stored with every estimate and snapshot. A key that is added here must be None by default."""
        return {
            "data": self.fingerprint,
            "likelihood": self.likelihood,
            "epsilon": self.epsilon,
            "regularization": self.regularization,
            "check_noise": bool(self.check_noise),
            "prior": self._prior_responses(),
            "strength": self.prior.strength,
            "bounds": list(self.prior.bounds),
            "support": None if self.prior.support is None else mask_digest(self.prior.support),
        }

    def _prior_responses(self) -> list[float]:
        """A prior is known by what it does to two fixed images, which covers parameters of any kind."""
        shape, prime = self.observation.shape, 2**31 - 1
        # Integer arithmetic, since a random generator may change with torch's version.
        index = torch.arange(1, math.prod(shape) + 1, device=self.observation.device).reshape(shape)
        responses = []
        for factor in (1327217885, 889516851):
            image = (index * index % prime * factor % prime).double() / prime - 0.5
            image = self.prior.clip(image) if isinstance(self.prior, ConvexPrior) else image
            responses += [float(self.prior.value(image)), length(self.prior.transform.analysis(image))]
        return responses


@dataclass(frozen=True)
class Mode(Record):
    """What the computation of a MAP found."""

    point: Point
    fit: Point
    spectrum: Spectrum
    float32: bool
    objective: float
    epsilon: float
    noise_scale: float
    absorbed: float
    variance: float
    explained: bool
    regularization: float
    converged: bool
    gap: float
    iterations: int
    operator_calls: int
    seconds: float
    warnings: list[str]
    withheld: str | None
    """Why no structure may be confirmed, if none may."""


def mask_digest(mask: Tensor) -> str:
    return hashlib.sha256(mask.numpy(force=True).tobytes()).hexdigest()
