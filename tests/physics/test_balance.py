import numpy as np
import pytest

from buqo_torch.physics.balance import NoiseBalance


def balances(scale, count=400, unknowns=250, trials=300):
    """Of least-squares fits, which absorb exactly one degree of freedom for each unknown."""
    rng = np.random.default_rng(0)
    squares = np.linalg.lstsq(rng.normal(size=(count, unknowns)), rng.normal(0, scale, (count, trials)))[1]
    return [NoiseBalance(float(each), unknowns, count) for each in squares]


@pytest.mark.parametrize("scale", [1, 3])
def test_the_variance_is_that_of_the_noise(scale):
    found = balances(scale)
    assert np.mean([each.variance for each in found]) == pytest.approx(scale**2, rel=0.03)
    assert np.std(np.log([each.variance for each in found])) < found[0].standard_error


def test_an_excess_is_shown_only_beyond_chance():
    assert np.mean([each.excess() > 1 for each in balances(1)]) < 0.02
    assert all(4 < each.excess() < each.variance for each in balances(3))
