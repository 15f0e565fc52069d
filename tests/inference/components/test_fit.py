"""Against visibilities summed directly, and errors from a Fisher matrix by finite differences."""

import numpy as np
import pytest
import torch
from scipy.special import j0

import buqo_torch as buqo

RANDOM = np.random.default_rng(0)
PAIRS, HOURS = np.array(np.triu_indices(12, 1)), np.linspace(0, 2.5, 10)
DISHES = RANDOM.normal(0, 0.35, (12, 2)) @ [1, 1j]
BASELINES = np.outer(np.exp(1j * HOURS), DISHES[PAIRS[0]] - DISHES[PAIRS[1]]).ravel()
K = np.stack([BASELINES.real, BASELINES.imag])
STATIONS, STAMPS = np.tile(PAIRS, len(HOURS)), np.arange(len(HOURS)).repeat(PAIRS.shape[1])
KNOWN, COUNT, SHAPE = {"stations": STATIONS, "times": 60.0 * STAMPS}, K.shape[1], (64, 48)
SIGMA, FWHM = np.sqrt(COUNT), np.sqrt(8 * np.log(2))
"""Fluxes are so in units of the image's noise."""


def gaussian(flux, row, column, major=0.0, minor=0.0, angle=0.0):
    """Rows run north and columns west, and the angle from the north through the east."""
    cosine, sine = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    spread = (major * ([cosine, -sine] @ K)) ** 2 + (minor * ([sine, cosine] @ K)) ** 2
    return flux * np.exp(-1j * ([row - 32, column - 24] @ K) - spread / FWHM**2 / 2)


def noise(seed=0):
    return np.random.default_rng(seed).normal(0, SIGMA, (COUNT, 2)) @ [1, 1j]


def fit(y, sigma=SIGMA, **options):
    return buqo.Posterior(buqo.RadioInterferometry(K, SHAPE), y, sigma).components(**options)


def with_gains(y, error, steady=False):
    gains = np.exp(np.random.default_rng(1).normal(0, error, (len(HOURS), 12, 2)) @ [1, 1j])
    first, second = gains[STAMPS * (not steady), STATIONS]
    return y * first * second.conj()


def test_blended_points_have_the_errors_of_their_fisher_matrix():
    truth = np.array([[400, 30.3, 20.6], [250, 33.1, 22.2]])

    def model(values):
        return sum(gaussian(*each) for each in values.reshape(-1, 3)) / SIGMA

    slopes = np.stack([(model(truth.ravel() + 1e-6 * step) - model(truth)) / 1e-6 for step in np.eye(6)])
    errors = np.sqrt(np.linalg.inv((slopes.conj() @ slopes.T).real).diagonal()).reshape(2, 3)
    found = fit(model(truth) * SIGMA)
    np.testing.assert_allclose([(each.flux, each.row, each.column) for each in found], truth, rtol=1e-3)
    np.testing.assert_allclose(
        [(c.flux_error, c.row_error, c.column_error) for c in found], errors, rtol=0.03
    )
    (source,) = found.sources
    assert source.flux == pytest.approx(650, rel=1e-3) and source.resolved and not found[0].resolved
    assert source.flux_error < found[1].flux_error
    assert source.row == pytest.approx(np.average(truth[:, 1], weights=truth[:, 0]), abs=0.01)


@pytest.mark.parametrize("shape", [(9, 9, 0), (14, 6, 30), (12, 5, -70), (3.5, 1.5, 50)])
def test_a_gaussian_has_its_flux_and_its_shape(shape):
    (found,) = fit(gaussian(1500, 35.2, 20.7, *shape) + noise()).sources
    assert found.resolved and abs(found.flux - 1500) < 3 * found.flux_error < 30
    assert abs(found.major - shape[0]) < 3.5 * found.major_error < 0.5
    assert found.minor == pytest.approx(shape[1], abs=0.2) and found.angle == pytest.approx(shape[2], abs=3)


def test_a_faint_point_is_found_and_noise_is_not():
    assert sum(len(fit(noise(seed))) for seed in range(20)) <= 1
    (found,) = fit(gaussian(7, 10.4, 40.5) + noise())
    assert np.hypot(found.row - 10.4, found.column - 40.5) < 1
    assert found.significance == pytest.approx(found.flux / found.flux_error, rel=0.01)
    assert not found.resolved and 1 < found.size_limit < 8


