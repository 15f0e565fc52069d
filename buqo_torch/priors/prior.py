"""Priors of the form exp(−λ‖Ψx‖) on a box."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.priors.gradient import Gradient
from buqo_torch.priors.norms import L1, L12, Norm
from buqo_torch.priors.transform import Dictionary, Identity, Transform
from buqo_torch.priors.wavelets import PeriodizedWavelet, PtwtWavelet

Bounds = Sequence[float | None] | None
_POSITIVE = (0.0, math.inf)
_BACKENDS = {"periodized": PeriodizedWavelet, "ptwt": PtwtWavelet}


class Prior:
    """The regulariser ‖Ψx‖ with lower ≤ x ≤ upper in every pixel.

    `bounds` is (lower, upper). None, for either or for the pair, means unbounded.
    """

    def __init__(self, transform: Transform, norm: Norm, bounds: Bounds = _POSITIVE) -> None:
        if not isinstance(transform, Transform):
            raise InputError(f"A prior needs a Transform object, such as Gradient(), not {transform!r}.")
        if not isinstance(norm, Norm):
            raise InputError(f"A prior needs a Norm object, such as L1(), not {norm!r}.")
        if not 0 < getattr(transform, "norm_squared", 0) < math.inf:
            raise InputError(f"{transform!r} must set norm_squared to a positive upper bound on ‖Ψ‖².")
        self.transform = transform
        self.norm = norm
        self.bounds = _interval(bounds)

    def value(self, x: Tensor) -> Tensor:
        """‖Ψx‖ as a 0-d tensor, whether or not x is within the bounds."""
        return self.norm.value(self.transform.analysis(x))

    def to(self, device: torch.device | str) -> Self:
        """The prior itself: it holds no tensor, and computes wherever the image is."""
        return self

    def __repr__(self) -> str:
        return f"Prior({self.transform!r}, {self.norm!r}, bounds={self.bounds})"


class WaveletL1(Prior):
    """‖Ψx‖₁ over all bands of an orthogonal wavelet transform, the coarsest too: the paper's prior."""

    def __init__(
        self, wavelet: str = "db8", levels: int = 4, bounds: Bounds = _POSITIVE, backend: str = "periodized"
    ) -> None:
        if backend not in _BACKENDS:
            raise InputError(f"Unknown wavelet backend {backend!r}. Use 'periodized' or 'ptwt'.")
        super().__init__(_BACKENDS[backend](wavelet, levels), L1(), bounds)


class TotalVariation(Prior):
    """Isotropic total variation: the sum over pixels of the gradient's length."""

    def __init__(self, bounds: Bounds = _POSITIVE) -> None:
        super().__init__(Gradient(), L12(), bounds)


class SARA(Prior):
    """‖Ψx‖₁ with Ψ the Dirac basis and the wavelets db1 to db8, stacked and divided by 3."""

    def __init__(self, levels: int = 4, bounds: Bounds = _POSITIVE) -> None:
        wavelets = [PeriodizedWavelet(f"db{order}", levels) for order in range(1, 9)]
        super().__init__(Dictionary([Identity(), *wavelets]), L1(), bounds)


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
