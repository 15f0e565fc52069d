import cvxpy as cp
import numpy as np
import pytest
import torch
from oracle import MODELS, SHAPE, SOURCE, Case, prior_value

import buqo_torch as buqo


@pytest.mark.parametrize("case", MODELS)
def test_map_matches_cvxpy(case):
    estimate, optimum = case.estimate, case.map_objective()
    assert estimate.converged
    assert optimum * (1 - 1e-6) <= estimate.objective <= optimum * (1 + 1e-3)
    assert estimate.objective * (1 - estimate.gap) <= optimum * (1 + 1e-6)
    residual = np.linalg.norm(case.residual(estimate.image.numpy().ravel()))
    assert estimate.residual == pytest.approx(residual, rel=1e-7)
    if case.likelihood == "bounded":
        assert residual <= case.epsilon == pytest.approx(estimate.epsilon)


@pytest.mark.parametrize("iterations", [1, 3, 10, 25])
def test_an_unfinished_map_still_fits_the_data(iterations):
    case = Case()
    estimate = case.posterior().map(max_iterations=iterations)
    assert not estimate.converged
    assert any("did not converge" in warning for warning in estimate.warnings)
    assert np.linalg.norm(case.residual(estimate.image.numpy().ravel())) <= case.epsilon
    assert estimate.objective * (1 - estimate.gap) <= case.estimate.objective <= estimate.objective * 1.001


@pytest.mark.parametrize("iterations", [1, 2, 5, 20])
@pytest.mark.parametrize("seed", [1, 2])
def test_an_unfinished_map_confirms_no_absent_source(iterations, seed):
    estimate = Case(source=0.0, seed=seed).posterior().map(max_iterations=iterations)
    assert estimate.test(buqo.Localized(SOURCE)).verdict != "rejected"


def test_a_map_far_from_its_optimum_confirms_nothing():
    estimate = Case().posterior().map(max_iterations=1)
    result = estimate.test(buqo.Localized(SOURCE))
    assert estimate.gap > 0.05
    assert (result.verdict, result.rho_lower) == ("undecided", 0)
    assert "the MAP did not converge" in result.summary()


@pytest.mark.parametrize("scale", [1e-6, 1e12])
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_the_scale_of_the_data_and_the_precision_do_not_matter(scale, precision):
    case = Case()
    estimate = case.posterior(scale, precision=precision).map()
    result, plain = (each.test(buqo.Localized(SOURCE)) for each in (estimate, case.estimate))
    assert estimate.objective / scale == pytest.approx(case.estimate.objective, rel=1e-4)
    assert estimate.iterations == pytest.approx(case.estimate.iterations, rel=0.25)
    assert result.verdict == plain.verdict == "rejected"
    assert result.rho_lower - 1e-3 <= case.rho() <= result.rho_upper + 1e-3
    assert result.iterations == pytest.approx(plain.iterations, rel=0.25)


@pytest.mark.parametrize("norm", [0.1, 10.0])
def test_a_physics_with_only_a_and_its_adjoint(norm):
    case = Case()
    _, _, dense, y = case.data
    gain = norm / np.linalg.norm(dense, 2)
    matrix = torch.from_numpy(gain * dense)

    class Dense:
        def A(self, x):
            return x.flatten(1).to(matrix.dtype) @ matrix.T

        def A_adjoint(self, v):
            return (v.to(matrix.dtype) @ matrix.conj()).real.reshape(-1, 1, *SHAPE)

    prior = buqo.WaveletL1("db2", levels=2)
    estimate = buqo.Posterior(Dense(), gain * y[None], gain * case.sigma, prior).map()
    result = estimate.test(buqo.Localized(SOURCE))
    assert estimate.objective == pytest.approx(case.estimate.objective, rel=1e-3)
    assert result.rho_lower - 2e-3 <= case.rho() <= result.rho_upper + 2e-3


def test_weights_that_span_four_decades():
    case = Case(decades=2)
    result = case.estimate.test(buqo.Localized(SOURCE))
    assert case.estimate.objective == pytest.approx(case.map_objective(), rel=1e-3)
    assert result.rho_lower <= case.rho() <= result.rho_upper <= result.rho_lower + 0.05


def test_the_default_regularization_is_the_papers():
    bounded = Case().estimate
    value = prior_value("wavelet", cp.Constant(bounded.image.numpy().ravel())).value
    assert bounded.regularization == pytest.approx(bounded.image.numel() / value)
    assert Case(likelihood="gaussian").estimate.regularization == pytest.approx(bounded.regularization)
    assert Case(likelihood="gaussian").posterior(regularization=3).map().regularization == 3
