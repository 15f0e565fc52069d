"""The data misfit ‖Φx − y‖², as a quadratic in the image, with a count of what it costs."""

import copy
import math
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from buqo_torch.core.krylov import Spectrum, lanczos
from buqo_torch.core.records import Record
from buqo_torch.core.tensors import dot, white_noise
from buqo_torch.physics.observation import Observation


@dataclass(frozen=True)
class Point(Record):
    """An image x in float64 with its residual r = Φx − y, known through Re Φᴴr and ‖r‖² alone."""

    image: Tensor
    gradient: Tensor
    squared: float

    def squared_toward(self, other: "Point", share: Any) -> Any:
        """‖r‖² at each (1 − share)·self + share·other."""
        bend = max(dot(other.image - self.image, other.gradient - self.gradient), 0.0)
        return (1 - share) * self.squared + share * other.squared - share * (1 - share) * bend

    def toward(self, other: "Point", share: float) -> "Point":
        if share == 0:
            return self
        squared = self.squared_toward(other, share)
        return Point(self.image.lerp(other.image, share), self.gradient.lerp(other.gradient, share), squared)


class Misfit:
    """Applies Φ and H for the solvers. ``calls`` counts each use of H, or of Φ with or without Φᴴ.

    Without a ``spectrum``, that of H is measured, among the images that are zero outside ``support``.
    """

    def __init__(
        self,
        observation: Observation,
        dtype: torch.dtype,
        spectrum: Spectrum | None = None,
        support: Tensor | None = None,
    ) -> None:
        self.observation = observation
        self.dtype = dtype
        """The precision of the loops."""
        self.calls = 0
        inside = 1.0 if support is None else support
        self.spectrum = spectrum or lanczos(lambda image: self.gram(image) * inside, self.noise() * inside)
        self.unit = 1 / math.sqrt(self.spectrum.largest)
        """The change of image that moves the data by at most one σ. Loops work in this unit."""

    def fresh(self) -> Self:
        """The same misfit with its own count, from zero."""
        twin = copy.copy(self)
        twin.calls = 0
        return twin

    def gram(self, image: Tensor) -> Tensor:
        """H·image in float64."""
        self.calls += 1
        return self.observation.gram(torch.float64)(image)

    def unit_gram(self, offset: Tensor) -> Tensor:
        """H·offset/‖H‖ in the loops' precision."""
        if self.dtype == torch.float64:
            return self.gram(offset) * self.unit**2
        self.calls += 1
        return self.observation.gram(self.dtype, self.unit**2)(offset)

    def moved(self, point: Point, image: Tensor) -> Point:
        """The point at ``image``, through H. Its error is in proportion to the move, not to the data."""
        move = image - point.image
        gradient = point.gradient + self.gram(move)
        return Point(image, gradient, max(point.squared + dot(move, point.gradient + gradient), 0.0))

    def exact(self, image: Tensor) -> Point:
        """The point at ``image``, by the direct operator."""
        self.calls += 1
        squared, gradient = self.observation.evaluate(image if image.any() else None)
        assert gradient is not None
        return Point(image, gradient, float(squared))

    def exact_squared(self, image: Tensor) -> float:
        """‖Φ·image − y‖², by the direct operator."""
        self.calls += 1
        return float(self.observation.evaluate(image, adjoint=False).norm_squared)

    def noise(self) -> Tensor:
        return white_noise(self.observation.shape, self.observation.device)
