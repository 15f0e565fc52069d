import numpy as np
import pytest
import torch
from scipy import ndimage, special
from stand_ins import GPU, PretendGPU
from torch import nn

import buqo_torch as buqo
from buqo_torch.io.ridge import write_ridge
from buqo_torch.priors.ridge import RidgePrior

ROWS, COLUMNS = np.indices((16, 20))
DISTANCE = np.hypot(ROWS - 6, COLUMNS - 12)
TRUTH = torch.from_numpy(0.2 + np.exp(-(DISTANCE**2) / 3))


def posterior(prior, scale=1.0, **settings):
    physics = buqo.MultiCoilMRI(torch.ones(1, 16, 20), mask=torch.ones(16, 20))
    noise = torch.view_as_complex(torch.from_numpy(np.random.default_rng(0).normal(size=(1, 16, 20, 2))))
    y = physics.A(TRUTH)
    return buqo.Posterior(physics, scale * (y + 0.3 * noise.view(y.shape)), 0.3 * scale, prior, **settings)


def total(values):
    return values.flatten(1).sum(1)


class Network(nn.Module):
    """Convex while its last weights are not negative. Its weights are float32, and it has a dropout."""

    def __init__(self, last=1.0):
        super().__init__()
        self.filters, self.dropout = nn.Conv2d(1, 4, 3), nn.Dropout()
        with torch.no_grad():
            self.filters.weight.copy_(torch.from_numpy(np.random.default_rng(0).normal(size=(4, 1, 3, 3))))
            self.filters.bias.zero_()
        self.last = torch.tensor([1.0, 1.0, 1.0, last])[:, None, None]

    def forward(self, x):
        return total(self.dropout(nn.functional.softplus(self.filters(x.float()))) * self.last)


def test_a_network_is_used_as_a_copy_even_in_inference_mode():
    network = Network()
    with torch.inference_mode():
        result = posterior(buqo.ConvexPrior(network)).map().test(buqo.Localized(DISTANCE <= 3))
    assert result.verdict == "rejected"
    assert network.training and network.filters.weight.dtype == torch.float32


@pytest.mark.parametrize(
    ("module", "cause"),
    [
        (lambda x: -total(x**2), "not convex"),
        (lambda x: total(torch.log1p(100 * x.diff(dim=-1) ** 2)), "not convex"),
        (lambda x: total(x**2) - 1.2 * x[:, 0, 3, 4] ** 2, "not convex: its curvature is -0.4"),
        (lambda x: total(x**2 + 0.01 * torch.cos(30 * x)), "not convex"),
        (Network(last=-0.5), "not convex"),
        (lambda x: total(x.diff(dim=-1).abs()), "kink"),
        (lambda x: total((x.diff(dim=-1) ** 2).sqrt()), "kink"),
        (lambda x: total(0 * x), "constant"),
        (lambda x: x**2, "one number for each image"),
        (lambda x: total(x**2).detach(), "autograd"),
        (nn.Conv2d(3, 1, 3), "fails on a batch"),
    ],
)
def test_a_wrong_module_is_refused_with_the_cause(module, cause):
    with pytest.raises(buqo.InputError, match=cause):
        posterior(buqo.ConvexPrior(module))


def test_a_module_that_is_concave_only_at_the_datas_scale_is_refused():
    made = posterior(buqo.ConvexPrior(lambda x: total(torch.log1p((x / 1e5) ** 2))), scale=1e6)
    with pytest.raises(buqo.InputError, match="not convex"):
        made.map()


@pytest.mark.parametrize("name", ["Tikhonov", "L1Prior", "TVPrior", "TVL1Prior", "SmoothedTVPrior"])
def test_deepinvs_potentials_confirm_a_source(name):
    optim = pytest.importorskip("deepinv").optim.prior
    if not hasattr(optim, name):
        pytest.skip("not in this version of deepinv")
    module = getattr(optim, name)()
    estimate = posterior(buqo.ConvexPrior(module)).map()
    assert estimate.regularization == 1
    assert estimate.objective == pytest.approx(float(module(estimate.image[None, None])))
    assert estimate.test(buqo.Localized(DISTANCE <= 3)).verdict == "rejected"


