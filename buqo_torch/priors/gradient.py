"""The discrete gradient behind total variation."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from buqo_torch.core.tensors import cropped
from buqo_torch.physics.density import filtered
from buqo_torch.priors.transform import Transform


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
