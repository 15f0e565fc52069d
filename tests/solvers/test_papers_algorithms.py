import cvxpy as cp
import numpy as np
import pytest
import torch
from oracle import MODELS, PIXELS, PRIOR_LIMITED, SHAPE, Case, blob, holds, solve, structure

import buqo_torch as buqo
from buqo_torch.app.main import main
from buqo_torch.solvers import StructureSet, registry
from buqo_torch.solvers.credible_projection import CredibleProjection
from buqo_torch.solvers.structure_projection import PatchProjection


def projected(target, constraints_of):
    x = cp.Variable(PIXELS)
    solve(cp.sum_squares(x - target.numpy().ravel()), constraints_of(x), tolerance=1e-9)
    return x.value.reshape(SHAPE)


@pytest.mark.parametrize("case", [Case(), Case(likelihood="gaussian"), Case("tv", "gaussian"), PRIOR_LIMITED])
def test_algorithm_2_projects_on_c(case):
    noise = np.random.default_rng(0).normal(size=SHAPE)
    target = case.estimate.image + torch.from_numpy(0.5 * noise - blob(4, 11, 1))
    region = case.estimate._region(0.01)
    projection = CredibleProjection(region)
    projection.max_rounds = 500
    nearest, state = projection.project(target, 1e-5, None)
    expected = projected(target, case.credible)
    assert holds(case.credible, nearest)
    assert np.linalg.norm(nearest.numpy() - expected) <= 5e-3 * np.linalg.norm(target.numpy() - expected)

    cold = region.misfit.calls
    projection.project(target, 1e-4, state)
    assert region.misfit.calls - cold < cold / 4


@pytest.mark.parametrize("kind", ["radio", "mri", "background"])
@pytest.mark.parametrize("dense_entries", [0, 10**6])
def test_algorithm_3_projects_on_s(kind, dense_entries, monkeypatch):
    monkeypatch.setattr(PatchProjection, "dense_entries", dense_entries)
    case = Case()
    built = StructureSet(structure(kind), case.estimate.image, buqo.WaveletL1())
    target = case.estimate.image + torch.from_numpy(0.3 * np.random.default_rng(0).normal(size=SHAPE))
    expected = projected(target, lambda s: case.without(s, kind)[0])
    np.testing.assert_allclose(built.project(target), expected, atol=2e-4)


@pytest.mark.parametrize("kind", ["radio", "mri"])
@pytest.mark.parametrize("ascents", [0, 1, 5])
def test_rough_multipliers_give_a_member_of_s_and_a_valid_support(kind, ascents):
    case = Case()
    image = case.estimate.image
    built = StructureSet(structure(kind), image, buqo.WaveletL1())
    values = image.take(built.patch.pixels)
    projection, duals = built.projection, torch.zeros_like(built.projection.steps)
    for _ in range(ascents):
        duals = projection.ascend(values, duals)
    assert holds(lambda s: case.without(s, kind)[0], built.member_near(image, duals))
    normal, support = projection.separation(values, values - projection.primal(values, duals), duals, 1.0)
    s = cp.Variable(PIXELS)
    assert -solve(-normal.numpy() @ s[built.patch.pixels.numpy()], case.without(s, kind)[0]) <= support + 1e-6


@pytest.mark.parametrize("solver", ["pocs", "fb"])
@pytest.mark.parametrize(
    "case", [pytest.param(*each.values, marks=pytest.mark.slow, id=each.id) for each in MODELS]
)
def test_the_papers_solvers_reach_rho_under_every_model(solver, case):
    result = case.estimate.test(structure("radio"), solver=solver)
    assert (result.verdict, result.certified) == ("rejected", False)
    assert case.rho() - 1e-6 <= result.rho <= case.rho() + 0.02


@pytest.mark.parametrize("solver", ["pocs", "fb"])
@pytest.mark.parametrize(("source", "verdict"), [(0.8, "rejected"), (0.1, "not_rejected")])
def test_the_papers_solvers_decide_by_its_rule(solver, source, verdict):
    case = Case(likelihood="gaussian", source=source)
    result = case.estimate.test(structure("radio"), solver=solver)
    assert (result.verdict, result.certified, result.rho_lower) == (verdict, False, 0)
    assert result.rho == pytest.approx(case.rho(), abs=0.02)


@pytest.mark.parametrize("solver", ["pocs", "fb"])
def test_an_unfinished_run_rejects_nothing(solver):
    result = Case().estimate.test(structure("radio"), solver=buqo.make_solver(solver, max_iterations=2))
    assert result.verdict == "undecided"


@pytest.fixture
def idle_projectors(monkeypatch):
    """Projectors that leave their target where it is. Gives the sets that they were built with."""
    built = []

    class Idle:
        def __init__(self, onto):
            built.append(type(onto).__name__)

        def project(self, target, accuracy, state):
            return target, state

    for kind in ("credible", "structure"):
        monkeypatch.setitem(registry._SOLVERS, kind, dict(registry._SOLVERS[kind]))
        buqo.register_solver("idle", kind)(Idle)
    return built


@pytest.mark.parametrize("option", ["credible_projector", "structure_projector"])
def test_a_wrong_projector_still_gives_members_of_both_sets(option, idle_projectors):
    case = Case()
    result = case.estimate.test(structure("radio"), solver=buqo.make_solver("pocs", **{option: "idle"}))
    assert len(idle_projectors) == 1 and result.rho >= case.rho() - 1e-6
    assert holds(case.credible, result.closest_credible)
    assert holds(lambda s: case.without(s, "radio")[0], result.closest_without)


def test_a_config_swaps_the_projectors(idle_projectors, tmp_path, monkeypatch):
    monkeypatch.setattr("buqo_torch.report.figure.write_figure", lambda *_: None)
    k, _, _, y = Case().data
    np.savez(tmp_path / "data.npz", y=y, k=k, sigma=0.25, shape=SHAPE)
    settings = "data=file local=false structure=region structure.circle=[4,11,2] solver=fb"
    swapped = ["solver.credible_projector=idle", "solver.structure_projector=idle"]
    main([*settings.split(), *swapped, f"data.path={tmp_path}/data.npz", f"output_dir={tmp_path}/run"])
    assert idle_projectors == ["CredibleRegion", "StructureSet"]


def test_an_unknown_projector_is_refused_at_once():
    with pytest.raises(buqo.InputError, match=r"credible_projector 'mine'.*primal_dual"):
        buqo.make_solver("fb", credible_projector="mine")
