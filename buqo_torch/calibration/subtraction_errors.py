"""The noise of a cut-out, which includes what subtraction leaves of the sky outside it.

Gain errors and a model's errors last for many integrations. Thermal noise averages down over the samples
that share a place in the uv plane, and they do not. So each such mean has a variance of σ² + τ², and τ is
measured in what no image of the cut-out explains. Without it, the densely sampled short baselines would get
far more weight than they deserve.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from buqo_torch.calibration.visibilities import Visibilities, frequencies

_RINGS, _LEAST_IN_A_RING = 16, 200
_STANDARD_ERRORS = 4
_FIT_ITERATIONS = 50


def error_floor(means: Visibilities, shape: tuple[int, int], cell: float) -> np.ndarray | None:
    """τ² for each of these averaged residuals, by the length of its baseline; None if the data show none."""
    lengths, thermal = np.hypot(means.uvw[0], means.uvw[1]), means.sigma**2
    rings = np.array_split(np.argsort(lengths), min(max(lengths.size // _LEAST_IN_A_RING, 1), _RINGS))

    def floors(values: np.ndarray) -> np.ndarray | None:
        floor, shown = np.zeros_like(thermal), False
        for ring in rings:
            surplus, level = np.abs(values[ring]) ** 2 / 2 - thermal[ring], 0.0
            for _ in range(8):  # Fisher scoring, for the maximum of the likelihood.
                weights = (thermal[ring] + level) ** -2
                level = max(weights @ surplus / weights.sum(), 0.0)
            floor[ring] = level
            shown |= level * np.sqrt(weights.sum()) > _STANDARD_ERRORS
        return floor if shown else None

    if floors(means.y) is None:
        return None
    # The model may lack what the cut-out holds, and that is no error.
    return floors(_unexplained(means, shape, cell))


def _unexplained(data: Visibilities, shape: tuple[int, int], cell: float) -> np.ndarray:
    import torch

    from buqo_torch.physics.radio import RadioInterferometry

    k, y, sigma = (
        torch.tensor(each, device="cpu") for each in (frequencies(data.uvw, cell), data.y, data.sigma)
    )
    physics = RadioInterferometry(k, shape)
    gram, size = physics.gram_form(sigma**-2), shape[0] * shape[1]
    product = LinearOperator(
        (size, size), lambda x: gram(torch.from_numpy(x).view(shape)).numpy().ravel(), dtype=float
    )
    image, _ = cg(product, physics.A_adjoint(y / sigma**2).numpy().ravel(), maxiter=_FIT_ITERATIONS)
    return (y - physics.A(torch.from_numpy(image).view(shape))).numpy()
