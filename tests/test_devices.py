"""What can be proved about devices without a GPU, and the tests that need one."""

import contextlib
import copy
import dataclasses
import random

import numpy as np
import pytest
import torch
from stand_ins import CPU, GPU, PretendGPU, faked, tensors
from torch._subclasses.fake_tensor import DataDependentOutputException

import buqo_torch as buqo
from buqo_torch.physics.gram import RadioGram
from buqo_torch.sets import inpainting
from buqo_torch.simulate import cartesian_sampling, coil_maps, gaussian_sampling
from buqo_torch.solvers.credible_projection import CredibleProjection
from buqo_torch.solvers.loop import Loop
from buqo_torch.solvers.structure_projection import PatchProjection

SHAPE, SIGMA = (16, 20), 0.2
ROWS, COLUMNS = np.indices(SHAPE)
DISTANCE = np.hypot(ROWS - 6, COLUMNS - 7)
IMAGE = 0.2 + np.maximum(1 - DISTANCE**2 / 4, 0)
MASK, ELSEWHERE = DISTANCE <= 2.5, np.hypot(ROWS - 11, COLUMNS - 15) <= 2.5

# Every physics, prior, likelihood and precision occurs at least once.
CASES = {
    "radio": (lambda: buqo.WaveletL1("db2", 2), "bounded", torch.float32),
    "cartesian": (buqo.TotalVariation, "gaussian", torch.float64),
    "trajectory": (lambda: buqo.WaveletL1("db2", 1, backend="ptwt"), "bounded", torch.float64),
    "foreign": (lambda: buqo.SARA(1, bounds=(0, 2)), "gaussian", torch.float32),
}
SOME_QUICK = ["radio", *(pytest.param(kind, marks=pytest.mark.slow) for kind in list(CASES)[1:])]
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


class Scaling(torch.nn.Module):
    def __init__(self, gain, mistake=lambda x: x):
        super().__init__()
        self.register_buffer("gain", gain)
        self.mistake = mistake

    def A(self, x):
        return self.mistake(x) * self.gain

    def A_adjoint(self, y):
        return y * self.gain


def put(array, device):
    return torch.from_numpy(np.array(array)).to(device)


def build_physics(kind, device):
    if kind == "radio":
        return buqo.RadioInterferometry(put(gaussian_sampling(500), device), SHAPE)
    if kind == "foreign":
        return Scaling(put(20.0 + ROWS, device))
    k = cartesian_sampling(SHAPE, 1) if kind == "cartesian" else gaussian_sampling(300)
    return buqo.MultiCoilMRI(put(coil_maps(SHAPE, 2), device), k=put(k, device))


def problem(kind, device):
    """The physics, y, σ, a reconstruction and a mask, with the same values on any device."""
    clean, dtype = build_physics(kind, CPU).A(put(IMAGE, CPU)).numpy(), CASES[kind][2]
    real, imaginary = np.random.default_rng(0).normal(0, SIGMA, (2, *clean.shape))
    y = put(clean + real + (1j * imaginary if np.iscomplexobj(clean) else 0), device)
    y = y.to(dtype.to_complex() if y.is_complex() else dtype)
    sigma, image = (put(each, device).to(dtype) for each in (np.full(y.shape, SIGMA), IMAGE))
    return build_physics(kind, device), y, sigma, image, put(MASK, device)


def posterior_of(kind, physics, y, sigma):
    prior, likelihood, dtype = CASES[kind]
    precision = str(dtype).removeprefix("torch.")
    return buqo.Posterior(physics, y, sigma, prior(), likelihood=likelihood, precision=precision)


def structures(mask):
    pixels = mask.flatten().nonzero()[:, 0]
    mean = torch.full((1, len(pixels)), 1 / len(pixels), dtype=torch.float64, device=mask.device)
    constraints = [
        buqo.Constraint(pixels, buqo.Box(upper=mean.new_full((1,), 0.25)), mean),
        buqo.Constraint(mask, buqo.Ball(2.0, mean[0])),
    ]
    return [
        buqo.Localized(mask, "mri", inpainting.layered_inpainting(mask)),
        buqo.Background(mask),
        buqo.Intersection(mask, constraints),
    ]


def held(value):
    """Every tensor in a result or a structure."""
    if dataclasses.is_dataclass(value):
        return held(list(vars(value).values()))
    return (
        [each for part in value for each in held(part)] if isinstance(value, list | tuple) else tensors(value)
    )


def short(name="certified"):
    return buqo.make_solver(name, max_iterations=30 if name == "certified" else 1)


