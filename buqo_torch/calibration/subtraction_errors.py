"""The noise of a cut-out, which includes what subtraction leaves of the sky outside it.

Gain errors and a model's errors last for many integrations. Thermal noise averages down over the samples
that share a place in the uv plane, and they do not. So each such mean has a variance of σ² + τ², and τ is
measured in what no image of the cut-out explains. Without it, the densely sampled short baselines would get
far more weight than they deserve.
"""

import numpy as np
import torch

from buqo_torch.calibration.visibilities import Visibilities, frequencies
from buqo_torch.physics.radio import RadioInterferometry


def error_floor(
    means: Visibilities, shape: tuple[int, int], cell: float, most_rings: int = 16, ring_size: int = 200
) -> np.ndarray | None:
    """τ² for each of these averaged residuals, by baseline length; None unless a ring shows it at 4σ."""
    lengths, thermal = np.hypot(means.uvw[0], means.uvw[1]), means.sigma**2
    rings = np.array_split(np.argsort(lengths), min(max(lengths.size // ring_size, 1), most_rings))

    def floors(values: np.ndarray) -> np.ndarray | None:
        floor, shown = np.zeros_like(thermal), False
        for ring in rings:
            surplus, level = np.abs(values[ring]) ** 2 / 2 - thermal[ring], 0.0
            for _ in range(8):  # Fisher scoring, for the maximum of the likelihood.
                weights = (thermal[ring] + level) ** -2
                level = max(weights @ surplus / weights.sum(), 0.0)
            floor[ring] = level
            shown |= level * np.sqrt(weights.sum()) > 4
        return floor if shown else None

    if floors(means.y) is None:
        return None
    # The model may lack what the cut-out holds, and that is no error.
    return floors(_unexplained(means, shape, cell))


def _unexplained(data: Visibilities, shape: tuple[int, int], cell: float, steps: int = 50) -> np.ndarray:
    from scipy.sparse.linalg import LinearOperator, cg

    physics = RadioInterferometry(frequencies(data.uvw, cell), shape)
    y, sigma = torch.from_numpy(data.y), torch.from_numpy(data.sigma)
    gram, size = physics.gram_form(sigma**-2), shape[0] * shape[1]
    product = LinearOperator(
        (size, size), lambda x: gram(torch.from_numpy(x).view(shape)).numpy().ravel(), dtype=float
    )
    image, _ = cg(product, physics.A_adjoint(y / sigma**2).numpy().ravel(), maxiter=steps)
    return (y - physics.A(torch.from_numpy(image).view(shape))).numpy()
