"""Measurements as plain data, for a run folder and for other ranks.

Estimated coil maps differ a little between processors and releases, and a MAP belongs to the exact ones.
"""

import json
from dataclasses import asdict
from typing import Any

import torch

from buqo_torch.io.measurements import Geometry, Measurements

_ARRAYS = ("y", "k", "sigma", "coil_maps")


def stored(measurements: Measurements) -> dict[str, Any]:
    return {
        **{name: torch.tensor(getattr(measurements, name), device="cpu") for name in _ARRAYS},
        **{name: getattr(measurements, name) for name in ("shape", "notes", "warnings", "noise_scale")},
        "geometry": json.dumps(asdict(measurements.geometry)),
    }


def restored(state: dict[str, Any]) -> Measurements:
    arrays = {name: state[name].numpy() for name in _ARRAYS}
    fields: dict[str, Any] = {**state, **arrays, "geometry": Geometry(**json.loads(state["geometry"]))}
    return Measurements(**fields)