def everything(kind, physics, y, sigma, image, mask, thorough=False):
    """The library's entry points, on short budgets. Gives what they return."""
    posterior, snapshots = posterior_of(kind, physics, y, sigma), []
    # It must count as converged, or no solver but the default would run.
    estimate = posterior.map(tolerance=1)
    estimate.flux_interval(mask, max_iterations=30)
    region = buqo.Localized(mask)
    results = [
        estimate.test(region, solver=short(), image=image, monitor=lambda at: snapshots.append(at.snapshot()))
    ]
    results.append(estimate.test(region, solver=short("pocs")))
    if thorough:
        results.append(estimate.test(region, solver=short("fb")))
        results.append(estimate.test(region, solver=short(), image=image, resume=snapshots[0]))
        results += [estimate.test(each, solver=short()) for each in structures(mask)]
        results += buqo.audit(
            physics, y[None], sigma[None], image[None, None], solver=short(), check_noise=False
        )[0].results
    return [estimate.image, posterior.restore(estimate.state_dict()).image, buqo.detect(image), results]


def global_state():
    numpy_state = np.random.get_state()  # noqa: NPY002
    generators = torch.get_rng_state().tolist(), numpy_state[1].tolist(), numpy_state[2:], random.getstate()
    return generators, torch.get_default_dtype(), torch.is_grad_enabled(), torch.get_num_threads()


@contextlib.contextmanager
def leaving_no_trace(physics, *inputs):
    def values():
        return [each.numpy(force=True).tobytes() for each in (*physics.buffers(), *inputs)]

    state, before = global_state(), values()
    yield
    assert global_state() == state, "the global state changed"
    assert values() == before, "an input changed"


def check_placement(outputs, device, dtype):
    assert {each.device for each in held(outputs)} == {device}
    assert {each.dtype for each in held(outputs)} == {dtype, torch.bool}


def recorded_steps(run, monkeypatch):
    """The last call of each kind of step that ``run`` makes under ``PretendGPU``."""
    steps, loop_run = {}, Loop.run

    def recording_run(loop, stage, method, *arguments, **options):
        ending = loop_run(loop, stage, method, *arguments, **options)
        # The paper's solvers read from the device between their inner rounds, which are recorded below.
        if type(method).__module__ != "buqo_torch.solvers.alternating":
            steps[stage] = (type(method).step, method)
        return ending

    def record(owner, name):
        function = getattr(owner, name)

        def recording(*arguments):
            steps[owner.__name__] = (function, *arguments)
            return function(*arguments)

        patch.setattr(owner, name, recording)

    with monkeypatch.context() as patch, PretendGPU():
        patch.setattr(Loop, "run", recording_run)
        record(PatchProjection, "ascend")
        record(CredibleProjection, "step")
        run()
    return steps


def replay(step):
    with faked(step) as (function, *arguments):
        function(*arguments)
        if hasattr(arguments[0], "bracket"):
            # The prior's limit joins the iteration only when it is near.
            arguments[0].bracket.prior_active = True
        outputs = [function(*arguments), getattr(arguments[0], "state", None), arguments[1:]]
        assert {each.device for each in held(outputs)} == {GPU}


@pytest.mark.parametrize("kind", SOME_QUICK)
def test_the_default_device_is_never_used_and_nothing_is_changed(kind):
    with torch.device("meta"):
        inputs = problem(kind, CPU)
        with leaving_no_trace(*inputs):
            outputs = everything(kind, *inputs, thorough=kind == "radio")
    check_placement(outputs, CPU, CASES[kind][2])


@pytest.mark.parametrize("kind", SOME_QUICK)
def test_everything_stays_on_the_gpu_and_no_step_reads_from_it(kind, monkeypatch):
    def run():
        check_placement(everything(kind, *problem(kind, GPU), thorough=kind == "radio"), GPU, CASES[kind][2])

    # torchkbnufft sorts in TorchScript, where the pretend GPU loses sight of a tensor.
    monkeypatch.setattr("buqo_torch.physics.fourier.table_suffices", lambda k, shape: False)
    steps = recorded_steps(run, monkeypatch)
    assert steps.keys() >= {"noise", "map", "test", "flux", "PatchProjection", "CredibleProjection"}
    assert kind != "radio" or "fit" in steps
    for step in steps.values():
        replay(step)


def test_a_sparse_inpainting_stays_on_the_gpu():
    with PretendGPU():
        physics, y, sigma, _, mask = problem("radio", GPU)
        dense = inpainting.layered_inpainting(mask)
        sparse = buqo.Localized(mask, inpainting=buqo.Inpainting(dense.sources, dense.matrix.to_sparse()))
        estimate = posterior_of("radio", physics, y, sigma).map(max_iterations=30)
        check_placement(estimate.test(sparse, solver=short()), GPU, torch.float32)


