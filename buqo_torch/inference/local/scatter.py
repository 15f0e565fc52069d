"""How far the data scatter beyond their stated noise, measured in the parts of them that hold no signal.

Each measure is a ratio of two powers: that in the data, and that in simulated noise which went the same way.
It counts only for as much as it exceeds its own sampling error. Images have a leading batch axis.
"""

import torch
from torch import Tensor

from buqo_torch.image.filters import median_filter
from buqo_torch.image.scales import Lattice
from buqo_torch.inference.local.tuning import TUNING


def from_residual(
    lattice: Lattice, backprojections: list[Tensor], local: bool, least_redundancy: float = 0.05
) -> Tensor:
    """The variance's ratio about each point, from what no image explains: wrong coil maps, or a wrong σ.

    There are three ``backprojections``: of the fit's scrambled residual, of that of noise, and of the noise.
    They are ``local`` where whole coils were scrambled; otherwise the residual has lost its place. Where the
    fit leaves less than ``least_redundancy`` of the noise's power, what it leaves is its own unfinished work.
    """
    seen, left, full = (lattice.blur(each).abs() ** 2 for each in backprojections)
    # A scrambled residual spreads over all that the coils see, whatever the prior's support.
    floor, inside = least_redundancy * full, lattice.sample(backprojections[2]) != 0
    return _ratio(lattice, seen + floor, left + floor, inside, 1 + backprojections[0].is_complex(), local)


def from_dips(
    lattice: Lattice,
    images: Tensor,
    noises: Tensor,
    inside: Tensor,
    most_below_zero: Tensor,
    most_below_floor: Tensor,
    floor_share: float = 0.25,
) -> Tensor:
    """The variance's ratio about each point, from errors that an image can imitate, such as those of gains.

    Such an error is as likely to dip as to rise, and sources only rise. But a dip may also be a valley of
    the image, so each kind counts up to a limit: those below zero, and those below the sky's diffuse floor,
    which ``floor_share`` of the image does not exceed.
    """
    smooth, gain = lattice.blur(images), lattice.edge_gain(images)
    thermal, median = lattice.pool((lattice.blur(noises) / gain) ** 2, inside), _local_median(lattice, smooth)

    def below(level: Tensor, most: Tensor) -> Tensor:
        if not (most > 1).any():
            return most
        ratio = _ratio(lattice, ((smooth - level) / gain) ** 2, thermal, inside & (smooth < level))
        return (1 + TUNING.artefact_tails**2 * (ratio - 1)).minimum(most)

    counted = median[:, inside] if inside.any() else median.flatten(1)
    floor = counted.kthvalue(max(round(floor_share * counted.shape[1]), 1)).values.view_as(most_below_floor)
    # An array without short baselines lowers the whole sky; the median then stands in for zero.
    return below(median.clamp_max(0), most_below_zero).maximum(below(median.minimum(floor), most_below_floor))


def _ratio(
    lattice: Lattice, power: Tensor, reference: Tensor, counted: Tensor, parts: int = 1, local: bool = True
) -> Tensor:
    """The overall ratio over the ``counted`` points, or the ``local`` one where it is larger; at least 1."""
    stacked = torch.stack([power * counted, reference * counted, counted.to(power.dtype)])
    overall = stacked.mean(tuple(range(2, stacked.ndim)), keepdim=True)
    tiny = 1e-9 * overall[1] + torch.finfo(power.dtype).tiny

    def discounted(means: Tensor, values: float, standard_errors: float) -> Tensor:
        """Less what chance could have added to a ratio of 1, with that many independent values a side."""
        chance = standard_errors * (4 / (parts * values * means[2]).clamp_min(1e-3)).sqrt()
        return means[0] / means[1].maximum(tiny) - chance.clamp_max(3).expm1()

    ratio = discounted(overall, lattice.independent(local=False), 1).clamp_min(1)
    # There are many local ratios to exceed 1 by chance, and a single overall one.
    if local:
        ratio = ratio.maximum(discounted(lattice.pool(stacked), lattice.independent(local=True), 2))
    return ratio


def _local_median(lattice: Lattice, values: Tensor) -> Tensor:
    """Over five points two scales apart along each axis, and linear in between."""
    widths = lattice.grid.pixels(2 * lattice.scale)
    strides = [max(1, round(width / step)) for width, step in zip(widths, lattice.steps, strict=True)]
    median = median_filter(values[:, *(slice(None, None, each) for each in strides)], 2, len(strides))
    for axis, stride in enumerate(strides, 1):
        places = torch.arange(values.shape[axis], device=values.device)
        below, last = places // stride, median.shape[axis] - 1
        shares = (places % stride / stride).to(values.dtype).view(-1, *(1,) * (len(strides) - axis))
        above = (below + 1).clamp_max(last)
        median = median.index_select(axis, below).lerp(median.index_select(axis, above), shares)
    return median
