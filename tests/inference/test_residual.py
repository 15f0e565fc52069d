"""The residual test: its level, its power, its noise models, and what it costs."""

import math

import pytest
import torch
from scipy import stats

import buqo_torch as buqo
from buqo_torch.inference.audit.probes import Probes
from buqo_torch.physics.noise import quantile_residual, simulated
from buqo_torch.simulate import coil_maps

SIDE, SIGMA = 32, 0.02


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def distance(*centre, shape=(SIDE, SIDE)):
    return (
        torch.stack(torch.meshgrid(*map(torch.arange, shape), indexing="ij"), -1) - torch.tensor(centre) + 0.0
    ).norm(dim=-1)


def spot(*centre, shape=(SIDE, SIDE)):
    return (-(distance(*centre, shape=shape) ** 2) / 4.5).exp()


HEAD = 0.5 * torch.sigmoid(13 - distance(16, 16))[None, None]


class Masking:
    images = 0

    def __init__(self, shape=(1, SIDE, SIDE), share=0.5):
        self.weights = (torch.rand(shape, generator=torch.Generator().manual_seed(0)) < share).float()

    def A(self, x):
        Masking.images += len(x)
        return x * self.weights

    A_adjoint = A


def mri(coils=1, **options):
    lines = (torch.rand(SIDE, generator=torch.Generator().manual_seed(1)) < 0.15) | (
        distance(16, shape=(SIDE,)) < 3
    )
    maps = coil_maps((SIDE, SIDE), coils) if coils > 1 else torch.ones(1, SIDE, SIDE)
    return buqo.MultiCoilMRI(maps / SIDE, mask=lines.expand(SIDE, SIDE), **options)


def measured(physics, images, noise=None):
    return simulated(physics, physics.A(images), noise or buqo.Noise(SIGMA), torch.Generator().manual_seed(3))


@pytest.mark.parametrize("kind", ["real", "complex", "holes"])
def test_the_truth_passes_and_a_spot_of_seven_sigma_does_not(kind):
    physics = Masking() if kind == "holes" else mri(complex_images=kind == "complex")
    phase = torch.exp(1j * distance(0, 0) / 9) if kind == "complex" else 1
    truths = (HEAD * phase).expand(100, 1, SIDE, SIDE)
    y = measured(physics, truths)
    assert buqo.residual_test(physics, y, SIGMA, truths, 0.05).contradicted.sum() <= 5
    error = spot(12, 19)[None, None] * phase
    found = buqo.residual_test(
        physics, y, SIGMA, truths + error * 7 * SIGMA / physics.A(error).norm(), rounds=0
    )
    assert found.contradicted.sum() >= 90
    assert 6.5 < found.significance.mean() < 7.7


def test_z_is_that_of_dense_algebra():
    physics, centres = mri(4), [(row, column) for row in (4, 12, 20, 28) for column in (4, 12, 20, 28)]
    probes = torch.stack([(-(distance(*each) ** 2) / 2 / 1.6**2).exp()[None] for each in centres])
    found = buqo.residual_test(physics, 0 * physics.A(probes), SIGMA, probes, rounds=0)
    ratios = found.significance * SIGMA / physics.A(probes).flatten(1).norm(dim=1)
    assert (
        ratios.mean() == pytest.approx(1, abs=0.04)
        and (found.map.flatten(1).amax(1) == found.significance).all()
    )
    assert found.threshold > stats.norm.isf(0.01 / 2 / 6 / SIDE**2)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("build", [mri, Masking])
def test_places_are_not_swapped_and_aliases_are_not_listed(build, sign):
    physics, true, invented = build(), 0.2 * sign * spot(10, 12), 0.4 * sign * spot(21, 19)
    (places,) = buqo.residual_test(physics, measured(physics, HEAD + true), SIGMA, HEAD + invented).places
    assert [each.kind for each in places] == ["added", "erased"]
    assert math.dist(places[0].centre, (21, 19)) < 2 > math.dist(places[1].centre, (10, 12))
    assert places[0].height == pytest.approx(0.4 * sign, rel=0.3)


