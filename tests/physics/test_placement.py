"""Devices. Fake tensors on the meta device hold no values, so a host read fails, as does a CPU operand."""

import pytest
import torch
from physics.cases import KINDS, error, make
from torch._subclasses.fake_tensor import FakeTensorMode

from buqo_torch.physics import engines, fourier, gram
from buqo_torch.physics.observation import Observation


def results(case, observation, device, dtype):
    physics, observation = case.physics.twin().to(device), observation.to(device)
    x = torch.from_numpy(case.image).to(device, dtype)
    return [
        physics.A(x),
        physics.A_adjoint(physics.A(x)),
        physics.A_adjoint_A(x),
        observation.gram(dtype, 2.0)(x),
        observation.noise_backprojection(0),
        *observation.evaluate(x),
    ]


@pytest.mark.parametrize("kind", ["weighted", "w_term", "mask", "trajectory"])
@pytest.mark.parametrize(("dtype", "block"), [(torch.float32, 2**25), (torch.float64, 40)])
def test_nothing_leaves_the_device(kind, dtype, block, monkeypatch):
    monkeypatch.setattr(gram.KernelGram, "device_block", block)
    case = make(kind)
    observation = Observation(case.physics, case.y, 0.5)
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert all(result.device.type == "meta" for result in results(case, observation, "meta", dtype))


@pytest.mark.parametrize("mistake", [lambda x: x * torch.ones(x.shape), lambda x: x / float(x.max())])
def test_the_check_catches_a_wrong_operator(mistake, monkeypatch):
    monkeypatch.setattr(gram.RadioGram, "forward", lambda self, x: mistake(x))
    case = make("radio")
    observation = Observation(case.physics, case.y, 0.5)
    with (
        FakeTensorMode(allow_non_fake_inputs=True),
        pytest.raises(RuntimeError, match=r"device|scalar_dense"),
    ):
        results(case, observation, "meta", torch.float32)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_default_device_is_never_used(kind, dtype, monkeypatch):
    monkeypatch.setattr(engines, "_finufft", lambda: None)
    if kind == "radio":
        engines._table_plan.cache_clear()
        monkeypatch.setattr(fourier, "table_suffices", lambda k, shape: True)
    case = make(kind)
    expected = case.matrix @ case.image.ravel()
    with torch.device("meta"):
        case = make(kind)
        values = results(case, Observation(case.physics, case.y, 0.5), "cpu", dtype)
    assert all(value.device.type == "cpu" for value in values)
    assert error(values[0], expected) < 1e-4


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("dtype", "accuracy"), [(torch.float32, 1e-4), (torch.float64, 1e-8)])
def test_cuda_agrees_with_the_cpu(kind, dtype, accuracy):
    case = make(kind)
    observation = Observation(case.physics, case.y, 0.5)
    on_cuda, on_cpu = (results(case, observation, device, dtype) for device in ("cuda", "cpu"))
    for value, expected in zip(on_cuda, on_cpu, strict=True):
        assert value.is_cuda
        assert error(value.cpu(), expected) < accuracy
    assert observation.to("cuda").fingerprint() == observation.fingerprint()
