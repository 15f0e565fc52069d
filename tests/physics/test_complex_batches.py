"""Complex images, several sets of maps, batches and scrambling, against dense matrices."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from physics.cases import KINDS, dft, error, make, normal
from physics.test_foreign import COMPLEX, Batched, Plain, Y
from stand_ins import OperationCounter

from buqo_torch.core.errors import InputError
from buqo_torch.physics import engines, gram, memory, observation
from buqo_torch.physics.mri import MultiCoilMRI
from buqo_torch.physics.observation import Observation


def check_sums(seen, matrix, y, is_complex):
    """``matrix`` and ``y`` are whitened."""
    x = normal(np.random.default_rng(2), 2, 5, *seen.shape)
    x = x if is_complex else x.real
    part = np.asarray if is_complex else np.real
    residual = x.reshape(10, -1) @ matrix.T - 0.3 * y.ravel()
    evaluation = seen.evaluate(torch.tensor(x), 0.3)
    assert (evaluation.norm_squared.shape, evaluation.backprojection.shape) == ((2, 5), x.shape)
    assert error(evaluation.norm_squared, np.linalg.norm(residual, axis=1) ** 2) < 1e-9
    assert error(evaluation.backprojection, part(residual @ matrix.conj())) < 1e-9
    expected = part(x.reshape(10, -1) @ matrix.T @ matrix.conj())
    assert error(seen.gram(torch.float64)(torch.tensor(x)), expected) < 1e-9
    single = torch.tensor(x, dtype=torch.complex64 if is_complex else torch.float32)
    assert seen.gram(torch.float32)(single).dtype == single.dtype
    assert error(seen.gram(torch.float32)(single), expected) < 2e-6


@pytest.fixture(params=["whole", "in blocks"])
def blocks(request, monkeypatch):
    if request.param == "in blocks":
        monkeypatch.setattr(gram.KernelGram, "cpu_block", 25)
        monkeypatch.setattr(gram.KernelGram, "batch_items", 3)
        monkeypatch.setattr(memory.coils_at_once, "__defaults__", (230,))
        monkeypatch.setattr(observation.Observation, "values_at_once", 1000)


@pytest.mark.parametrize("kind", KINDS)
def test_batches_of_real_and_complex_images(kind, blocks):
    case = make(kind)
    seen = Observation(case.physics, case.y, 0.5)
    check_sums(seen, 2 * case.matrix, 2 * case.y, False)
    assert (seen.complexified() is not None) == isinstance(case.physics, MultiCoilMRI)
    if seen.complexified() is not None:
        check_sums(seen.complexified(), 2 * case.matrix, 2 * case.y, True)


@pytest.mark.parametrize("kind", ["mask", "trajectory"])
def test_two_sets_of_maps_see_two_images(kind, blocks):
    case, random = make(kind), np.random.default_rng(3)
    maps, x = normal(random, 2, 3, 9, 12), normal(random, 4, 2, 9, 12)
    physics = MultiCoilMRI(maps, k=case.physics.k, complex_images=True)
    fourier = dft(physics.k.numpy(), (9, 12))
    matrix = np.block([[fourier * maps[part, coil].ravel() for part in (0, 1)] for coil in range(3)])
    expected = x.reshape(4, -1) @ matrix.T
    assert physics.shape == physics.A_adjoint(case.y).shape == (2, 9, 12)
    assert error(physics.A(x), expected) < 1e-9 and error(physics.A(x[1]), expected[1]) < 1e-9
    for result in (physics.A_adjoint(physics.A(x)), physics.A_adjoint_A(x)):
        assert result.shape == x.shape and error(result, expected @ matrix.conj()) < 1e-9
    sigma = np.array([[1.0], [2], [4]])
    seen, rows = Observation(physics, case.y, sigma), np.broadcast_to(sigma, case.y.shape).reshape(-1, 1)
    check_sums(seen, matrix / rows, case.y / sigma, False)
    check_sums(seen.complexified(), matrix / rows, case.y / sigma, True)


class TwoChannels(Batched):
    def A(self, x):
        return torch.view_as_real(super().A(torch.complex(x[:, :1], x[:, 1:])))

    def A_adjoint(self, y):
        images = super().A_adjoint(torch.view_as_complex(y))
        return torch.cat([images.real, images.imag], 1)


@pytest.mark.parametrize("kind", [Plain, Batched, TwoChannels])
def test_a_foreign_physics_over_complex_images(kind):
    y = torch.view_as_real(torch.tensor(Y)) if kind is TwoChannels else Y
    seen = Observation(kind(COMPLEX), y, 0.5)
    assert seen.complexified().shape == (5, 6)
    check_sums(seen.complexified(), 2 * COMPLEX, 2 * Y, True)
    if kind is not TwoChannels:
        check_sums(seen, 2 * COMPLEX, 2 * Y, False)


def test_what_is_not_linear_over_complex_images_stays_real():
    dropping = SimpleNamespace(A=lambda x: Plain(COMPLEX).A(x.real + 0j), A_adjoint=Plain(COMPLEX).A_adjoint)
    bands = SimpleNamespace(A=lambda x: 2 * x, A_adjoint=lambda y: 2 * y)
    assert Observation(dropping, Y, 1).complexified() is None
    assert Observation(bands, np.ones((1, 2, 4, 4)), 1).complexified() is None
    assert Observation(Batched(COMPLEX.real, (2, 5, 3)), Y.real, 1).complexified() is None


def test_an_operator_that_mixes_a_batch_takes_one_image_at_a_time():
    def mixing(x):
        return 2 * x.mean(0, keepdim=True).expand(x.shape)

    seen = Observation(SimpleNamespace(A=mixing, A_adjoint=mixing), np.ones((1, 1, 3, 4)), 1)
    check_sums(seen, 2 * np.eye(12), np.ones(12), False)


def test_complex_images_drop_the_allowance_for_a_phase():
    case = make("mask")
    widened, plain = Observation(case.physics, case.y, 1.5), Observation(case.physics, case.y, 0.5)
    widened.phase_allowance = 3.0
    check_sums(widened, case.matrix / 1.5, case.y / 1.5, False)
    check_sums(widened.complexified(), 2 * case.matrix, 2 * case.y, True)
    x = torch.tensor(case.image)
    results = [each.complexified().scrambled_backprojection(x, noise_seed=1) for each in (widened, plain)]
    assert error(*results) < 1e-12


@pytest.mark.parametrize(("kind", "distinct"), [("radio", 70), ("trajectory", 3), ("one_coil", 70)])
def test_scrambling_multiplies_by_fixed_unit_phases(kind, distinct):
    case = make(kind, (15, 16))  # more pixels than measurements, so that the phases can be solved for
    seen, x = Observation(case.physics, case.y, 1.0), torch.tensor(case.image)
    seen = seen.complexified() or seen
    adjoint = case.matrix.conj().T

    def values(image):
        if image.is_complex():
            return np.linalg.lstsq(adjoint, image.numpy().ravel())[0]
        parts = np.linalg.lstsq(np.hstack([adjoint.real, -adjoint.imag])[:, keep], image.numpy().ravel())[0]
        full = np.zeros(140)
        full[keep] = parts
        return full[:70] + 1j * full[70:]

    keep = np.r_[3:70, 73:140, 0, 2]  # the first three frequencies are real, or the same as another
    clean = case.matrix @ case.image.ravel()
    usable = np.arange(len(clean)) % 70 >= 3
    phases = (values(seen.scrambled_backprojection(x)) / (clean - case.y.ravel()))[usable]
    assert np.allclose(abs(phases), 1, atol=1e-4) and abs(phases.mean()) < 0.3
    assert len(np.unique(np.round(phases, 3) + 0)) == pytest.approx(distinct, abs=0.1 * distinct)
    noise = values(seen.noise_backprojection(4))
    assert error(values(seen.scrambled_backprojection(x, 4))[usable], phases * (clean - noise)[usable]) < 1e-4


def test_the_coils_support_and_the_models_validity():
    case = make("mask")
    maps, inside = case.physics.coil_maps.clone(), torch.arange(12).expand(9, 12) >= 2
    maps[0, :4], maps[:, ~inside] = 0, 0
    seen = Observation(MultiCoilMRI(maps, k=case.physics.k), case.y, 1.0)
    assert torch.equal(seen.coil_support, inside)
    assert Observation(make("radio").physics, make("radio").y, 1.0).coil_support is None
    assert seen.model_fails(~inside) is None
    seen.validity = inside, "Too far out."
    assert seen.model_fails(inside) is None
    assert seen.complexified().model_fails(torch.eye(9, 12)) == "Too far out."
    with pytest.raises(InputError, match="complex"):
        seen.evaluate(torch.zeros(9, 12, dtype=torch.complex128))


@pytest.mark.parametrize("kind", ["radio", "lines", "trajectory", "foreign"])
def test_a_batch_takes_no_more_operations(kind, monkeypatch):
    monkeypatch.setattr(engines, "_finufft", lambda: None)  # its operations are not torch's
    case = make("radio" if kind == "foreign" else kind)
    seen = Observation(Batched(COMPLEX), Y, 1) if kind == "foreign" else Observation(case.physics, case.y, 1)
    counts = []
    for items in (1, 1, 16):
        with OperationCounter() as counter:
            x = torch.ones(items, *seen.shape, dtype=torch.float64)
            seen.evaluate(seen.gram(torch.float64)(x))
        counts.append(counter.count)
    assert counts[2] <= 1.2 * counts[1]


def test_other_data_through_a_probed_physics():
    seen = Observation(Batched(COMPLEX), Y, 1.0).complexified()
    check_sums(seen.with_data(1j * Y, 0.5), 2 * COMPLEX, 2j * Y, True)
    check_sums(seen, COMPLEX, Y, True)
