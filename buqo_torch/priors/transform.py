"""Analysis transforms Ψ: the interface, the identity, the gradient, and dictionaries."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Self

import torch
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.krylov import Operator, solve
from buqo_torch.core.tensors import cropped
from buqo_torch.physics.density import filtered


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
        return _least_squares(self.analysis, lambda u: self.adjoint(u, r.shape), r, self.norm_squared)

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


class Gradient(Transform):
    """Forward differences with Neumann boundaries: (..., H, W) to (2, ..., H, W).

    ``u[0][i, j] = x[i + 1, j] − x[i, j]`` and ``u[1][i, j] = x[i, j + 1] − x[i, j]``, zero past the last
    row or column. The kernel holds the constant images. A volume has three directions, and each
    difference is divided by the voxel's side, in units of its shortest.
    """

    norm_squared = 8.0

    def analysis(self, x: Tensor) -> Tensor:
        u = x.new_zeros((len(self._axes), *x.shape))
        for axis, side in zip(self._axes, self._spacing, strict=True):
            u.select(0, axis).narrow(axis, 0, x.shape[axis] - 1).add_(x.diff(dim=axis), alpha=1 / side)
        return u

    def adjoint(self, u: Tensor, shape: Sequence[int]) -> Tensor:
        image = u.new_zeros(tuple(shape))
        for axis, side in zip(self._axes, self._spacing, strict=True):
            count = shape[axis] - 1
            differences = u.select(0, axis).narrow(axis, 0, count)
            image.narrow(axis, 1, count).add_(differences, alpha=1 / side)
            image.narrow(axis, 0, count).sub_(differences, alpha=1 / side)
        return image

    def right_inverse(self, r: Tensor) -> Tensor:
        """Ψz with ΨᵀΨz = r − mean(r), the solution of least ℓ2 norm.

        The Neumann Laplacian is the periodic one on the mirrored image, which an FFT diagonalises.
        """
        mirrored, eigenvalues = r - self.null_component(r), r.new_zeros(())
        for axis, side in zip(self._axes, self._spacing, strict=True):
            mirrored, count = torch.cat([mirrored, mirrored.flip(axis)], dim=axis), 2 * r.shape[axis]
            cycles = torch.arange(count // 2 + 1 if axis == -1 else count, dtype=r.dtype, device=r.device)
            angles = torch.minimum(cycles, count - cycles) * (math.pi / count)
            eigenvalues = eigenvalues.unsqueeze(-1) + (angles.sin() * (2 / side)).square()
        inverse = torch.where(eigenvalues > 0, eigenvalues.reciprocal(), 0.0)
        return self.analysis(cropped(filtered(mirrored, inverse, len(self._axes)), r.shape))

    def null_component(self, r: Tensor) -> Tensor:
        return r.mean(dim=self._axes, keepdim=True).expand_as(r).clone()

    def _on(self, spacing: tuple[float, ...]) -> Self:
        twin = super()._on(spacing)
        twin.norm_squared = sum(4 / side**2 for side in spacing)
        return twin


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


def _least_squares(
    analysis: Operator, adjoint: Operator, r: Tensor, norm_squared: float, max_steps: int = 1000
) -> Tensor:
    """The least u that minimises ‖Ψᵀu − r‖: it is Ψz, with ΨᵀΨz as near to r as can be.

    Away from the edges most transforms are filter banks, whose ΨᵀΨ an FFT inverts. As a preconditioner, that
    solves a periodic bank in one step, and other banks in a few dozen. Plain steps then finish, so that
    what is left of r is its orthogonal projection on the kernel.
    """

    def gram(x: Tensor) -> Tensor:
        return adjoint(analysis(x))

    z = torch.zeros_like(r)
    if (inverse := _inverse_spectrum(analysis, gram, r, norm_squared)) is not None:
        z = solve(gram, r, max_steps, lambda x: filtered(x, inverse), norm_squared)
    left = r - gram(z)
    if gram(left).norm() > max(30 * torch.finfo(r.dtype).eps, 1e-11) * norm_squared * r.norm():
        z = z + solve(gram, left, max_steps, norm=norm_squared)
    return analysis(z)


def _inverse_spectrum(
    analysis: Operator, gram: Operator, r: Tensor, norm_squared: float, no_gain: float = 1e-6
) -> Tensor | None:
    """One over the spectrum of ΨᵀΨ at the image's centre, and zero on Ψ's kernel; None if it varies there.

    A gain below ``no_gain`` times ‖Ψ‖ is what rounding a filter to float32 leaves of a zero.
    """
    height, width = r.shape[-2:]
    responses = []
    for row, column in ((height // 2, width // 2), (height // 2 - 1, width // 2 - 1)):
        impulse = r.new_zeros(r.shape)
        impulse.view(-1, height, width)[0, row, column] = 1
        responses.append(gram(impulse).reshape(-1, height, width)[0].roll((-row, -column), (0, 1)))
    if not (responses[0] - responses[1]).norm() < 100 * no_gain * responses[0].norm():
        return None
    spectrum = torch.fft.rfft2(responses[0]).real
    seen = spectrum > max(no_gain**2, 10 * torch.finfo(r.dtype).eps) * norm_squared
    # Frequencies that the filters remove are in the kernel, unless the edges give them away.
    unseen = filtered(r, ~seen)
    in_kernel = analysis(unseen).square().sum() <= no_gain**2 * norm_squared * unseen.square().sum()
    inverse = torch.where(seen, 1 / spectrum, 0)
    return torch.where(seen | in_kernel, inverse, inverse.max())
