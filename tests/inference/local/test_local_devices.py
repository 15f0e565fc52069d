"""The local test keeps to the device of its data."""

import numpy as np
import pytest
import torch
from local_scenes import blob, coils, distance, noise
from stand_ins import CPU, GPU, PretendGPU

import buqo_torch as buqo
from buqo_torch.simulate import gaussian_sampling


def run(kind, device):
    def put(array):
        return torch.from_numpy(array).to(device)

    k, image, mask = (
        put(gaussian_sampling(1500)),
        put(1 + blob(12, 12, side=24)),
        put(distance(12, 12, 24) <= 4),
    )
    physics = (
        buqo.RadioInterferometry(k, (24, 24))
        if kind == "radio"
        else buqo.MultiCoilMRI(put(coils(24, 2)), k=k)
    )
    y = physics.A(image)
    prior = buqo.WaveletL1(support=distance(12, 12, 24) <= 15)
    posterior = buqo.Posterior(physics, y + put(noise(0, *y.shape)), 1.0, prior)
    result, found = posterior.local_test(mask, image=image), posterior.significance_map(image=image)
    given = [result.flux_weights, found.significance, found.disagreement, found.image, *found.candidates()]
    assert {each.device for each in given} == {device} and result.agreement == "supported"
    return result.contrast


@pytest.mark.parametrize("kind", ["radio", "mri"])
def test_neither_the_default_device_nor_the_host_gets_in_the_way(kind, tuned):
    tuned(stops=(10, 20, 30), majorant_stops=(10,), pilot_stops=(10, 20))
    with torch.device("meta"):
        on_cpu = run(kind, CPU)
    with PretendGPU():
        on_gpu = run(kind, GPU)
    assert np.allclose([on_gpu.lower, on_gpu.upper], [on_cpu.lower, on_cpu.upper], atol=0.1 * on_cpu.noise)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("kind", ["radio", "mri"])
def test_a_real_gpu_gives_the_answer_of_the_cpu(kind):
    on_cpu, on_gpu = run(kind, CPU), run(kind, GPU)
    assert on_gpu.estimate == pytest.approx(on_cpu.estimate, abs=0.1 * on_cpu.noise)
