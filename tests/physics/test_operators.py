"""The laws that every physics obeys, against a dense DFT."""

import copy
import pickle

import numpy as np
import pytest
import torch
from physics.cases import KINDS, dft, error, make, normal

from buqo_torch.core.errors import InputError
from buqo_torch.physics import engines, fourier, gram, gridding, memory
from buqo_torch.physics.base import LinearPhysics
from buqo_torch.physics.mri import MultiCoilMRI
from buqo_torch.physics.radio import RadioInterferometry

every_kind = pytest.mark.parametrize("kind", KINDS)


@pytest.fixture(params=["gridding", "finufft", "torchkbnufft"])
def precision(request, monkeypatch):
    """Selects an engine; gives its real dtype, its complex dtype and its accuracy."""
    if request.param == "torchkbnufft":
        monkeypatch.setattr(fourier, "table_suffices", lambda k, shape: max(shape) <= 512)  # as on a GPU
        return torch.float32, torch.complex64, 1e-4
    if request.param == "gridding":
        monkeypatch.setattr(engines, "_finufft", lambda: None)
    elif engines._finufft() is None:
        pytest.skip("FINUFFT is not in use here")
    return torch.float64, torch.complex128, 1e-9


def test_every_physics_has_a_case():
    ours = {kind for kind in LinearPhysics.__subclasses__() if kind.__module__.startswith("buqo_torch")}
    assert {type(make(kind).physics) for kind in KINDS} == ours


@every_kind
@pytest.mark.parametrize("shape", [(9, 12), (26, 15), (1, 5)])
def test_matches_the_dense_matrix(kind, shape, precision):
    real, complex_, accuracy = precision
    case = make(kind, shape)
    x, y = torch.tensor(case.image, dtype=real), torch.tensor(case.y, dtype=complex_)
    values, image, normal_image = case.physics.A(x), case.physics.A_adjoint(y), case.physics.A_adjoint_A(x)
    assert (values.dtype, image.dtype, normal_image.dtype) == (complex_, real, real)
    assert (values.shape, image.shape, normal_image.shape) == (y.shape, shape, shape)
    expected = case.matrix @ case.image.ravel()
    assert error(values, expected) < accuracy
    assert error(image, (case.matrix.conj().T @ case.y.ravel()).real) < accuracy
    assert error(normal_image, (case.matrix.conj().T @ expected).real) < accuracy
    # The two directions are adjoint to rounding error, which is far closer than they are to the DFT.
    mismatch = (values * y.conj()).real.sum() - (x * image).sum()
    assert abs(mismatch) < 20 * torch.finfo(real).eps * values.norm() * y.norm()


