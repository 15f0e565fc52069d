import numpy as np
import pytest
import pywt
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from buqo_torch import priors
from buqo_torch.core.errors import InputError
from buqo_torch.priors import Dictionary, Gradient, Identity, PeriodizedWavelet, PtwtWavelet, Transform


class RowDifferences(Transform):
    """A user's transform with a large kernel and no closed forms."""

    norm_squared = 4.0

    def analysis(self, x):
        return x.diff(dim=-1)

    def adjoint(self, u, shape):
        return -torch.nn.functional.pad(u, (1, 1)).diff(dim=-1)


CASES = {
    "identity": Identity,
    "db8": lambda: PeriodizedWavelet("db8", 4),
    "db3": lambda: PeriodizedWavelet("db3", 1),
    "ptwt": lambda: PtwtWavelet("db4", 2),
    "undecimated": lambda: priors.UndecimatedWavelet("db2", 3),
    "decaying": lambda: priors.UndecimatedWavelet("haar", 2, decay=0.5, coarse=0.1),
    "gradient": Gradient,
    "sara": lambda: priors.SARA(levels=2).transform,
    "mixed": lambda: Dictionary([Gradient(), PeriodizedWavelet("haar", 2)]),
    "no_frame": lambda: Dictionary([Gradient(), RowDifferences()]),
    "user": RowDifferences,
}


@pytest.fixture(params=CASES)
def transform(request):
    return CASES[request.param]()


def noise(shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(tuple(shape)))


def test_every_public_transform_has_a_case():
    public = {getattr(priors, name) for name in priors.__all__}
    transforms = {each for each in public if issubclass(each, Transform)} - {Transform}
    assert transforms <= {type(make()) for make in CASES.values()}


@pytest.mark.parametrize("shape", [(32, 32), (2, 1, 67, 21), (3, 70)])
def test_adjoint_and_repair_are_exact_and_leave_inputs_alone(transform, shape):
    x = noise(shape)
    u = transform.analysis(x)
    v = noise(u.shape, 1)
    back = transform.adjoint(v, shape)
    assert back.shape == shape
    torch.testing.assert_close((u * v).sum(), (x * back).sum(), rtol=0, atol=1e-10)
    rebuilt = transform.adjoint(transform.right_inverse(x), shape) + transform.null_component(x)
    torch.testing.assert_close(rebuilt, x, rtol=0, atol=1e-11)
    u.zero_(), back.zero_()
    assert torch.equal(x, noise(shape))
    assert torch.equal(v, noise(u.shape, 1))


