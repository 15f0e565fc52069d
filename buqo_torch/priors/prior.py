"""Priors of the form exp(−λ‖Ψx‖) on a box."""

import copy
import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.masks import Mask, boolean_mask
from buqo_torch.core.tensors import as_device, as_tensor
from buqo_torch.image.scales import Grid
from buqo_torch.priors.norms import L1, L12, Norm
from buqo_torch.priors.transform import Dictionary, Gradient, Identity, Transform
from buqo_torch.priors.wavelets import PeriodizedWavelet, PtwtWavelet

Bounds = Sequence[float | None] | None
POSITIVE = (0.0, math.inf)
_BACKENDS = {"periodized": PeriodizedWavelet, "ptwt": PtwtWavelet}


class Prior:
    """The regulariser ‖Ψx‖ with lower ≤ x ≤ upper in every pixel, and x = 0 outside a support.

    Args:
        transform: Ψ.
        norm: The norm of the coefficients Ψx.
        bounds: (lower, upper). None, for either or for the pair, means unbounded.
        support: The pixels that may be non-zero, (H, W) or (D, H, W). It is an assumption of every result.

    Examples:
        >>> prior = Prior(Identity(), L1(), support=[[0, 1], [1, 1]])
        >>> int(prior.support.sum())
        3
    """

    support: Tensor | None = None
    _spacing: tuple[float, ...] = (1.0, 1.0)
    strength: float | None = None
    """λ, where the prior states it. Otherwise the data give it."""
    least = 0.0
    """A lower bound on ``value``."""

    def __init__(
        self, transform: Transform, norm: Norm, bounds: Bounds = POSITIVE, support: Mask | None = None
    ) -> None:
        if not isinstance(transform, Transform):
            raise InputError(f"A prior needs a Transform object, such as Gradient(), not {transform!r}.")
        if not isinstance(norm, Norm):
            raise InputError(f"A prior needs a Norm object, such as L1(), not {norm!r}.")
        if not 0 < getattr(transform, "norm_squared", 0) < math.inf:
            raise InputError(f"{transform!r} must set norm_squared to a positive upper bound on ‖Ψ‖².")
        self.transform = transform
        self.norm = norm
        self._confine(bounds, support)

    def _confine(self, bounds: Bounds, support: Mask | None) -> None:
        self.bounds = _interval(bounds)
        self.support = None if support is None else _support(support, self.bounds)

    def value(self, x: Tensor) -> Tensor:
        """‖Ψx‖ as a 0-d tensor, whether or not x is within the bounds."""
        return self.norm.value(self.transform.analysis(x))

    def subgradient(self, x: Tensor) -> Tensor:
        """One of ‖Ψx‖: from far outside the dual ball, the projection on it is one."""
        coefficients = self.transform.analysis(x)
        far = 1e6 * coefficients.numel() / max(float(self.norm.value(coefficients)), 1e-200)
        return self.transform.adjoint(self.norm.project_dual_ball(coefficients * far, 1.0), x.shape)

    def clip(self, x: Tensor) -> Tensor:
        """The nearest image that is within the bounds, and zero outside the support."""
        return self.clip_support(x.clamp(*self.bounds))

    def clip_support(self, x: Tensor) -> Tensor:
        """x, with zeros outside the support."""
        return x if self.support is None else x.masked_fill(~self.support.to(x.device), 0)

    def for_noise(self, scale: float) -> Self:
        """The prior for data that measure a pixel with this noise. A norm has no scale to set."""
        return self

    def box(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest value of each pixel, as images like x."""
        return self.clip(torch.full_like(x, -math.inf)), self.clip(torch.full_like(x, math.inf))

    def unknowns(self, shape: Sequence[int]) -> int:
        """N: how many values of an image of this shape lie within the support."""
        if self.support is None:
            return math.prod(shape)
        self._check_support(tuple(shape[-self.support.ndim :]))
        return math.prod(shape[: -self.support.ndim]) * int(self.support.sum())

    def _check_support(self, shape: tuple[int, ...]) -> None:
        if self.support is not None and self.support.shape != shape:
            raise InputError(
                f"The prior's support has shape {tuple(self.support.shape)}, but the image has {shape}. "
                "Draw it on the image's grid."
            )

    def on_grid(self, grid: Grid) -> Self:
        """The prior for images on this grid. ``Posterior`` calls it, so that one prior serves volumes too."""
        self._check_support(grid.shape)
        if grid.spacing == self._spacing == self.transform._spacing:
            return self
        twin = copy.copy(self)
        twin._spacing, twin.transform = grid.spacing, self.transform._on(grid.spacing)
        return twin

    def _grid(self, image: Tensor) -> Grid:
        return Grid(tuple(image.shape[-len(self._spacing) :]), self._spacing)

    def to(self, device: torch.device | str) -> Self:
        """The prior with its support on ``device``. Without one it computes wherever the image is."""
        if self.support is None:
            return self
        moved = copy.copy(self)
        moved.support = self.support.to(as_device(device))
        return moved

    def __repr__(self) -> str:
        support = "" if self.support is None else f", support of {int(self.support.sum())} pixels"
        return f"Prior({self.transform!r}, {self.norm!r}, bounds={self.bounds}{support})"


class WaveletL1(Prior):
    """‖Ψx‖₁ over all bands of an orthogonal wavelet transform, the coarsest too: the paper's prior.

    Args:
        wavelet: An orthogonal wavelet's name in PyWavelets.
        levels: The number of scales.
        bounds: As in `Prior`.
        backend: "periodized" wraps around the image's edges, and "ptwt" pads them with zeros.
        support: As in `Prior`.
    """

    def __init__(
        self,
        wavelet: str = "db8",
        levels: int = 4,
        bounds: Bounds = POSITIVE,
        backend: str = "periodized",
        support: Mask | None = None,
    ) -> None:
        if backend not in _BACKENDS:
            raise InputError(f"Unknown wavelet backend {backend!r}. Use 'periodized' or 'ptwt'.")
        super().__init__(_BACKENDS[backend](wavelet, levels), L1(), bounds, support)


class TotalVariation(Prior):
    """Isotropic total variation: the sum over pixels of the gradient's length.

    Args:
        bounds: As in `Prior`.
        support: As in `Prior`.
    """

    def __init__(self, bounds: Bounds = POSITIVE, support: Mask | None = None) -> None:
        super().__init__(Gradient(), L12(), bounds, support)


class SARA(Prior):
    """‖Ψx‖₁ with Ψ the Dirac basis and the wavelets db1 to db8, stacked and divided by 3.

    Args:
        levels: The number of scales of each wavelet.
        bounds: As in `Prior`.
        support: As in `Prior`.
    """

    def __init__(self, levels: int = 4, bounds: Bounds = POSITIVE, support: Mask | None = None) -> None:
        wavelets = [PeriodizedWavelet(f"db{order}", levels) for order in range(1, 9)]
        super().__init__(Dictionary([Identity(), *wavelets]), L1(), bounds, support)


def _interval(bounds: Bounds) -> tuple[float, float]:
    try:
        lower, upper = (None, None) if bounds is None else bounds
        lower = -math.inf if lower is None else float(lower)
        upper = math.inf if upper is None else float(upper)
    except (TypeError, ValueError) as error:
        raise InputError(f"A prior's bounds are (lower, upper), numbers or None, not {bounds!r}.") from error
    if not lower < upper:
        raise InputError(f"A prior's lower bound must be below its upper bound, but they are {bounds!r}.")
    return lower, upper


def _support(support: Mask, bounds: tuple[float, float]) -> Tensor:
    values = as_tensor(support, "A prior's support")
    if values.ndim < 2 or values.shape[:-3].numel() != 1:
        raise InputError(f"A prior's support has shape (H, W) or (D, H, W), not {tuple(values.shape)}.")
    if not bounds[0] <= 0 <= bounds[1]:
        raise InputError(f"The image is 0 outside a support, so the bounds must allow 0. They are {bounds}.")
    try:
        return boolean_mask(values, values.shape[-3 if values.shape[:-2].numel() > 1 else -2 :])
    except InputError as error:
        raise InputError(
            "A support must be 1 where the image may be non-zero, in one pixel at least, and 0 elsewhere."
        ) from error