@pytest.mark.parametrize("shape", [(16, 21), (2, 5, 6)])
def test_the_ridge_is_a_sum_of_huber_functions_of_filters(shape):
    prior, x = buqo.read_ridge().for_noise(0.3), np.random.default_rng(0).normal(size=shape)

    def expected(image):
        planes = np.tile(image.reshape(-1, *shape[-2:]) / 0.3, (1, 3, 3))
        pairs = zip(prior.filters.numpy(), prior.gains.numpy(), strict=True)
        return (
            sum(g * special.huber(1, ndimage.convolve(planes, f[None], mode="wrap")).sum() for f, g in pairs)
            / 9
        )

    value, gradient = prior.tangent(torch.from_numpy(x))
    move = 1e-6 * np.random.default_rng(1).normal(size=shape)
    assert float(value) == pytest.approx(expected(x), rel=1e-10)
    assert (gradient.numpy() * move).sum() == pytest.approx(
        (expected(x + move) - expected(x - move)) / 2, rel=1e-5
    )


def test_the_ridge_beats_the_wavelets_at_any_scale_of_the_data():
    small, large = (posterior(buqo.read_ridge(), scale).map() for scale in (1e-6, 1e9))
    torch.testing.assert_close(small.image * 1e6, large.image / 1e9, rtol=0, atol=2e-3)
    assert (large.image / 1e9 - TRUTH).norm() < 0.8 * (posterior(None).map().image - TRUTH).norm()
    assert not small.warnings and small.test(buqo.Localized(DISTANCE <= 3)).verdict == "rejected"


def test_ridge_weights_are_stored_and_checked(tmp_path):
    shipped = buqo.read_ridge()
    write_ridge(tmp_path / "mine.npz", shipped)
    assert torch.equal(buqo.read_ridge(tmp_path / "mine.npz").filters, shipped.filters)
    np.savez(tmp_path / "other.npz", y=1)
    with pytest.raises(buqo.InputError, match="no ridge prior"):
        buqo.read_ridge(tmp_path / "other.npz")
    with pytest.raises(buqo.InputError, match="convex only"):
        RidgePrior(shipped.filters, -shipped.gains)
    with pytest.raises(buqo.InputError, match="proper only"):
        RidgePrior(shipped.filters[1:], shipped.gains[1:])


@pytest.mark.slow
@pytest.mark.parametrize("make", [buqo.read_ridge, lambda: buqo.ConvexPrior(Network())], ids=["ridge", "own"])
def test_a_potential_follows_the_data_to_their_device(make):
    with PretendGPU():
        result = posterior(make()).to(GPU).map().test(buqo.Localized(DISTANCE <= 3))
        assert (result.verdict, result.closest_credible.device) == ("rejected", GPU)


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [buqo.read_ridge(), buqo.ConvexPrior(lambda x: x.square().sum((1, 2, 3, 4)))],
    ids=["ridge", "own"],
)
def test_a_potential_takes_volumes(prior):
    distance = torch.from_numpy(np.linalg.norm(np.indices((6, 8, 8)) - 3, axis=0))
    physics = buqo.MultiCoilMRI(torch.ones(1, 6, 8, 8), mask=torch.ones(6, 8, 8))
    estimate = buqo.Posterior(physics, physics.A(0.2 + (distance <= 1).double()), 0.3, prior).map()
    assert estimate.test(buqo.Localized(distance <= 2)).verdict == "rejected"


@pytest.mark.parametrize(
    "profile", [lambda t: nn.functional.huber_loss(t, 0 * t, "none", 0.01), lambda t: (t**2 + 1e-8).sqrt()]
)
@pytest.mark.parametrize("scale", [1e-3, 10])
@torch.no_grad()
def test_a_sharp_knee_is_not_taken_for_a_concavity(profile, scale):
    image = torch.from_numpy(np.random.default_rng(0).normal(0, scale, (96, 96)).clip(0))
    assert buqo.ConvexPrior(lambda x: total(profile(Network().filters(x)))).check_near(image) is None


def test_a_well_conditioned_map_takes_few_iterations():
    estimate = posterior(buqo.ConvexPrior(lambda x: total(x**2))).map()
    assert estimate.converged and estimate.iterations <= 150
