"""The shift-invariant wavelet transform, as a bank of periodic filters applied by FFT."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.priors.wavelets import Wavelet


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
