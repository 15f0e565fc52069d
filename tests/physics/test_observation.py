"""The whitened data of our own physics, against dense matrices."""

import numpy as np
import pytest
import torch
from physics.cases import KINDS, error, make

from buqo_torch.core.errors import InputError
from buqo_torch.physics.mri import MultiCoilMRI
from buqo_torch.physics.observation import Observation
from buqo_torch.physics.radio import RadioInterferometry


def sigma_of(form, shape):
    size = {"scalar": (), "sample": shape[-1:], "coil": (*shape[:-1], 1), "full": shape}[form]
    return 10 ** np.random.default_rng(1).uniform(-1, 1, size)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", ["scalar", "sample", "coil", "full"])
def test_sums_match_the_dense_whitened_matrix(kind, form):
    case = make(kind)
    sigma = sigma_of(form, case.y.shape)
    observation = Observation(case.physics, case.y, sigma)
    sigma = np.broadcast_to(sigma, case.y.shape).ravel()
    matrix, y, x = case.matrix / sigma[:, None], case.y.ravel() / sigma, torch.tensor(case.image)
    assert (observation.shape, observation.dtype, observation.exact) == ((9, 12), torch.float64, True)
    assert (observation.measurements, observation.degrees_of_freedom) == (y.size, 2 * y.size)

    for image, residual in ((x, matrix @ case.image.ravel() - 0.3 * y), (None, -0.3 * y)):
        evaluation = observation.evaluate(image, data_weight=0.3)
        assert error(evaluation.norm_squared, np.vdot(residual, residual).real) < 1e-9
        assert error(evaluation.backprojection, (matrix.conj().T @ residual).real) < 1e-9
    assert observation.evaluate(x, adjoint=False).backprojection is None

    expected = (matrix.conj().T @ matrix).real @ case.image.ravel()
    assert error(observation.gram(torch.float64)(x), expected) < 1e-9
    single = observation.gram(torch.float32, scale=0.5)(x.float())
    assert single.dtype == torch.float32
    assert error(single, expected / 2) < 1e-6


@pytest.mark.parametrize("unit", [1e-25, 1e25])
@pytest.mark.parametrize("in_maps", [False, True])
def test_a_scaled_gram_stays_within_float32(unit, in_maps):
    case = make("trajectory" if in_maps else "radio")
    physics = MultiCoilMRI(case.physics.coil_maps * unit, k=case.physics.k) if in_maps else case.physics
    gram = Observation(physics, case.y, 1 if in_maps else 1 / unit).gram(torch.float32, scale=unit**-2)
    expected = (case.matrix.conj().T @ case.matrix).real @ case.image.ravel()
    assert error(gram(torch.tensor(case.image).float()), expected) < 1e-6


def test_the_kernel_is_built_once_and_shared_by_the_coils():
    case = make("trajectory")
    observation = Observation(case.physics, case.y, sigma_of("coil", case.y.shape))
    assert observation.gram(torch.float32, 2.0) is observation.gram(torch.float32, 2.0)
    assert observation.gram(torch.float32, 3.0) is not observation.gram(torch.float32, 2.0)
    assert observation.kernel_gram() is observation.kernel_gram()
    assert len(observation.kernel_gram().kernel) == 1


@pytest.mark.parametrize("kind", ["radio", "grid_k", "trajectory"])
@pytest.mark.parametrize("form", ["scalar", "coil", "full"])
def test_the_kernels_of_shards_add_up(kind, form):
    case = make(kind)
    sigma = sigma_of(form, case.y.shape)
    if form == "full":
        sigma[..., :30] = 1  # the coils of one shard agree, and those of the other do not

    def shard(part):
        k = case.physics.k[:, part]
        physics = (
            RadioInterferometry(k, (9, 12)) if kind == "radio" else MultiCoilMRI(case.physics.coil_maps, k=k)
        )
        return Observation(physics, case.y[..., part], sigma[..., part] if form == "full" else sigma)

    first, second, whole = shard(slice(30)), shard(slice(30, None)), shard(slice(None))
    first.kernel_gram().kernel.add_(second.kernel_gram().kernel)
    x = torch.tensor(case.image)
    assert error(first.gram(torch.float64)(x), whole.gram(torch.float64)(x)) < 1e-12


