"""Problems with known answers, which are not part of the project."""

import json
from functools import cache

import numpy as np
import pytest

import buqo_torch as buqo
from buqo_torch.app.main import main

SLOW = pytest.mark.slow
SMALL = ["radio", "radio_noisy", "radio_sparse", "radio_weighted", "background", "mri"]
SMALL = [f"small_{name}" for name in SMALL]
W28 = [
    f"w28_{m}_{name}" for m in ("dense", "sparse") for name in ("struct1", "struct2", "struct3", "background")
]


@cache
def estimate_of(path, stated=1.0):
    data = np.load(path)
    if "coil_maps" in data:
        physics = buqo.MultiCoilMRI(data["coil_maps"], k=data["k"])
    else:
        physics = buqo.RadioInterferometry(data["k"], tuple(data["shape"].tolist()))
    return buqo.Posterior(physics, data["y"], stated * data["sigma"]).map()


def load(shared, name, stated=1.0):
    folder = shared / "reference"
    expected = json.loads((folder / "expected.json").read_text())[name]
    kind = buqo.Localized if expected["kind"] == "localized" else buqo.Background
    return estimate_of(folder / expected["data"], stated), kind(np.load(folder / expected["mask"])), expected


@pytest.mark.parametrize("name", [*SMALL, *(pytest.param(name, marks=SLOW) for name in W28)])
def test_reference_answer(shared, name):
    estimate, structure, expected = load(shared, name)
    result = estimate.test(structure, solver=buqo.make_solver("certified", tolerance=0.01))
    assert (estimate.noise_scale, result.verdict) == (1, expected["verdict"])
    assert estimate.objective == pytest.approx(expected["map_l1"], rel=1e-3)
    assert expected["rho_lower"] - 0.005 <= result.rho_upper <= result.rho_lower + 0.01
    assert result.rho_lower <= expected["rho_upper"] + 0.005
    if name in W28:
        assert estimate.operator_calls <= 500
        assert result.operator_calls <= 6000
        verdict = estimate.test(structure, solver=buqo.make_solver("certified", tolerance=1))
        assert verdict.verdict == expected["verdict"]
        assert verdict.operator_calls <= (600 if verdict.verdict == "rejected" else 100)


@SLOW
@pytest.mark.parametrize("name", SMALL + W28)
def test_the_commands_defaults_give_the_reference_answer(shared, name, tmp_path):
    folder = shared / "reference"
    expected = json.loads((folder / "expected.json").read_text())[name]
    kind = "region" if expected["kind"] == "localized" else "background"
    data = ["data=file", f"data.path={folder / expected['data']}"]
    main(
        [*data, f"structure={kind}", f"structure.path={folder / expected['mask']}", f"output_dir={tmp_path}"]
    )
    result = buqo.load_run(tmp_path).result
    (test,) = result["tests"]
    assert result["map"]["objective"] == pytest.approx(expected["map_l1"], rel=3e-3)
    assert test["verdict"] == expected["verdict"]
    assert test["rho_lower"] - 0.005 <= expected["rho_upper"]
    assert test["rho_upper"] + 0.005 >= expected["rho_lower"]


@SLOW
@pytest.mark.parametrize("solver", ["pocs", "fb"])
@pytest.mark.parametrize("name", SMALL)
def test_the_papers_solvers(shared, name, solver):
    estimate, structure, expected = load(shared, name)
    result = estimate.test(structure, solver=solver)
    assert result.verdict == expected["verdict"]
    assert result.rho == pytest.approx(expected["rho_upper"], abs=0.02)


@SLOW
@pytest.mark.parametrize("stated", [0.93, 0.5])
@pytest.mark.parametrize(("name", "verdict"), [("struct3", "not_rejected"), ("struct2", "rejected")])
def test_an_understated_sigma_changes_no_verdict(shared, stated, name, verdict):
    estimate, structure, _ = load(shared, f"w28_sparse_{name}", stated)
    assert 1 <= stated * estimate.noise_scale <= 1.1
    assert estimate.test(structure).verdict == verdict
