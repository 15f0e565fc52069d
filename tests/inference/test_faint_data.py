"""Where ‖y‖ is near ε, the MAP shrinks toward zero and takes the prior's limit with it."""

import cvxpy as cp
import numpy as np
import pytest
from oracle import PIXELS, PRIOR_LIMITED, SOURCE, Case, prior_value, solve
from scipy.ndimage import distance_transform_edt

import buqo_torch as buqo
from buqo_torch.inference.paper.control import SHRUNKEN_MAP, carried_bound
from buqo_torch.solvers import StructureSet
from buqo_torch.solvers.loop import Loop

SHAPE = (24, 24)
VERDICT_ALONE = buqo.make_solver("certified", tolerance=1)


def faint(places, signal, seed, spread=0.4):
    """Equal points on an empty sky, and a function from a model's settings to their estimate."""
    random, sky = np.random.default_rng(seed), np.zeros(SHAPE)
    sky[tuple(np.transpose(places))] = 1
    physics = buqo.RadioInterferometry(random.normal(0, spread, (2, 600)).clip(-3, 3), SHAPE)
    sky *= signal / float(physics.A(sky).norm())
    y = physics.A(sky).numpy() + random.normal(size=600) + 1j * random.normal(size=600)
    return sky, lambda **settings: buqo.Posterior(physics, y, 1.0, **settings).map()


def test_an_empty_background_is_not_confirmed_though_the_papers_region_alone_confirms_it():
    sky, estimate_of = faint([(4, 5), (6, 18), (13, 11), (19, 4), (20, 19)], 16, seed=1)
    empty, estimate = buqo.Background(distance_transform_edt(sky == 0) > 1.5), estimate_of()
    result = estimate.test(empty, solver=VERDICT_ALONE)
    assert (result.verdict, result.stop_reason) == ("undecided", SHRUNKEN_MAP)
    # A λ that the user gives is taken as it is.
    narrow = estimate_of(regularization=estimate.regularization)
    assert narrow.test(empty, solver=VERDICT_ALONE).verdict == "rejected"


@pytest.mark.parametrize("likelihood", ["bounded", "gaussian"])
def test_an_interval_holds_a_faint_source(likelihood):
    sky, estimate_of = faint([(8, 13)], 14, seed=1)
    source, estimate = distance_transform_edt(sky == 0) <= 1.5, estimate_of(likelihood=likelihood)
    interval = estimate.flux_interval(source)
    assert interval.lower <= sky.sum() <= interval.upper < 5 * sky.sum()
    narrow = estimate_of(likelihood=likelihood, regularization=estimate.regularization)
    assert narrow.flux_interval(source).upper < sky.sum()


def test_an_interval_holds_a_point_that_the_best_fit_smears_out():
    sky, estimate_of = faint([(8, 13)], 14, seed=1, spread=0.1)
    assert estimate_of().flux_interval(distance_transform_edt(sky == 0) <= 1.5).upper > sky.sum()


def test_an_interval_leaves_room_for_the_noise_that_its_region_can_fit():
    random = np.random.default_rng(2)
    sky, outside = np.zeros(SHAPE), np.ones(SHAPE, bool)
    sky[8, 13], outside[6:11, 11:16] = 3, False
    physics = buqo.RadioInterferometry(random.normal(0, 0.8, (2, 300)).clip(-3, 3), SHAPE)
    y = physics.A(sky).numpy() + 1.08 * (random.normal(size=300) + 1j * random.normal(size=300))
    estimate = buqo.Posterior(physics, y, 1.0).map()
    unguarded = buqo.Posterior(physics, y, 1.0, epsilon=estimate.epsilon).map()
    assert unguarded.flux_interval(outside, tolerance=0.02).lower > 0
    assert estimate.flux_interval(outside, tolerance=0.02).lower == 0


@pytest.mark.parametrize("case", [PRIOR_LIMITED, Case("tv", "gaussian")])
def test_a_proof_carried_to_the_wider_region_holds_there(case):
    estimate, x, s = case.estimate, cp.Variable(PIXELS), cp.Variable(PIXELS)
    region = estimate._region(0.01)
    wide = estimate._regions.wider(region.misfit, 0.01, 1).limits
    built = StructureSet(buqo.Localized(SOURCE), estimate.image, region.prior)
    found = buqo.make_solver("certified", tolerance=0.01).solve(region, built, 0.03, Loop(region.misfit))

    residual, value = case.residual(x), prior_value(case.prior, x)
    if case.likelihood == "bounded":
        limits = [cp.norm(residual) <= wide.epsilon, value <= wide.radius]
    else:
        limits = [(cp.sum_squares(residual) / 2 + wide.weight * value) / wide.level <= 1]
    without, intensity = case.without(s, "radio")
    rho = solve(cp.norm(x - s), [*case.box(x), *limits, *without]) / intensity
    assert rho - 0.1 < carried_bound(found, region.limits, wide) <= rho < found.rho_lower


def test_a_confirmation_that_is_withheld_is_not_pursued():
    posterior = Case().posterior()
    withheld = posterior.restore({**Case().estimate.state_dict(), "withheld": "the MAP did not converge"})
    result = withheld.test(buqo.Localized(SOURCE), solver=buqo.make_solver("certified", tolerance=0))
    assert (result.verdict, result.rho_lower) == ("undecided", 0)
    assert result.iterations <= 300
