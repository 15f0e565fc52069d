"""The stored forms of an estimate and of a snapshot.

Every key and tag is spelled out here, in the order of the fields that it stands for. So classes and fields
may be renamed freely, and a field may be added at the end, with a default. The exception is a running stage's
state: it is a copy of the solver's own records, and where those no longer match, that stage starts again.
"""

import dataclasses
import math
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import torch

from buqo_torch.core.errors import InputError
from buqo_torch.core.formats import VERSIONS, readable_version
from buqo_torch.core.krylov import Spectrum
from buqo_torch.core.records import LayoutError, from_plain, to_plain
from buqo_torch.inference.paper import version_1
from buqo_torch.inference.paper.model import Mode, Model, mask_digest
from buqo_torch.inference.paper.noise import CheckedFit
from buqo_torch.physics.balance import NoiseBalance
from buqo_torch.physics.misfit import Misfit, Point
from buqo_torch.solvers.flux import FluxBound
from buqo_torch.solvers.loop import Ending, Journal, Loop, Monitor
from buqo_torch.solvers.registry import MapSolution, Separation, registered_name

# The fields of a Mode after its two points and its spectrum.
_ESTIMATE = (
    *("float32", "objective", "epsilon", "noise_scale", "absorbed", "variance", "explained"),
    *("regularization", "converged", "gap", "iterations", "operator_calls", "seconds"),
    *("warnings", "withheld"),
)
_FINISHED: dict[str, tuple[type, tuple[str, ...]]] = {
    "stage": (Ending, ("answer", "iterations", "reason", "operator_calls")),
    "point": (Point, ("image", "gradient", "squared")),
    "checked_fit": (CheckedFit, ("fit", "balance", "passed")),
    "noise_balance": (NoiseBalance, ("squared", "absorbed", "count", "unfitted")),
    "map": (MapSolution, ("image", "lower_bound", "converged", "iterations")),
    "separation": (
        Separation,
        ("credible", "without", "rho_lower", "converged", "iterations", "reason", "history", "multipliers"),
    ),
    "flux_bound": (FluxBound, ("proved", "attained")),
}


def store_estimate(model: Model, mode: Mode) -> dict[str, Any]:
    point, fit, spectrum, *others = _values(mode)
    return {
        "format_version": VERSIONS["estimate"],
        "identity": model.identity,
        "image": point.image.clone(),
        "fit": fit.image.clone(),
        "largest_eigenvalue": spectrum.largest,
        "mean_eigenvalue": spectrum.mean,
        **dict(zip(_ESTIMATE, others, strict=True)),
    }


def restore_estimate(model: Model, state: Mapping[str, Any]) -> Mode:
    if not isinstance(state, Mapping) or "fit" not in state:
        raise InputError("This is not a saved estimate. Give what Estimate.state_dict returned.")
    version = readable_version("estimate", state.get("format_version"), "The saved estimate")
    other = InputError(
        "The saved estimate is of other data or another model. Give the same data, prior, likelihood "
        "and noise settings, or compute the MAP again."
    )
    if not _same(state["identity"], version_1.model_digest(model) if version == 1 else model.identity):
        raise other
    spectrum = Spectrum(state["largest_eigenvalue"], state["mean_eigenvalue"])
    misfit, device = Misfit(model.observation, torch.float64, spectrum), model.observation.device
    point, fit = (misfit.exact(state[key].to(device, copy=True)) for key in ("image", "fit"))
    mode = Mode(point, fit, spectrum, *(state[key] for key in _ESTIMATE))
    if version == 1 and not version_1.knows_its_parameters(model.prior):
        objective = float(model.prior.value(point.image))
        if model.likelihood == "gaussian":
            objective = point.squared / (2 * mode.noise_scale**2) + mode.regularization * objective
        if not math.isclose(objective, mode.objective, rel_tol=1e-6):
            raise other
    return mode


def resumable_loop(
    misfit: Misfit,
    monitor: Monitor | None,
    resume: Mapping[str, Any] | None,
    model: Model,
    solver: object,
    test: dict[str, Any] | None = None,
) -> Loop:
    """The loop of a MAP, or of the test with the settings ``test``. It refuses another's snapshot."""

    @cache
    def identity() -> dict[str, Any]:
        settings = {key: _plain(value) for key, value in (test or {}).items()}
        return {"model": model.identity, "solver": registered_name(solver), "test": settings}

    def snapshot(journal: Journal) -> dict[str, Any]:
        return {
            "format_version": VERSIONS["snapshot"],
            "identity": to_plain(identity()),
            "solver_options": _options(solver),
            "finished": {stage: _tagged(ending) for stage, ending in journal.finished.items()},
            "running": to_plain(journal.running),
        }

    journal = Journal()
    if resume is not None:
        version = readable_version("snapshot", resume.get("format_version"), "The snapshot")
        if version == 1:
            matches = resume["identity"] == version_1.snapshot_digest(model, solver, test)
            resume = {"identity": matches and identity(), "finished": version_1.finished_stages(resume)}
        options, saved_options = _options(solver), resume.get("solver_options", {})
        # An option that only one of two releases has is no difference.
        changed = any(options.get(name, value) != value for name, value in saved_options.items())
        if changed or not _same(resume["identity"], identity()):
            raise InputError("The snapshot is of other data or settings. Run without it.")
        for stage, ending in resume["finished"].items():
            with suppress(LayoutError):  # The answer of a user's own method.
                journal.finished[stage] = _untagged(ending, model.observation.device)
        if version == VERSIONS["snapshot"]:
            with suppress(LayoutError):
                journal.running = from_plain(resume["running"], model.observation.device)
    return Loop(misfit, monitor, journal, snapshot)


def _plain(setting: Any) -> Any:
    if isinstance(setting, torch.Tensor):
        return mask_digest(setting)
    return setting.item() if isinstance(setting, np.generic) else setting


def _options(solver: Any) -> dict[str, Any]:
    if not dataclasses.is_dataclass(solver):
        return {}
    options = {field.name: getattr(solver, field.name) for field in dataclasses.fields(solver)}
    return {name: value for name, value in options.items() if type(value) in (bool, int, float, str)}


def _same(saved: Any, wanted: Any) -> bool:
    """Equality up to the rounding of another device. An absent key stands for None."""
    if isinstance(saved, dict) and isinstance(wanted, dict):
        return all(_same(saved.get(key), wanted.get(key)) for key in saved | wanted)
    if isinstance(saved, list) and isinstance(wanted, list):
        return len(saved) == len(wanted) and all(map(_same, saved, wanted))
    if isinstance(saved, float) and isinstance(wanted, float):
        return math.isclose(saved, wanted, rel_tol=1e-7)
    return bool(saved == wanted)


def _values(record: Any) -> list[Any]:
    return [getattr(record, field.name) for field in dataclasses.fields(record)]


def _tagged(value: Any) -> Any:
    for tag, (kind, keys) in _FINISHED.items():
        if type(value) is kind:
            return {"tag": tag, **dict(zip(keys, map(_tagged, _values(value)), strict=True))}
    return to_plain(value)


def _untagged(value: Any, device: torch.device) -> Any:
    if isinstance(value, dict) and value.get("tag") in _FINISHED:
        kind, keys = _FINISHED[value["tag"]]
        return kind(*(_untagged(value[key], device) for key in keys if key in value))
    return from_plain(value, device)
