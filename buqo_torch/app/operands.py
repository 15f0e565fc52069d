"""From a reader's measurements to the physics and the tensors that the library takes."""

from typing import Any

import numpy as np
import torch

import buqo_torch as buqo
from buqo_torch.io.measurements import Measurements


def operands(measurements: Measurements, device: torch.device) -> tuple[Any, torch.Tensor, torch.Tensor]:
    """The physics, y and σ, on ``device``."""
    maps = measurements.coil_maps
    k, y, sigma = (as_tensor(array, device) for array in (measurements.k, measurements.y, measurements.sigma))
    if maps is None:
        wide = dict(measurements.w_term)
        if measurements.primary_beam is not None:
            wide["primary_beam"] = measurements.primary_beam
        return buqo.RadioInterferometry(k, measurements.shape, **wide), y, sigma
    return buqo.MultiCoilMRI(as_tensor(maps, device), k=k), y, sigma


def annotate(observation: Any, measurements: Measurements) -> None:
    """Pass on what the reader knows of the model's limits."""
    observation.validity = validity_of(measurements, observation.device)
    observation.phase_allowance = measurements.phase_allowance


def validity_of(measurements: Measurements, device: torch.device) -> tuple[torch.Tensor, str] | None:
    """What ``Observation.validity`` takes."""
    if measurements.validity is None:
        return None
    holds, reason = measurements.validity
    return as_tensor(holds, device), reason


def as_tensor(array: np.ndarray, device: torch.device) -> torch.Tensor:
    # torch takes neither read-only arrays nor those with negative strides.
    return torch.from_numpy(np.require(array, requirements=["C", "W"])).to(device)
