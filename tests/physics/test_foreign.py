"""Observations through operators that offer only A and A_adjoint."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from physics.cases import error, normal

from buqo_torch.core.errors import InputError
from buqo_torch.physics.observation import Observation

RANDOM = np.random.default_rng(0)
COMPLEX, IMAGE, Y = normal(RANDOM, 20, 30), RANDOM.normal(size=(5, 6)), normal(RANDOM, 20)


class Plain:
    """Takes only (H, W), and only the dtype of its matrix; a complex one gives complex images."""

    def __init__(self, matrix):
        self.matrix = torch.as_tensor(matrix)

    def A(self, x):
        assert x.shape == (5, 6)
        return self.matrix @ x.flatten()

    def A_adjoint(self, y):
        return torch.mv(self.matrix.mH, y).view(5, 6)


class Batched(torch.nn.Module):
    """Takes only (B, C, H, W), and overwrites its argument."""

    def __init__(self, matrix, shape=(1, 5, 6)):
        super().__init__()
        self.register_buffer("matrix", torch.as_tensor(matrix))
        self.shape = shape

    def A(self, x):
        assert x.ndim == 4
        values = x.flatten(1) @ self.matrix.T
        x.zero_()
        return values

    def A_adjoint(self, y):
        images = torch.mm(y, self.matrix.conj()).view(-1, *self.shape)
        y.zero_()
        return images


@pytest.mark.parametrize("kind", [Plain, Batched])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("leading", [(), (1,)])
def test_sums_match_the_matrix(kind, dtype, leading):
    is_complex = np.issubdtype(dtype, np.complexfloating)
    matrix, y = (each.astype(dtype) if is_complex else each.real.astype(dtype) for each in (COMPLEX, Y))
    physics, sigma, state = kind(matrix), np.linspace(1, 2, 20), torch.get_rng_state()
    observation = Observation(physics, y.reshape(*leading, 20), sigma)
    assert physics.matrix.numpy().dtype == dtype
    assert torch.equal(torch.get_rng_state(), state)
    # A module is copied to float64; any other object has to be taken as it is.
    assert observation.exact == (kind is Batched or np.finfo(dtype).bits == 64)
    assert (observation.shape, observation.measurements) == ((5, 6), 20)
    assert observation.degrees_of_freedom == (40 if is_complex else 20)
    assert observation.kernel_gram() is None

    accuracy, x = 1e-13 if observation.exact else 1e-6, torch.tensor(IMAGE)
    matrix, y = matrix / sigma[:, None], y / sigma
    residual, evaluation = matrix @ IMAGE.ravel() - y, observation.evaluate(x)
    assert evaluation.backprojection.dtype == observation.noise_backprojection(0).dtype == torch.float64
    assert error(evaluation.norm_squared, np.vdot(residual, residual).real) < accuracy
    assert error(evaluation.backprojection, (matrix.conj().T @ residual).real) < accuracy
    expected = (matrix.conj().T @ matrix).real @ IMAGE.ravel()
    assert error(observation.gram(torch.float64, 3.0)(x), 3 * expected) < accuracy
    single = observation.gram(torch.float32)(x.float())
    assert single.dtype == torch.float32
    assert error(single, expected) < 1e-6


def test_channels_stay_in_the_shape():
    assert Observation(Batched(COMPLEX.real, (2, 5, 3)), Y.real, 1).shape == (2, 5, 3)


def test_numpy_results_are_taken():
    physics = SimpleNamespace(A=lambda x: np.flip(x.numpy(), -1), A_adjoint=lambda y: np.flip(y.numpy(), -1))
    assert error(Observation(physics, IMAGE, 1).evaluate(None).backprojection, -IMAGE[:, ::-1]) == 0


def test_float32_inside_a_float64_operator_is_not_exact():
    single = Plain(COMPLEX.real.astype(np.float32))
    physics = SimpleNamespace(
        A=lambda x: single.A(x.float()).to(x.dtype),
        A_adjoint=lambda y: single.A_adjoint(y.float()).to(y.dtype),
    )
    assert not Observation(physics, Y.real, 1).exact


@pytest.mark.parametrize(("size", "sigma"), [(1e12, 1e-12), (1e-12, 1e12), (1e-12, 1e-12)])
def test_a_scaled_gram_stays_within_float32(size, sigma):
    observation = Observation(Plain((size * COMPLEX).astype(np.complex64)), Y, sigma)
    result = observation.gram(torch.float32, (sigma / size) ** 2)(torch.tensor(IMAGE).float())
    assert error(result, (COMPLEX.conj().T @ COMPLEX).real @ IMAGE.ravel()) < 1e-6


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_zero_rows_are_dropped_and_faint_ones_are_not(dtype):
    matrix, y = COMPLEX.real.astype(dtype), Y.real.copy()
    matrix[:4], y[:2] = 0, np.nan
    matrix[4] *= 1e-20
    matrix[5] = np.eye(30)[0] - np.eye(30)[1]  # blind to a constant image
    observation = Observation(Plain(matrix), y, 1)
    assert observation.degrees_of_freedom == 16
    assert error(observation.evaluate(None).norm_squared, y[4:] @ y[4:]) < 1e-14


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_round_off_of_an_fft_is_not_a_measurement(dtype):
    def through_fft(x):
        return torch.fft.ifft2(torch.fft.fft2(x.to(dtype), s=(61, 50))).real

    physics = SimpleNamespace(A=through_fft, A_adjoint=lambda y: y[..., :5, :6])
    y = through_fft(torch.tensor(IMAGE))
    assert y.count_nonzero() > 1000
    assert Observation(physics, y, 1).measurements == 30


def test_the_fingerprint_tells_operators_apart():
    first, again, other = (
        Observation(Plain(m), Y, 1).fingerprint() for m in (COMPLEX, COMPLEX, COMPLEX.conj())
    )
    assert first == again != other


def test_a_wrong_adjoint_in_a_faint_row_of_small_sigma_is_found():
    weights = np.r_[1e-8, np.ones(19)]
    matrix = weights[:, None] * COMPLEX
    physics = SimpleNamespace(A=Plain(matrix).A, A_adjoint=Plain(np.r_[-matrix[:1], matrix[1:]]).A_adjoint)
    with pytest.raises(InputError, match="not the adjoint"):
        Observation(physics, Y, weights)


def test_moving_needs_a_method_to():
    assert Observation(Batched(COMPLEX), Y, 1).to("meta").noise_backprojection(0).is_meta
    with pytest.raises(InputError, match="no method to"):
        Observation(Plain(COMPLEX), Y, 1).to("meta")


RIGHT = Plain(COMPLEX)


@pytest.mark.parametrize(
    ("physics", "y", "message"),
    [
        (SimpleNamespace(A=RIGHT.A), Y, "needs methods"),
        (SimpleNamespace(A=RIGHT.A, A_adjoint=Plain(COMPLEX.conj()).A_adjoint), Y, "not the adjoint"),
        (SimpleNamespace(A=RIGHT.A, A_adjoint=Plain(1.001 * COMPLEX).A_adjoint), Y, "not the adjoint"),
        (SimpleNamespace(A=RIGHT.A, A_adjoint=Plain(0 * COMPLEX).A_adjoint), Y, "not the adjoint"),
        (SimpleNamespace(A=lambda x: RIGHT.A(x) + 1, A_adjoint=RIGHT.A_adjoint), Y, "not linear"),
        (SimpleNamespace(A=torch.abs, A_adjoint=torch.clone), IMAGE, "not linear"),
        (Plain(COMPLEX * np.nan), Y, "NaN"),
        (Plain(COMPLEX * 0), Y, "No measurement"),
        (RIGHT, Y[1:], "does not take y"),
        (RIGHT, Y * np.nan, "y holds NaN"),
        (Batched(COMPLEX), np.stack([Y, Y]), "batch of 2"),
        (Batched(COMPLEX), torch.tensor(Y, device="meta"), "one device"),
    ],
)
def test_bad_input_is_named(physics, y, message):
    with pytest.raises(InputError, match=message):
        Observation(physics, y, 1)