@pytest.mark.parametrize("side", [3, 5])
def test_a_spot_with_sharp_edges_is_added_and_its_loss_erased(side):
    physics, flat = buqo.MultiCoilMRI(torch.ones(1, 32, 32), mask=torch.ones(32, 32)), torch.ones(1, 32, 32)
    spotted = flat.clone()
    spotted[0, 10 : 10 + side, 14 : 14 + side] += 0.3
    truths = torch.stack([flat, spotted])
    found = buqo.residual_test(physics, physics.A(truths), 0.2, truths.flip(0))
    assert [each[0].kind for each in found.places] == ["added", "erased"]


def test_probes_see_each_channel_and_their_sum():
    physics, truth = Masking((3, SIDE, SIDE), 1), HEAD.expand(2, 3, SIDE, SIDE)
    colours = torch.tensor([[1.0, 1, 1], [0, 3**0.5, 0]])[..., None, None] * spot(9, 9)
    found = buqo.residual_test(physics, truth, SIGMA, truth + colours * 7 * SIGMA / colours[0].norm())
    assert [places[0].channel for places in found.places] == [None, 1]


def test_a_volume():
    shape = (10, 16, 16)
    physics = buqo.MultiCoilMRI(
        torch.ones(1, *shape) / 50, mask=torch.rand(shape) < 0.5, voxel_size=(2, 1, 1)
    )
    truth = torch.ones(2, 1, *shape)
    shown = truth + torch.tensor([0, 0.3]).view(2, 1, 1, 1, 1) * spot(4, 9, 6, shape=shape)
    y = measured(physics, truth)
    found = buqo.residual_test(physics, y, SIGMA, shown)
    assert found.contradicted.tolist() == [False, True] and found.places[1][0].centre == (4, 9, 6)
    items = buqo.audit(physics, y, SIGMA, shown, distance(4, 9, 6, shape=shape) <= 3, solver="none")
    assert [each.agreements for each in items] == [("unmeasured",), ("contradicted",)]


@pytest.mark.parametrize("build", [mri, Masking])
def test_the_gradient_is_that_of_finite_differences(build):
    physics, image = build(), (HEAD + 0.2 * spot(12, 19)).double().requires_grad_()
    y, step = measured(physics, HEAD.double()), 1e-6 * torch.randn(HEAD.shape)
    with torch.inference_mode():  # The set-up may come from a validation loop.
        buqo.residual_test(physics, y, SIGMA, image)
    first, second = (
        buqo.residual_test(physics, y, SIGMA, each).significance for each in (image, image + step)
    )
    (gradient,) = torch.autograd.grad(first.sum(), image)
    assert (gradient * step).sum().item() == pytest.approx((second - first).item(), rel=1e-3)


def test_the_set_up_follows_what_the_physics_does():
    physics, shown = Masking(), (HEAD + spot(12, 19)).expand(4, 1, SIDE, SIDE)
    y = measured(physics, HEAD.expand(4, 1, SIDE, SIDE))
    buqo.residual_test(physics, y, SIGMA, shown)
    Masking.images = 0
    assert buqo.residual_test(Masking(), y[:1], 2 * SIGMA, shown[:1]).contradicted.all()
    assert Masking.images <= 20
    physics.weights[:, distance(12, 19) < 8] = 0
    assert not buqo.residual_test(physics, y, SIGMA, shown).contradicted.any()
    assert len(Probes._recent) <= Probes.kept[0]


@pytest.mark.parametrize(
    ("rate", "blur"), [(0, 0), (0.05, 0), (3, 0), (4000, 0), (0.2, 0.1), (5, 2), (50, 20)]
)
def test_quantile_residuals_are_standard_normal(rate, blur):
    mean = torch.full((5000,), 0.1 * rate, dtype=torch.float64)
    y = 0.1 * (torch.poisson(mean * 10) + blur * torch.randn_like(mean))
    assert stats.kstest(quantile_residual(y, mean, 0.1, 0.1 * blur), "norm").pvalue > 1e-3


