"""The MAP and the paper's test on volumes, and on structures that lie in some channels only."""

import numpy as np
import pytest
import pywt
import torch

import buqo_torch as buqo
from buqo_torch.priors import L1, Identity, Prior
from buqo_torch.sets.inpainting import layered_inpainting
from buqo_torch.simulate import coil_maps
from buqo_torch.solvers import StructureSet

SHAPE, VOXEL = (8, 16, 16), (2.0, 1.0, 1.0)


def ball(centre, radius, shape=SHAPE, voxel=VOXEL):
    offsets = (np.indices(shape).T - centre) * voxel
    return torch.from_numpy(radius >= np.linalg.norm(offsets, axis=-1).T)


def noisy(physics, image, sigma):
    y = physics.A(image)
    return y + sigma * 2**0.5 * torch.randn(
        y.shape, dtype=y.dtype, generator=torch.Generator().manual_seed(0)
    )


def full_scan():
    return buqo.MultiCoilMRI(torch.ones(1, *SHAPE), mask=torch.ones(SHAPE), voxel_size=VOXEL)


def test_the_map_of_a_full_scan_is_pywavelets_soft_threshold():
    physics, prior = full_scan(), buqo.WaveletL1("db2", 1, bounds=None)
    y = noisy(physics, ball((4, 8, 8), 5).double(), 4.0)
    posterior = buqo.Posterior(
        physics, y, 4.0, prior, likelihood="gaussian", regularization=20.0, check_noise=False
    )
    count = np.prod(SHAPE)
    bands = pywt.dwtn(physics.A_adjoint(y).numpy() / count, "db2", "periodization")
    bands = {key: pywt.threshold(band, 20 * 4.0**2 / count) for key, band in bands.items()}
    np.testing.assert_allclose(
        posterior.map(1e-7).image, pywt.idwtn(bands, "db2", "periodization"), atol=1e-3
    )


def test_total_variation_follows_the_voxel_and_leaves_the_users_prior_alone():
    physics, prior = full_scan(), buqo.TotalVariation()
    ramp = torch.arange(8.0).view(8, 1, 1).expand(SHAPE)
    on_volume = buqo.Posterior(physics, physics.A(ramp), 1.0, prior).prior
    assert on_volume.value(ramp) == 7 * 16 * 16 / 2 and prior.value(ramp) == 0
    with pytest.raises(buqo.InputError, match="support has shape"):
        buqo.Posterior(physics, physics.A(ramp), 1.0, buqo.TotalVariation(support=torch.ones(16, 16)))


@pytest.mark.parametrize(
    "prior",
    [
        buqo.WaveletL1("db2", 2, support=ball((4, 8, 8), 10)),
        buqo.TotalVariation(),
        pytest.param(buqo.WaveletL1("db2", 2, backend="ptwt"), marks=pytest.mark.slow),
        pytest.param(buqo.SARA(2), marks=pytest.mark.slow),
    ],
    ids=["wavelets", "variation", "ptwt", "sara"],
)
def test_a_ball_is_confirmed_and_an_empty_region_is_not(prior):
    lines = torch.rand(8, 16, 1, generator=torch.Generator().manual_seed(1)) < 0.5
    lines[3:6, 6:11] = True
    physics = buqo.MultiCoilMRI(coil_maps(SHAPE, 4), mask=lines, voxel_size=VOXEL)
    truth, region = ball((4, 5, 5), 2).double(), ball((4, 5, 5), 3)
    estimate = buqo.Posterior(physics, noisy(physics, truth, 0.1), 0.1, prior).map()
    assert (estimate.image - truth).norm() < 0.1 * truth.norm()
    result = estimate.test(buqo.Localized(region, "mri"), flux=True)
    assert result.verdict == "rejected" and result.closest_without.shape == SHAPE
    assert result.flux_interval.lower <= truth.sum() <= result.flux_interval.upper
    assert estimate.test(buqo.Localized(ball((4, 11, 11), 3), "mri")).verdict == "not_rejected"
    with pytest.raises(buqo.InputError, match="mask has shape"):
        estimate.test(buqo.Localized(region[4]))


def test_the_background_keeps_its_distance_in_lengths():
    image, prior = ball((4, 8, 8), 0).double(), Prior(Identity(), L1())
    physics = full_scan()
    prior = buqo.Posterior(physics, physics.A(image), 1.0, prior).prior
    assert torch.equal(StructureSet(buqo.Background(), image, prior).mask, ~ball((4, 8, 8), 7))


@pytest.mark.parametrize("voxel", [(1.0, 1.0, 1.0), (1.0, 1.3, 2.0), (60.0, 1.0, 1.0)])
def test_inpainting_keeps_a_constant_and_a_ramp_through_the_centre(voxel):
    mask = ball((9, 9, 9), 4, (19, 19, 19), voxel)
    fill = layered_inpainting(mask, spacing=voxel)
    ramp = torch.from_numpy(np.indices(mask.shape).sum(0)).double()
    np.testing.assert_allclose(fill.matrix.sum(1), 1)
    assert (fill.matrix @ ramp.flatten()[fill.sources])[int(mask.sum()) // 2] == pytest.approx(27)


def test_thick_slices_are_filled_from_their_own_plane():
    mask = ball((1, 9, 9), 4, (3, 19, 19), (30, 1, 1))
    image = torch.rand(mask.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    volume, plane = layered_inpainting(mask, spacing=(30, 1, 1)), layered_inpainting(mask[1], (3, 5))
    torch.testing.assert_close(
        volume.matrix @ image.flatten()[volume.sources], plane.matrix @ image[1].flatten()[plane.sources]
    )


class Frames:
    def A(self, x):
        return x

    A_adjoint = A


def test_a_mask_with_a_channel_axis_tests_those_channels_alone():
    spot, region = ball((8, 8), 1.5, (16, 16), 1), ball((8, 8), 3, (16, 16), 1)
    truth = torch.stack([0 * spot, spot, 0 * spot]).double()[None]
    y = truth + 0.01 * torch.randn(truth.shape, generator=torch.Generator().manual_seed(0))
    estimate = buqo.Posterior(Frames(), y, 0.01, Prior(Identity(), L1())).map()

    def marked(*channels):
        return torch.tensor(channels).bool().view(3, 1, 1) & region

    found = estimate.test(buqo.Localized(marked(0, 1, 0)), image=truth)
    assert found.verdict == "rejected" and found.mask.shape == (3, 16, 16)
    assert estimate.test(buqo.Localized(marked(1, 0, 1))).verdict == "not_rejected"
    everywhere = [estimate.test(buqo.Localized(mask)) for mask in (region, marked(1, 1, 1))]
    assert everywhere[0].verdict == "rejected" and everywhere[0].rho == pytest.approx(everywhere[1].rho, 1e-3)
    for mask, verdict in ((marked(0, 1, 0), "rejected"), (marked(1, 0, 0), "not_rejected")):
        faint = buqo.Intersection(mask, [buqo.Constraint(mask, buqo.Box(upper=0.1))])
        assert estimate.test(faint).verdict == verdict
        interval = estimate.flux_interval(mask)
        assert interval.lower <= truth[0][mask].sum() <= interval.upper < truth[0][mask].sum() + 4
