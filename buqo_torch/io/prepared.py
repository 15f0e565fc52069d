"""Measurements as plain data, for a run folder and for other ranks.

Estimated coil maps differ a little between processors and releases, and a MAP belongs to the exact ones.
Each field is stored under its name. One that an earlier release did not store takes its default.
"""

import json
from typing import Any

import numpy as np
import torch

from buqo_torch.io.measurements import Geometry, Measurements


def stored(measurements: Measurements) -> dict[str, Any]:
    state = _converted(
        vars(measurements), np.ndarray | np.generic, lambda array: torch.tensor(array, device="cpu")
    )
    return state | {"geometry": json.dumps(vars(measurements.geometry))}


def restored(state: dict[str, Any]) -> Measurements:
    values = _converted(state, torch.Tensor, torch.Tensor.numpy)
    return Measurements(**values | {"geometry": Geometry(**json.loads(state["geometry"]))})


def _converted(value: Any, kind: Any, convert: Any) -> Any:
    if isinstance(value, dict):
        return {key: _converted(each, kind, convert) for key, each in value.items()}
    if isinstance(value, tuple):
        return tuple(_converted(each, kind, convert) for each in value)
    return convert(value) if isinstance(value, kind) else value
