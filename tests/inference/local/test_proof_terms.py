"""Each term of the interval, on an image that needs it. Without the term, its test fails."""

import numpy as np
import pytest
import torch
from local_scenes import Radio, blob, distance
from scipy import stats

import buqo_torch as buqo
from buqo_torch.inference.local.bounds import Bounds, Question
from buqo_torch.inference.local.pilot import Pilot
from buqo_torch.inference.local.probes import contrast_at

RADIO, ROW = Radio.gaussian(12), torch.tensor([0])


def bounds_of(pilot, threshold=3.0, excess=1.0, item=0):
    probe = contrast_at((6, 6), 1.5, pilot.system.grid, pilot.system.device)
    return Bounds(pilot, [Question(item, probe, 1.5, threshold, excess)])


def pilot_of(image, bounds=(0, None), **options):
    return RADIO.posterior(image, prior=buqo.WaveletL1(bounds=bounds), **options)._local.pilot


def many_draws(image, count=200):
    system = pilot_of(image).system
    draws = np.random.default_rng(0).normal(size=(count, RADIO.k.shape[1], 2)) @ [1, 1j]
    return Pilot(system, [system.observation.with_data(RADIO.measure(image) + each, 1.0) for each in draws])


def test_an_interval_reaches_the_threshold_times_the_noise_plus_the_bias():
    result = RADIO.posterior(5 * blob(6, 6, side=12)).local_test(distance(6, 6, 12) <= 3)
    contrast, reach = result.contrast, result.threshold * result.contrast.noise + result.contrast.bias
    assert contrast.bias > 0.01 * contrast.noise
    assert [contrast.estimate - contrast.lower, contrast.upper - contrast.estimate] == pytest.approx(
        [reach] * 2
    )
    assert result.significance == pytest.approx((contrast.estimate - contrast.bias) / contrast.noise)


def test_the_noise_is_the_scatter_of_the_estimate_times_the_excess():
    pilot, design = many_draws(np.ones((12, 12))), torch.tensor(blob(6, 6, side=12))[None]
    estimates = [float(bounds_of(pilot, item=item).estimate(ROW, design)) for item in pilot.items]
    noise = bounds_of(pilot, excess=2.0).noise(ROW, design, pilot.system.direct(design))
    assert float(noise) == pytest.approx(2 * np.std(estimates), rel=0.15)


def test_a_majorant_allows_for_its_own_noise():
    """With a perfect majorant the bound is a measurement, which half of the time would fall short."""
    image = np.full((12, 12), 0.5)
    pilot, majorant = many_draws(image, 40), torch.ones(1, 12, 12, dtype=torch.float64)
    defect = pilot.system.direct(majorant).clamp_min(0)
    for item in pilot.items:
        # At a threshold of 1 it is the margin that must hold it.
        bound = bounds_of(pilot, 1.0, item=item).majorised_bias(ROW, defect, majorant, defect, [1.0])
        assert float(bound) >= np.vdot(pilot.system.direct(majorant)[0].numpy(), image)


def test_a_majorant_that_falls_short_pays_with_the_total_flux():
    image = 50.0 * (distance(2, 9, 12) == 0)
    pilot, defect = pilot_of(image), torch.tensor(distance(2, 9, 12) == 0).double()[None]
    assert float(bounds_of(pilot).majorised_bias(ROW, defect, 0 * defect, 0 * defect)) >= 50
    assert float(bounds_of(pilot).plain_bias(ROW, defect)) >= 50


def test_a_measured_total_flux_allows_for_its_own_noise():
    pilot, flat = many_draws(np.full((12, 12), 0.5), 1), torch.ones(1, 12, 12, dtype=torch.float64)
    ((flux, noise),) = pilot.total_fluxes
    assert float(bounds_of(pilot, 3.0, 2.0).plain_bias(ROW, flat)) == pytest.approx(flux + 5 * 2 * noise)
    assert noise >= 144 / np.linalg.norm(RADIO.measure(np.ones((12, 12)))) / 2


@pytest.mark.parametrize("bounds", [None, (-3, 2)])
def test_a_defect_along_a_signed_image_is_bounded(bounds):
    image = np.where(distance(6, 6, 12) < 4, -3.0, 0.0)
    bias = float(bounds_of(pilot_of(image, bounds)).plain_bias(ROW, torch.tensor(np.abs(image))[None]))
    assert np.vdot(image, image) <= bias * (1 + 1e-12) and (
        bounds is None or bias < 1.01 * np.vdot(image, image)
    )


def test_the_highest_of_many_probes_of_noise_is_not_detected():
    """One probe's threshold would be passed in every one of these searches."""
    radio, whole = Radio.gaussian(32), distance(16, 16) <= 14
    for seed in range(1, 5):
        posterior = radio.posterior(np.zeros((32, 32)), seed, buqo.WaveletL1(bounds=None))
        found = posterior.significance_map(alpha=0.1)
        assert stats.norm.isf(0.05) < float(found.significance.abs().max()) < found.threshold
        assert posterior.local_test(whole, alpha=0.1, variant="mri").outcome == "not_detected"
