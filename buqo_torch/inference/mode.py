"""What the computation of a MAP found, and its stored form."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from buqo_torch.core.errors import InputError
from buqo_torch.core.records import Record
from buqo_torch.physics.misfit import Misfit, Point, Spectrum
from buqo_torch.physics.observation import Observation

ESTIMATE_VERSION = 1
_STORED_AS_THEY_ARE = (
    "float32",
    "objective",
    "epsilon",
    "noise_scale",
    "absorbed",
    "variance",
    "explained",
    "regularization",
    "converged",
    "gap",
    "iterations",
    "operator_calls",
    "seconds",
    "warnings",
    "withheld",
)


@dataclass(frozen=True)
class Mode(Record):
    point: Point
    fit: Point
    spectrum: Spectrum
    float32: bool
    objective: float
    epsilon: float
    noise_scale: float
    absorbed: float
    variance: float
    explained: bool
    regularization: float
    converged: bool
    gap: float
    iterations: int
    operator_calls: int
    seconds: float
    warnings: list[str]
    withheld: str | None
    """Why no structure may be confirmed, if none may."""

    def store(self, identity: str) -> dict[str, Any]:
        return {
            "format_version": ESTIMATE_VERSION,
            "identity": identity,
            "image": self.point.image.clone(),
            "fit": self.fit.image.clone(),
            "largest_eigenvalue": self.spectrum.largest,
            "mean_eigenvalue": self.spectrum.mean,
            **{name: getattr(self, name) for name in _STORED_AS_THEY_ARE},
        }

    @classmethod
    def restore(cls, state: Mapping[str, Any], identity: str, observation: Observation) -> "Mode":
        if state.get("format_version") != ESTIMATE_VERSION or "fit" not in state:
            raise InputError(
                f"This is not a saved estimate of format {ESTIMATE_VERSION} (it says "
                f"{state.get('format_version')}). Upgrade buqo_torch, or compute the MAP again."
            )
        if state["identity"] != identity:
            raise InputError(
                "The saved estimate is of other data or another model. Give the same data, prior, likelihood "
                "and noise settings, or compute the MAP again."
            )
        spectrum = Spectrum(state["largest_eigenvalue"], state["mean_eigenvalue"])
        misfit = Misfit(observation, torch.float64, spectrum)
        point, fit = (
            misfit.exact(state[name].to(observation.device, copy=True)) for name in ("image", "fit")
        )
        return cls(point, fit, spectrum, **{name: state[name] for name in _STORED_AS_THEY_ARE})
