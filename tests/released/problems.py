"""The small problems behind the fixtures, in terms that the first release and every later one accept."""

import csv
import inspect
import json
from pathlib import Path

import numpy as np
import torch

import buqo_torch as buqo
from buqo_torch import priors

RELEASES = {version: Path(__file__).parent / f"version_{version}" for version in (1, 2)}
FIXTURES = RELEASES[1]  # It also holds the inputs of later releases.
SIDE = 16

RUNS = {
    "radio": ["data=file", "data.path=field.uvfits", "data.shape=[16,16]", "data.cell_size=2arcmin"],
    "mri": ["data=file", "data.path=kspace.npy", "data.sigma=0.05"],
}
REGIONS = ["structure=region", "structure.circle=[[5,10,2.5],[11,5,2.5]]", "flux=true"]

# The second release's runs. More than 8 regions change the report, and more than 16 are two batches.
CIRCLES = [[5, 10, 2.5], [11, 5, 2.5], *([r, c, 1.5] for r in (2, 6, 10, 13) for c in (2, 6, 10, 13))]
MANY = ["structure=region", f"structure.circle={json.dumps(CIRCLES[:9], separators=(',', ':'))}"]
LATER_RUNS = {
    "radio_many": [*RUNS["radio"], *MANY],
    "mri_many": [*RUNS["mri"], *MANY, "structure.variant=mri"],
    "local": [*RUNS["radio"], "structure=region", f"structure.circle={CIRCLES}", "solver=none"],
    "detect": [*RUNS["radio"], "structure=detect", "reconstruction=reconstruction.npy"],
    "cutouts": [*RUNS["radio"], "structure=candidates", "structure.path=radio/catalogue.reg"],
}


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


def keys_of(value, prefix=""):
    """The dotted keys of nested dicts and lists."""
    if isinstance(value, list):
        return {key for item in value for key in keys_of(item, prefix)}
    if not isinstance(value, dict):
        return set()
    return {
        key for name, item in value.items() for key in (prefix + name, *keys_of(item, f"{prefix}{name}."))
    }


def contents_of(folder):
    """A finished run's files, and the keys, arrays and columns in them."""
    result = json.loads((folder / "result.json").read_text(encoding="utf-8"))
    found = {f"file {path.name}" for path in folder.iterdir()} | {f"key {key}" for key in keys_of(result)}
    with np.load(folder / "images.npz") as arrays, (folder / "catalogue.csv").open(encoding="utf-8") as table:
        found |= {f"array {name}" for name in arrays} | {f"column {name}" for name in next(csv.reader(table))}
    return found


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
