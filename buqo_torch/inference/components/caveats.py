"""What may make fitted components wrong, in words."""

from collections.abc import Iterator

import torch

from buqo_torch.inference.components.gains import Gains
from buqo_torch.inference.components.model import FLUX, PLACE
from buqo_torch.inference.components.report import Report


def caveats(
    report: Report,
    stamps: Gains | None,
    scale: float,
    few: int = 6,
    notable: float = 1.3,
    contrast: float = 100,
) -> Iterator[str]:
    """Args:
    stamps: the gains of the shortest intervals, if the stations are known.
    scale: the factor on the stated noise, of which the user is told from ``notable`` on.
    few: with up to so many stations at a time, gains can imitate over a third of the data.
    contrast: the ratio of fluxes from which gains of a few per cent make components.
    """
    selection, sky = report.selection, report.sky
    if selection.is_abandoned:
        yield "No components were fitted: this sky is extended, and takes many. components.fit=true insists."
        return
    if selection.is_uncalibrated or (not len(sky) and scale > selection.rules.unexplained):
        yield f"No components explain the data, which scatter by {scale:.3g}σ. Calibrate gains and weights."
        return
    if not 1 / notable < scale < notable:
        doubt = f" Those below {2 * selection.threshold:.0f}σ may be errors of calibration." * (
            selection.excess > 1
        )
        yield f"The fit's errors are {scale:.2g} times what the weights imply, as its residual shows.{doubt}"
    if not len(sky):
        return
    if selection.is_full:
        yield (
            f"The fit stopped at {selection.rules.max_components} components, and the rest of the sky counts "
            "as noise. Raise components.max_components."
        )
    if withheld := len(report.every_group) - len(report.groups):
        yield f"{withheld} fitted source(s) lie where the model does not hold, and are not listed."
    if (sky.values[:, PLACE].abs() > sky.values.new_tensor(selection.search.physics.shape) / 2 - 1).any():
        yield "A component lies on the image's edge. Emission beyond it makes false ones; widen data.shape."
    if stamps is None:
        if sky.values[:, FLUX].max() > contrast * sky.values[:, FLUX].min():
            yield "The stations are not known, so errors of their gains may have made faint components."
        return
    present = torch.bincount(stamps.slots.unique() // stamps.values.shape[2])
    if (count := int(present[stamps.slots[0] // stamps.values.shape[2]].median())) <= few:
        yield (
            f"With {count} stations at a time, errors of their gains can hide or make a faint source beside "
            "a bright one."
        )
