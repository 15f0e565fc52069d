"""What visibilities show of their own noise, before any image is fitted.

The parallel hands differ by noise and polarisation, so their scatter bounds the noise from above. So does
the power of the data themselves. Polarisation is smooth in frequency, so the changes of that difference from
channel to channel show how far neighbouring channels share their noise.
"""

import math
from collections import Counter
from typing import Any

import numpy as np

from buqo_torch.physics.balance import NoiseBalance


def noise_sums(values: np.ndarray, differences: np.ndarray, by_lag: bool) -> dict[Any, Any]:
    """Of ``values`` and the hands' ``differences`` (spectra, channels), in units of σ; NaN if absent."""
    some = differences[:: max(1, differences.size // 2**15)]
    series: dict[Any, np.ndarray] = {"values": values, "hands": differences}
    series |= {f"{name} squared": np.abs(each) ** 2 for name, each in series.items()}
    series |= {0: some} | {lag: some[:, lag:] - some[:, :-lag] for lag in range(1, 5) if by_lag}
    sums = {(name, "power"): float(np.nansum(np.abs(each) ** 2)) for name, each in series.items()}
    return sums | {(name, "count"): 2 * int(np.isfinite(each).sum()) for name, each in series.items()}


def measured_scale(sums: Counter[Any], overstated: float = 1.3) -> tuple[float, list[str]]:
    """The factor on σ that ``noise_sums`` ask for, and why. A σ less ``overstated`` than this is kept."""

    def balance(name: Any) -> NoiseBalance:
        return NoiseBalance(sums[name, "power"], 0, sums[name, "count"])

    name = "hands" if balance("hands").count else "values"
    variance, reasons, bound = 1.0, [], balance(name)
    # Noise has a kurtosis of 2. A simulation may have none, and nothing then bounds its σ.
    is_noise = balance(f"{name} squared").variance > 2 * 1.8 * bound.variance**2
    if is_noise and bound.variance * math.exp(3 * bound.standard_error) < overstated**-2:
        variance = bound.variance * math.exp(2 * bound.standard_error)
        reasons.append(f"The weights give a sigma about {bound.variance**-0.5:.3g} times the data's noise.")
    # Noise is independent three channels apart, so its changes level off there. Those of a signal go on.
    *near, far, further = (balance(lag) for lag in range(1, 5))
    levels_off = 0 < further.variance < 1.2 * far.variance
    if levels_off and 1 - near[0].variance / far.variance > max(5 * far.standard_error, 0.1):
        correlations = (each.count / balance(0).count * (1 - each.variance / far.variance) for each in near)
        shared = 1 + 2 * sum(correlations)
        variance, rise = variance * shared, shared**0.5 - 1
        reasons.append(f"Neighbouring channels share their noise, which adds {rise:.0%} to an image's.")
    return math.sqrt(variance), reasons
