"""The w-term of a wide field, exp(−2πi·w·(n − 1)), by interpolation between a few planes of constant w.

On one plane the term is a screen in front of the image, and the rest is an ordinary NUFFT. The planes lie at
Chebyshev nodes, so the error falls faster than any power of their number. The sky is real, so a visibility
at −w is the conjugate of one at (−k, w): that halves the range of w.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from buqo_torch.core.tensors import FixedPrecision, cast, real_dtype
from buqo_torch.physics.fourier import NonUniformSampler
from buqo_torch.physics.gram import CoilGram, KernelGram
from buqo_torch.physics.memory import coils_at_once


class WideFieldSampler(FixedPrecision):
    """Real images (B, H, W) to visibilities (B, M) and back. ``depth`` is n − 1 at each pixel."""

    k: Tensor
    w: Tensor
    depth: Tensor
    w_max: Tensor

    def __init__(self, k: Tensor, w: Tensor, depth: Tensor, w_max: float) -> None:
        super().__init__()
        self.shape = (depth.shape[0], depth.shape[1])
        self._plane = NonUniformSampler(torch.where(w < 0, -k, k), self.shape)
        self._hold(k=k, w=w, depth=depth, w_max=w.new_tensor(w_max))
        self._read_ranges()

    @property
    def planes(self) -> int:
        """How many the Gram kernel has."""
        return _plane_count(self._w_max, self._range)

    def forward(self, images: Tensor) -> Tensor:
        dtype = real_dtype(images)
        values = images.new_zeros(len(images), len(self.w), dtype=dtype.to_complex())
        for screens, shares in self._groups(len(images), dtype):
            seen = self._plane((images.real[:, None] * screens).flatten(0, 1))
            values = values + (seen.unflatten(0, (len(images), -1)) * shares).sum(1)
        return self._mirrored(values * self._centring(dtype))

    def adjoint(self, values: Tensor) -> Tensor:
        dtype = real_dtype(values)
        images = values.new_zeros(len(values), *self.shape, dtype=dtype)
        values = self._mirrored(values) * self._centring(dtype).conj()
        for screens, shares in self._groups(len(values), dtype):
            seen = self._plane.adjoint((values[:, None] * shares).flatten(0, 1))
            images = images + (seen.unflatten(0, (len(values), -1)) * screens.conj()).real.sum(1)
        return images

    def gram(self, weights: Tensor, beam: Tensor | None) -> "WideFieldGram":
        """Between two pixels the term is exp(2πi·w·Δn), so the same interpolation applies to H itself."""
        nodes, grid = _nodes(self._w_max, self.planes), self._plane.grid
        kernels = self.w.new_empty(len(nodes), grid[1], grid[0])
        for kernel, shares in zip(kernels, _shares(nodes, self.w.abs(), 1), strict=True):
            kernel.copy_(self._plane.kernel(weights * shares[0]))
        return WideFieldGram(kernels, nodes, self.depth, self._range, beam)

    def _groups(self, items: int, dtype: torch.dtype) -> Iterator[tuple[Tensor, Tensor]]:
        """A few planes at a time: their screens, and their shares in each visibility."""
        # About its middle, n varies by half its range.
        nodes = _nodes(self._w_max, _plane_count(self._w_max, self._range / 2))
        step = coils_at_once([items, max(self.depth.numel(), len(self.w))])
        for first, shares in zip(range(0, len(nodes), step), _shares(nodes, self.w.abs(), step), strict=True):
            screens = _screens(nodes[first : first + step], self.depth + self._range / 2)
            yield cast(screens, dtype), shares.to(dtype)

    def _centring(self, dtype: torch.dtype) -> Tensor:
        return cast(_turned(self.w.abs() * (self._range / 2)), dtype)

    def _mirrored(self, values: Tensor) -> Tensor:
        return torch.where(self.w < 0, values.conj(), values)

    def _read_ranges(self) -> None:
        self._w_max, self._range = float(self.w_max), -float(self.depth.min())

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        super()._load_from_state_dict(*arguments, **options)
        self._read_ranges()


class WideFieldGram(KernelGram):
    """A sum over planes of screen, convolution and conjugate screen: MRI's form, with screens for coils."""

    depth: Tensor
    beam: Tensor | None

    def __init__(
        self, kernel: Tensor, nodes: np.ndarray, depth: Tensor, span: float, beam: Tensor | None
    ) -> None:
        super().__init__(kernel)
        self._nodes, self._range = nodes, span
        self._hold(depth=depth, beam=beam)

    def scaled(self, dtype: torch.dtype, scale: float = 1.0) -> CoilGram:
        kept, mixing = _skeleton(self._nodes, self._range, 1e-9 if dtype == torch.float64 else 1e-6)
        kernel = torch.tensordot(torch.from_numpy(mixing).to(self.kernel.device), self.kernel, 1)
        screens = _screens(self._nodes[kept], self.depth)
        screens = screens if self.beam is None else screens.mul_(self.beam)
        return CoilGram(kernel, screens).scaled(dtype, scale)

    def _product(self, images: Tensor) -> Tensor:
        return self.scaled(torch.float64)(images)


