"""One fit, from an observation to its findings and their caveats."""

import math
from typing import Any

import torch
from torch import Tensor

from buqo_torch.core.checks import check_count
from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import as_tensor, check_finite
from buqo_torch.inference.components.caveats import caveats
from buqo_torch.inference.components.fit import Fit
from buqo_torch.inference.components.gains import solution_intervals
from buqo_torch.inference.components.model import Gaussians, Samples
from buqo_torch.inference.components.report import Report
from buqo_torch.inference.components.result import Components
from buqo_torch.inference.components.search import MatchedFilter
from buqo_torch.inference.components.selection import Rules, Selection
from buqo_torch.inference.components.sets import DataSets
from buqo_torch.physics.observation import Observation
from buqo_torch.physics.radio import RadioInterferometry
from buqo_torch.physics.wide_field import WideFieldSampler


def fit_components(
    observation: Observation,
    known: dict[str, Any],
    alpha: float,
    searches: float,
    check_noise: bool,
    flux_scale_error: float,
    rules: Rules,
) -> Components:
    """``known`` is as ``Measurements.samples``. The field is one of so many ``searches``, which share α."""
    physics = observation._physics
    if not isinstance(physics, RadioInterferometry):
        raise InputError("Components are fitted to visibilities. Give a RadioInterferometry as the physics.")
    if observation.shard[1] > 1:
        raise InputError("A fit of components needs all the visibilities. Set fabric.shard=false.")
    if not 0 < alpha < 1 or not 0 <= flux_scale_error < 1:
        raise InputError(
            f"alpha={alpha} and flux_scale_error={flux_scale_error} must be shares, such as 0.01."
        )
    check_count(rules.max_components, "max_components")
    factors = observation._whitening * (1 if physics.weights is None else physics.weights)
    used = (factors != 0).expand(physics.k.shape[1])

    def given(name: str, default: Any, rows: int = 1) -> Tensor:
        values = as_tensor(known.get(name, default), name).to(physics.device)
        if name in known and values.shape != (rows, len(used))[rows == 1 :]:
            raise InputError(
                f"{name} has shape {tuple(values.shape)}. Give {rows} for each of {len(used)} samples."
            )
        check_finite(values := values.expand(*values.shape[:-1], len(used))[..., used], name)
        return values.to(torch.complex128 if values.is_complex() else torch.float64)

    plain, cell, w = _plain(physics, used)
    y, weights = (
        given("y", observation._data / torch.where(used, factors, 1)),
        factors.expand(len(used))[used].abs() ** 2,
    )
    if (frequencies := given("frequencies", [1.0])).min() <= 0 or ("stations" in known) != ("times" in known):
        raise InputError("Give positive frequencies, and both stations and times or neither.")
    sets = DataSets(
        given("sets", [0]),
        frequencies,
        weights,
        flux_scale_error,
        known.get("one_pointing", True),
        known.get("spectral_index", 0.0),
    )
    samples = Samples.of(y, weights, plain.k, given("w", w), sets.log_frequency, sets.members)
    choices = (
        solution_intervals(given("stations", 0, 2), given("times", 0), sets.numbers)
        if "stations" in known
        else []
    )
    values = weights.new_zeros(0, samples.basis.shape[1] - 1)
    sky = Gaussians(
        values, values.bool(), weights.new_tensor([known["cell_size"]] * 2) if "w" in known else cell
    )
    search = MatchedFilter(plain, samples)
    # Only a reader knows that a small χ² does not come from channels that share their noise.
    least_variance = (1e-4 if known.get("independent") else math.inf) if check_noise else None
    selection = Selection(
        Fit(samples, sky),
        search,
        sets.members,
        choices,
        search.threshold(alpha / searches),
        least_variance,
        rules,
    )
    selection.run()
    report, fit = Report(selection, physics, sets, alpha), selection.fit
    found = [
        report.describe(one, number) for number, group in enumerate(report.groups) for one in group.split(1)
    ]
    noise = float(fit.samples.weights.sum().rsqrt())
    scale = noise * float(weights.sum().sqrt())
    return Components(
        tuple(sorted(found, key=lambda each: -each.flux)),
        tuple(report.describe(group, number) for number, group in enumerate(report.groups)),
        selection.threshold,
        noise,
        scale,
        (float(fit.gains.widths[0]), float(fit.gains.widths[1])) if fit.gains else None,
        tuple(caveats(report, choices[0] if choices else None, scale)),
        report,
    )


def _plain(physics: RadioInterferometry, used: Tensor) -> tuple[RadioInterferometry, Tensor, Tensor]:
    """The physics without weights and primary beam; its pixel's sides, and its w."""
    sampler, k = physics._sampler, physics.k[:, used]
    if not isinstance(sampler, WideFieldSampler):
        return RadioInterferometry(k, physics.shape), k.new_zeros(2), k.new_zeros(1)
    row, column = (side // 2 for side in physics.shape)
    depths = sampler.depth[[row - 1, row], [column, column - 1]]
    cell = (-depths * (2 + depths)).sqrt().clamp(min=1e-30)
    return RadioInterferometry(k, physics.shape, w=sampler.w[used], cell_size=cell.tolist()), cell, sampler.w
