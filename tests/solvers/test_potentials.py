"""Convex potentials in every solver, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from oracle import PIXELS, SHAPE, SOURCE, Case, blob, holds, solve, structure

import buqo_torch as buqo
from buqo_torch.solvers.credible_projection import PenaltyProjection
from buqo_torch.solvers.smooth import SmoothCertificate

FEW = {"count": 60, "sigma": 0.1, "source": 2.0}
LIMITED = Case("stiff", **FEW)
QUICK = [Case("huber"), Case("shifted", "gaussian"), LIMITED]
OTHERS = [
    Case(name, likelihood, **options)
    for name, options in [
        *((name, {}) for name in ("quadratic", "weak", "softplus", "huber_boxed")),
        ("huber", {"confined": True}),
        ("quadratic_signed", FEW),
    ]
    for likelihood in ("bounded", "gaussian")
]


def cases(quick, slow):
    return [
        pytest.param(
            case, id=f"{case.prior}-{case.likelihood}", marks=() if case in quick else pytest.mark.slow
        )
        for case in (*quick, *slow)
    ]


@pytest.mark.parametrize("case", cases(QUICK[1:], [QUICK[0], *OTHERS]))
def test_the_map_and_the_bracket_close_on_cvxpy(case):
    estimate = case.estimate
    assert estimate.converged and estimate.regularization == 1
    assert estimate.objective == pytest.approx(case.map_objective(), rel=2e-3)
    result = estimate.test(structure("radio"), solver=buqo.make_solver("certified", tolerance=0.01))
    assert (result.verdict, result.certified) == ("rejected", True)
    assert result.rho_upper - result.rho_lower <= 0.01 and holds(case.credible, result.closest_credible)
    assert all(lower - 1e-6 <= case.rho() <= upper + 1e-6 for _, lower, upper in result.history)


@pytest.mark.slow
def test_the_priors_limit_binds_in_that_case():
    result = LIMITED.estimate.test(structure("radio"), solver=buqo.make_solver("certified", tolerance=0.01))
    x, s = cp.Variable(PIXELS), cp.Variable(PIXELS)
    without, intensity = LIMITED.without(s, "radio")
    assert solve(cp.norm(x - s), LIMITED.credible(x)[:-1] + without) / intensity < result.rho_lower - 0.005


@pytest.mark.parametrize("case", [Case("huber"), Case("shifted", "gaussian")], ids=["bounded", "gaussian"])
@pytest.mark.parametrize("multiplier", [None, 0.01, 3.0])
def test_any_duals_give_a_valid_bound(case, multiplier):
    region, rng = case.estimate._region(0.01), np.random.default_rng(0)
    image = torch.from_numpy(rng.normal(0, 0.02, SHAPE)) + case.estimate.image
    direction = torch.from_numpy(rng.normal(0, 300, SHAPE))
    u = multiplier and torch.tensor(multiplier, dtype=torch.float64)
    certificate = SmoothCertificate(region.misfit, region.prior, direction, u, region.confinement, 0.0)
    constant, *weights = certificate.inequality(region.misfit.exact(image))
    x = cp.Variable(PIXELS)
    least = 300 * solve(direction.numpy().ravel() / 300 @ x, case.credible(x))
    assert constant > -np.inf and constant - region.limits.support(*weights) <= least


@pytest.mark.parametrize("case", cases([], [Case("huber"), LIMITED, Case("shifted", "gaussian")]))
def test_a_flux_interval_holds_and_is_tight(case):
    x, interval = cp.Variable(PIXELS), case.estimate.flux_interval(SOURCE, tolerance=0.05)
    flux = cp.sum(x[np.flatnonzero(SOURCE)])
    least, most = solve(flux, case.credible(x)), -solve(-flux, case.credible(x))
    assert interval.converged and interval.lower - 1e-6 <= least < most <= interval.upper + 1e-6
    assert interval.upper - interval.lower <= 1.06 * (most - least)


@pytest.mark.parametrize("case", cases([Case()], [Case("huber"), LIMITED, Case("shifted", "gaussian")]))
def test_the_penalty_projector_finds_the_nearest_credible_image(case):
    target = case.estimate.image + torch.from_numpy(np.random.default_rng(0).normal(0, 0.5, SHAPE))
    target -= torch.from_numpy(blob(4, 11, 1))
    nearest, _ = PenaltyProjection(case.estimate._region(0.01)).project(target, 1e-5, None)
    x = cp.Variable(PIXELS)
    distance = solve(cp.norm(x - target.numpy().ravel()), case.credible(x))
    assert holds(case.credible, nearest)
    assert np.linalg.norm(nearest.numpy().ravel() - x.value) <= 0.01 * distance


@pytest.mark.slow
@pytest.mark.parametrize(("case", "solver"), [(QUICK[0], "pocs"), (QUICK[1], "fb")])
def test_the_papers_solvers_reach_rho(case, solver):
    result = case.estimate.test(structure("radio"), solver=buqo.make_solver(solver, tolerance=1e-3))
    assert result.verdict == "rejected" and case.rho() - 1e-6 <= result.rho <= case.rho() + 0.02


def test_an_absent_structure_gets_a_counter_example():
    case = Case("huber", source=0.05)
    result = case.estimate.test(structure("radio"))
    assert result.verdict == "not_rejected" and case.rho() < 0.03


def test_a_test_resumes_and_an_estimate_restores():
    case, snapshots = Case("huber"), []
    whole = case.estimate.test(structure("radio"), monitor=lambda at: snapshots.append(at.snapshot()))
    restored = case.posterior().restore(case.estimate.state_dict())
    resumed = restored.test(structure("radio"), resume=snapshots[1])
    assert (resumed.rho_lower, resumed.iterations) == (pytest.approx(whole.rho_lower), whole.iterations)
    with pytest.raises(buqo.InputError, match="another model"):
        Case("weak").posterior().restore(case.estimate.state_dict())


def test_the_map_is_the_priors_own_minimum_where_that_fits_the_data():
    estimate = Case("shifted", sigma=50).estimate
    assert estimate.converged and np.allclose(estimate.image, 0.3, atol=0.02)


class Hole:
    """Sees all but a corner."""

    def A(self, x):
        return x * torch.from_numpy(~SOURCE)

    A_adjoint = A


@pytest.mark.parametrize(("power", "proper"), [(1, True), pytest.param(-1, False, marks=pytest.mark.slow)])
def test_an_improper_posterior_is_reported(power, proper):
    prior = buqo.ConvexPrior(lambda x: ((x + 1) ** (2 * power)).sum((1, 2, 3)))
    y = Hole().A(torch.from_numpy(blob(7, 4, 2)))
    warnings = buqo.Posterior(Hole(), y, 0.05, prior, check_noise=False).map(max_iterations=100).warnings
    assert any("improper" in warning for warning in warnings) != proper
