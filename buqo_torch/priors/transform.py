"""Analysis transforms Ψ: the interface, the identity, and dictionaries of transforms."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Self

import torch
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.priors.least_squares import least_squares


class Transform(ABC):
    """A linear map Ψ from real images (..., H, W) to one tensor of coefficients.

    A subclass gives `analysis`, `adjoint` and `norm_squared`, an upper bound on ‖Ψ‖². It sets `tight`
    only if ΨᵀΨ = I. The defaults of `right_inverse` and `null_component` satisfy
    Ψᵀ right_inverse(r) + null_component(r) = r for any Ψ; override both or neither. `Posterior`
    checks all of this on random images. On a volume it makes our own transforms three-dimensional.
    """

    norm_squared: float
    tight: bool = False
    _spacing: tuple[float, ...] = (1.0, 1.0)

    @abstractmethod
    def analysis(self, x: Tensor) -> Tensor:
        """Ψx, as a new tensor."""

    @abstractmethod
    def adjoint(self, u: Tensor, shape: Sequence[int]) -> Tensor:
        """Ψᵀu, as a new image whose full shape is `shape`."""

    def right_inverse(self, r: Tensor) -> Tensor:
        """Small coefficients u with Ψᵀu = r − null_component(r)."""
        if self.tight:
            return self.analysis(r)
        return least_squares(self.analysis, lambda u: self.adjoint(u, r.shape), r, self.norm_squared)

    def null_component(self, r: Tensor) -> Tensor:
        """The orthogonal projection of r on the kernel of Ψ.

        Without a closed form this is what `right_inverse` leaves of r, so that the two always add up to r,
        even where the iteration behind them has not converged.
        """
        if self.tight:
            return torch.zeros_like(r)
        return r - self.adjoint(self.right_inverse(r), r.shape)

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self._spacing), 0))

    def _on(self, spacing: tuple[float, ...]) -> Self:
        """The same transform of the last ``len(spacing)`` axes, whose pixels have these sides."""
        twin = copy.copy(self)
        object.__setattr__(twin, "_spacing", spacing)  # a subclass may be frozen
        return twin

    def _stacked_with(self, other: "Transform") -> "Transform | None":
        """One transform that gives the coefficients of both, this one's first, in fewer operations."""
        return None

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Identity(Transform):
    """Ψ = I, the Dirac basis."""

    norm_squared = 1.0
    tight = True

    def analysis(self, x: Tensor) -> Tensor:
        return x.clone()

    def adjoint(self, u: Tensor, shape: Sequence[int]) -> Tensor:
        return u.reshape(tuple(shape)).clone()


class Dictionary(Transform):
    """Ψ = [Ψ₁; …; Ψₙ]/√n, which is tight if every Ψᵢ is. The coefficients are one flat vector.

    Args:
        transforms: The Ψᵢ.
    """

    def __init__(self, transforms: Iterable[Transform]) -> None:
        self.transforms = tuple(transforms)
        if not self.transforms or not all(isinstance(each, Transform) for each in self.transforms):
            raise InputError(f"A Dictionary needs one or more Transform objects, not {self.transforms!r}.")
        self.norm_squared = sum(each.norm_squared for each in self.transforms) / len(self.transforms)
        self.tight = all(each.tight for each in self.transforms)
        self._scale = 1 / math.sqrt(len(self.transforms))
        self._layouts: dict[tuple[int, ...], list[torch.Size]] = {}
        self._groups = [self.transforms[0]]
        for each in self.transforms[1:]:
            stack = self._groups[-1]._stacked_with(each)
            self._groups[-1:] = [self._groups[-1], each] if stack is None else [stack]

    def analysis(self, x: Tensor) -> Tensor:
        parts = [each.analysis(x) for each in self._groups]
        self._layouts[tuple(x.shape)] = [part.shape for part in parts]
        return torch.cat([part.reshape(-1) for part in parts]).mul_(self._scale)

    def adjoint(self, u: Tensor, shape: Sequence[int]) -> Tensor:
        shape = tuple(shape)
        image = u.new_zeros(shape)
        if shape not in self._layouts:
            self.analysis(image)
        layout = self._layouts[shape]
        parts = u.split([size.numel() for size in layout])
        for each, part, size in zip(self._groups, parts, layout, strict=True):
            image.add_(each.adjoint(part.reshape(size), shape), alpha=self._scale)
        return image

    def right_inverse(self, r: Tensor) -> Tensor:
        frames = sum(each.tight for each in self.transforms)
        if self.tight or not frames:
            return super().right_inverse(r)
        # The tight members can carry all of r between them, exactly and with no iteration.
        parts = [each.analysis(r).reshape(-1) * float(each.tight) for each in self._groups]
        return torch.cat(parts) / (self._scale * frames)

    def null_component(self, r: Tensor) -> Tensor:
        if any(each.tight for each in self.transforms):
            return torch.zeros_like(r)
        return super().null_component(r)

    def _on(self, spacing: tuple[float, ...]) -> Self:
        twin = super()._on(spacing)
        Dictionary.__init__(twin, [each._on(spacing) for each in self.transforms])
        return twin

    def __repr__(self) -> str:
        return f"Dictionary({list(self.transforms)!r})"
