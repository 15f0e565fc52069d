"""Orthogonal wavelet transforms: the fast periodized one, and ptwt's."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pywt
import torch
from torch import Tensor
from torch.nn.functional import pad

from buqo_torch.core.errors import InputError
from buqo_torch.priors.transform import Transform

_MAX_LEVELS = 12
# Outputs per block of a banded product, and the longest side for which one dense product is faster.
_BLOCK = 16
_DENSE_SIDE = 64


class _Wavelet(Transform):
    norm_squared = 1.0
    tight = True

    def __init__(self, name: str = "db8", levels: int = 4) -> None:
        if isinstance(levels, bool) or not isinstance(levels, Integral) or not 1 <= levels <= _MAX_LEVELS:
            raise InputError(f"Wavelet levels must be a whole number in 1..{_MAX_LEVELS}, not {levels!r}.")
        remedy = "Use haar or one of the families db, sym and coif, such as 'db8'."
        if name not in pywt.wavelist(kind="discrete"):
            raise InputError(f"Unknown wavelet {name!r}. {remedy}")
        wavelet = pywt.Wavelet(name)
        self.name: str = name
        self.levels: int = int(levels)
        self._filters: np.ndarray = np.array([wavelet.dec_lo, wavelet.dec_hi])
        # Checked by number, not by label: PyWavelets calls dmey orthogonal, and it is off by 0.2 %.
        matrix = self._level_matrix(2 * wavelet.dec_len)
        if not np.allclose(matrix.T @ matrix, np.eye(len(matrix)), rtol=0, atol=1e-9):
            raise InputError(f"The wavelet {name!r} is not orthogonal. {remedy}")

    def _level_matrix(self, size: int) -> np.ndarray:
        """One periodized level on `size` samples; low-pass and high-pass rows alternate."""
        taps = self._filters.shape[1]
        even = np.arange(0, size, 2)[:, None]
        columns = (even + taps // 2 - np.arange(taps)) % size
        matrix = np.zeros((size, size))
        for band in range(2):
            # Taps that wrap onto one sample add up, where the level is shorter than the filter.
            np.add.at(matrix, (even + band, columns), self._filters[band])
        return matrix

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r}, levels={self.levels})"


class PeriodizedWavelet(_Wavelet):
    """The orthonormal transform of PyWavelets' `periodization` mode, in O(N).

    Images are zero-padded at the bottom and right to a multiple of 2**levels, which keeps ΨᵀΨ = I. The
    coefficients have the padded shape, with the bands interleaved: u[1::2, ::2], u[::2, 1::2] and
    u[1::2, 1::2] are the finest horizontal, vertical and diagonal details, and u[::2, ::2] holds the coarser
    levels in the same way. In this order a level is one banded matrix, applied a block at a time.
    """

    def __init__(self, name: str = "db8", levels: int = 4) -> None:
        super().__init__(name, levels)
        self._reach = self._filters.shape[1] // 2
        self._matrices: dict[tuple[int | None, bool, torch.dtype, torch.device], Tensor] = {}

    def analysis(self, x: Tensor) -> Tensor:
        rows, columns = (-side % 2**self.levels for side in x.shape[-2:])
        return self._decompose(pad(x, (0, columns, 0, rows)) if rows or columns else x, self.levels)

    def adjoint(self, u: Tensor, shape: Sequence[int]) -> Tensor:
        return _crop(self._compose(u, self.levels), shape)

    def _decompose(self, x: Tensor, levels: int) -> Tensor:
        u = self._level(x, inverse=False)
        if levels == 1:
            return u
        # Autograd may have kept the coarse band for its backward pass.
        target = u.clone() if u.requires_grad else u
        _set_coarse(target, self._decompose(_coarse(u), levels - 1))
        return target

    def _compose(self, u: Tensor, levels: int) -> Tensor:
        if levels > 1:
            coarse = self._compose(_coarse(u), levels - 1)
            u = u.clone()
            _set_coarse(u, coarse)
        return self._level(u, inverse=True)

    def _level(self, x: Tensor, inverse: bool) -> Tensor:
        height, width = x.shape[-2:]
        if max(height, width) <= _DENSE_SIDE:
            return self._matrix(height, inverse, x) @ x @ self._matrix(width, inverse, x).T
        block = self._matrix(None, inverse, x)
        # Each pass filters the last axis and moves it to the front, which BLAS does without a copy.
        across = self._filter(x.reshape(-1, width), block)
        both = self._filter(across.reshape(-1, height), block)
        return both.reshape(height, width, -1).permute(2, 0, 1).reshape(x.shape)

    def _filter(self, rows: Tensor, block: Tensor) -> Tensor:
        """Apply the banded matrix along the last axis of (count, size), giving (size, count)."""
        count, size = rows.shape
        before, after = self._reach, self._reach + -size % _BLOCK
        if after <= size:
            wrapped = torch.cat([rows.narrow(1, size - before, before), rows, rows.narrow(1, 0, after)], 1)
        else:
            wrapped = rows.index_select(1, torch.arange(-before, size + after, device=rows.device) % size)
        windows = wrapped.unfold(1, block.shape[1], _BLOCK).permute(1, 2, 0)
        return torch.bmm(block.expand(len(windows), -1, -1), windows).view(-1, count).narrow(0, 0, size)

    def _matrix(self, size: int | None, inverse: bool, like: Tensor) -> Tensor:
        """The dense matrix of a level or, for `size=None`, the block that repeats along its band."""
        key = (size, inverse, like.dtype, like.device)
        if key in self._matrices and type(like) is Tensor:
            return self._matrices[key]
        values = self._level_matrix(size or _BLOCK + 4 * self._reach)
        values = values.T if inverse else values
        if size is None:
            start = 2 * self._reach
            values = values[start : start + _BLOCK, self._reach : start + _BLOCK + self._reach]
        # A tensor made in inference mode, or a tracer's stand-in, would spoil later calls.
        with torch.inference_mode(False):
            matrix = torch.from_numpy(values.copy()).to(dtype=like.dtype, device=like.device)
        if type(matrix) is Tensor:
            self._matrices[key] = matrix
        return matrix


class PtwtWavelet(_Wavelet):
    """ptwt's transform in `zero` mode: a slightly redundant tight frame that does not wrap around the edges.

    The coefficients are (..., K): the flattened bands in PyWavelets' order, coarsest first.
    """

    def analysis(self, x: Tensor) -> Tensor:
        import ptwt

        coarse, *details = ptwt.wavedec2(
            x.reshape(-1, *x.shape[-2:]), self.name, mode="zero", level=self.levels
        )
        bands: list[Any] = [coarse, *(band for level in details for band in level)]
        return torch.cat([band.flatten(1) for band in bands], dim=1).reshape(*x.shape[:-2], -1)

    def adjoint(self, u: Tensor, shape: Sequence[int]) -> Tensor:
        import ptwt

        sides, layout = tuple(shape[-2:]), []
        for _ in range(self.levels):
            sides = tuple((side + self._filters.shape[1] - 1) // 2 for side in sides)
            layout += [sides] * 3
        layout = [sides, *reversed(layout)]
        parts = u.reshape(-1, u.shape[-1]).split([math.prod(each) for each in layout], dim=1)
        bands = [part.reshape(-1, *each) for part, each in zip(parts, layout, strict=True)]
        levels: Any = (bands[0], *(tuple(bands[start : start + 3]) for start in range(1, len(bands), 3)))
        return _crop(ptwt.waverec2(levels, self.name), shape)


def _coarse(u: Tensor) -> Tensor:
    """The view u[..., ::2, ::2]."""
    return u.unflatten(-1, (-1, 2)).select(-1, 0).unflatten(-2, (-1, 2)).select(-2, 0)


def _set_coarse(u: Tensor, coarse: Tensor) -> None:
    # Indexing and Tensor.copy_ need a real device, so the checks on fake CUDA tensors could not run them.
    torch.ops.aten.copy_.default(_coarse(u), coarse)


def _crop(image: Tensor, shape: Sequence[int]) -> Tensor:
    return image.narrow(-2, 0, shape[-2]).narrow(-1, 0, shape[-1]).flatten().view(tuple(shape))
