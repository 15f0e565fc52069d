"""The small problems behind the fixtures, in terms that the first release and every later one accept."""

import inspect
from pathlib import Path

import numpy as np
import torch

import buqo_torch as buqo
from buqo_torch import priors

FIXTURES = Path(__file__).parent / "version_1"
SIDE = 16

RUNS = {
    "radio": ["data=file", "data.path=field.uvfits", "data.shape=[16,16]", "data.cell_size=2arcmin"],
    "mri": ["data=file", "data.path=kspace.npy", "data.sigma=0.05"],
}
REGIONS = ["structure=region", "structure.circle=[[5,10,2.5],[11,5,2.5]]", "flux=true"]


def disk(row, column, radius=2.5):
    rows, columns = np.mgrid[:SIDE, :SIDE]
    return np.hypot(rows - row, columns - column) <= radius


class Blur:
    def A(self, x):
        return (2 * x + x.roll(1, -1) + x.roll(1, -2)) / 4

    def A_adjoint(self, y):
        return (2 * y + y.roll(-1, -1) + y.roll(-1, -2)) / 4


class Weighted(priors.Transform):
    """A user's transform, whose repr does not show its parameter."""

    def __init__(self, weight):
        self.weight, self.norm_squared = weight, weight**2

    def analysis(self, x):
        return self.weight * x

    def adjoint(self, u, shape):
        return self.weight * u


def physics_of(name, data):
    if name == "blur":
        return Blur()
    if name == "cartesian":
        return buqo.MultiCoilMRI(data["coil_maps"], mask=data["mask"])
    if name == "spiral":
        return buqo.MultiCoilMRI(data["coil_maps"], k=data["k"])
    return buqo.RadioInterferometry(data["k"], (SIDE, SIDE), data["weights"] if name == "weighted" else None)


MODELS = {
    "default": lambda: ("radio", {}),
    "gaussian": lambda: ("radio", {"likelihood": "gaussian", "check_noise": False}),
    "sara": lambda: ("weighted", {"prior": buqo.SARA(2), "epsilon": 27, "regularization": 5}),
    "tv": lambda: ("cartesian", {"prior": buqo.TotalVariation((0, 2))}),
    "ptwt": lambda: ("spiral", {"prior": buqo.WaveletL1("db2", 2, None, "ptwt")}),
    "own": lambda: ("blur", {"prior": buqo.Prior(Weighted(2.0), priors.L2())}),
}


def posterior(model, **changes):
    name, options = MODELS[model]()
    with np.load(FIXTURES / "arrays.npz") as data:
        return buqo.Posterior(physics_of(name, data), torch.tensor(data[name]), 0.05, **options | changes)


def arguments_of(function):
    """Each as `name`, or `name=default` with `...` for an object; `*` and `**` mark the kinds."""
    if not inspect.isfunction(function):
        return []
    marks = {"KEYWORD_ONLY": "*", "VAR_KEYWORD": "**"}
    return [
        marks.get(each.kind.name, "") + each.name + _default(each)
        for each in inspect.signature(function).parameters.values()
    ]


def _default(parameter):
    if parameter.default is parameter.empty:
        return ""
    return f"={parameter.default}" if type(parameter.default) in (bool, int, float, str) else "=..."
