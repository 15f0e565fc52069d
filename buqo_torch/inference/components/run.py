"""One fit, from an observation and what its reader knows."""

import math
from typing import Any

import torch
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import as_tensor, cast, check_finite
from buqo_torch.inference.components.components import Components
from buqo_torch.inference.components.fit import Fit
from buqo_torch.inference.components.gains import solution_intervals
from buqo_torch.inference.components.model import DataSets, Gaussians, Samples
from buqo_torch.inference.components.search import MatchedFilter
from buqo_torch.inference.components.selection import Errors, Rules, Selection
from buqo_torch.physics.observation import Observation
from buqo_torch.physics.radio import RadioInterferometry
from buqo_torch.physics.wide_field import WideFieldSampler


@torch.no_grad()
def fit_components(
    observation: Observation, known: dict[str, Any], rules: Rules, check_noise: bool, searches: float
) -> Components:
    """``known`` is as ``Measurements.samples``. The field is one of so many ``searches``, which share α."""
    physics = observation._physics
    if not isinstance(physics, RadioInterferometry):
        raise InputError("Components are fitted to visibilities. Give a RadioInterferometry as the physics.")
    if observation.shard[1] > 1:
        raise InputError("A fit of components needs all the visibilities. Set fabric.shard=false.")
    factors = observation._whitening * (1 if physics.weights is None else physics.weights)
    factors = factors.expand(physics.k.shape[1])
    used = factors != 0

    def given(name: str, default: Any, axes: tuple[int, ...] = ()) -> Tensor:
        values, shape = as_tensor(known.get(name, default), name).to(physics.device), (*axes, len(used))
        if name in known and values.shape != shape:
            raise InputError(f"{name} has shape {tuple(values.shape)}. Give it the shape {shape}.")
        check_finite(values := values.expand(shape)[..., used], name)
        return cast(values, torch.float64)

    weights, frequencies, wide = factors[used].abs() ** 2, given("frequencies", 1.0), _w_term(physics, used)
    if frequencies.min() <= 0 or ("stations" in known) != ("times" in known):
        raise InputError("Give positive frequencies, and both stations and times or neither.")
    sets = DataSets(given("sets", 0), frequencies, weights, rules.flux_scale_error, known)
    # A reader gives w even where the image can do without it. A very bright point cannot.
    w = given("w", physics._sampler.w if wide else 0.0)
    cell = weights.new_tensor(known.get("cell_size", wide.get("cell_size", 0.0))).expand(2)
    y, k = given("y", observation._data / factors), physics.k[:, used]
    samples = Samples.of(y, weights, k, w, sets.log_frequency, sets.members)
    search = MatchedFilter(RadioInterferometry(k, physics.shape, **wide), samples)
    stations, times = given("stations", 0, (2,)), given("times", 0)
    intervals = solution_intervals(stations, times, sets.numbers) if "stations" in known else []
    # Only a reader knows that a small χ² does not come from channels that share their noise.
    least_variance = (1e-4 if known.get("independent") else math.inf) if check_noise else None
    errors = Errors(weights, sets.members, sets.members[0] * 0 + 1, intervals, least_variance, rules)
    nothing = weights.new_zeros(0, samples.basis.shape[1] - 1)
    fit = Fit(samples, Gaussians(nothing, nothing.bool(), cell))
    selection = Selection(fit, search, errors, search.threshold(rules.alpha / searches))
    selection.run()
    return Components(selection, physics, sets)


def _w_term(physics: RadioInterferometry, used: Tensor) -> dict[str, Any]:
    """The keywords that give another physics the same one."""
    if not isinstance(sampler := physics._sampler, WideFieldSampler):
        return {}
    row, column = (side // 2 for side in physics.shape)
    depths = sampler.depth[[row - 1, row], [column, column - 1]]
    return {"w": sampler.w[used], "cell_size": (-depths * (2 + depths)).sqrt().clamp(min=1e-30).tolist()}
