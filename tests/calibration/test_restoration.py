"""A Gaussian uv taper has a Gaussian beam, so all is known in closed form."""

import numpy as np
import pytest
import torch

from buqo_torch.calibration.restoration import restore
from buqo_torch.physics.observation import Observation
from buqo_torch.physics.radio import RadioInterferometry
from buqo_torch.simulate import array_sampling

SIDE, FWHM = 64, np.sqrt(8 * np.log(2))
AREA = 2 * np.pi * 6 * 4 / FWHM**2
ROWS, COLUMNS = np.indices((SIDE, SIDE))
DISC = np.hypot(ROWS - 20, COLUMNS - 40) < 9


def observed(noise=0.0, seed=0):
    """2 Jy at [20, 40], under a beam of 6 by 4 pixels at 30°."""
    k = 2 * np.pi * (np.indices((SIDE, SIDE)).reshape(2, -1) - SIDE // 2) / SIDE
    k = k[:, k.any(0)]
    turn = np.radians(30)
    along, across = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) @ k
    sigma = np.exp(((6 * along) ** 2 + (4 * across) ** 2) / (4 * FWHM**2))
    draws = np.random.default_rng(seed).normal(size=(2, sigma.size))
    y = 2 * np.exp(-1j * ([-12, 8] @ k)) + noise * sigma * (draws[0] + 1j * draws[1])
    return Observation(RadioInterferometry(k, (SIDE, SIDE)), y, sigma), (sigma**-2).sum() ** -0.5


@pytest.mark.parametrize("modelled", [0.0, 1.5])
def test_the_restored_image_has_the_peak_and_the_flux_whatever_the_model_holds(modelled):
    model = torch.zeros(SIDE, SIDE)
    model[20, 40] = modelled
    restored = restore(observed()[0], model)
    np.testing.assert_allclose(restored.beam, (6, 4, 30), rtol=0.01)
    assert restored.residual[20, 40] == pytest.approx(2 - modelled, rel=1e-3)
    assert restored.measure(DISC)["peak"] == pytest.approx(2, rel=1e-3)
    assert restored.image[DISC].sum() / AREA == pytest.approx(2, rel=0.06)
    assert restored.warnings == ()


def test_a_floor_is_left_out_and_its_size_is_told():
    model = torch.full((SIDE, SIDE), 3 / SIDE**2)
    model[20, 40] += 2
    restored = restore(observed()[0], model)
    assert "3 Jy of the map's total flux of 5 Jy" in restored.warnings[0]
    assert restored.image[DISC].sum() / (AREA * np.prod(restored.beam[:2]) / 24) == pytest.approx(2, rel=2e-3)


def test_a_floor_of_ripples_counts_in_full_and_a_signed_image_has_none():
    ripples = torch.tensor(np.cos(ROWS + 2 * COLUMNS)) / SIDE**2
    assert restore(observed()[0], ripples.clip(min=0)).floor * SIDE**2 == pytest.approx(1 / np.pi, rel=0.01)
    assert restore(observed()[0], ripples + 0.5 / SIDE**2).warnings == ()


def test_the_local_rms_is_the_noise():
    model = torch.zeros(SIDE, SIDE)
    model[20, 40] = 2
    found = [restore(observed(0.1, seed)[0], model).measure(DISC)["rms"] for seed in range(30)]
    assert np.mean(found) == pytest.approx(0.1 * observed()[1], rel=0.06)


@pytest.mark.parametrize("tapered", [False, True])
def test_without_a_model_clean_removes_the_sidelobes(tapered):
    k = array_sampling(12, reach=1.5)
    response = 1 - tapered * (ROWS + COLUMNS) / 300
    physics = RadioInterferometry(k, (SIDE, SIDE), primary_beam=response if tapered else None)
    sky = torch.zeros(SIDE, SIDE, dtype=torch.float64)
    sky[20, 40], sky[55, 8] = 1, 0.01
    noise = torch.randn(k.shape[1], dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    observation = Observation(physics, physics.A(sky) + 0.02 * 2**0.5 * noise, 0.02)
    restored, thermal = restore(observation, None, response), 0.02 / k.shape[1] ** 0.5
    assert restored.measure(DISC)["rms"] < 1.6 * thermal
    np.testing.assert_allclose(restored.image[[20, 55], [40, 8]], [1, 0.01], atol=5 * thermal)


def test_clean_takes_a_ring_that_fills_the_image_down_to_the_noise():
    k = array_sampling(20, reach=1.5)
    physics, thermal = RadioInterferometry(k, (SIDE, SIDE)), 0.02 / k.shape[1] ** 0.5
    ring = torch.tensor(np.exp(-((np.hypot(ROWS - 32, COLUMNS - 32) - 20) ** 2) / 8))
    noise = torch.randn(k.shape[1], dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    y = physics.A(2 * ring / ring.sum()) + 0.02 * 2**0.5 * noise
    restored = restore(Observation(physics, y, 0.02), None)
    assert restored.residual.std() < 2 * thermal and not restored.warnings
