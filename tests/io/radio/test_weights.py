"""σ must be such that the mean of all visibilities scatters as it says."""

import numpy as np
import pytest
from radio_files import write_measurement_set, write_uvfits

from buqo_torch import RadioOptions, read_measurements

COUNT, CHANNELS = 1500, 12


def read(tmp_path, values, sigma, stokes=-1, seconds=None, **options):
    uvw = np.random.default_rng(1).normal(size=(3, COUNT)) * [[5e-6], [5e-6], [0]]
    given = dict(zip(("UU---SIN", "VV---SIN", "WW---SIN"), uvw, strict=True))
    given |= {"BASELINE": np.full(COUNT, 258.0), "DATE": np.zeros(COUNT), "INTTIM": seconds}
    data = np.stack([values.real, values.imag, np.full(values.shape, sigma**-2)], -1)[:, None]
    (tmp_path / "a").unlink(missing_ok=True)
    path = write_uvfits(tmp_path / "a", data, stokes, given, [], {"CDELT4": 1e5})
    return read_measurements(path, radio=RadioOptions(shape=(32, 32), cell_size="2arcsec", **options))


def noise(channels=CHANNELS, hands=2):
    return np.random.default_rng(0).normal(size=(COUNT, channels, hands, 2)) @ [1, 1j]


@pytest.mark.parametrize("stated", [1, 1.2, 3, 14])
@pytest.mark.parametrize("hands", [1, 2])
def test_weights_that_are_too_small_are_corrected(tmp_path, stated, hands):
    found = read(tmp_path, 0.2 + noise(1, hands), stated, -1 if hands == 2 else 1)
    expected = (stated if stated < 1.3 else 1.03) / hands**0.5
    np.testing.assert_allclose(found.with_noise(True, None).sigma, expected, rtol=0.04)
    assert ("multiply" in "".join(found.warnings)) == (stated > 1.3)
    np.testing.assert_allclose(found.with_noise(False, None).sigma, stated / hands**0.5, rtol=1e-6)


def test_older_work_and_data_without_noise_keep_their_sigma(tmp_path):
    np.testing.assert_allclose(read(tmp_path, noise(), 14, reader_version=2).overstated, 1)
    np.testing.assert_allclose(read(tmp_path, np.full((COUNT, 2, 1), 0.01), 1, stokes=1).overstated, 1)


@pytest.mark.parametrize("stated", [1, 5])
def test_smoothed_channels_show_in_the_hands_and_polarisation_does_not(tmp_path, stated):
    raw = noise(CHANNELS + 2)
    smooth = (raw[:, :-2] + 2 * raw[:, 1:-1] + raw[:, 2:]) / 6**0.5
    found = read(tmp_path, smooth, stated).with_noise(True, None)
    means = found.y.reshape(COUNT, CHANNELS).mean(1)
    assert means.real.std() == pytest.approx(found.sigma[0] / CHANNELS**0.5, rel=0.06)
    polarised = 3 * np.exp(0.3j * np.arange(CHANNELS))[:, None] * [1, -1]
    assert read(tmp_path, noise() + polarised, 1).noise_scale == 1


@pytest.mark.parametrize("stated", [{"EFFECTIVE_BW": 8 / 3}, {"RESOLUTION": 2}, {"RESOLUTION": 1.2}])
def test_a_measurement_set_says_that_its_channels_are_smoothed(tmp_path, stated):
    path = write_measurement_set(tmp_path / "a.ms")
    from casacore import tables

    with tables.table(str(path / "SPECTRAL_WINDOW"), readonly=False, ack=False) as windows:
        for column, ratio in ({"CHAN_WIDTH": 1, "EFFECTIVE_BW": 1} | stated).items():
            windows.putcell(column, 0, np.full(3, 1e7 * ratio))
    found = read_measurements(path, radio=RadioOptions(spectral_window=0, shape=(16, 16)))
    # Hanning's correlations are 2/3 and 1/6.
    exact = 1 if stated == {"RESOLUTION": 1.2} else 1 + 2 * (2 / 3 * 2 / 3 + 1 / 3 * 1 / 6)
    np.testing.assert_allclose(found.sigma**2, exact / 8, rtol=0.06)


@pytest.mark.parametrize("share", [0.001, 0.6, 1])
@pytest.mark.parametrize("impossible", [2.0**31, 86400, np.nan, -1e9])
def test_impossible_integration_times_are_ignored_and_long_ones_are_not(tmp_path, share, impossible):
    def validity(usual):
        seconds = np.where(np.arange(COUNT) < share * COUNT, impossible, usual)
        return read(tmp_path, noise(1), 1, seconds=seconds, centre=(150.2, -30)).validity

    assert validity(10.0) is None
    assert share == 1 or not validity(2000.0)[0].any()
