"""Samples of an image's Fourier transform, ``y[m] = Σ x[i,j] exp(−i(k[0,m](i − H//2) + k[1,m](j − W//2)))``.

Both samplers map complex images (n, H, W) to measurements (n, M) and back, in the input's precision.
A volume (D, H, W) has a third row of k.
"""

import itertools
import math
from typing import Any, cast

import torch
from torch import Tensor

from buqo_torch.core.tensors import FLOAT32_SLACK, FixedPrecision
from buqo_torch.physics.engines import Engine, KaiserBesselTable, precise_engine, table_suffices
from buqo_torch.physics.gridding import fast_length


class NonUniformSampler(FixedPrecision):
    """Any k, by NUFFT."""

    k: Tensor

    def __init__(self, k: Tensor, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.shape, self.grid = shape, [fast_length(2 * side - 1) for side in shape]
        self._hold(k=k)

    def forward(self, images: Tensor) -> Tensor:
        return self._transform(images, adjoint=False)

    def adjoint(self, values: Tensor) -> Tensor:
        return self._transform(values, adjoint=True)

    def _transform(self, tensor: Tensor, adjoint: bool) -> Tensor:
        if tensor.dtype == torch.complex64 and table_suffices(self.k, self.shape):
            engine = self._cached("table", lambda: KaiserBesselTable(self.k, self.shape))
            return Transform.apply(tensor, engine, adjoint)
        engine = self._cached("precise", lambda: precise_engine(self.k, self.shape))
        return Transform.apply(tensor.to(torch.complex128), engine, adjoint).to(tensor.dtype)

    def kernel(self, weights: Tensor, real: bool = False) -> Tensor:
        """The transposed spectrum, on a doubled grid, of Φᴴ diag(weights) Φ or of its real part.

        That is a convolution with t[d] = Σ weights[m] exp(i k[m]·d). As t[−d] = conj t[d], the spectrum is
        real and the lags with d₀ ≥ 0 suffice. They are image-sized quadrants, each one adjoint transform
        of phase-shifted weights, so the set-up needs no larger grid than Φᴴ does.
        """
        grid, (height, *others) = self.grid, self.shape
        lags = self.k.new_zeros(height, *grid[1:], dtype=torch.float64 if real else torch.complex128)
        for firsts in itertools.product(*((0, -side) for side in others)):
            angle, place = self.k[0] * (height // 2), lags
            for axis, (first, side) in enumerate(zip(firsts, others, strict=True), 1):
                angle.add_(self.k[axis], alpha=side // 2 + first)
                place = place.narrow(axis, first, side)
            quadrant = self.adjoint(torch.complex(weights * angle.cos(), weights * angle.sin())[None])[0]
            place.copy_(quadrant.real if real else quadrant)
            del quadrant, place
        lags[0] /= 2  # this row is its own mirror image
        # Each step replaces the last, so that no more than two grids are alive.
        lags = (torch.fft.rfftn if real else torch.fft.fftn)(lags, grid[1:])
        lags = torch.fft.fft(lags.mT, n=grid[0], dim=0 if len(others) > 1 else 1)
        return lags.real.contiguous().mul_(2 / math.prod(grid))


class GridSampler(FixedPrecision):
    """k on the image's own frequency grid, by plain FFT. A frequency may be measured more than once."""

    k: Tensor
    cells: Tensor

    def __init__(self, cycles: Tensor, shape: tuple[int, ...]) -> None:
        """``cycles`` (dims, M) are the frequencies in whole cycles per field of view."""
        super().__init__()
        self.shape, self._axes = shape, tuple(range(-len(shape), 0))
        cells = sum(row % shape[axis] * math.prod(shape[axis + 1 :]) for axis, row in enumerate(cycles))
        self._hold(k=cycles * _spacing(shape, cycles.device), cells=cast(Tensor, cells))

    def forward(self, images: Tensor) -> Tensor:
        spectrum = torch.fft.fftn(torch.fft.ifftshift(images, self._axes), dim=self._axes)
        return spectrum.flatten(1).index_select(1, self.cells)

    def adjoint(self, values: Tensor) -> Tensor:
        images = torch.fft.ifftn(self._fill(values), dim=self._axes, norm="forward")
        return torch.fft.fftshift(images, self._axes)

    def kernel(self, weights: Tensor) -> Tensor:
        """The transposed spectrum of Φᴴ diag(weights) Φ: a circular convolution, so the shifts cancel."""
        return self._fill(weights[None])[0].mT.contiguous()

    def _fill(self, values: Tensor) -> Tensor:
        grid = values.new_zeros(len(values), math.prod(self.shape))
        return grid.index_add(1, self.cells, values).view(-1, *self.shape)


Sampler = GridSampler | NonUniformSampler


def sampler_for(k: Tensor, shape: tuple[int, ...]) -> Sampler:
    """The plain FFT where every k lies on the grid, to the precision in which k was stored."""
    spacing = _spacing(shape, k.device)
    cycles = (k / spacing).round_()
    tolerance = FLOAT32_SLACK if torch.equal(k.float().double(), k) else 1e-13
    if float((cycles * spacing - k).abs_().max()) <= tolerance:
        return GridSampler(cycles.long(), shape)
    return NonUniformSampler(k, shape)


def _spacing(shape: tuple[int, ...], device: torch.device) -> Tensor:
    return torch.tensor([[math.tau / side] for side in shape], dtype=torch.float64, device=device)


class Transform(torch.autograd.Function):
    """Autograd for a linear engine: the gradient of each direction is the other direction."""

    @staticmethod
    def forward(tensor: Tensor, engine: Engine, adjoint: bool) -> Tensor:
        tensor = tensor.resolve_conj()
        return engine.adjoint(tensor) if adjoint else engine.forward(tensor)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.engine, ctx.adjoint = inputs

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return Transform.apply(gradients[0], ctx.engine, not ctx.adjoint), None, None
