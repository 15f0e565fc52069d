"""Where a contradicted image seems to be wrong.

One error shows in the residual with all its aliases and sidelobes. So the strongest spots are fitted and
subtracted, round after round, as in CLEAN, and their aliases go with them.
"""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from buqo_torch.core.records import Record
from buqo_torch.core.tensors import inner
from buqo_torch.image.peaks import highest_first, local_maxima
from buqo_torch.image.regions import box_around
from buqo_torch.inference.audit.probes import Probes


@dataclass(frozen=True)
class Place(Record):
    """A Gaussian spot that explains part of an image's misfit.

    Attributes:
        centre: its indices on the image's grid.
        width: its standard deviation in pixels.
        channel: None if it lies in all channels.
        height: by how much the image is too bright there, or too dark if negative.
        significance: its |z|.
        kind: ``added`` if the image is smoother without the spot, and otherwise ``erased``.
    """

    centre: tuple[int, ...]
    width: float
    channel: int | None
    height: float
    significance: float
    kind: Literal["added", "erased"]


def find_places(
    probes: Probes,
    image: Tensor,
    residual: Tensor,
    slope: Tensor,
    z: Tensor,
    threshold: float,
    rounds: int,
    alike: float = 0.75,
    faintest: float = 0.2,
    most: int = 8,
) -> tuple[Place, ...]:
    """A round takes up to ``most`` peaks that reach the share ``alike`` of its highest.

    Under the share ``faintest`` of the first, a peak may be what a spot of another shape left behind.
    """
    grid, places = probes.grid, list[Place]()
    for remaining in reversed(range(rounds)):
        z = z if image.is_complex() else z.real
        sizes, which = z.abs().flatten(0, 1).max(0)
        threshold = max(threshold, faintest * float(sizes.max()))
        chosen = local_maxima(sizes, 2, grid.dims) & (sizes > max(threshold, alike * float(sizes.max())))
        spots = []
        for centre in map(tuple, highest_first(sizes, chosen)[:most].tolist()):
            scale, direction = divmod(int(which[centre]), z.shape[1])
            width, channel = probes.widths[scale], direction if direction < probes.channels > 1 else None
            spot = torch.zeros_like(image)
            spot[slice(None) if channel is None else channel, *centre] = (z * probes.inverse_noise)[
                scale, direction, *centre
            ]
            spots.append((centre, width, channel, grid.blur(spot, width, edges="zero")))
        if not spots:
            break
        response = probes.measure(torch.stack([each[-1] for each in spots]).sum(0, keepdim=True))[0] * slope
        step = inner(response, residual) / inner(response, response)
        for centre, width, channel, spot in spots:
            if all(grid.distance(centre, each.centre) > 3 * min(width, each.width) + 2 for each in places):
                box = (slice(None), *box_around(centre, 2 * width, grid))
                shown, mended = image[box], image[box] - step * spot[box]
                height = (step * spot[:, *centre]).abs().max()
                brighter = (shown.abs() - mended.abs() if image.is_complex() else shown - mended).sum() > 0
                kind: Literal["added", "erased"] = (
                    "added" if _roughness(mended) < _roughness(shown) else "erased"
                )
                signed = float(height if brighter else -height)
                places.append(Place(centre, width, channel, signed, float(sizes[centre]), kind))
        if remaining:
            residual = residual - step * response
            z = probes.scores(residual[None])[0]
    return tuple(sorted(places, key=lambda each: -each.significance))


def _roughness(patch: Tensor) -> float:
    """Total variation, which an edge nearby sways less than it does a contrast."""
    return sum(float(patch.diff(dim=axis).abs().sum()) for axis in range(1, patch.ndim))
