"""From a file with nothing but k-space, where the truth is known."""

import numpy as np
import pytest

import buqo_torch as buqo


@pytest.mark.slow
def test_a_lesion_is_confirmed_and_its_alias_is_not(lab):
    image, maps, phase = lab.scene((64, 64), coils=8)
    mask = (np.arange(64) % 4 == 0) | (np.abs(np.arange(64) - 32) < 9)
    kspace = (lab.transform(maps * image * phase) + lab.noise(maps.shape)) * mask[:, None]
    measurements = lab.read(lab.npy(kspace))
    physics = buqo.MultiCoilMRI(measurements.coil_maps, k=measurements.k)
    estimate = buqo.Posterior(physics, measurements.y, measurements.sigma).map()
    assert np.sqrt(2 * measurements.y.size * lab.misfit(measurements, image)) < estimate.epsilon
    rows, columns = np.indices(image.shape)
    lesion, alias = (np.hypot(rows - row, columns - 41.6) < 7 for row in (24.3, 40.3))
    assert estimate.test(buqo.Localized(lesion)).verdict == "rejected"
    ghost = estimate.image.numpy() + 0.5 * np.exp(-((rows - 40.3) ** 2 + (columns - 41.6) ** 2) / 16)
    assert estimate.test(buqo.Localized(alias), image=ghost).verdict == "not_rejected"


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.01, 0.001])
@pytest.mark.parametrize("sampling", ["full", "lines", "random"])
def test_a_true_brain_lies_within_about_the_radius(lab, shared, sampling, sigma):
    image, lab.sigma = np.load(shared / "data/mri/t1_coronal_slice.npy")[::2, ::2], sigma
    _, maps, phase = lab.scene(image.shape, coils=8)
    rows, columns = np.indices(image.shape) - 64
    phase = phase * np.exp(1.5j * np.exp(-((rows - 13) ** 2 + columns**2) / 50))
    mask = {
        "full": True,
        "lines": (rows % 3 == 0) | (np.abs(rows) <= 12),
        "random": (lab.random.random(image.shape) < np.exp(-np.hypot(rows, columns) / 25) / 2)
        | (np.maximum(np.abs(rows), np.abs(columns)) <= 12),
    }[sampling]
    measurements = lab.read(lab.npy((lab.transform(maps * image * phase) + lab.noise(maps.shape)) * mask))
    assert np.sqrt(lab.misfit(measurements, image)) < 1.03
