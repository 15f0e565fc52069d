"""Questions of one's own: intervals on Re⟨w, x⟩ for weights that were fixed beforehand."""

import math
from collections.abc import Sequence

from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import last_axes
from buqo_torch.image.regions import Patch, bounding_boxes
from buqo_torch.inference.local import caveats
from buqo_torch.inference.local.answers import Answer, answer
from buqo_torch.inference.local.bounds import Question
from buqo_torch.inference.local.comparison import on_grid
from buqo_torch.inference.local.multiplicity import threshold_for
from buqo_torch.inference.local.pilot import Pilot
from buqo_torch.inference.local.result import Measure
from buqo_torch.inference.local.tuning import TUNING


def measure(pilots: Sequence[Pilot], weights: Tensor | ArrayLike, alpha: float, in_phase: bool) -> Measure:
    """That of the first data set, less that of any second, whose noise is independent."""
    in_phase = in_phase and any(each.system.is_complex for each in pilots)
    # Each design has a stop of its own, and the majorants' noise takes the rest of α.
    threshold = threshold_for(0.98 * alpha, len(pilots) * math.log(len(TUNING.stops)), in_phase)
    found = [_answer(pilot, weights, threshold, in_phase) for pilot in pilots]
    answers = [each for each in found if isinstance(each, Answer)]
    if len(answers) < len(found):
        return Measure(reason=next(each for each in found if isinstance(each, str)))
    estimate = answers[0].estimate - sum(each.estimate for each in answers[1:])
    noise, bias = math.hypot(*(each.noise for each in answers)), sum(each.bias for each in answers)
    listed = (each for pilot in pilots for each in caveats.assumptions(pilot, 0, in_phase))
    assumptions = tuple(dict.fromkeys(listed))
    reach = threshold * noise + bias
    return Measure(estimate, noise, bias, estimate - reach, estimate + reach, "data", None, assumptions)


def _answer(pilot: Pilot, weights: Tensor | ArrayLike, threshold: float, in_phase: bool) -> Answer | str:
    """Or why there is none."""
    system, grid = pilot.system, pilot.system.grid
    values = on_grid(weights, system, "weights", any_plane=True)
    sizes = values.abs().reshape(-1, *grid.shape).sum(0)
    if not sizes.any():
        raise InputError("The weights are all zero. For a region's mean, give mask / mask.sum().")
    sizes = system.confine(sizes)
    if reason := caveats.obstacle(pilot, 0, bool(sizes.any()), bool(sizes[~system.valid].any())):
        return reason
    (box,) = bounding_boxes(sizes[None] > 0)
    if in_phase and system.is_complex:
        gauge = 1 if system.gauge is None else system.gauge
        values = values * pilot.phase(TUNING.measure_phase_width)[0] * gauge
    values = last_axes(system.confine(values if system.is_complex else values.real), box)
    level = pilot.level(pilot.finest[0])
    excess = float((level.lattice.spread(level.excess[0]) * sizes).sum() / sizes.sum())
    # Weights may be rough, so a torus must not carry them far beyond an edge.
    scale = pilot.finest[0] if pilot.resolving.designer is pilot.resolving.plain else 1.0
    (found,) = answer(pilot, [Question(0, Patch(box, values), scale, threshold, excess, leniency=0.1)])
    needs_guess = math.isinf(system.brightest) and math.isinf(pilot.total_fluxes[0][0])
    if found.noise > 0 and not (needs_guess and found.defect >= TUNING.unmeasured_defect):
        return found
    return (
        f"the data do not measure {min(found.defect, 1):.0%} of these weights. Smooth them, or give the "
        "prior a support or bounds"
    )
