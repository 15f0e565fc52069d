"""The refusal of problems that cannot fit."""

import subprocess
import sys

import numpy as np
import pytest
import torch

from buqo_torch.core.errors import InputError
from buqo_torch.physics import memory
from buqo_torch.physics.observation import Observation
from buqo_torch.physics.radio import RadioInterferometry


def test_the_estimate_follows_the_problem():
    base = memory.estimate_bytes((256, 256), 10**5, 4)
    assert base > 256**2 * (30 * 4 + 12 * 8) + 4 * 10**5 * 16
    assert memory.estimate_bytes((256, 256), 10**5, 8) > base
    assert memory.estimate_bytes((256, 256), 10**6, 4) > base
    assert memory.estimate_bytes((1024, 1024), 10**5, 1, cartesian=True) < memory.estimate_bytes(
        (1024, 1024), 10**5
    )
    assert memory.estimate_bytes(np.int32([10**5, 10**5]), np.int32(10**9)) > 10**12


def test_a_huge_image_is_refused_before_it_is_allocated():
    physics = RadioInterferometry(np.zeros((2, 3)), (10**6, 10**6))
    with pytest.raises(InputError, match=r"1000000×1000000 .* needs about [\d,.]+ GB"):
        Observation(physics, np.ones(3, complex), 1)


@pytest.mark.parametrize(
    ("membership", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job/step", "memory/job/memory.limit_in_bytes")],
)
def test_the_limit_of_a_parent_cgroup_holds(membership, file, tmp_path, monkeypatch):
    limit = tmp_path / file
    limit.parent.mkdir(parents=True)
    (tmp_path / "membership").write_text(f"3:cpu:/other\n{membership}\n")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(memory, "_CGROUP_MEMBERSHIP", tmp_path / "membership")
    limit.write_text("max\n")
    memory.check_memory((1024, 1024), 1000, 1)
    limit.write_text("100000000\n")
    with pytest.raises(InputError, match=r"cpu has 0\.1 GB"):
        memory.check_memory((1024, 1024), 1000, 1)


def test_a_gpu_is_asked_for_its_own_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (1, 2 * 10**8))
    with pytest.raises(InputError, match=r"cuda:1 has 0\.2 GB"):
        memory.check_memory((1024, 1024), 1000, 1, device=torch.device("cuda:1"))


PEAK = """
import pathlib, sys, torch
from buqo_torch.physics.observation import Observation
from buqo_torch.physics.radio import RadioInterferometry
side, count = map(int, sys.argv[1:])
# ru_maxrss would start from the parent process's peak.
peak = lambda: int(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
start = peak()
k = torch.rand(2, count, dtype=torch.float64)
y = torch.ones(count, dtype=torch.complex128)
observation = Observation(RadioInterferometry(k, (side, side)), y, 1 + k[0])
solver = torch.ones(30, side, side), torch.ones(12, side, side, dtype=torch.float64)
observation.evaluate(observation.gram(torch.float32)(solver[0][0]))
print(1024 * (peak() - start))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's peak memory")
@pytest.mark.parametrize(("side", "count", "limit"), [(1024, 10**7, 4e9), (4096, 10**5, 8e9)])
def test_large_problems_stay_near_the_estimate(side, count, limit):
    estimate = memory.estimate_bytes((side, side), count)
    if memory.device_bytes() < 1.5 * estimate:
        pytest.skip("this machine has too little memory")
    peak = int(subprocess.check_output([sys.executable, "-c", PEAK, str(side), str(count)]))
    assert peak < min(limit, 1.2 * estimate)
    assert peak > 0.5 * estimate
