"""Time and memory as the measurements, the image and the number of processes grow."""

import json
import math
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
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
        estimate = buqo.Posterior.from_observation(observation).map()
        estimate.test(thresholded("struct3", estimate), monitor=clock)
        figures.append((clock["test"], building, gridding))
        yield f"M/N = {ratio:g}: set-up takes {gridding / building:.1f} times as long without FINUFFT"
    step, building, gridding = (more / fewer for fewer, more in zip(*figures, strict=True))
    yield f"Ten times the measurements: an iteration ×{step:.2f}, set-up ×{building:.1f}"
    yield f"Without FINUFFT, set-up ×{gridding:.1f}"


def _large_run(side: int, count: int, whole: bool) -> dict[str, float | str]:
    """In a process of its own, so that the peak memory is this run's."""
    rows, columns = np.ogrid[:side, :side]
    sky = np.zeros((side, side))
    for row, column, width, peak in ((0.5, 0.5, side / 50, 0.1), (0.3, 0.7, 2.0, 1.0)):
        sky += (
            peak
            * np.exp(-((rows - row * side) ** 2) / (2 * width**2))
            * np.exp(-((columns - column * side) ** 2) / (2 * width**2))
        )
    posterior = simulated(sky, count / side**2, count / 1e4).posterior(check_noise=whole)
    del sky
    clock = StepClock()
    estimate = posterior.map(max_iterations=5000 if whole else 20, monitor=clock)
    solver = buqo.make_solver("certified", max_iterations=10000 if whole else 30)
    result = estimate.test(
        buqo.Localized(disk((side, side), 0.3 * side, 0.7 * side, 7)), solver=solver, monitor=clock
    )
    peak_bytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    outcome = f"{result.verdict} in {estimate.seconds + result.seconds:.0f} s" if whole else "50 iterations"
    return {
        "test": clock["test"],
        "map": clock["map"],
        "floor": floor(side, 3),
        "peak": peak_bytes / 1e9,
        "outcome": outcome,
    }


def large(problems: Problems) -> Iterator[str]:
    yield "| Side | Visibilities | Run | Peak GB | Step, s | in floors | over N log N | MAP step, floors |"
    base = None
    for side, count, whole in ((256, 65_536, True), (1024, 10_000_000, True), (4096, 1_000_000, False)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            run = pool.submit(_large_run, side, count, whole).result()
        step, map_step, unit = (float(run[key]) for key in ("test", "map", "floor"))
        relative = step / (side**2 * math.log(side))
        base = base or relative
        yield (
            f"| {side} | {count} | {run['outcome']} | {run['peak']:.2f} | {step:.3g} | {step / unit:.1f} | "
            f"{relative / base:.2f} | {map_step / unit:.1f} |"
        )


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