@pytest.mark.parametrize("kind", SOME_QUICK)
@pytest.mark.parametrize("gpu", [PretendGPU, pytest.param(contextlib.nullcontext, marks=needs_gpu)])
def test_objects_move_and_the_originals_stay(kind, gpu):
    with gpu():
        physics, y, sigma, _, mask = problem(kind, CPU)
        posterior = posterior_of(kind, physics, y, sigma)
        estimate = posterior.map(max_iterations=30)
        moved, region = estimate.to(GPU), buqo.Localized(mask)
        result = moved.test(region, solver=short())  # the prior and the mask follow the data
        check_placement([result, posterior.to(GPU).restore(estimate.state_dict()).image], GPU, CASES[kind][2])
        originals = [result.to(CPU), moved.to(CPU).image, estimate.test(region, solver=short())]
        check_placement(originals, CPU, CASES[kind][2])
        assert torch.equal(moved.image.cpu(), estimate.image)
        for structure in structures(mask):
            assert {each.device for each in held(structure.to(GPU))} == {GPU}
            assert {each.device for each in held(structure)} == {CPU}
        assert copy.deepcopy(physics).to(GPU).A(put(IMAGE, GPU)).device == GPU


def test_the_default_dtype_changes_no_result():
    def images():
        return held(everything("radio", *problem("radio", CPU)))

    expected = images()
    torch.set_default_dtype(torch.float64)
    try:
        found = images()
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def solve_with(mistake, device):
    _, y, sigma, _, _ = problem("foreign", device)
    return buqo.Posterior(Scaling(put(20.0 + ROWS, device), mistake), y, sigma).map(max_iterations=10)


@pytest.mark.parametrize(
    ("check", "device", "mistake", "message"),
    [
        (lambda: torch.device("meta"), CPU, lambda x: x * torch.ones(SHAPE), "meta"),
        (PretendGPU, GPU, lambda x: x * torch.ones(SHAPE), "same device"),
        (PretendGPU, GPU, lambda x: put(x.numpy(), x.device), "to numpy"),
    ],
)
def test_a_misplaced_operator_is_caught(check, device, mistake, message):
    assert solve_with(mistake, CPU).iterations == 10
    with check(), pytest.raises((RuntimeError, buqo.InputError), match=message):
        solve_with(mistake, device)


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda x: x * torch.ones(SHAPE), RuntimeError, "(?i)device"),
        (lambda x: x / float(x.max()), DataDependentOutputException, "scalar_dense"),
        (lambda x: x if x[0, 0] > 0 else -x, DataDependentOutputException, "scalar_dense"),
        (lambda x: x * x[x > 0].sum(), RuntimeError, "nonzero|index"),
    ],
)
def test_a_wrong_step_is_caught(mistake, error, message, monkeypatch):
    def run():
        buqo.Posterior(*problem("radio", GPU)[:3], check_noise=False).map(max_iterations=10)

    step = recorded_steps(run, monkeypatch)["map"]
    monkeypatch.setattr(RadioGram, "forward", lambda self, x: mistake(x))
    with pytest.raises(error, match=message):
        replay(step)


@pytest.mark.parametrize("trace", ["torch", "numpy", "input"])
def test_a_trace_is_caught(trace):
    physics, y, *_ = problem("foreign", CPU)
    traces = {"torch": lambda: torch.rand(1), "numpy": np.random.rand, "input": lambda: y.add_(1)}
    with pytest.raises(AssertionError, match="changed"), leaving_no_trace(physics, y):
        solve_with(lambda x: (traces[trace](), x)[1], CPU)


@pytest.mark.parametrize("kind", CASES)
@pytest.mark.parametrize(
    "gpu",
    [pytest.param(PretendGPU, marks=pytest.mark.slow), pytest.param(contextlib.nullcontext, marks=needs_gpu)],
)
def test_the_gpu_gives_the_verdicts_of_the_cpu(kind, gpu):
    def results(device):
        physics, y, sigma, image, mask = problem(kind, device)
        estimate, elsewhere = posterior_of(kind, physics, y, sigma).map(), put(ELSEWHERE, device)
        invented = image + image.roll((5, 8), (0, 1)) - 0.2
        solver = buqo.make_solver("certified", tolerance=0.2)
        return [
            estimate.test(buqo.Localized(each), solver=solver, image=invented) for each in (mask, elsewhere)
        ]

    expected = results(CPU)
    with gpu():
        found = results(GPU)
        check_placement(found, GPU, CASES[kind][2])
    assert (
        [each.verdict for each in found]
        == [each.verdict for each in expected]
        == ["rejected", "not_rejected"]
    )
    # Both brackets hold the same ρ, but for the small difference between the two MAPs.
    for first, second in zip(found, expected, strict=True):
        assert max(first.rho_lower, second.rho_lower) <= min(first.rho_upper, second.rho_upper) + 0.01


@needs_gpu
@pytest.mark.parametrize("kind", CASES)
def test_everything_runs_on_a_gpu(kind):
    inputs, generator = problem(kind, GPU), torch.cuda.get_rng_state()
    with leaving_no_trace(*inputs):
        check_placement(everything(kind, *inputs, thorough=True), GPU, CASES[kind][2])
    assert torch.equal(torch.cuda.get_rng_state(), generator)
