"""Transforms of an orthogonal wavelet: the fast periodized one, ptwt's, and the shift-invariant one."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pywt
import torch
from torch import Tensor
from torch.nn.functional import pad

from buqo_torch.core.checks import is_whole
from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import cast, cropped
from buqo_torch.priors.transform import Transform

_VOLUME_BANDS = ("aad", "ada", "add", "daa", "dad", "dda", "ddd")


class Wavelet(Transform):
    """What the transforms of an orthogonal wavelet share: its filters, and a cache of their matrices."""

    norm_squared = 1.0
    tight = True
    max_levels = 12

    def __init__(self, name: str = "db8", levels: int = 4) -> None:
        if not is_whole(levels, 1, self.max_levels):
            raise InputError(
                f"Wavelet levels must be a whole number in 1..{self.max_levels}, not {levels!r}."
            )
        remedy = "Use haar or one of the families db, sym and coif, such as 'db8'."
        if name not in pywt.wavelist(kind="discrete"):
            raise InputError(f"Unknown wavelet {name!r}. {remedy}")
        wavelet = pywt.Wavelet(name)
        self.name: str = name
        self.levels: int = int(levels)
        self._filters: np.ndarray = np.array([wavelet.dec_lo, wavelet.dec_hi])
        self._constants: dict[Hashable, Tensor] = {}
        # Checked by number, not by label: PyWavelets calls dmey orthogonal, and it is off by 0.2 %.
        matrix = _level_matrix(self._filters, 2 * wavelet.dec_len)
        if not np.allclose(matrix.T @ matrix, np.eye(len(matrix)), rtol=0, atol=1e-9):
            raise InputError(f"The wavelet {name!r} is not orthogonal. {remedy}")

    def _constant(self, key: Hashable, build: Callable[[], np.ndarray], like: Tensor) -> Tensor:
        """``build()`` in the precision and on the device of ``like``."""
        key = key, like.dtype, like.device
        if key in self._constants and type(like) is Tensor:
            return self._constants[key]
        # A tensor made in inference mode, or a tracer's stand-in, would spoil later calls.
        with torch.inference_mode(False):
            tensor = cast(torch.from_numpy(build().copy()), like.dtype).to(like.device)
        if type(tensor) is Tensor:
            self._constants[key] = tensor
        return tensor

    def _crop(self, image: Tensor, shape: Sequence[int]) -> Tensor:
        return cropped(image, shape[-len(self._spacing) :]).flatten().view(tuple(shape))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r}, levels={self.levels})"


class PeriodizedWavelet(Wavelet):
    """The orthonormal transform of PyWavelets' `periodization` mode, in O(N).

    Images are zero-padded at the bottom and right to a multiple of 2**levels, which keeps ΨᵀΨ = I. The
    coefficients have the padded shape, with the bands interleaved: u[1::2, ::2], u[::2, 1::2] and
    u[1::2, 1::2] are the finest horizontal, vertical and diagonal details, and u[::2, ::2] holds the coarser
    levels in the same way. In this order a level is one banded matrix, applied a block at a time.
    A volume's seven details are interleaved likewise.

    Args:
        name: An orthogonal wavelet's name in PyWavelets.
        levels: The number of scales.
    """

    block, dense_side = 16, 64
    """Outputs per block of a banded product, and the longest side for which one dense product is faster."""

    def analysis(self, x: Tensor) -> Tensor:
        margins = [each for axis in reversed(self._axes) for each in (0, -x.shape[axis] % 2**self.levels)]
        return self._decompose(pad(x, margins) if any(margins) else x, self.levels)

    def adjoint(self, u: Tensor, shape: Sequence[int]) -> Tensor:
        return self._crop(self._compose(u, self.levels), shape)

    def _decompose(self, x: Tensor, levels: int) -> Tensor:
        u = self._level(x, inverse=False)
        if levels == 1:
            return u
        # Autograd may have kept the coarse band for its backward pass.
        target = u.clone() if u.requires_grad else u
        self._set_coarse(target, self._decompose(self._coarse(u), levels - 1))
        return target

    def _compose(self, u: Tensor, levels: int) -> Tensor:
        if levels > 1:
            coarse = self._compose(self._coarse(u), levels - 1)
            u = u.clone()
            self._set_coarse(u, coarse)
        return self._level(u, inverse=True)

    def _coarse(self, u: Tensor) -> Tensor:
        """The view u[..., ::2, ::2]."""
        for axis in self._axes:
            u = u.unflatten(axis, (-1, 2)).select(axis, 0)
        return u

    def _set_coarse(self, u: Tensor, coarse: Tensor) -> None:
        # Indexing and Tensor.copy_ need a real device, so the checks on fake CUDA tensors could not run them.
        torch.ops.aten.copy_.default(self._coarse(u), coarse)

    def _level(self, x: Tensor, inverse: bool) -> Tensor:
        shape, sides, stack = x.shape, x.shape[-len(self._spacing) :], self._filters.shape[:-2]
        if len(sides) == 2 and max(sides) <= self.dense_side:
            return self._matrix(sides[0], inverse, x) @ x @ self._matrix(sides[1], inverse, x).mT
        # Each pass filters the last axis and moves it to the front, which BLAS does without a copy.
        for side in reversed(sides):
            x = self._filter(x.reshape(*stack, -1, side), inverse)
        return x.reshape(*stack, *sides, -1).movedim(-1, len(stack)).reshape(shape)

    def _filter(self, rows: Tensor, inverse: bool) -> Tensor:
        """Apply the banded matrix along the last axis of (count, size), giving (size, count)."""
        (count, size), block = rows.shape, self._matrix(None, inverse, rows)
        windows = self._wrapped(rows).unfold(1, block.shape[1], self.block).permute(1, 2, 0)
        return torch.bmm(block.expand(len(windows), -1, -1), windows).view(-1, count).narrow(0, 0, size)

    def _wrapped(self, rows: Tensor) -> Tensor:
        """The rows continued periodically, by the filters' reach and to a whole number of blocks."""
        size, before = rows.shape[-1], self._filters.shape[-1] // 2
        after = before + -size % self.block
        if after <= size:
            return torch.cat([rows.narrow(-1, size - before, before), rows, rows.narrow(-1, 0, after)], -1)
        return rows.index_select(-1, torch.arange(-before, size + after, device=rows.device) % size)

    def _matrix(self, size: int | None, inverse: bool, like: Tensor) -> Tensor:
        """The dense matrix of a level or, for `size=None`, the block that repeats along its band."""
        taps = self._filters.shape[-1]

        def build(filters: np.ndarray = self._filters) -> np.ndarray:
            if filters.ndim > 2:
                return np.stack([build(each) for each in filters])[:, None]
            level = _level_matrix(filters, size or self.block + 2 * taps)
            level = level.T if inverse else level
            return level if size else level[taps : taps + self.block, taps // 2 : self.block + 3 * taps // 2]

        return self._constant((size, inverse), build, like)

    def _stacked_with(self, other: Transform) -> Transform | None:
        # A subclass may compute something else.
        if type(self) in (PeriodizedWavelet, _Stack) and type(other) is PeriodizedWavelet:
            return _Stack(self, other) if (other.levels, other._axes) == (self.levels, self._axes) else None
        return None


class _Stack(PeriodizedWavelet):
    """Several wavelets in the operations of one. The coefficients gain a first axis, over the wavelets."""

    pixels_on_cpu = 2**17
    """Beyond this a stack leaves the cache, and a loop is faster."""

    def __init__(self, first: PeriodizedWavelet, last: PeriodizedWavelet) -> None:
        super().__init__(last.name, last.levels)
        self._spacing = last._spacing
        self._members: list[PeriodizedWavelet] = [*getattr(first, "_members", [first]), last]
        pairs = [each._filters for each in self._members]
        taps = self.block * math.ceil(max(pair.shape[1] for pair in pairs) / self.block)
        self._filters = np.stack(
            [np.pad(pair, [(0, 0), ((taps - pair.shape[1]) // 2,) * 2]) for pair in pairs]
        )

    def analysis(self, x: Tensor) -> Tensor:
        x = x.reshape(-1, *x.shape[-len(self._spacing) :])
        if x.is_cpu and x.numel() > self.pixels_on_cpu:
            return torch.stack([each.analysis(x) for each in self._members])
        return super().analysis(x.expand(len(self._members), *x.shape))

    def adjoint(self, u: Tensor, shape: Sequence[int]) -> Tensor:
        if u.is_cpu and math.prod(shape) > self.pixels_on_cpu:
            images = (each.adjoint(part, shape) for each, part in zip(self._members, u, strict=True))
            return functools.reduce(torch.add, images)
        return self._crop(self._compose(u, self.levels).sum(0), shape)

    def _filter(self, rows: Tensor, inverse: bool) -> Tensor:
        # Laid end to end, the wavelets' rows are one long row. The view skips windows across a joint.
        (wavelets, count, size), blocks = rows.shape, self._matrix(None, inverse, rows)
        wrapped = self._wrapped(rows.transpose(0, 1))
        windows = wrapped.flatten(1).unfold(1, blocks.shape[-1], self.block).permute(1, 2, 0)
        length = wrapped.shape[-1]
        blocks = blocks.expand(-1, length // self.block, -1, -1).flatten(0, 1).narrow(0, 0, len(windows))
        return torch.bmm(blocks, windows).as_strided((wavelets, size, count), (length * count, count, 1))


class PtwtWavelet(Wavelet):
    """ptwt's transform in `zero` mode: a slightly redundant tight frame that does not wrap around the edges.

    The coefficients are (..., K): the flattened bands in PyWavelets' order, coarsest first.

    Args:
        name: An orthogonal wavelet's name in PyWavelets.
        levels: The number of scales.
    """

    def analysis(self, x: Tensor) -> Tensor:
        import ptwt

        dims = len(self._axes)
        decompose: Any = ptwt.wavedec2 if dims == 2 else ptwt.wavedec3
        images = x.reshape(-1, *x.shape[-dims:])
        coarse, *details = decompose(images, self.name, mode="zero", level=self.levels)
        bands = [band for each in details for band in (each if dims == 2 else map(each.get, _VOLUME_BANDS))]
        return torch.cat([band.flatten(1) for band in (coarse, *bands)], dim=1).reshape(*x.shape[:-dims], -1)

    def adjoint(self, u: Tensor, shape: Sequence[int]) -> Tensor:
        import ptwt

        sides, layout, count = tuple(shape[axis] for axis in self._axes), [], 2 ** len(self._axes) - 1
        for _ in range(self.levels):
            sides = tuple((side + self._filters.shape[1] - 1) // 2 for side in sides)
            layout += [sides] * count
        layout = [sides, *reversed(layout)]
        parts = u.reshape(-1, u.shape[-1]).split([math.prod(each) for each in layout], dim=1)
        coarse, *bands = (part.reshape(-1, *each) for part, each in zip(parts, layout, strict=True))
        levels: Any = [tuple(bands[start : start + count]) for start in range(0, len(bands), count)]
        if len(sides) == 2:
            return self._crop(ptwt.waverec2((coarse, *levels), self.name), shape)
        levels = [dict(zip(_VOLUME_BANDS, each, strict=True)) for each in levels]
        return self._crop(ptwt.waverec3((coarse, *levels), self.name), shape)


class UndecimatedWavelet(Wavelet):
    """An orthogonal wavelet transform at every shift of the image, which leaves no blocks in a MAP.

    Images (..., H, W) of any size wrap around their edges, and give coefficients (..., 3·levels + 1, H, W):
    the horizontal, vertical and diagonal details of each level, finest first, and then the coarse band.
    A volume has seven details a level.

    Args:
        name: An orthogonal wavelet's name in PyWavelets.
        levels: The number of scales.
        decay: Each level counts this many times as much as the next finer one. At 0.5 the ℓ1 norm is
            twice the mean, over all shifts, of the orthogonal transform's.
        coarse: A further factor on the coarse band. A small one leaves smooth shading unpenalised.
            The frame is tight if this and `decay` are 1.

    Examples:
        >>> UndecimatedWavelet("haar", levels=2).analysis(torch.ones(5, 6)).shape
        torch.Size([7, 5, 6])
    """

    def __init__(self, name: str = "haar", levels: int = 3, decay: float = 1.0, coarse: float = 1.0) -> None:
        super().__init__(name, levels)
        if not (0.001 <= decay <= 1 and 0.001 <= coarse <= 1):  # A proof divides by them.
            raise InputError(f"decay and coarse must be from 0.001 to 1, not {decay} and {coarse}.")
        self.decay, self.coarse, self.tight = float(decay), float(coarse), decay == coarse == 1

    def analysis(self, x: Tensor) -> Tensor:
        return self._filtered(x, "analysis")

    def adjoint(self, u: Tensor, shape: Sequence[int]) -> Tensor:
        dims = len(self._axes)
        spectrum = (torch.fft.rfftn(u, dim=self._axes) * self._responses(u, "adjoint")).sum(-dims - 1)
        return torch.fft.irfftn(spectrum, u.shape[-dims:])

    def right_inverse(self, r: Tensor) -> Tensor:
        return self._filtered(r, "right_inverse")

    def null_component(self, r: Tensor) -> Tensor:
        return torch.zeros_like(r)

    def _filtered(self, x: Tensor, role: str) -> Tensor:
        dims = len(self._axes)
        spectrum = torch.fft.rfftn(x.unsqueeze(-dims - 1), dim=self._axes)
        return torch.fft.irfftn(spectrum * self._responses(x, role), x.shape[-dims:])

    def _responses(self, like: Tensor, role: str) -> Tensor:
        """The bands' frequency responses, (bands, H, W//2 + 1)."""
        sides = tuple(like.shape[axis] for axis in self._axes)

        def build() -> np.ndarray:
            bands, coarse = [], np.ones(())
            cycles = [*map(np.fft.fftfreq, sides[:-1]), np.fft.rfftfreq(sides[-1])]
            for level in range(self.levels):
                products = [np.array(self.decay if level else 1.0)]
                for along in cycles:
                    pair = self._level_response(along, level)
                    products = [each[..., None] * response for response in pair for each in products]
                coarse, *details = (coarse * each for each in products)
                bands += details
            responses = np.stack([*bands, self.coarse * coarse])
            if role == "right_inverse":
                return responses / np.square(abs(responses)).sum(0)
            return responses.conj() if role == "adjoint" else responses

        return self._constant((sides, role), build, like)

    def _level_response(self, cycles: np.ndarray, level: int) -> np.ndarray:
        """Of the low-pass and the high-pass filter, with their taps 2**level apart."""
        taps = self._filters.shape[-1]
        delays = (np.arange(taps) - taps // 2) * 2**level
        return self._filters @ np.exp(-2j * math.pi * np.outer(delays, cycles)) / math.sqrt(2)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, decay={self.decay}, coarse={self.coarse})"


def _level_matrix(filters: np.ndarray, size: int) -> np.ndarray:
    """One periodized level on `size` samples; low-pass and high-pass rows alternate."""
    taps = filters.shape[1]
    even = np.arange(0, size, 2)[:, None]
    columns = (even + taps // 2 - np.arange(taps)) % size
    matrix = np.zeros((size, size))
    for band in range(2):
        # Taps that wrap onto one sample add up, where the level is shorter than the filter.
        np.add.at(matrix, (even + band, columns), filters[band])
    return matrix