def _plane_count(w_max: float, span: float, tolerance: float = 1e-9) -> int:
    """For an error below ``tolerance`` at |n − 1| ≤ ``span``. exp(iat) has Chebyshev coefficients 2J(a)."""
    from scipy.special import jv

    phase = math.pi * w_max * span
    orders = np.arange(math.ceil(phase), phase + 12 * phase ** (1 / 3) + 12)
    return max(1, int(orders[np.argmax(4 * abs(jv(orders, phase)) <= tolerance)]))


def _angles(count: int) -> np.ndarray:
    return math.pi * (np.arange(count) + 0.5) / count


def _nodes(w_max: float, count: int) -> np.ndarray:
    return w_max * (1 - np.cos(_angles(count))) / 2


def _shares(nodes: np.ndarray, w: Tensor, step: int) -> Iterator[Tensor]:
    """The nodes' Lagrange polynomials at w, ``step`` at a time, by the barycentric formula."""
    factors = np.sin(_angles(len(nodes))) * (-1.0) ** np.arange(len(nodes))
    groups = torch.from_numpy(np.stack([nodes, factors], 1)).to(w.device).split(step)

    def terms(group: Tensor) -> Tensor:
        distances = w - group[:, :1]
        return group[:, 1:] / torch.where(distances == 0, 1e-200, distances)

    total = sum(terms(group).sum(0) for group in groups)
    return (terms(group) / total for group in groups)


def _skeleton(nodes: np.ndarray, span: float, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """A subset of the planes, and the real matrix that gives the others' terms from theirs.

    Polynomials need π/2 times the planes that a band-limited function does, and float32 needs fewer still.
    """
    from scipy.linalg import qr, solve_triangular

    phases = math.tau * np.outer(span * np.cos(_angles(2 * len(nodes) + 8) / 2), nodes - nodes.mean())
    terms = np.concatenate([np.cos(phases), np.sin(phases)])
    triangle, order = qr(terms, mode="r", pivoting=True)
    rank = max(1, np.count_nonzero(abs(np.diag(triangle)) > tolerance * abs(triangle[0, 0])))
    mixing = solve_triangular(triangle[:rank, :rank], triangle[:rank])
    return order[:rank], mixing[:, np.argsort(order)].copy()


def _screens(nodes: np.ndarray, depth: Tensor) -> Tensor:
    return _turned(torch.from_numpy(-nodes).to(depth.device)[:, None, None] * depth)


def _turned(turns: Tensor) -> Tensor:
    """exp(2πi·turns); overwrites its argument."""
    return torch.complex(turns.mul_(math.tau).cos(), turns.sin())
