"""The norm of a Gram operator, by the Lanczos method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from buqo_torch.core.records import Record
from buqo_torch.core.tensors import dot, length


@dataclass(frozen=True)
class Spectrum(Record):
    """The largest and the mean eigenvalue of H = Re ΦᴴΦ."""

    largest: float
    mean: float


def lanczos(
    operator: Callable[[Tensor], Tensor], start: Tensor, steps: int = 10, margin: float = 1.03
) -> Spectrum:
    """The spectrum of a symmetric ``operator``; the mean is that which the random ``start`` sees.

    The method approaches the norm from below, hence the margin. The solvers are stable within a quarter.
    """
    diagonal: list[float] = []
    beside: list[float] = []
    previous, vector = torch.zeros_like(start), start / length(start)
    while True:
        product = operator(vector) - (beside[-1] if beside else 0.0) * previous
        diagonal.append(dot(product, vector))
        product -= diagonal[-1] * vector
        size = length(product)
        if len(diagonal) == steps or size <= 1e-6 * max(diagonal):
            matrix = np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)
            return Spectrum(margin * float(np.linalg.eigvalsh(matrix)[-1]), diagonal[0])
        beside.append(size)
        previous, vector = vector, product / size
