import numpy as np
import pytest

import buqo_torch as buqo
from buqo_torch.simulate import simulate

SHAPE = (32, 32)
ROWS, COLUMNS = np.indices(SHAPE)
SIGMA = 0.5


def blob(row, column, width):
    return np.exp(-((ROWS - row) ** 2 + (COLUMNS - column) ** 2) / (2 * width**2))


def disk(row, column):
    return (ROWS - row) ** 2 + (COLUMNS - column) ** 2 <= 10


def observed(seed=0, ratio=4.0):
    sky = blob(20, 10, 3) + blob(8, 24, 1)
    data = simulate(sky, sampling="gaussian", ratio=ratio, noise_variance=SIGMA**2, seed=seed)
    return buqo.RadioInterferometry(data.k, SHAPE), data.y


@pytest.mark.parametrize("seed", range(6))
def test_a_right_sigma_is_kept(seed):
    physics, y = observed(seed, ratio=1.0)
    estimate = buqo.Posterior(physics, y, SIGMA).map(max_iterations=10)
    assert estimate.noise_scale == 1
    assert estimate.epsilon**2 == pytest.approx(2 * len(y) + 2 * np.sqrt(4 * len(y)))


@pytest.mark.parametrize("stated", [0.93, 0.5, 1e-3])
def test_an_understated_sigma_is_raised_on_the_safe_side(stated):
    estimate = buqo.Posterior(*observed(), stated * SIGMA).map()
    assert 1 <= stated * estimate.noise_scale <= 1.08
    assert any("sigma was multiplied" in warning for warning in estimate.warnings)
    assert estimate.residual <= estimate.epsilon
    assert estimate.test(buqo.Localized(disk(8, 24))).verdict == "rejected"
    speck = estimate.image.numpy() + 0.01 * blob(26, 26, 1)
    assert estimate.test(buqo.Localized(disk(26, 26)), image=speck).verdict == "not_rejected"


def test_the_gaussian_likelihood_takes_the_raised_sigma():
    physics, y = observed()
    raised = buqo.Posterior(physics, y, SIGMA / 2, likelihood="gaussian", regularization=20).map()
    sigma = SIGMA / 2 * raised.noise_scale
    told = buqo.Posterior(
        physics, y, sigma, likelihood="gaussian", regularization=20, check_noise=False
    ).map()
    assert raised.objective == pytest.approx(told.objective, rel=1e-3)
    first, second = (each.test(buqo.Localized(disk(8, 24))) for each in (raised, told))
    assert first.rho == pytest.approx(second.rho, abs=0.01)


def test_a_given_epsilon_is_taken_as_it_is():
    estimate = buqo.Posterior(*observed(), SIGMA / 2, epsilon=200).map()
    assert (estimate.epsilon, estimate.noise_scale) == (200, 1)
    assert estimate.residual == pytest.approx(200, rel=5e-3)


def test_a_radius_that_no_image_reaches_is_refused():
    with pytest.raises(buqo.ModelMismatchError, match="No image fits the data"):
        buqo.Posterior(*observed(), SIGMA / 2, check_noise=False).map()


def test_a_radius_that_is_barely_reached_gets_a_warning():
    physics, y = observed()
    best = buqo.Posterior(physics, y, SIGMA).map(max_iterations=1)._mode.fit.squared
    estimate = buqo.Posterior(physics, y, SIGMA, epsilon=np.sqrt(best + 20)).map(max_iterations=1)
    assert any("barely reachable" in warning for warning in estimate.warnings)


def test_too_few_data_to_check_sigma_get_a_warning():
    estimate = buqo.Posterior(*observed(ratio=0.05), SIGMA).map(max_iterations=1)
    assert estimate.noise_scale == 1
    assert any("cannot check" in warning for warning in estimate.warnings)


def test_data_that_the_model_does_not_explain_confirm_nothing():
    physics, y = observed()
    miscalibrated = y * np.exp(0.5j * np.random.default_rng(99).normal(size=len(y)))
    estimate = buqo.Posterior(physics, miscalibrated, SIGMA).map()
    result = estimate.test(buqo.Localized((ROWS - 20) ** 2 + (COLUMNS - 10) ** 2 <= 64))
    assert any("does not explain" in warning for warning in estimate.warnings)
    assert (result.verdict, result.stop_reason) == ("undecided", "the model does not explain the data")
    assert result.iterations == 0
    assert estimate.test(buqo.Localized(disk(27, 27))).verdict == "undecided"
    assert "data.shape" in estimate.warnings[-1] and "coil" not in estimate.warnings[-1]
    assert {lower for _, lower, _ in result.history} == {0}
    assert estimate.flux_interval(disk(20, 10)).lower == 0


def test_a_negative_sky_is_refused():
    physics, y = observed()
    with pytest.raises(buqo.ModelMismatchError, match="does not explain"):
        buqo.Posterior(physics, -y, SIGMA).map()


def test_a_sigma_that_is_slightly_low_confirms_no_empty_background():
    sky, outside = blob(10, 20, 1) * disk(10, 20), ~((ROWS - 10) ** 2 + (COLUMNS - 20) ** 2 <= 16)
    results = []
    for seed in range(12):
        data = simulate(sky, sampling="gaussian", ratio=0.5, noise_variance=1.08**2, seed=seed)
        estimate = buqo.Posterior(buqo.RadioInterferometry(data.k, SHAPE), data.y, 1.0).map()
        results.append(
            estimate.test(buqo.Background(outside), solver=buqo.make_solver("certified", tolerance=1))
        )
    assert "rejected" not in [result.verdict for result in results]
    assert any("fitted noise" in result.stop_reason for result in results)


def test_a_real_background_survives_the_wider_radius():
    sky, outside = blob(10, 20, 1) + 0.05, ~((ROWS - 10) ** 2 + (COLUMNS - 20) ** 2 <= 16)
    data = simulate(sky, sampling="gaussian", ratio=0.5, noise_variance=1.03**2, seed=0)
    estimate = buqo.Posterior(buqo.RadioInterferometry(data.k, SHAPE), data.y, 1.0).map()
    assert estimate.test(buqo.Background(outside)).verdict == "rejected"
