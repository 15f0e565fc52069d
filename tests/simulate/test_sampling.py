import numpy as np
import pytest
from scipy import spatial, stats

from buqo_torch.core.errors import InputError
from buqo_torch.simulate import cartesian_sampling, gaussian_sampling, radial_sampling, spiral_sampling


def test_gaussian_sampling_is_a_truncated_normal():
    k = gaussian_sampling(200_000, seed=1)
    assert np.abs(k).max() < np.pi
    assert stats.kstest(k.ravel(), stats.truncnorm(-4, 4, scale=np.pi / 4).cdf).pvalue > 0.01
    assert not np.array_equal(k, gaussian_sampling(200_000, seed=2))


def test_unaccelerated_cartesian_sampling_is_the_fft_grid():
    axes = [2 * np.pi * np.fft.fftshift(np.fft.fftfreq(side)) for side in (7, 10)]
    expected = np.reshape(np.meshgrid(*axes, indexing="ij"), (2, -1))
    np.testing.assert_allclose(cartesian_sampling((7, 10), 1), expected)


def test_the_papers_cartesian_pattern():
    k = cartesian_sampling((256, 256), 4, readout_oversampling=1.3)
    assert k.shape == (2, 21248)
    np.testing.assert_allclose(np.unique(k[0]) * 256 / (2 * np.pi), np.arange(-128, 128, 4))


def test_centre_lines_are_added_once():
    k = cartesian_sampling((16, 1), 4, centre_lines=3)
    np.testing.assert_allclose(k[0] * 16 / (2 * np.pi), [-8, -4, -1, 0, 1, 4])


def test_radial_spokes_are_evenly_spaced_diameters():
    k = radial_sampling((20, 32), 6)
    spokes = (k[1] + 1j * k[0]).reshape(6, 32)
    np.testing.assert_allclose(np.angle(spokes[:, -1], deg=True), np.arange(0, 180, 30), atol=1e-9)
    np.testing.assert_allclose(np.abs(np.diff(spokes)), 2 * np.pi / 32)
    assert not spokes[:, 16].any()


def test_spiral_arms_are_continuous_and_cover_the_disk():
    k = spiral_sampling(4001, arms=4)
    assert k.shape == (2, 4001)
    assert np.hypot(*k).max() <= np.pi
    assert np.hypot(*np.diff(k[:, 1::4])).max() < 0.13
    assert spatial.KDTree(k.T).query(0.95 * radial_sampling((50, 50), 50).T)[0].max() < 0.1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gaussian_sampling(0), "number of samples"),
        (lambda: cartesian_sampling((8, 8), 0.5), "at least 1"),
        (lambda: cartesian_sampling((8, 8), 2, centre_lines=9), "only 8 lines"),
        (lambda: radial_sampling((8,), 2), "shape"),
        (lambda: spiral_sampling(10, arms=1.5), "arms"),
    ],
)
def test_bad_settings_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
