"""From raw samples to a forward model: noise, coil maps and phase."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from buqo_torch.calibration.mri.tensors import CalibratedMri, calibrate_mri

__all__ = ["CalibratedMri", "calibrate_mri"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("buqo_torch.calibration.mri.tensors"), name)