def test_noise_passes_the_threshold_at_the_pixels_less_often_than_half_of_alpha():
    physics = buqo.RadioInterferometry(K, SHAPE)
    draws = torch.randn(300, 1, COUNT, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    highest = physics.A_adjoint(draws * (2 / COUNT) ** 0.5).flatten(1).amax(1)
    assert 0.05 < (highest > fit(noise(), alpha=0.4).threshold).double().mean() < 0.2


@pytest.mark.parametrize(("error", "steady"), [(0.03, False), (0.1, False), (0.05, True)])
def test_gain_errors_are_measured_and_make_no_component(error, steady):
    y = with_gains(gaussian(3000, 32.3, 23.6) + gaussian(25, 45, 10), error, steady) + noise()
    found = fit(y, **KNOWN)
    assert len(found) == 2 and found.noise_scale == 1
    assert found[1].flux == pytest.approx(25, abs=4) and abs(found[0].flux - 3000) < 3 * found[0].flux_error
    np.testing.assert_allclose(found.gain_errors, error, rtol=0.5)
    assert fit(y).noise_scale > 2


def test_without_gain_errors_the_errors_stay_thermal():
    found = fit(gaussian(3000, 32.3, 23.6) + noise(), **KNOWN)
    assert found.gain_errors is None and found[0].flux_error == pytest.approx(1, rel=0.02)
    assert not found.warnings


def test_few_stations_get_a_warning_and_uncalibrated_data_no_components():
    kept, y = (STATIONS < 4).all(0), with_gains(gaussian(3000, 32, 24), 0.1, steady=True) + noise()
    posterior = buqo.Posterior(buqo.RadioInterferometry(K[:, kept], SHAPE), y[kept], SIGMA)
    found = posterior.components(stations=STATIONS[:, kept], times=STAMPS[kept])
    assert "With 4 stations" in found.warnings[-1] and found[0].significance > 300
    turns = np.exp(2j * np.pi * np.random.default_rng(2).random((len(HOURS), 12)))[STAMPS, STATIONS]
    found = fit(gaussian(3000, 32, 24) * turns[0] / turns[1] + noise(), **KNOWN)
    assert not found and "Calibrate" in found.warnings[0]


def test_an_understated_sigma_widens_the_errors():
    (found,) = fit(gaussian(40, 20, 20) + noise(), SIGMA / 14)
    assert found.flux_error == pytest.approx(1, rel=0.1)


def test_a_point_inside_a_ring_is_its_own_source():
    radius = np.hypot(*K)
    found = fit(3000 * j0(15 * radius) * np.exp(-2 * radius**2) + gaussian(10, 33, 23) + noise())
    ring, point = found.sources
    assert ring.flux == pytest.approx(3000, rel=0.02)
    assert (point.row, point.column, point.flux / 10) == pytest.approx((33, 23, 1), abs=0.7)
    assert found.masks()[1][33, 23] and not found.masks()[0][33, 23]


def test_the_flux_at_a_position():
    found = fit(gaussian(300, 20, 20) + gaussian(-2, 50, 30) + gaussian(3, 40.5, 8))
    source, dip, faint = found.flux_at([(20.4, 20), (50, 30), (40.5, 8)])
    assert source.flux == found[0].flux and len(found) == 1
    assert dip == pytest.approx((-2, 1, 2.58), abs=0.15) and faint == pytest.approx((3, 1, 5.58), abs=0.15)
    with pytest.raises(buqo.InputError, match="within the image"):
        found.flux_at([(70, 0)])


def test_a_wide_field_with_weights_and_a_primary_beam():
    w, cell, weights = RANDOM.normal(0, 300, COUNT), 2e-3, RANDOM.uniform(0.5, 2, COUNT) * (STAMPS > 0)
    beam = 1 - np.indices(SHAPE)[0] / 100
    physics = buqo.RadioInterferometry(K, SHAPE, weights, w=w, cell_size=cell, primary_beam=beam)
    depth = np.sqrt(1 - cell**2 * (23.4**2 + 15.3**2)) - 1
    y = gaussian(200 * (1 - 0.554), 55.4, 8.7) * np.exp(-2j * np.pi * w * depth) * weights
    (found,) = buqo.Posterior(physics, y, SIGMA).components()
    assert (found.flux, found.row, found.column) == pytest.approx((200, 55.4, 8.7), rel=1e-3)
    physics.validity = torch.tensor(beam > 0.5), "smeared"
    found = buqo.Posterior(physics, y, SIGMA).components()
    assert not found and "does not hold" in found.warnings[0]


def test_a_spectrum_is_measured_and_makes_no_component():
    frequencies = RANDOM.uniform(1, 2, COUNT)
    (found,) = fit(gaussian(1000, 40, 30) * frequencies**-0.7 + noise(), frequencies=frequencies)
    assert abs(found.spectral_index + 0.7) < 3 * found.spectral_index_error < 0.03


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stations": STATIONS}, "both stations and times"),
        ({"stations": STATIONS.T, "times": STAMPS}, "stations has shape"),
        ({"frequencies": np.full(COUNT, np.nan)}, "NaN"),
        ({"alpha": 1}, "alpha"),
        ({"max_components": 0}, "max_components"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(buqo.InputError, match=message):
        fit(noise(), **options)


def test_mri_has_no_components():
    physics = buqo.MultiCoilMRI(torch.ones(1, 8, 8), mask=torch.ones(8, 8))
    with pytest.raises(buqo.InputError, match="visibilities"):
        buqo.Posterior(physics, physics.A(torch.ones(8, 8)), 1.0).components()
