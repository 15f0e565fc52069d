"""Is this structure real? Tests of images against their measurements, among them BUQO (arXiv:1803.00889).

An answer is *proved* (from the data, or with a prior), *fitted* (under a model of the sky), or *supported,
given the examples* (by conformal calibration).

The public names load on first use, so that the command starts without waiting for torch.
"""

import ast
import importlib
import inspect
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from buqo_torch.calibration import CalibratedMri, calibrate_mri
    from buqo_torch.core.errors import BuqoError, InputError, ModelMismatchError, NoStructureError
    from buqo_torch.inference.audit import Audit, audit
    from buqo_torch.inference.audit.conformal import Conformal
    from buqo_torch.inference.audit.residual import Residual, residual_test
    from buqo_torch.inference.detection import detect
    from buqo_torch.inference.local.result import Interval, LocalResult
    from buqo_torch.inference.local.significance import SignificanceMap
    from buqo_torch.inference.paper.estimate import Estimate
    from buqo_torch.inference.paper.result import FluxInterval, Result
    from buqo_torch.inference.posterior import Posterior
    from buqo_torch.io.mri.options import MriOptions
    from buqo_torch.io.radio.options import RadioOptions
    from buqo_torch.io.reader import read_measurements
    from buqo_torch.io.regions import read_regions
    from buqo_torch.io.ridge import read_ridge
    from buqo_torch.io.run_folder import load_run
    from buqo_torch.physics.mri import MultiCoilMRI
    from buqo_torch.physics.noise import Noise
    from buqo_torch.physics.radio import RadioInterferometry
    from buqo_torch.priors import SARA, ConvexPrior, Prior, TotalVariation, WaveletL1
    from buqo_torch.sets.inpainting import Inpainting
    from buqo_torch.sets.simple import Ball, Box, Constraint, ConvexSet
    from buqo_torch.sets.structures import Background, Intersection, Localized
    from buqo_torch.solvers import make_solver, register_solver

__all__ = [
    "SARA",
    "Audit",
    "Background",
    "Ball",
    "Box",
    "BuqoError",
    "CalibratedMri",
    "Conformal",
    "Constraint",
    "ConvexPrior",
    "ConvexSet",
    "Estimate",
    "FluxInterval",
    "Inpainting",
    "InputError",
    "Intersection",
    "Interval",
    "LocalResult",
    "Localized",
    "ModelMismatchError",
    "MriOptions",
    "MultiCoilMRI",
    "NoStructureError",
    "Noise",
    "Posterior",
    "Prior",
    "RadioInterferometry",
    "RadioOptions",
    "Residual",
    "Result",
    "SignificanceMap",
    "TotalVariation",
    "WaveletL1",
    "audit",
    "calibrate_mri",
    "detect",
    "load_run",
    "make_solver",
    "read_measurements",
    "read_regions",
    "read_ridge",
    "register_solver",
    "residual_test",
]

# Each name's module is read from the imports above, so that it is stated once.
_HOMES = {
    alias.name: str(node.module)
    for node in ast.walk(ast.parse(inspect.getsource(sys.modules[__name__])))
    if isinstance(node, ast.ImportFrom)
    for alias in node.names
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
