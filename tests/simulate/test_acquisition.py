import numpy as np
import pytest

from buqo_torch.core.errors import InputError
from buqo_torch.simulate import simulate

IMAGE = np.random.default_rng(0).random((21, 30))


def dense_dft(image, k):
    down, across = (
        np.exp(-1j * np.outer(axis, np.arange(side) - side // 2))
        for axis, side in zip(k, image.shape[-2:], strict=True)
    )
    return np.einsum("mi,...ij,mj->...m", down, image, across, optimize=True)


@pytest.mark.parametrize("sampling", ["gaussian", "cartesian", "radial", "spiral"])
@pytest.mark.parametrize("coils", [0, 3])
def test_data_are_the_dense_dft(sampling, coils):
    data = simulate(IMAGE, sampling=sampling, ratio=0.5, noise_variance=1e-20, coils=coils, coil_scale=0.2)
    assert data.k.shape[1] == pytest.approx(0.5 * IMAGE.size, rel=0.13)
    if coils:
        np.testing.assert_allclose(np.linalg.norm(data.coil_maps, axis=0), 0.2)
    expected = dense_dft(data.coil_maps * IMAGE if coils else IMAGE, data.k)
    assert (data.y.shape, data.y.dtype) == (expected.shape, np.complex128)
    assert np.linalg.norm(data.y - expected) < 1e-6 * np.linalg.norm(expected)


def test_noise_has_the_variance_in_each_part_and_is_independent():
    data = simulate(0 * IMAGE, ratio=30, noise_variance=0.04, coils=2)
    assert data.sigma == pytest.approx(0.2)
    parts = np.concatenate([data.y.real, data.y.imag]) / 0.2
    np.testing.assert_allclose(np.cov(np.concatenate([parts, data.k / (np.pi / 4)])), np.eye(6), atol=0.04)
    assert abs(np.corrcoef(data.y[0].view(float), data.k.ravel())[0, 1]) < 0.04


def test_the_seed_fixes_everything():
    first, again, other = (simulate(IMAGE, ratio=1, noise_variance=1, seed=seed) for seed in (4, 4, 5))
    np.testing.assert_array_equal(first.y, again.y)
    assert first.coil_maps is None
    assert not np.array_equal(first.k, other.k)
    radial = [simulate(IMAGE, sampling="radial", ratio=1, noise_variance=1, seed=seed) for seed in (4, 5)]
    assert not np.array_equal(radial[0].y, radial[1].y)


def test_flipped_and_big_endian_images_are_taken():
    flipped = simulate(IMAGE.astype(">f8")[::-1], ratio=0.1, noise_variance=1e-20)
    np.testing.assert_allclose(flipped.y, dense_dft(IMAGE[::-1], flipped.k), atol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"image": IMAGE * np.nan}, "NaN"),
        ({"image": IMAGE * 1j}, "real"),
        ({"image": IMAGE[0]}, "H, W"),
        ({"sampling": "rosette"}, "data.sampling"),
        ({"ratio": 0}, "data.ratio"),
        ({"ratio": "half"}, "data.ratio"),
        ({"ratio": 1e-6}, "no measurement"),
        ({"ratio": 1e15}, "GB"),
        ({"ratio": 2, "sampling": "cartesian"}, "complete"),
        ({"noise_variance": -1}, "data.noise_variance"),
        ({"coils": -1}, "data.coils"),
        ({"coil_scale": np.nan}, "data.coil_scale"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_settings_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        simulate(**{"image": IMAGE, "ratio": 1, "noise_variance": 0.01, **change})
