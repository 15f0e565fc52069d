"""A prior's support, through every solver."""

import numpy as np
import pytest
from oracle import SHAPE, SUPPORT, Case, holds, structure

import buqo_torch as buqo

SLOW = pytest.mark.slow
CASES = [
    Case(confined=True),
    Case("signed_tv", "gaussian", confined=True),
    pytest.param(Case("signed", confined=True, count=50), marks=SLOW),
    pytest.param(Case("box", "gaussian", confined=True), marks=SLOW),
    pytest.param(Case("tv", confined=True, coils=2), marks=SLOW),
]


@pytest.mark.parametrize("case", CASES)
def test_the_map_matches_cvxpy(case):
    estimate, optimum = case.estimate, case.map_objective()
    assert not estimate.image[~SUPPORT].any()
    assert estimate.objective * (1 - estimate.gap) <= optimum * (1 + 1e-6)
    assert optimum * (1 - 1e-6) <= estimate.objective <= optimum * (1 + 1e-3)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("kind", ["radio", "background"])
def test_the_bracket_closes_on_cvxpy(case, kind):
    result = case.estimate.test(structure(kind), solver=buqo.make_solver("certified", tolerance=0.01))
    assert result.verdict == "rejected"
    assert result.rho_upper - result.rho_lower <= 0.01
    assert all(lower - 1e-6 <= case.rho(kind) <= upper + 1e-6 for _, lower, upper in result.history)
    assert holds(case.credible, result.closest_credible)
    assert holds(lambda s: case.without(s, kind)[0], result.closest_without)


@pytest.mark.parametrize("solver", ["pocs", pytest.param("fb", marks=SLOW)])
def test_the_papers_solvers_keep_to_it(solver):
    case = Case(likelihood="gaussian", confined=True)
    result = case.estimate.test(structure("radio"), solver=solver)
    assert case.rho() - 1e-6 <= result.rho <= case.rho() + 0.02
    assert not result.closest_credible[~SUPPORT].any()


def test_the_flux_outside_it_is_zero():
    interval = Case("signed", confined=True, count=50).estimate.flux_interval(~SUPPORT)
    assert (interval.lower, interval.upper, interval.converged) == (0, 0, True)


def test_one_of_another_shape_is_refused():
    with pytest.raises(buqo.InputError, match="image's grid"):
        Case().posterior(prior=buqo.WaveletL1(support=np.ones(SHAPE[::-1])))