COVARIANCE = (
    2 * SIGMA**2 * (0.2 * torch.eye(4) + 0.8 * torch.outer(v := torch.exp(1j * torch.arange(4.0)), v.conj()))
)
KERNEL = torch.outer(line := torch.tensor([0.36, 1, 0.36]), line)
NOISES = {
    "poisson": buqo.Noise(gain=0.05),
    "mixed": buqo.Noise(SIGMA, gain=0.02),
    "kernel": buqo.Noise(SIGMA, kernel=KERNEL),
    "coils": buqo.Noise(covariance=COVARIANCE),
}


@pytest.mark.parametrize(
    ("kind", "stated"), [*((kind, True) for kind in NOISES), ("kernel", False), ("coils", False)]
)
def test_other_noise_accuses_no_true_image_and_hides_no_large_spot(kind, stated):
    physics = mri(4) if kind == "coils" else Masking(share=0.9)
    truths = (HEAD * (HEAD > 0.1)).expand(40, 1, SIDE, SIDE)
    y, sigma = measured(physics, truths, NOISES[kind]), NOISES[kind] if stated else SIGMA
    found = buqo.residual_test(physics, y, sigma, truths, 0.05)
    assert found.contradicted.sum() <= 2 and all(found.warnings) != stated
    (item,) = buqo.audit(
        physics, y[:1], sigma, truths[:1] + spot(12, 19), distance(12, 19) < 4, solver="none"
    )
    assert (item.agreements, item.bases) == (("contradicted",), ("data",))


def test_unstated_correlation_is_seen_through_a_mosaic():
    physics, truths = Masking(), torch.ones(10, 1, 64, 64)
    physics.weights = (torch.arange(64)[:, None] + torch.arange(64)) % 2.0
    found = buqo.residual_test(physics, measured(physics, truths, NOISES["kernel"]), SIGMA, truths)
    assert all(found.warnings) and not found.contradicted.any()


def test_a_magnitude_is_not_blamed_for_its_phase():
    physics = mri(4, complex_images=True)
    found = buqo.residual_test(
        physics, measured(physics, HEAD * torch.exp(1j * distance(0, 0) / 9)), SIGMA, HEAD
    )
    assert not found.contradicted and found.significance.isnan() and "phase" in found.warnings[0][0]


def test_a_structure_at_the_wrong_level_or_in_the_wrong_frame_is_not_supported():
    physics, frames = Masking((2, SIDE, SIDE), 1), torch.eye(2)[..., None, None] * 0.3 * spot(12, 19)
    truth = 0.4 + frames[0].expand(3, 2, SIDE, SIDE)
    shown = torch.stack([truth[0], truth[0] + 0.3, 0.4 + frames[1]])
    items = buqo.audit(physics, measured(physics, truth), SIGMA, shown, distance(12, 19) < 4, solver="none")
    assert [each.agreements == ("supported",) for each in items] == [True, False, False]
    assert not any("correlated" in warning for each in items for warning in each.warnings)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sigma": None}, "no noise model"),
        ({"sigma": 0.0}, "sigma must be positive"),
        ({"sigma": buqo.Noise(gain=0.0)}, "gain of Poisson noise"),
        ({"sigma": buqo.Noise(gain=0.37)}, "whole number of counts"),
        ({"sigma": buqo.Noise(covariance=torch.eye(2))}, "needs a MultiCoilMRI"),
        ({"alpha": 0}, "alpha"),
        ({"reconstruction": HEAD[..., 1:]}, "physics measures"),
        ({"reconstruction": HEAD * torch.nan}, "NaN"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(buqo.InputError, match=message):
        buqo.residual_test(
            **{"physics": Masking(), "y": HEAD, "sigma": SIGMA, "reconstruction": HEAD} | change
        )
