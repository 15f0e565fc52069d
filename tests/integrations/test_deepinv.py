"""deepinv both ways, against the real package."""

import copy
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import buqo_torch as buqo
from buqo_torch.core.errors import InputError
from buqo_torch.physics.gram import CoilGram
from buqo_torch.physics.mri import MultiCoilMRI
from buqo_torch.physics.observation import Observation
from buqo_torch.physics.radio import RadioInterferometry

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", message=".*torch.jit.script.*")
    deepinv = pytest.importorskip("deepinv")
    import torchkbnufft  # noqa: F401  (deepinv imports it on first use, with the same warning)

from buqo_torch.integrations.deepinv import AuditMetric, to_deepinv

KINDS = ["blur", "inpainting", "tomography", "tomography_inexact", "radio", "mri", "multi_coil"]


def build(kind, side=16):
    """A deepinv physics, with its measurements and its degrees of freedom counted from how it was built."""
    generator, physics = torch.Generator().manual_seed(0), deepinv.physics
    mask = (torch.rand(1, 1, side, side, generator=generator) < 0.7).float()
    mask[..., side // 2, side // 2] = 1
    kept = int(mask.sum())
    if kind == "blur":
        line = torch.tensor([1.0, 4, 1]) / 6
        return physics.Blur(torch.outer(line, line)[None, None]), (side - 2) ** 2, (side - 2) ** 2
    if kind == "inpainting":
        return physics.Inpainting((1, side, side), mask[0]), kept, kept
    if kind.startswith("tomography"):
        radon = physics.Tomography(side, side, normalize=False, adjoint_via_backprop=kind == "tomography")
        lengths = copy.deepcopy(radon).double().A(torch.ones(1, 1, side, side).double())
        rays = int((lengths > 0).sum())  # those that cross the image
        return radon, rays, rays
    if kind == "radio":
        k = (torch.rand(2, side**2, generator=generator) - 0.5) * 6
        weights = (torch.arange(side**2) >= 20).float()
        return physics.RadioInterferometry((side, side), k, weights), side**2 - 20, 2 * (side**2 - 20)
    if kind == "mri":
        return physics.MRI(mask, img_size=(side, side)), kept, 2 * kept
    maps = torch.randn(1, 3, side, side, dtype=torch.complex64, generator=generator)
    return physics.MultiCoilMRI(mask, maps, img_size=(side, side)), 3 * kept, 6 * kept


def measure(physics, image):
    if isinstance(physics, deepinv.physics.MRI | deepinv.physics.MultiCoilMRI):
        return physics.A(torch.stack([image, torch.zeros_like(image)])[None])
    return physics.A(image[None, None])


def draw(*shape, seed=1, dtype=torch.float32):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def close(value, expected, accuracy=1e-5):
    return (value - expected).norm() <= accuracy * expected.norm()


@pytest.mark.parametrize("kind", KINDS)
def test_an_observation_of_a_deepinv_physics(kind):
    physics, measurements, freedom = build(kind)
    physics.set_noise_model(deepinv.physics.GaussianNoise(10.0))  # physics(x) would add this
    x, other = draw(16, 16), draw(16, 16, seed=2)
    y, response = measure(physics, x), measure(physics, other)
    state = {name: value.clone() for name, value in physics.state_dict().items()}
    with torch.inference_mode():  # as in Lightning's validation loop
        observation = Observation(physics, torch.where(y == 0, 7.0, y) if kind == "inpainting" else y, 0.5)
        evaluation = observation.evaluate(other.double())
        gram = observation.gram(torch.float32)(other)

    assert (observation.shape, observation.dtype) == ((16, 16), torch.float32)
    assert (observation.measurements, observation.degrees_of_freedom) == (measurements, freedom)
    assert observation.exact == (kind != "radio")  # that one casts its argument to complex64
    assert close(evaluation.norm_squared, 4 * (response - y).norm() ** 2)
    assert close((evaluation.backprojection * other).sum(), 4 * ((response - y) * response.conj()).real.sum())
    assert close(gram, observation.evaluate(other.double(), data_weight=0).backprojection)
    assert observation.fingerprint() == Observation(physics, y[0].numpy(), 0.5).fingerprint()
    for name, value in physics.state_dict().items():
        assert value.dtype == state[name].dtype and torch.equal(value, state[name])
    assert getattr(physics, "adjoint_via_backprop", True) == (kind != "tomography_inexact")


@pytest.mark.parametrize("kind", ["blur", "radio", "mri", "multi_coil", "non_cartesian"])
def test_only_mri_has_complex_images_and_batches_agree(kind):
    if kind == "non_cartesian":  # it cannot be copied, and computes in float32
        pytest.importorskip("mrinufft")
        if not hasattr(deepinv.physics, "NonCartesianMRI"):
            pytest.skip("needs deepinv 0.5")
        with warnings.catch_warnings(action="ignore"):
            physics = deepinv.physics.NonCartesianMRI((16, 16), num_shots=8, num_samples_per_shot=16)
    else:
        physics = build(kind)[0]
    y = measure(physics, draw(16, 16))
    observation = Observation(physics, y, 0.5).complexified()
    assert (observation is None) == (kind in ("blur", "radio"))
    if observation is not None:
        x = draw(3, 2, 16, 16, seed=3)
        expected = 4 * physics.A_adjoint(physics.A(x) - y)
        result = observation.evaluate(torch.complex(x[:, 0], x[:, 1])).backprojection
        assert close(result, torch.complex(expected[:, 0], expected[:, 1]))
        assert (observation.coil_support is None) == (kind == "mri")
        assert observation.scrambled_backprojection(result).shape == (3, 16, 16)


def test_a_tomography_that_has_been_used_is_still_exact():
    physics = build("tomography")[0]
    y = measure(physics, draw(16, 16))
    physics.A_adjoint(y)
    assert Observation(physics, y, 1.0).exact


def test_a_scaled_adjoint_is_replaced_by_the_exact_one():
    physics = deepinv.physics.LinearPhysics(A=lambda x: 2 * x, A_adjoint=lambda y: y / 2)
    y = draw(1, 3, 8, 8)
    observation = Observation(physics, y, 1.0)
    assert observation.shape == (3, 8, 8)
    assert close(observation.evaluate(None).backprojection, -2 * y[0])


def test_a_wrong_adjoint_without_a_gradient_is_refused():
    physics = deepinv.physics.LinearPhysics(A=lambda x: 2 * x.detach(), A_adjoint=lambda y: y)
    with pytest.raises(InputError, match="not the adjoint"):
        Observation(physics, draw(1, 1, 8, 8), 1.0)


@pytest.mark.parametrize("kind", ["blur", "radio", "mri"])
def test_a_batch_is_refused(kind):
    physics = build(kind)[0]
    y = measure(physics, draw(16, 16))
    with pytest.raises(InputError, match="batch of 2"):
        Observation(physics, torch.cat([y, y]), 1.0)


def test_the_two_channels_of_mri_share_their_sigma():
    physics = build("mri")[0]
    y = measure(physics, draw(16, 16))
    sigma = 1 + draw(16, 16).abs()
    assert close(Observation(physics, y, sigma).evaluate(None).norm_squared, (y / sigma).norm() ** 2)
    with pytest.raises(InputError, match="same for the real and the imaginary"):
        Observation(physics, y, torch.tensor([1.0, 2.0])[:, None, None])


@pytest.fixture(params=["radio", "cartesian", "trajectory"])
def ours(request):
    k = np.random.default_rng(0).uniform(-np.pi, np.pi, (2, 400))
    if request.param == "radio":
        return RadioInterferometry(k, (6, 7))
    maps = draw(4, 6, 7, dtype=torch.complex64)
    return (
        MultiCoilMRI(maps, k=k) if request.param == "trajectory" else MultiCoilMRI(maps, mask=np.ones((6, 7)))
    )


def test_our_physics_in_deepinvs_solvers(ours):
    physics, x = to_deepinv(ours), draw(2, 1, 6, 7)
    y = physics(x)
    assert isinstance(physics, deepinv.physics.LinearPhysics)
    assert torch.equal(y, ours.A(x))
    step = 1 / float(physics.compute_sqnorm(x, max_iter=1000, tol=0.1, verbose=False))
    solver = deepinv.optim.PGD(deepinv.optim.L2(), stepsize=step, max_iter=150)
    assert close(solver(y, physics, init=(torch.zeros_like(x),) * 2), x, 1e-3)
    assert close(physics.A_dagger(y), x, 1e-2)
    assert close(physics.prox_l2(torch.zeros_like(x), y, gamma=1e3), x, 1e-2)


def test_our_physics_in_a_deepinv_sampler(ours):
    """With a Gaussian prior the posterior is Gaussian, and its mean and variance are known."""
    physics, sigma = to_deepinv(ours), 3.0
    y = ours.A(draw(1, 1, 6, 7, dtype=torch.float64))
    basis = torch.eye(42, dtype=torch.float64)
    precision = ours.A_adjoint(ours.A(basis.view(42, 1, 6, 7))).view(42, 42) / sigma**2 + basis
    expected = torch.linalg.solve(precision, ours.A_adjoint(y).flatten() / sigma**2)
    options = {"step_size": 0.4 / float(torch.linalg.eigvalsh(precision)[-1]), "alpha": 1.0, "sigma": 1.0}
    sampler = deepinv.sampling.sampling_builder(
        "ULA", deepinv.optim.L2(sigma), deepinv.optim.Tikhonov(), options, max_iter=600, thinning=1
    )
    with torch.random.fork_rng():
        mean, variance = sampler.sample(y, physics, x_init=torch.zeros(1, 1, 6, 7).double(), seed=0)
    assert close(mean.flatten(), expected, 0.1)
    assert 0.7 < variance.sum() / precision.inverse().trace() < 1.4


def test_the_adapter_keeps_gradients_casts_and_the_fast_gram(ours):
    physics, x = to_deepinv(ours).to(torch.float32), draw(1, 1, 6, 7).requires_grad_()
    y = physics.A(x)
    assert close(torch.autograd.grad(y.abs().square().sum() / 2, x)[0], physics.A_adjoint_A(x), 1e-4)
    assert Observation(physics, y, 1.0).kernel_gram() is not None


def test_only_our_physics_is_adapted():
    with pytest.raises(InputError, match="takes a RadioInterferometry"):
        to_deepinv(build("blur")[0])


def test_deepinvs_operators_are_ours_with_another_scale():
    x = draw(16, 16)
    radio, mri = build("radio")[0], build("multi_coil")[0]
    ours = RadioInterferometry(radio.samples_loc, (16, 16), radio.dataWeight)
    assert close(measure(radio, x)[0, 0], ours.A(x) / 32, 2e-3)
    mask, y = mri.mask[0, 0].bool(), measure(mri, x)[0]
    assert close(torch.complex(*y)[:, mask], MultiCoilMRI(mri.coil_maps, mask=mask).A(x) / 16)


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] if kind == "radio" else []) for kind in KINDS]
)
def test_a_planted_source_is_confirmed_and_an_invented_one_is_not(kind):
    pixels = torch.cartesian_prod(torch.arange(24.0), torch.arange(24.0)).view(24, 24, 2)
    planted, invented = ((pixels - torch.tensor(centre)).norm(dim=-1) for centre in ([8, 15], [16, 7]))
    physics, x = build(kind, 24)[0], 0.1 + torch.exp(-(planted**2) / 4)
    y = measure(physics, x)
    noise = draw(*y.shape, dtype=y.dtype) * (2**0.5 if y.is_complex() else 1)
    estimate = buqo.Posterior(physics, y + 0.01 * noise, 0.01).map()
    assert estimate.converged
    assert estimate.noise_scale == 1

    result = estimate.test(buqo.Localized(planted <= 4))
    assert (result.verdict, result.certified) == ("rejected", True)
    result = estimate.test(
        buqo.Localized(invented <= 3), image=estimate.image + torch.exp(-(invented**2) / 2)
    )
    assert result.verdict == "not_rejected"