def test_norm_tightness_and_kernel_match_the_dense_matrix(transform):
    basis = torch.eye(35, dtype=torch.float64)
    matrix = torch.stack([transform.analysis(pixel.view(5, 7)).flatten() for pixel in basis], dim=1)
    assert torch.linalg.matrix_norm(matrix, 2) ** 2 <= transform.norm_squared + 1e-12
    assert transform.tight == torch.allclose(matrix.T @ matrix, basis, atol=1e-12)
    r = noise((5, 7))
    expected = (basis - torch.linalg.pinv(matrix) @ matrix) @ r.flatten()
    torch.testing.assert_close(transform.null_component(r).flatten(), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("scale", [0.0, 1e-12, 1e12])
def test_one_object_serves_both_precisions_at_any_scale(transform, scale):
    x = noise((20, 70)) * scale
    for method in (transform.analysis, transform.right_inverse):
        single = method(x.float())
        assert single.dtype == torch.float32
        torch.testing.assert_close(single.double(), method(x), rtol=0, atol=2e-3 * scale)


def test_autograd_gives_the_adjoint_even_after_inference_mode(transform):
    x = noise((32, 80))
    with torch.inference_mode():
        shape = transform.analysis(x).shape
    v = noise(shape, 1)
    (gradient,) = torch.autograd.grad((transform.analysis(x.requires_grad_()) * v).sum(), x)
    torch.testing.assert_close(gradient, transform.adjoint(v, x.shape))


@pytest.mark.parametrize("name", ["identity", "db8", "gradient", "sara", "mixed", "decaying"])
def test_stays_on_the_device_without_host_reads(name):
    transform = CASES[name]()
    with FakeTensorMode(allow_non_fake_inputs=True):
        x = torch.empty(70, 33, device="cuda:0")
        assert transform.adjoint(transform.analysis(x), x.shape).device == x.device
    x = noise((70, 33))
    with torch.device("meta"):
        assert transform.adjoint(transform.right_inverse(x), x.shape).device == x.device


def test_repr_names_the_settings():
    text = "Dictionary([Identity(), PeriodizedWavelet('db2', levels=3)])"
    assert repr(Dictionary([Identity(), PeriodizedWavelet("db2", 3)])) == text


@pytest.mark.parametrize("name", ["haar", "db3", "db8", "sym5", "coif3"])
@pytest.mark.parametrize("shape", [(32, 32), (176, 144), (37, 150), (2, 3, 80, 5)])
def test_periodized_equals_pywavelets_on_every_band(name, shape):
    x = noise(shape)
    u = PeriodizedWavelet(name, 4).analysis(x).numpy()
    coarse = np.pad(x.numpy(), [(0, 0)] * (x.ndim - 2) + [(0, -side % 16) for side in shape[-2:]])
    for _ in range(4):
        coarse, details = pywt.dwt2(coarse, name, mode="periodization")
        ours = u[..., 1::2, ::2], u[..., ::2, 1::2], u[..., 1::2, 1::2]
        np.testing.assert_allclose(ours, details, rtol=0, atol=1e-12)
        u = u[..., ::2, ::2]
    np.testing.assert_allclose(u, coarse, rtol=0, atol=1e-12)


@pytest.mark.parametrize("shape", [(20, 32), (2, 37, 150), (144, 80), (400, 350)])
def test_stacked_wavelets_equal_their_members(shape):
    members = [
        PeriodizedWavelet(name, levels) for name, levels in [("db1", 3), ("coif3", 3), ("db4", 3), ("db2", 1)]
    ]
    for dictionary in (priors.SARA().transform, Dictionary(members)):
        x = noise(shape)
        expected = torch.cat([each.analysis(x).flatten() for each in dictionary.transforms])
        torch.testing.assert_close(dictionary.analysis(x) * len(dictionary.transforms) ** 0.5, expected)
        torch.testing.assert_close(dictionary.adjoint(dictionary.analysis(x), shape), x)


@pytest.mark.parametrize("name", ["haar", "db3"])
def test_undecimated_equals_pywavelets_stationary_transform(name):
    x = noise((24, 32))
    coarse, *details = pywt.swt2(x.numpy(), name, level=3, trim_approx=True, norm=True)
    expected = [*(band for level in reversed(details) for band in level), coarse]
    np.testing.assert_allclose(priors.UndecimatedWavelet(name, 3).analysis(x), expected, atol=1e-12)


def test_a_decay_of_one_half_averages_the_orthogonal_norm_over_shifts():
    x, orthogonal = noise((16, 12)), PeriodizedWavelet("db2", 2)
    norms = [orthogonal.analysis(x.roll(shift, (0, 1))).abs().sum() for shift in np.ndindex(4, 4)]
    norm = priors.UndecimatedWavelet("db2", 2, decay=0.5).analysis(x).abs().sum()
    torch.testing.assert_close(norm, 2 * torch.stack(norms).mean())


def test_ptwt_equals_pywavelets_zero_mode():
    x = noise((45, 64))
    coarse, *details = pywt.wavedec2(x.numpy(), "db4", mode="zero", level=2)
    expected = np.concatenate([coarse.ravel(), *(np.ravel(level) for level in details)])
    np.testing.assert_allclose(PtwtWavelet("db4", 2).analysis(x), expected, atol=1e-12)


@pytest.mark.parametrize("shape", [(3, 4, 5), (2, 3, 2, 3)])
def test_on_a_volume_the_laws_hold_against_the_dense_matrix(transform, shape):
    transform, r = transform._on((2.5, 1.0, 1.2)), noise(shape)
    basis = torch.eye(r.numel(), dtype=torch.float64)
    matrix = torch.stack([transform.analysis(pixel.view(shape)).flatten() for pixel in basis], dim=1)
    v = noise(transform.analysis(r).shape, 1)
    torch.testing.assert_close(transform.adjoint(v, shape), (v.flatten() @ matrix).view(shape))
    assert torch.linalg.eigvalsh(matrix.T @ matrix)[-1] <= transform.norm_squared + 1e-12
    assert transform.tight == torch.allclose(matrix.T @ matrix, basis, atol=1e-12)
    kernel = (r.flatten() - torch.linalg.pinv(matrix) @ (matrix @ r.flatten())).view(shape)
    torch.testing.assert_close(transform.null_component(r), kernel)
    torch.testing.assert_close(transform.adjoint(transform.right_inverse(r), shape), r - kernel)


@pytest.mark.parametrize("name", ["haar", "db4"])
def test_volume_wavelets_equal_pywavelets_on_every_band(name):
    x, axes, cubic = noise((2, 9, 20, 70)), (1, 2, 3), (1.0, 1.0, 1.0)
    u = PeriodizedWavelet(name, 2)._on(cubic).analysis(x).numpy()
    coarse = np.pad(x.numpy(), [(0, 0), (0, 3), (0, 0), (0, 2)])
    for _ in range(2):
        bands = pywt.dwtn(coarse, name, mode="periodization", axes=axes)
        coarse = bands.pop("aaa")
        for key, band in bands.items():
            ours = u[(..., *(slice("ad".index(letter), None, 2) for letter in key))]
            np.testing.assert_allclose(ours, band, rtol=0, atol=1e-12)
        u = u[..., ::2, ::2, ::2]
    np.testing.assert_allclose(u, coarse, rtol=0, atol=1e-12)

    x = x[0, :8, :, :12]
    coarse, *details = pywt.wavedecn(x.numpy(), "haar" if name == "haar" else "db2", mode="zero", level=1)
    expected = np.concatenate([coarse.ravel(), *(details[0][key].ravel() for key in sorted(details[0]))])
    ours = PtwtWavelet("haar" if name == "haar" else "db2", 1)._on(cubic).analysis(x)
    np.testing.assert_allclose(ours, expected, atol=1e-12)

    coarse, *details = pywt.swtn(x.numpy(), name, level=2, trim_approx=True, norm=True)
    keys = sorted(details[0], key=lambda key: key[::-1])
    expected = [*(level[key] for level in reversed(details) for key in keys), coarse]
    np.testing.assert_allclose(
        priors.UndecimatedWavelet(name, 2)._on(cubic).analysis(x), expected, atol=1e-12
    )


def test_stacked_volume_wavelets_equal_their_members():
    dictionary, x = priors.SARA(levels=2).transform._on((1.0, 1.0, 1.0)), noise((7, 20, 9))
    expected = torch.cat([each.analysis(x).flatten() for each in dictionary.transforms])
    torch.testing.assert_close(dictionary.analysis(x) * 3, expected)


@pytest.mark.parametrize("kind", [PeriodizedWavelet, PtwtWavelet])
@pytest.mark.parametrize(
    ("name", "levels", "message"),
    [
        ("bior4.4", 2, "not orthogonal"),
        ("dmey", 2, "not orthogonal"),
        ("db99", 2, "Unknown wavelet"),
        ("db2", 0, "levels"),
        ("db2", 2.5, "levels"),
        ("db2", 40, "levels"),
    ],
)
def test_bad_wavelets_are_refused(kind, name, levels, message):
    with pytest.raises(InputError, match=message):
        kind(name, levels)


@pytest.mark.parametrize("members", [[], ["db8"]])
def test_bad_dictionaries_are_refused(members):
    with pytest.raises(InputError, match="Transform"):
        Dictionary(members)
