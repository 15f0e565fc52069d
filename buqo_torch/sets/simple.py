"""Convex sets with a closed-form projection, and constraints made from them."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.records import Record
from buqo_torch.core.tensors import as_tensor


class ConvexSet(ABC):
    """A closed convex set of vectors. Proofs rest on ``project`` being its exact Euclidean projection."""

    @abstractmethod
    def project(self, values: Tensor) -> Tensor:
        """The nearest member to ``values``, a float64 tensor, without changing it."""


class Box(ConvexSet):
    """lower ≤ v ≤ upper in every entry.

    Args:
        lower: A number, or one for each entry.
        upper: Likewise.

    Examples:
        >>> Box(upper=1).project(torch.tensor([0.5, 3.0], dtype=torch.float64)).tolist()
        [0.5, 1.0]
    """

    def __init__(self, lower: ArrayLike | Tensor = -math.inf, upper: ArrayLike | Tensor = math.inf) -> None:
        self.lower = as_tensor(lower, "lower").detach().double()
        self.upper = as_tensor(upper, "upper").detach().double()
        if not bool((self.lower <= self.upper.to(self.lower.device)).all()):
            raise InputError("A Box needs lower ≤ upper in every entry.")

    def project(self, values: Tensor) -> Tensor:
        self.lower, self.upper = self.lower.to(values.device), self.upper.to(values.device)
        return values.clamp(self.lower, self.upper)


class Ball(ConvexSet):
    """‖v − centre‖₂ ≤ radius.

    Args:
        radius: At least 0.
        centre: A number, or one for each entry.
    """

    def __init__(self, radius: float, centre: ArrayLike | Tensor = 0.0) -> None:
        self.radius, self.centre = float(radius), as_tensor(centre, "centre").detach().double()
        if not 0 <= self.radius < math.inf:
            raise InputError(f"A Ball needs a finite radius of at least 0, not {radius}.")

    def project(self, values: Tensor) -> Tensor:
        self.centre = self.centre.to(values.device)
        offset = values - self.centre
        size = torch.linalg.vector_norm(offset).clamp_min(max(self.radius, 1e-300))
        return torch.addcdiv(self.centre, offset, size, value=self.radius)


@dataclass(frozen=True, eq=False)
class Constraint(Record):
    """``matrix @ x[pixels]`` lies in ``within``; without a matrix, ``x[pixels]`` does.

    Args:
        pixels: A boolean (H, W) mask, read in row-major order, or a list of flat pixel indices.
        within: A ``Box``, a ``Ball`` or a ``ConvexSet`` of your own.
        matrix: Dense or sparse, with a column for each of the pixels.
    """

    pixels: Tensor | ArrayLike
    within: ConvexSet
    matrix: Tensor | ArrayLike | None = None
