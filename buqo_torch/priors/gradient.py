"""The discrete gradient behind total variation."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from buqo_torch.priors.transform import Transform


class Gradient(Transform):
    """Forward differences with Neumann boundaries: (..., H, W) to (2, ..., H, W).

    ``u[0][i, j] = x[i + 1, j] − x[i, j]`` and ``u[1][i, j] = x[i, j + 1] − x[i, j]``, zero past the last
    row or column. The kernel holds the constant images.
    """

    norm_squared = 8.0

    def analysis(self, x: Tensor) -> Tensor:
        u = x.new_zeros((2, *x.shape))
        for direction, axis in enumerate((-2, -1)):
            u.select(0, direction).narrow(axis, 0, x.shape[axis] - 1).add_(x.diff(dim=axis))
        return u

    def adjoint(self, u: Tensor, shape: Sequence[int]) -> Tensor:
        image = u.new_zeros(tuple(shape))
        for direction, axis in enumerate((-2, -1)):
            count = shape[axis] - 1
            differences = u.select(0, direction).narrow(axis, 0, count)
            image.narrow(axis, 1, count).add_(differences)
            image.narrow(axis, 0, count).sub_(differences)
        return image

    def right_inverse(self, r: Tensor) -> Tensor:
        """Ψz with ΨᵀΨz = r − mean(r), the solution of least ℓ2 norm.

        The Neumann Laplacian is the periodic one on the mirrored image, which an FFT diagonalises.
        """
        height, width = r.shape[-2:]
        mirrored = r - self.null_component(r)
        mirrored = torch.cat([mirrored, mirrored.flip(-2)], dim=-2)
        mirrored = torch.cat([mirrored, mirrored.flip(-1)], dim=-1)
        rows = torch.arange(2 * height, dtype=r.dtype, device=r.device)
        rows = torch.minimum(rows, 2 * height - rows) * (math.pi / (2 * height))
        columns = torch.arange(width + 1, dtype=r.dtype, device=r.device) * (math.pi / (2 * width))
        eigenvalues = 4 * (rows.sin().square().unsqueeze(1) + columns.sin().square())
        inverse = torch.where(eigenvalues > 0, eigenvalues.reciprocal(), 0.0)
        potential = torch.fft.irfft2(torch.fft.rfft2(mirrored) * inverse, s=mirrored.shape[-2:])
        return self.analysis(potential.narrow(-2, 0, height).narrow(-1, 0, width))

    def null_component(self, r: Tensor) -> Tensor:
        return r.mean(dim=(-2, -1), keepdim=True).expand_as(r).clone()
