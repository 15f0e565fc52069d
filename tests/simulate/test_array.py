import numpy as np
import pytest

from buqo_torch.core.errors import InputError
from buqo_torch.simulate import array_baselines, array_sampling, simulate


def test_baselines_turn_rigidly_and_close():
    uvw = array_baselines(5, hours=10, declination=-20).reshape(3, 5, 351)
    lengths = np.linalg.norm(uvw, axis=0)
    assert np.allclose(lengths, lengths[0]) and lengths.max() == pytest.approx(1)
    assert np.allclose(uvw[..., 0] + uvw[..., 26], uvw[..., 1])  # the pairs (0, 1), (1, 2) and (0, 2)


def test_w_vanishes_at_the_zenith_and_the_pole_sees_circles():
    assert np.allclose(array_baselines(1, declination=34.1)[2], 0)
    radii = np.hypot(*array_sampling(7, declination=90).reshape(2, 7, 351))
    assert np.allclose(radii, radii[0]) and 1.5 < radii.max() <= 2


def test_an_image_is_simulated_through_the_array():
    data = simulate(np.ones((32, 32)), sampling="array", ratio=1.0, noise_variance=0.01)
    assert np.array_equal(data.k, array_sampling(3))


@pytest.mark.parametrize("setting", [{"times": 0}, {"hours": -1}, {"declination": 100}, {"reach": 4}])
def test_bad_settings_are_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        array_sampling(**setting)
