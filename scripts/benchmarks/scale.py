"""Time and memory as the measurements, the image and the number of processes grow."""

import json
import math
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import buqo_torch as buqo
from benchmarks.common import Data, Problems, StepClock, disk, floor, simulated, thresholded, timed
from buqo_torch.physics import engines
from buqo_torch.physics.observation import Observation


def _set_up(data: Data) -> Observation:
    observation = Observation(buqo.RadioInterferometry(data.k, data.shape), data.y, data.sigma)
    observation.kernel_gram()
    observation.evaluate(None)
    return observation


def measurements(problems: Problems) -> Iterator[str]:
    figures = []
    for ratio in (1.0, 10.0):
        data, clock = simulated(problems.sky, ratio, 0.01 * ratio), StepClock()

        observation, building = timed(partial(_set_up, data))
        with mock.patch.object(engines, "_finufft", return_value=None):
            _, gridding = timed(partial(_set_up, data))
        estimate = buqo.Posterior._from_observation(observation).map()
        estimate.test(thresholded("struct3", estimate), monitor=clock)
        figures.append((clock["test"], building, gridding))
        yield f"M/N = {ratio:g}: set-up takes {gridding / building:.1f} times as long without FINUFFT"
    step, building, gridding = (more / fewer for fewer, more in zip(*figures, strict=True))
    yield f"Ten times the measurements: an iteration ×{step:.2f}, set-up ×{building:.1f}"
    yield f"Without FINUFFT, set-up ×{gridding:.1f}"


def _two_sources(side: int, count: int) -> tuple[Data, buqo.Localized]:
    rows, columns = np.ogrid[:side, :side]
    sky = np.zeros((side, side))
    for row, column, width, peak in ((0.5, 0.5, side / 50, 0.1), (0.3, 0.7, 2.0, 1.0)):
        sky += (
            peak
            * np.exp(-((rows - row * side) ** 2) / (2 * width**2))
            * np.exp(-((columns - column * side) ** 2) / (2 * width**2))
        )
    compact = buqo.Localized(disk((side, side), 0.3 * side, 0.7 * side, 7))
    return simulated(sky, count / side**2, count / 1e4), compact


def _peak_gigabytes() -> float:
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


def _whole_test(side: int, count: int) -> str:
    data, structure = _two_sources(side, count)
    estimate = data.posterior().map()
    result = estimate.test(structure)
    return f"{result.verdict} in {estimate.seconds + result.seconds:.0f} s, peak {_peak_gigabytes():.2f} GB"


def _some_iterations(side: int) -> tuple[float, float, float, float]:
    """The time of an iteration of the MAP and of the test, the floor, and the peak memory."""
    (data, structure), clock = _two_sources(side, 1_000_000), StepClock()
    estimate = data.posterior(check_noise=False).map(max_iterations=30, monitor=clock)
    solver = buqo.make_solver("certified", tolerance=1e-9, max_iterations=30)
    estimate.test(structure, solver=solver, monitor=clock)
    peak = _peak_gigabytes()
    return clock["map"], clock.fastest("test"), floor(side, max(3, 50_000 // side // 4)), peak


def _alone(work: Callable[..., Any], *arguments: int) -> Any:
    """In a process of its own, so that the peak memory is this work's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def large(problems: Problems) -> Iterator[str]:
    yield f"1024², 10 million visibilities: {_alone(_whole_test, 1024, 10_000_000)}"
    yield "| Side | Peak GB | MAP step, floors | Test step, floors | over N log N | Floor, likewise |"
    first = None
    for side in (256, 1024, 4096):
        map_step, step, unit, peak = _alone(_some_iterations, side)
        growth = np.array([step, unit]) / (side**2 * math.log(side))
        first = growth if first is None else first
        relative = " | ".join(f"{each:.1f}" for each in growth / first)
        costs = f"{map_step / unit:.1f} | {step / unit:.1f} ({step:.2g} s)"
        yield f"| {side} | {peak:.2f} | {costs} | {relative} |"


def ranks(problems: Problems) -> Iterator[str]:
    command = [sys.executable, str(Path(__file__).resolve().parents[1] / "run.py"), "structure=detect"]
    command += ["structure.max_sources=16", "solver.tolerance=0.02"]
    with tempfile.TemporaryDirectory() as folder:
        spent, verdicts = [], []
        for devices in (1, 2):
            output = Path(folder, str(devices))
            arguments = [*command, f"fabric.devices={devices}", f"output_dir={output}"]
            environment = {**os.environ, "OMP_NUM_THREADS": "1"}
            _, whole = timed(
                partial(subprocess.run, arguments, env=environment, check=True, capture_output=True)
            )
            tests = json.loads((output / "result.json").read_text())["tests"]
            testing = (output / "figure.png").stat().st_mtime - (output / "map.fits").stat().st_mtime
            spent.append((whole, testing))
            verdicts.append([test["verdict"] for test in tests])
    yield (
        f"A catalogue of {len(verdicts[0])} sources on two single-threaded processes, against one: "
        f"{spent[0][0] / spent[1][0]:.2f} times faster, {spent[0][1] / spent[1][1]:.2f} after the MAP; "
        f"same verdicts: {verdicts[0] == verdicts[1]}"
    )
