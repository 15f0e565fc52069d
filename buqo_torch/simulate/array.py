"""The baselines of a radio array, as the Earth's rotation turns them."""

import numpy as np

from buqo_torch.core.errors import InputError
from buqo_torch.simulate.arguments import positive, whole

# As at the Very Large Array: nine dishes on each arm of a Y, at distances that follow a power law.
_LATITUDE = np.radians(34.1)
_AZIMUTHS = np.radians([355.0, 115.0, 236.0])
_DISTANCES = np.arange(1, 10) ** 1.716


def array_baselines(times: int = 24, *, hours: float = 6.0, declination: float = 30.0) -> np.ndarray:
    """(u, v, w) of a Y of 27 dishes, (3, 351·times), in units of the longest baseline.

    Each time has the pairs of dishes in the order of `numpy.triu_indices(27, 1)`.

    Args:
        times: the number of snapshots, evenly spaced around the source's transit.
        hours: the length of the observation.
        declination: the source's, in degrees.
    """
    if not -90 <= declination <= 90:
        raise InputError(f"A declination is from -90 to 90 degrees, not {declination!r}.")
    dishes = np.outer(np.exp(1j * _AZIMUTHS), _DISTANCES).ravel()  # north + i·east
    first, second = np.triu_indices(len(dishes), 1)
    ground = dishes[first] - dishes[second]
    ground /= abs(ground).max()
    shares = (np.arange(whole(times, "The number of times")) + 0.5) / times - 0.5
    hour_angles = shares * positive(hours, "hours") * np.pi / 12
    equatorial = np.outer(np.exp(1j * hour_angles), -np.sin(_LATITUDE) * ground.real + 1j * ground.imag)
    polar = np.cos(_LATITUDE) * ground.real
    along = (equatorial.real + 1j * polar) * np.exp(-1j * np.radians(declination))
    return np.reshape([equatorial.imag, along.imag, along.real], (3, -1))


def array_sampling(
    times: int = 24, *, hours: float = 6.0, declination: float = 30.0, reach: float = 2.0
) -> np.ndarray:
    """k (2, 351·times) of `array_baselines`, with v along the image's first axis.

    Args:
        times: as in `array_baselines`.
        hours: as in `array_baselines`.
        declination: as in `array_baselines`.
        reach: |k| of the longest baseline, at most π. At 2 its fringes are about three pixels apart.

    Examples:
        >>> array_sampling(times=10).shape
        (2, 3510)
    """
    if positive(reach, "reach") > np.pi:
        raise InputError(f"reach is in radians per pixel, and at most π, not {reach}.")
    u, v, _ = array_baselines(times, hours=hours, declination=declination)
    return reach * np.stack([v, u])
