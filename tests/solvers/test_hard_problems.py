"""Problems whose conditioning, kernel or degenerate set can stall a first-order method."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from oracle import COLUMNS, PIXELS, ROWS, SHAPE, SOURCE, Case, blob, solve, structure

import buqo_torch as buqo
from buqo_torch import priors

SLOW = pytest.mark.slow


class Blur:
    """Symmetric, so that it is its own adjoint."""

    def __init__(self, passes):
        self.passes = passes

    def A(self, x):
        for axis in (-1, -2) * self.passes:
            x = (2 * x + x.roll(1, axis) + x.roll(-1, axis)) / 4
        return x

    A_adjoint = A


def colour_data(physics, sigma, source):
    sigma = torch.tensor(sigma, dtype=torch.float64).reshape(1, -1, 1, 1)
    truth = torch.from_numpy(0.2 + source * blob(4, 11, 1.2)).expand(1, sigma.numel(), *SHAPE)
    noise = torch.from_numpy(np.random.default_rng(0).normal(size=truth.shape))
    return truth[0], (physics, physics.A(truth) + sigma * noise, sigma)


@pytest.mark.parametrize("sigma", [[0.02], [0.02, 0.01, 0.03], list(np.geomspace(0.002, 0.05, 12))])
def test_denoising_under_total_variation_gets_tight_bounds_in_any_number_of_channels(sigma):
    truth, data = colour_data(Blur(0), sigma, 1.0)
    estimate = buqo.Posterior(*data, buqo.TotalVariation(bounds=None)).map()
    result = estimate.test(buqo.Localized(SOURCE), flux=True)
    interval = result.flux_interval
    assert (result.verdict, interval.converged) == ("rejected", True)
    assert interval.lower < float(truth[:, SOURCE].sum()) < interval.upper
    assert estimate.gap < 0.1


def test_a_counter_example_is_found_at_the_priors_limit():
    _, data = colour_data(Blur(3), [0.1, 0.1], 0.4)
    estimate = buqo.Posterior(*data, buqo.Prior(priors.Gradient(), priors.L2(), None)).map()
    result = estimate.test(
        buqo.Localized(SOURCE, "mri"), solver=buqo.make_solver("certified", max_iterations=2000)
    )
    assert result.verdict == "not_rejected"


@pytest.mark.parametrize("variant", ["radio", "mri"])
def test_a_set_without_interior(variant):
    pixel = buqo.Localized((ROWS == 4) & (COLUMNS == 11), variant)
    result = Case().estimate.test(pixel, solver=buqo.make_solver("certified", max_iterations=2000))
    assert result.rho_upper - result.rho_lower <= 0.05


@pytest.mark.parametrize(
    "case",
    [
        Case(sigma=0.005),
        pytest.param(Case("signed", sigma=0.005, count=80), marks=SLOW),
        pytest.param(Case(sigma=0.005, count=50, seed=3, source=0.3), marks=SLOW),
    ],
)
def test_a_signal_a_thousand_times_the_noise(case):
    result = case.estimate.test(structure("radio"), solver=buqo.make_solver("certified", max_iterations=6000))
    assert result.rho_lower <= case.rho() <= result.rho_upper <= result.rho_lower + 0.05


@SLOW
def test_its_flux_interval_is_narrow():
    case, x = Case(sigma=0.005), cp.Variable(PIXELS)
    flux, region = (
        cp.sum(x[np.flatnonzero(SOURCE)]),
        case.credible(x, regularization=case.estimate._regions._weaker),
    )
    least, most, interval = solve(flux, region), -solve(-flux, region), case.estimate.flux_interval(SOURCE)
    assert interval.lower <= least < most <= interval.upper <= interval.lower + 1.15 * (most - least)


def test_a_faint_source_beside_one_of_ten_thousand_sigma():
    rng, shape, count = np.random.default_rng(0), (48, 48), 3000
    # As in a real array, most baselines are short.
    radius, angle = 2 * 10 ** rng.uniform(-1.3, 0, count), rng.uniform(0, 2 * np.pi, count)
    physics = buqo.RadioInterferometry(radius * np.array([np.cos(angle), np.sin(angle)]), shape)
    sky, (rows, columns) = np.zeros(shape), np.indices(shape)
    sky[20, 18], sky[35, 36] = 1e4, 200
    y = physics.A(sky).numpy() + count**0.5 * rng.normal(size=(count, 2)) @ [1, 1j]
    estimate = buqo.Posterior(physics, y, count**0.5).map()
    assert (estimate.converged, estimate.noise_scale) == (True, 1)
    assert estimate.operator_calls < 2000
    for row, column in np.argwhere(sky):
        region = buqo.Localized(np.hypot(rows - row, columns - column) <= 5)
        assert estimate.test(region, solver=buqo.make_solver("certified", tolerance=1)).verdict == "rejected"


@SLOW
@pytest.mark.parametrize(
    ("name", "grid", "calls"),
    [("mojave", {"shape": (256, 256), "cell_size": "0.2mas"}, 1500), ("eht_m87_selfcal", {}, 4000)],
)
def test_the_map_of_a_sparse_array_converges(shared, name, grid, calls):
    from buqo_torch.io.radio.options import RadioOptions
    from buqo_torch.io.reader import read_measurements

    data = read_measurements(shared / f"data/radio/{name}.uvfits", radio=RadioOptions(**grid))
    estimate = buqo.Posterior(buqo.RadioInterferometry(data.k, data.shape), data.y, data.sigma).map()
    assert estimate.converged
    assert estimate.operator_calls <= calls
