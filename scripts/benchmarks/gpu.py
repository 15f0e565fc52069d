"""The tests that need a GPU, and the same work on it and on the CPU, as one table."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

import buqo_torch as buqo
from benchmarks.common import Data, Problems, Skipped, disk, timed
from benchmarks.scale import two_sources
from buqo_torch.core.errors import import_extra

_ROOT = Path(__file__).resolve().parents[2]


def report(problems: Problems) -> Iterator[str]:
    if not torch.cuda.is_available():
        raise Skipped("torch finds no CUDA device.")
    import_extra("pytest", "test", "Running the CUDA tests")
    card = torch.cuda.get_device_properties(0)
    yield f"{card.name}, {card.total_memory / 1e9:.0f} GB, CUDA {torch.version.cuda}\n"
    yield from table("cuda", (64,) if problems.small else (256, 1024))
    yield ""
    yield from tests()


def tests() -> Iterator[str]:
    files = [file for file in (_ROOT / "tests").rglob("test_*.py") if "cuda" in file.read_text("utf-8")]
    command = [sys.executable, "-m", "pytest", "-q", "--tb=no", "-rfE", *map(str, files)]
    command += ["-m", "slow or not slow", "-k", "gpu or cuda"]
    lines = subprocess.run(command, cwd=_ROOT, capture_output=True, text=True).stdout.splitlines()
    yield from (line for line in lines if line.startswith(("FAILED", "ERROR")))
    yield f"CUDA tests: {lines[-1] if lines else 'pytest did not start'}"


def table(device: str, sides: tuple[int, ...]) -> Iterator[str]:
    yield f"| Work | CPU, s | {device}, s | Times faster | Its peak GB | CPU's answer | Its answer |"
    yield "|---|---|---|---|---|---|---|"
    list(_timings(*two_sources(64, 4096), device))  # Loads the kernels.
    for side in sides:
        problem = two_sources(side, side**2)
        rows = zip(_timings(*problem, "cpu"), _timings(*problem, device), strict=True)
        for (name, slow, _, expected), (_, spent, peak, answer) in rows:
            times = f"{slow:.2f} | {spent:.2f} | {slow / spent:.1f}"
            yield f"| {name}, {side}² | {times} | {peak:.2f} | {expected} | {answer} |"


def _timings(data: Data, structure: buqo.Localized, device: str) -> Iterator[tuple[str, float, float, str]]:
    """Each piece of work's name, seconds, peak GB on a GPU, and answer."""

    def measured(work: Callable[[], Any]) -> tuple[Any, float, float]:
        if device == "cpu":
            return *timed(work), 0.0
        torch.cuda.reset_peak_memory_stats()
        answer, spent = timed(work)
        return answer, spent + timed(torch.cuda.synchronize)[1], torch.cuda.max_memory_allocated() / 1e9

    posterior, side = data.posterior().to(device), data.shape[0]
    estimate, *cost = measured(posterior.map)
    yield "MAP", cost[0], cost[1], f"objective {estimate.objective:.4g}"
    result, *cost = measured(lambda: estimate.test(structure))
    yield "The paper's test", cost[0], cost[1], f"ρ in [{result.rho_lower:.2f}, {result.rho_upper:.2f}]"
    places = np.linspace(0.3, 0.7, 4) * side
    masks = [disk(data.shape, row, column, 4) for row in places for column in places[::-1]]
    (first, *_), *cost = measured(lambda: posterior.local_tests(masks, 0.01))
    yield "16 local tests", cost[0], cost[1], f"first at {first.significance:.1f}σ"
