"""The built-in images give the verdicts of the paper's figures, whatever the seed."""

import numpy as np
import pytest
import torch

import buqo_torch as buqo
from buqo_torch.image.filters import dilate
from buqo_torch.simulate import brain_phantom, simulate, supernova_remnant

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("seed", [1, 2])]


def reconstruct(image, **settings):
    data = simulate(image, **settings)
    if data.coil_maps is None:
        physics = buqo.RadioInterferometry(data.k, image.shape)
    else:
        physics = buqo.MultiCoilMRI(data.coil_maps, k=data.k)
    return buqo.Posterior(physics, data.y, data.sigma).map()


def verdict(estimate, structure):
    return estimate.test(structure, solver=buqo.make_solver("certified", tolerance=1)).verdict


def source(estimate, box, threshold):
    mask = torch.zeros(estimate.image.shape, dtype=torch.bool)
    mask[box] = estimate.image[box] > threshold
    return buqo.Localized(dilate(mask, 3))


def disk(row, column, radius):
    rows, columns = np.indices((256, 256))
    return torch.tensor(np.hypot(rows - row, columns - column) <= radius)


def test_dense_radio_data_confirm_the_compact_sources_and_the_background(seed):
    estimate = reconstruct(supernova_remnant(), ratio=1, noise_variance=0.01, seed=seed)
    assert verdict(estimate, source(estimate, np.s_[149:159, 246:256], 10**-3.5)) == "rejected"
    assert verdict(estimate, source(estimate, np.s_[81:97, 9:20], 1e-3)) == "rejected"
    assert verdict(estimate, buqo.Background()) == "rejected"


def test_sparse_radio_data_confirm_neither_the_cloud_nor_the_background(seed):
    estimate = reconstruct(supernova_remnant(), ratio=0.5, noise_variance=0.03, seed=seed)
    assert verdict(estimate, source(estimate, np.s_[26:57, 137:178], 10**-3.2)) == "not_rejected"
    assert verdict(estimate, buqo.Background()) == "not_rejected"


@pytest.mark.parametrize(
    ("ratio", "variance", "region", "expected"),
    [(0.2, 0.01, (92, 92, 7), "rejected"), (0.1, 0.03, (164, 164, 6), "not_rejected")],
)
def test_only_the_clear_lesion_is_confirmed(seed, ratio, variance, region, expected):
    estimate = reconstruct(
        brain_phantom(), ratio=ratio, noise_variance=variance, coils=4, coil_scale=0.15, seed=seed
    )
    assert verdict(estimate, buqo.Localized(disk(*region), variant="mri")) == expected


def test_aliasing_artefacts_are_in_the_map_and_not_confirmed(seed):
    phantom = brain_phantom()
    estimate = reconstruct(
        phantom, sampling="cartesian", ratio=0.325, noise_variance=0.01, coils=4, coil_scale=0.03, seed=seed
    )
    for centre in [(105, 75), (104, 181)]:
        mask, core, outer = disk(*centre, 6), disk(*centre, 2), disk(*centre, 8)
        assert np.ptp(phantom[mask.numpy()]) < 0.005
        assert estimate.image[core].mean() > estimate.image[outer & ~mask].mean() + 0.08
        assert verdict(estimate, buqo.Localized(mask, variant="mri")) == "not_rejected"
