import cvxpy as cp
import numpy as np
import pytest
from local_scenes import Radio, blob, distance
from oracle import PIXELS, PRIOR_LIMITED, SOURCE, Case, solve

import buqo_torch as buqo

SLOW = pytest.mark.slow


def extremes(case):
    x = cp.Variable(PIXELS)
    flux = cp.sum(x[np.flatnonzero(SOURCE)])
    region = case.credible(x, regularization=case.estimate._regions._weaker)
    return solve(flux, region), -solve(-flux, region)


@pytest.mark.parametrize(
    "case",
    [
        Case(),
        Case("tv", "gaussian"),
        Case("signed_tv", confined=True),
        pytest.param(Case(confined=True), marks=SLOW),
        pytest.param(Case("signed"), marks=SLOW),
        pytest.param(Case("box"), marks=SLOW),
        pytest.param(Case("sara"), marks=SLOW),
        pytest.param(PRIOR_LIMITED, marks=SLOW),
    ],
)
def test_the_interval_holds_and_is_tight(case):
    least, most = extremes(case)
    interval = case.estimate.flux_interval(SOURCE, tolerance=0.05)
    assert interval.lower - 1e-6 <= least <= interval.attained_lower + 1e-6
    assert interval.attained_upper - 1e-6 <= most <= interval.upper + 1e-6
    assert interval.upper - interval.lower <= 1.06 * (most - least)
    assert interval.converged
    assert interval.estimate == pytest.approx(float(case.estimate.image[SOURCE].sum()))
    for iterations in (1, 25):
        early = case.estimate.flux_interval(SOURCE, max_iterations=iterations)
        assert not early.converged
        assert early.lower <= least + 1e-6 <= most <= early.upper + 1e-6


def test_an_unconfirmed_source_gets_an_upper_limit():
    case = Case(source=0.05, sigma=1.0)
    result = case.estimate.test(buqo.Localized(SOURCE), flux=True)
    least, most = extremes(case)
    assert result.verdict == "not_rejected"
    assert result.flux_interval.lower == 0 == pytest.approx(least, abs=1e-6)
    assert most <= result.flux_interval.upper <= 1.1 * most


def test_a_flux_bound_converges_where_the_box_holds_most_of_the_region():
    """Only the source's own pixels can fall, so the others must not damp the search for the weight."""
    radio = Radio.gaussian(48, ratio=1)
    image, mask = radio.at_snr(blob(20, 30, 1.0, 48), 150), distance(20, 30, 48) <= 12
    interval = radio.posterior(image).map().flux_interval(mask, max_iterations=400)
    assert interval.converged and 0 < interval.lower < image.sum() < interval.upper