def test_zero_weights_and_dead_coils_count_for_nothing():
    case = make("radio")
    weights, y, sigma = np.ones(70), case.y.copy(), np.ones(70)
    weights[:10], y[:10], sigma[:10], weights[10] = 0, np.nan, 0, 1e-30
    observation = Observation(RadioInterferometry(case.physics.k, (9, 12), weights), y, sigma)
    assert (observation.measurements, observation.degrees_of_freedom) == (60, 120)
    assert error(observation.evaluate(None).norm_squared, np.linalg.norm(y[10:]) ** 2) < 1e-14

    case = make("trajectory")
    maps = case.physics.coil_maps * torch.tensor([1, 0, 1])[:, None, None]
    observation = Observation(MultiCoilMRI(maps, k=case.physics.k), case.y, 1.0)
    assert observation.degrees_of_freedom == 2 * 140
    assert error(observation.evaluate(None).norm_squared, np.linalg.norm(case.y[::2]) ** 2) < 1e-14


def test_backprojected_noise_has_the_gram_as_its_covariance():
    case = make("mask", (2, 3))
    observation = Observation(case.physics, case.y, 0.5)
    draws = np.stack([observation.noise_backprojection(seed).numpy().ravel() for seed in range(1500)])
    assert error(draws.T @ draws / len(draws), 4 * (case.matrix.conj().T @ case.matrix).real) < 0.12
    assert np.array_equal(observation.noise_backprojection(3).ravel(), draws[3])


def test_the_fingerprint_follows_the_content_and_not_the_layout():
    case = make("weighted")
    k, weights, y = case.physics.k, case.physics.weights, case.y

    def fingerprint(k=k, shape=(9, 12), weights=weights, y=y, sigma=2.0):
        return Observation(RadioInterferometry(k, shape, weights), y, sigma).fingerprint()

    assert fingerprint() == fingerprint(y=torch.tensor(y)[None, None], sigma=np.full(70, 2.0))
    changes = [{}, {"k": -k}, {"shape": (12, 9)}, {"weights": 2 * weights}, {"y": y.conj()}]
    changes.append({"y": 2 * y, "sigma": 4.0})
    assert len({fingerprint(**change) for change in changes}) == len(changes)


@pytest.mark.parametrize("kind", ["weighted", "trajectory"])
def test_inputs_and_global_state_are_left_alone(kind):
    case = make(kind)
    y, x, state = torch.tensor(case.y), torch.tensor(case.image), torch.get_rng_state()
    observation = Observation(case.physics, y, 0.5)
    before = observation.evaluate(x)
    observation.gram(torch.float64)(x), observation.noise_backprojection(0), observation.to("meta")
    assert np.array_equal(y, case.y) and np.array_equal(x, case.image)
    assert torch.equal(torch.get_rng_state(), state)
    assert case.physics.device.type == "cpu"
    case.physics.to("meta"), y.zero_()
    assert torch.equal(observation.evaluate(x).backprojection, before.backprojection)


def test_single_precision_data_are_whitened_in_double():
    case = make("radio")
    y = (1e30 * case.y).astype(np.complex64)
    observation = Observation(case.physics, y, 1e-10)
    assert observation.dtype == torch.float32
    assert (
        error(observation.evaluate(None).norm_squared, 1e20 * np.linalg.norm(y.astype(complex)) ** 2) < 1e-14
    )


def test_a_subclass_does_not_get_its_parents_kernel():
    class Doubled(RadioInterferometry):
        def A(self, x):
            return 2 * super().A(x)

        def A_adjoint(self, y):
            return 2 * super().A_adjoint(y)

    case = make("radio")
    gram = Observation(Doubled(case.physics.k, (9, 12)), case.y, 1.0).gram(torch.float64)
    assert error(gram(torch.tensor(case.image)), 4 * case.physics.A_adjoint_A(case.image)) < 1e-9


@pytest.mark.parametrize(
    ("change", "sigma", "message"),
    [
        (lambda y: y * np.nan, 1, "y holds NaN"),
        (lambda y: y + np.inf, 1, "infinite"),
        (lambda y: y[:, 1:], 1, "physics gives"),
        (lambda y: y.T, 1, "physics gives"),
        (lambda y: np.stack([y, y]), 1, "batch"),
        (np.abs, 1, "y is real"),
        (lambda y: torch.tensor(y, device="meta"), 1, "one device"),
        (np.copy, 0, "positive"),
        (np.copy, np.arange(70) - 1, "positive"),
        (np.copy, np.nan, "positive"),
        (np.copy, 1j, "real"),
        (np.copy, None, "array of numbers"),
        (np.copy, np.ones(3), "broadcast"),
        (np.copy, np.ones((2, 3, 70)), "broadcast"),
    ],
)
def test_bad_input_is_named(change, sigma, message):
    case = make("trajectory")
    with pytest.raises(InputError, match=message):
        Observation(case.physics, change(case.y), sigma)


def test_weights_that_are_all_zero_are_refused():
    with pytest.raises(InputError, match="No measurement"):
        Observation(RadioInterferometry(np.zeros((2, 3)), (4, 4), np.zeros(3)), np.ones(3, complex), 1)
