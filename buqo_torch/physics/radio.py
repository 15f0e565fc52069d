"""Radio interferometry: weighted samples of the sky's Fourier transform."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad

from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import (
    as_tensor,
    cast,
    checked_frequencies,
    checked_shape,
    device_of,
    owned,
    real_dtype,
)
from buqo_torch.physics.base import LinearPhysics
from buqo_torch.physics.fourier import NonUniformSampler
from buqo_torch.physics.gram import KernelGram, RadioGram
from buqo_torch.physics.wide_field import WideFieldSampler


class RadioInterferometry(LinearPhysics):
    """``y[m] = weights[m] Σ x[i,j] exp(−i(k[0,m](i − H//2) + k[1,m](j − W//2)))``, not normalised.

    With ``w``, each term also has the factor ``exp(−2πi w[m] (n[i,j] − 1))``, where n = √(1 − l² − m²) and
    (l, m) is the pixel's offset from [H//2, W//2] in radians. There is no factor 1/n: x is flux per pixel.

    Args:
        k: frequencies (2, M) in radians per pixel, within [−π, π].
        shape: the image's (H, W).
        weights: (M,) factors on the visibilities, as deepinv's ``dataWeight``. The data must carry them too.
            A visibility of weight zero counts as not measured.
        w: (M,) the baselines' components toward the phase centre, in wavelengths.
        cell_size: a pixel's side in radians, or its two sides; needed with ``w``.
        primary_beam: (H, W) the dishes' response, which multiplies x.
        w_max: for a shard of a data set, the largest |w| of the whole, so that the shards' kernels add up.

    Examples:
        >>> k = torch.tensor([[0.0, 1.0, 2.0], [0.0, 0.5, -1.0]])
        >>> physics = RadioInterferometry(k, (8, 8), w=[0, 100, -250], cell_size=0.01)
        >>> round(float(physics.A(torch.ones(8, 8))[0].real))
        64
    """

    _sampler: NonUniformSampler | WideFieldSampler
    weights: Tensor | None
    primary_beam: Tensor | None = None

    def __init__(
        self,
        k: Tensor | ArrayLike,
        shape: Sequence[int],
        weights: Tensor | ArrayLike | None = None,
        *,
        w: Tensor | ArrayLike | None = None,
        cell_size: float | Sequence[float] | None = None,
        primary_beam: Tensor | ArrayLike | None = None,
        w_max: float | None = None,
    ) -> None:
        k, shape = checked_frequencies(k, device_of(k, weights, w, primary_beam)), checked_shape(shape)
        sampler = NonUniformSampler(k, shape) if w is None else _wide_field(k, shape, w, cell_size, w_max)
        super().__init__(sampler, shape, (k.shape[1],))
        self._hold(
            weights=None if weights is None else _for_each_visibility(weights, "weights", k),
            primary_beam=None if primary_beam is None else _checked_beam(primary_beam, shape, k.device),
        )

    def gram_form(self, weights: Tensor) -> KernelGram:
        weights = weights.flatten() * (1 if self.weights is None else self.weights.abs().square())
        if isinstance(self._sampler, WideFieldSampler):
            return self._sampler.gram(weights, self.primary_beam)
        return RadioGram(self._sampler.kernel(weights, real=True), self.primary_beam)

    def _measure(self, images: Tensor) -> Tensor:
        if self.primary_beam is not None:
            images = images * self.primary_beam.to(images.dtype)
        values = self._sampler(images.to(images.dtype.to_complex()))
        return values if self.weights is None else values * cast(self.weights, images.dtype)

    def _backproject(self, values: Tensor, complex_images: bool = False) -> Tensor:
        if self.weights is not None:
            values = values * cast(self.weights, real_dtype(values)).conj()
        images = self._sampler.adjoint(values).real
        return images if self.primary_beam is None else images * self.primary_beam.to(images.dtype)

    def _reached(self) -> Tensor:
        return self.k.new_ones(1, dtype=torch.bool) if self.weights is None else self.weights != 0

    def _widened(self, margins: tuple[int, int]) -> "RadioInterferometry | None":
        """The same measurements of an image with so many more pixels on each side, if they are known."""
        if isinstance(self._sampler, WideFieldSampler):
            return None
        (height, width), (rows, columns), beam = self.shape, margins, self.primary_beam
        if beam is not None:
            beam = pad(beam[None], (columns, columns, rows, rows), mode="replicate")[0]
        shape = height + 2 * rows, width + 2 * columns
        return RadioInterferometry(self.k, shape, self.weights, primary_beam=beam)

    def _identity(self) -> list[Tensor | str]:
        parts: list[Tensor | str] = [each for each in (self.weights, self.k) if each is not None]
        if isinstance(self._sampler, WideFieldSampler):
            parts += ["w", self._sampler.w, self._sampler.depth]
        return parts if self.primary_beam is None else [*parts, "primary_beam", self.primary_beam]


def _for_each_visibility(values: Tensor | ArrayLike, name: str, k: Tensor) -> Tensor:
    values = owned(values, name, k.device)
    if values.numel() != 1 and values.squeeze().shape != k.shape[1:]:
        raise InputError(
            f"{name} has shape {tuple(values.shape)}, but k has {k.shape[1]} visibilities; match them."
        )
    return values.flatten()


def _checked_beam(beam: Tensor | ArrayLike, shape: tuple[int, int], device: torch.device) -> Tensor:
    beam = owned(beam, "primary_beam", device)
    if beam.shape[-2:] != shape or beam.shape[:-2].numel() != 1:
        raise InputError(f"primary_beam has shape {tuple(beam.shape)}, but the image has {shape}; regrid it.")
    if beam.is_complex() or beam.min() < 0 or beam.max() == 0:
        raise InputError(
            "primary_beam must be real, never negative, and not all zero. Give the power pattern."
        )
    return beam.view(shape)


def _wide_field(
    k: Tensor, shape: tuple[int, int], w: Any, cell_size: Any, w_max: float | None, most_turns: int = 1000
) -> WideFieldSampler:
    w = _for_each_visibility(w, "w", k).expand(k.shape[1]).contiguous()
    if w.is_complex():
        raise InputError("w must be real: the baselines' third component, in wavelengths.")
    cells = np.zeros(1) if cell_size is None else as_tensor(cell_size, "cell_size").numpy(force=True).ravel()
    if len(cells) not in (1, 2) or not (cells > 0).all():
        raise InputError(f"With w, give cell_size: a pixel's positive side in radians, not {cell_size!r}.")
    rows, columns = (
        (np.arange(side) - side // 2) * float(cell) for side, cell in zip(shape, cells[[0, -1]], strict=True)
    )
    squared = rows[:, None] ** 2 + columns**2
    if not squared.max() < 1:
        raise InputError(
            f"With cell_size={cell_size}, the image's corners are beyond the horizon. Give it in radians; "
            "if it already is, use a smaller image."
        )
    largest = float(w.abs().max())
    if (turns := largest * squared.max() / 2) > most_turns:
        raise InputError(
            f"The w-term reaches {turns:.3g} turns at the image's corners, which takes too many planes of w. "
            "Give w in wavelengths; if it already is, image a smaller cut-out."
        )
    if w_max is not None and not largest <= w_max < math.inf:
        raise InputError(f"w_max is {w_max}, but |w| reaches {largest}. Leave it unset, except for a shard.")
    # n − 1 without cancellation, and in NumPy, so that its bits are the same on any device.
    depth = torch.from_numpy(-squared / (1 + np.sqrt(1 - squared))).to(k.device)
    return WideFieldSampler(k, w, depth, largest if w_max is None else float(w_max))