@pytest.mark.slow
def test_the_examples_of_the_manual_run():
    text = (Path(__file__).parents[2] / "docs/how-to/deepinv.md").read_text(encoding="utf-8")
    examples = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    assert examples
    with torch.random.fork_rng():
        torch.manual_seed(0)
        exec("\n".join(examples), {})


def test_a_stack_is_refused_with_its_remedy():
    stack = build("inpainting")[0].stack(build("blur")[0])
    x = torch.ones(1, 1, 16, 16)
    for call in (lambda y: buqo.Posterior(stack, y, 0.1), lambda y: buqo.audit(stack, y, 0.1, x)):
        with pytest.raises(InputError, match="Join its parts"):
            call(stack.A(x))


@pytest.mark.parametrize("kind", ["mri", "multi_coil"])
def test_cartesian_mri_takes_our_gram_form(kind):
    physics = build(kind)[0]
    observation = Observation(physics, measure(physics, draw(16, 16)), 1 + draw(16, 16).abs())
    assert isinstance(observation.gram(torch.float64), CoilGram)
    x = draw(2, 16, 16, dtype=torch.complex128)
    twin = observation.complexified()
    assert close(twin.gram(torch.float64)(x), twin.evaluate(x, data_weight=0).backprojection, 1e-10)


@pytest.mark.parametrize("kind", ["levels", "poisson", "counts", "mixed", "complex"])
def test_the_noise_is_read_from_the_physics(kind):
    library, x = deepinv.physics, (draw(16, 16) > 0).float().expand(20, 1, 16, 16)
    physics = (
        to_deepinv(MultiCoilMRI(torch.ones(1, 16, 16), mask=torch.ones(16, 16)))
        if kind == "complex"
        else build("inpainting")[0]
    )
    physics.set_noise_model(
        {
            "levels": library.GaussianNoise(torch.logspace(-2, -1, 20)),
            "poisson": library.PoissonNoise(0.1),
            "counts": library.PoissonNoise(0.1, normalize=False),
            "mixed": library.PoissonGaussianNoise(0.1, 0.05),
            "complex": library.GaussianNoise(0.5),
        }[kind]
    )
    with torch.random.fork_rng():
        torch.manual_seed(0)
        y = physics(x)
    found = buqo.residual_test(physics, y, None, x)
    assert not found.contradicted.any() and found.significance.median() > 2.5
    assert AuditMetric("contradicted")(x + 0.5, y=y, physics=physics).tolist() == [1] * 20
    assert bool(buqo.residual_test(physics, y, 0.3, x).warnings[0]) == (
        kind in ("poisson", "counts", "mixed")
    )


def test_other_noise_is_refused_by_name():
    x = torch.ones(1, 1, 16, 16)
    with pytest.raises(InputError, match="GammaNoise is not supported"):
        buqo.audit(deepinv.physics.Denoising(deepinv.physics.GammaNoise()), x, None, x)


def test_coils_are_whitened():
    physics, x = build("multi_coil")[0], torch.ones(20, 2, 16, 16)
    factor = 0.1 * (torch.eye(3) + draw(3, 3, dtype=torch.complex64))
    noise = torch.einsum("ij,bjhw->bihw", factor, draw(20, 3, 16, 16, dtype=torch.complex64))
    y = physics.A(x) + torch.stack([noise.real, noise.imag], 1)
    found = buqo.residual_test(physics, y, buqo.Noise(covariance=factor @ factor.mH), x)
    assert not found.contradicted.any() and found.significance.median() > 3 and not any(found.warnings)
