"""Three-dimensional MRI, against a dense Fourier matrix."""

import math

import pytest
import torch

import buqo_torch as buqo
from buqo_torch.physics import engines
from buqo_torch.physics.gram import KernelGram
from buqo_torch.physics.observation import Observation

SHAPE = (5, 6, 7)


def random(*shape, dtype=torch.complex128, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def frequencies(mask):
    sides = torch.tensor(SHAPE)
    return ((mask.expand(SHAPE).nonzero() - sides // 2).double() * math.tau / sides).T


def fourier(k):
    places = torch.ones(SHAPE).nonzero() - torch.tensor(SHAPE) // 2
    return torch.exp(-1j * (k.T @ places.T.double()))


def check_against_dense(physics, maps, k, tolerance):
    sets, coils = maps.shape[:2]
    matrix = torch.einsum("mn,scn->cmsn", fourier(k), maps.flatten(2)).reshape(coils * k.shape[1], -1)
    x, y = random(2, sets, *SHAPE, seed=1), random(2, coils, k.shape[1], seed=2)
    sigma = 1 + random(*y.shape[1:], dtype=torch.float64).abs()

    def close(got, expected, tolerance=tolerance):
        assert (got.flatten() - expected.flatten()).norm() <= tolerance * expected.norm()

    assert physics.A(x).shape == y.shape and physics.A_adjoint(y).shape == x.shape
    close(physics.A(x), x.flatten(1) @ matrix.T)
    close(physics.A_adjoint(y), y.flatten(1) @ matrix.conj())
    for each in (sigma[:1, :1], sigma[:, :1], sigma):
        expected = (x.flatten(1) @ matrix.T / each.expand_as(sigma).flatten() ** 2) @ matrix.conj()
        observation = Observation(physics, y[0], each).complexified()
        images = x.view(2, *observation.shape)
        close(observation.gram(torch.float64)(images), expected)
        close(observation.gram(torch.float32)(images), expected, 1e-5)


@pytest.mark.parametrize("block", [2**15, 8])
@pytest.mark.parametrize("sets", [1, 2])
@pytest.mark.parametrize("sides", [SHAPE, (1, 6, 7), (5, 1, 7), (5, 6, 1), (1, 6, 1), (5, 1, 1), (1, 1, 1)])
def test_cartesian_sampling_with_any_axes_full(sides, sets, block, monkeypatch):
    monkeypatch.setattr(KernelGram, "cpu_block", block)
    maps, mask = random(sets, 3, *SHAPE), random(*sides, dtype=torch.float64) > 0
    physics = buqo.MultiCoilMRI(maps, mask=mask, complex_images=True, voxel_size=(2, 1, 1))
    check_against_dense(physics, maps, frequencies(mask), 1e-12)


@pytest.mark.parametrize("engine", ["finufft", "torch"])
@pytest.mark.parametrize(("sets", "block"), [(1, 2**15), (2, 8)])
def test_any_trajectory(engine, sets, block, monkeypatch):
    library = pytest.importorskip("finufft") if engine == "finufft" else None
    monkeypatch.setattr(engines, "_finufft", lambda: library)
    monkeypatch.setattr(KernelGram, "cpu_block", block)
    maps, k = random(sets, 2, *SHAPE), (random(3, 200, dtype=torch.float64) * 2).clamp(-math.pi, math.pi)
    check_against_dense(buqo.MultiCoilMRI(maps, k=k, complex_images=True), maps, k, 1e-9)


class Blur:
    """A microscope's stack, blurred along its depth."""

    voxel_size = (3.0, 1.5, 1.5)

    def A(self, x):
        return 2 * x + x.roll(1, 2)

    def A_adjoint(self, y):
        return 2 * y + y.roll(-1, 2)


@pytest.mark.parametrize("channels", [1, 3])
def test_a_foreign_physics_of_five_axes_is_of_volumes(channels):
    x = random(1, channels, *SHAPE, dtype=torch.float64)
    observation = Observation(Blur(), Blur().A(x), 0.5)
    assert observation.shape == x[0].squeeze(0).shape and observation.grid.spacing == (2, 1, 1)
    product = observation.gram(torch.float64)(x[0].squeeze(0))
    torch.testing.assert_close(product, 4 * Blur().A_adjoint(Blur().A(x)).squeeze())
    for batch in (torch.cat([x, x]), torch.cat([x, x])[:, :, 0]):
        with pytest.raises(buqo.InputError, match="batch of 2"):
            Observation(Blur(), batch, 0.5)


@pytest.mark.parametrize("coils", [0, 3])
def test_deepinvs_volumes(coils):
    kinds = pytest.importorskip("deepinv").physics
    mask, x = (random(1, 1, *SHAPE, dtype=torch.float32) > 0).float(), random(1, *SHAPE, seed=1)
    maps = random(1, coils, *SHAPE, dtype=torch.complex64) if coils else torch.ones(1, 1, *SHAPE)
    physics = kinds.MultiCoilMRI(mask, maps, SHAPE, True) if coils else kinds.MRI(mask, SHAPE, True)
    y = physics.A(torch.stack([x.real, x.imag], 1).float())
    observation = Observation(physics, y, 1.0).complexified()
    assert observation.shape == observation.grid.shape == Observation(physics, y[0], 1.0).shape == SHAPE
    assert observation.measurements == max(coils, 1) * mask.sum()
    assert observation.evaluate(x[0]).norm_squared < 1e-8
    ours = buqo.MultiCoilMRI(maps, mask=mask, complex_images=True)
    expected = ours.A_adjoint_A(x[0]) / math.prod(SHAPE)
    torch.testing.assert_close(observation.gram(torch.float64)(x[0]), expected, rtol=0, atol=1e-5)


def test_deepinvs_frames_are_channels():
    physics = pytest.importorskip("deepinv").physics.DynamicMRI(torch.ones(1, 2, *SHAPE), SHAPE)
    observation = Observation(physics, physics.A(random(1, 2, *SHAPE, dtype=torch.float32)), 1.0)
    assert observation.complexified().shape == SHAPE and observation.grid.shape == SHAPE[1:]


def test_the_sampling_tells_a_volume_from_sets_of_maps():
    maps, mask = random(3, *SHAPE), torch.ones(SHAPE)
    for options in ({"mask": mask}, {"k": frequencies(mask)}, {"mask": mask[0], "voxel_size": (3, 1.5, 2)}):
        physics = buqo.MultiCoilMRI(maps, **options)
        assert (physics.shape, physics.coils, physics.cartesian) == (SHAPE, 3, True)
    observation = Observation(physics, physics.A(mask), 1.0)
    assert observation.grid.spacing == (2, 1, 2 / 1.5) and observation.coil_support.shape == SHAPE
    for plane in (mask[0], mask[:1], mask[None, :1]):
        assert buqo.MultiCoilMRI(maps, mask=plane).shape == (3, 6, 7)


@pytest.mark.parametrize(
    ("maps", "options", "words"),
    [
        ((3, 6, 7), {"k": torch.zeros(3, 4)}, "coils, D, H, W"),
        ((3, *SHAPE), {"k": torch.zeros(4, 3)}, "Transpose"),
        ((3, *SHAPE), {"mask": torch.ones(4, 6, 7)}, "mask has shape"),
        ((3, *SHAPE), {"mask": torch.ones(SHAPE), "voxel_size": (1, 1)}, "3 positive lengths"),
        ((3, *SHAPE), {"mask": torch.ones(SHAPE), "voxel_size": (1, 0, 1)}, "3 positive lengths"),
    ],
)
def test_a_volume_that_does_not_fit_is_refused(maps, options, words):
    with pytest.raises(buqo.InputError, match=words):
        buqo.MultiCoilMRI(torch.ones(maps), **options)