@pytest.mark.parametrize("shape", [(500, 486), (1000, 30)])
def test_a_corner_pixel_of_a_large_image(shape, precision):
    real, _, accuracy = precision
    k = np.random.default_rng(0).uniform(-np.pi, np.pi, (2, 200))
    x = torch.zeros(shape, dtype=real)
    x[0, 0] = 1
    expected = np.exp(1j * (k[0] * (shape[0] // 2) + k[1] * (shape[1] // 2)))
    assert error(RadioInterferometry(k, shape).A(x), expected) < accuracy


@every_kind
@pytest.mark.parametrize("cells", [25, 230])
def test_chunks_and_blocks_change_nothing(kind, cells, monkeypatch):
    monkeypatch.setattr(engines, "_finufft", lambda: None)
    monkeypatch.setattr(gridding.Gridding, "on_cpu", (16, 2**21, 5))
    monkeypatch.setattr(gridding.Gridding, "cached_points", 0)
    monkeypatch.setattr(gram.KernelGram, "cpu_block", cells)
    monkeypatch.setattr(gram.KernelGram, "least_columns", 2)
    monkeypatch.setattr(memory.coils_at_once, "__defaults__", (230,))
    case = make(kind)
    expected = case.matrix @ case.image.ravel()
    assert error(case.physics.A(case.image), expected) < 1e-9
    x = torch.tensor(np.stack([case.image, -case.image])[:, None], requires_grad=True)
    expected = (case.matrix.conj().T @ expected).real
    for image in (case.physics.A_adjoint(case.physics.A(x)), case.physics.A_adjoint_A(x)):
        assert error(image.detach(), [expected, -expected]) < 1e-9
        assert error(torch.autograd.grad(image, x, x)[0], [expected, -expected]) < 1e-9


@every_kind
def test_a_batch_is_one_image_at_a_time(kind, precision):
    physics = make(kind).physics
    x = torch.randn(2, 1, *physics.shape, dtype=precision[0], generator=torch.Generator().manual_seed(0))
    y = physics(x)
    assert y.shape == (2, physics.coils, physics.k.shape[1])
    assert physics.A_adjoint(y).shape == physics.A_adjoint_A(x).shape == x.shape
    assert error(y[1], physics.A(x[1, 0])) < 1e-6
    assert error(physics.A_adjoint(y)[1], physics.A_adjoint(y[1])) < 1e-6
    assert error(physics.A_adjoint_A(x)[1], physics.A_adjoint_A(x[1, 0])) < 1e-6


@every_kind
def test_gradients_match_the_dense_matrix(kind, precision):
    real, complex_, accuracy = precision
    case = make(kind)
    x = torch.tensor(case.image, dtype=real, requires_grad=True)
    y = torch.tensor(case.y, dtype=complex_, requires_grad=True)
    (through_forward,) = torch.autograd.grad(case.physics.A(x), x, y)
    (through_adjoint,) = torch.autograd.grad(case.physics.A_adjoint(y), y, x)
    assert error(through_forward, (case.matrix.conj().T @ case.y.ravel()).real) < accuracy
    assert error(through_adjoint, case.matrix @ case.image.ravel()) < accuracy


@pytest.mark.parametrize("kind", ["complex_weights", "mask", "trajectory"])
def test_gradcheck(kind):
    case = make(kind, (3, 4), 5)
    x, y = torch.tensor(case.image, requires_grad=True), torch.tensor(case.y, requires_grad=True)
    with torch.inference_mode():  # what this call caches must serve a later backward pass
        case.physics.A_adjoint_A(case.image)
    assert torch.autograd.gradcheck(case.physics.A, x)
    assert torch.autograd.gradcheck(case.physics.A_adjoint, y)
    assert torch.autograd.gradcheck(case.physics.A_adjoint_A, x)
    assert torch.autograd.gradgradcheck(case.physics.A, x)


@every_kind
def test_casts_and_copies_keep_the_operator(kind):
    case = make(kind)
    physics, expected = case.physics, case.physics.A(case.image)
    parent = torch.nn.Sequential(physics)
    for change in (parent.float, parent.half, parent.double, lambda: parent.to("cpu", torch.float32)):
        change()
        assert torch.equal(physics.A(case.image), expected)
    for other in (copy.deepcopy(physics), pickle.loads(pickle.dumps(physics))):
        assert torch.equal(other.A(case.image), expected)


def test_loading_a_state_drops_what_was_cached():
    case = make("radio")
    other = RadioInterferometry(case.physics.k / 2, case.physics.shape)
    other.A_adjoint_A(case.image)
    other.load_state_dict(case.physics.state_dict())
    assert torch.equal(other.A_adjoint_A(case.image), case.physics.A_adjoint_A(case.image))


def test_arrays_as_files_give_them():
    case = make("radio")
    k = case.physics.k.numpy().copy()
    physics = RadioInterferometry(k, np.array(case.physics.shape))
    k[:] = 0
    flipped = case.image[::-1].astype(">f8")[::-1]
    flipped.flags.writeable = False
    assert torch.equal(physics.A(flipped), case.physics.A(case.image))
    assert error(physics.A(np.ones((9, 12), np.uint8)), case.matrix.sum(1)) < 1e-9


def test_a_mask_is_centred_and_row_major():
    random = np.random.default_rng(0)
    x, mask = random.normal(size=(7, 10)), random.random((7, 10)) < 0.5
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(x)))
    assert error(MultiCoilMRI(np.ones((7, 10)), mask=mask.astype(float)).A(x), kspace[mask]) < 1e-14


def test_only_k_on_the_grid_takes_the_plain_fft():
    physics = make("grid_k").physics
    maps, k = physics.coil_maps.numpy(), physics.k.numpy()
    assert physics.cartesian
    assert MultiCoilMRI(maps, k=k.astype(np.float32)).cartesian
    k[0, 5] += 1e-7
    assert not MultiCoilMRI(maps, k=k).cartesian


def test_pi_rounded_to_float32_is_in_range(precision):
    k = np.float32([[np.pi, -np.pi], [-np.pi, 1]])
    x = torch.arange(20.0, dtype=precision[0]).view(4, 5)
    assert (
        error(RadioInterferometry(k, (4, 5)).A(x), dft(k.astype(float), (4, 5)) @ np.arange(20))
        < precision[2]
    )


K, MAPS = np.zeros((2, 5)), normal(np.random.default_rng(0), 2, 4, 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RadioInterferometry(K - 3.1416, (4, 4)), "outside"),
        (lambda: RadioInterferometry(K + np.nan, (4, 4)), "NaN"),
        (lambda: RadioInterferometry(K.T, (4, 4)), "Transpose"),
        (lambda: RadioInterferometry(K[:, :0], (4, 4)), "empty"),
        (lambda: RadioInterferometry("k.npy", (4, 4)), "array of numbers"),
        (lambda: RadioInterferometry(K, (4, 0)), "positive integers"),
        (lambda: RadioInterferometry(K, 4), "positive integers"),
        (lambda: RadioInterferometry(K, (4, 4), np.ones(4)), "5 visibilities"),
        (lambda: RadioInterferometry(K, (4, 4), np.full(5, np.inf)), "infinite"),
        (lambda: RadioInterferometry(K, (4, 4)).A(np.ones((4, 5))), "takes"),
        (lambda: RadioInterferometry(K, (4, 4)).A(np.ones((1, 2, 4, 4))), "takes"),
        (lambda: RadioInterferometry(K, (4, 4)).A(MAPS[0]), "must be real"),
        (lambda: RadioInterferometry(K, (4, 4)).A(torch.ones(4, 4, device="meta")), "one device"),
        (lambda: MultiCoilMRI(MAPS, k=K).A_adjoint(np.ones((5, 2))), "gives"),
        (lambda: MultiCoilMRI(MAPS), "either"),
        (lambda: MultiCoilMRI(MAPS, k=K, mask=np.ones((4, 4))), "either"),
        (lambda: MultiCoilMRI(MAPS * np.nan, k=K), "NaN"),
        (lambda: MultiCoilMRI(np.ones((2, 2, 2, 4, 4)), k=K), "coils, H, W"),
        (lambda: MultiCoilMRI(MAPS, k=K + 4), "outside"),
        (lambda: MultiCoilMRI(MAPS, mask=np.ones((4, 5))), "mask has shape"),
        (lambda: MultiCoilMRI(MAPS, mask=np.zeros((4, 4))), "empty"),
        (lambda: MultiCoilMRI(MAPS, mask=np.full((4, 4), 0.5)), "only 0 and 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
