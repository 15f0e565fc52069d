"""Measurements as plain data, for a run folder and for other ranks.

Estimated coil maps differ a little between processors and releases, and a MAP belongs to the exact ones.
"""

import json
from typing import Any

import torch

from buqo_torch.io.measurements import Geometry, Measurements

_ARRAYS = ("y", "k", "sigma", "coil_maps")
# Each is stored under its field's name. One that an earlier release did not store takes its default.
_PLAIN = (
    "shape",
    "notes",
    "warnings",
    "noise_scale",
    "phase_allowance",
    "phase_folded",
    "crop_shapes",
    "slice_of",
)


def stored(measurements: Measurements) -> dict[str, Any]:
    geometry, validity = measurements.geometry, measurements.validity
    return {
        **{name: torch.tensor(getattr(measurements, name), device="cpu") for name in _ARRAYS},
        **{name: getattr(measurements, name) for name in _PLAIN},
        "geometry": json.dumps({"fits_header": geometry.fits_header, "affine": geometry.affine}),
        "validity": validity and (torch.tensor(validity[0], device="cpu"), validity[1]),
    }


def restored(state: dict[str, Any]) -> Measurements:
    geometry, validity = json.loads(state["geometry"]), state.get("validity")
    return Measurements(
        **{name: state[name].numpy() for name in _ARRAYS},
        **{name: state[name] for name in _PLAIN if name in state},
        geometry=Geometry(geometry["fits_header"], geometry["affine"]),
        validity=validity and (validity[0].numpy(), validity[1]),
    )
