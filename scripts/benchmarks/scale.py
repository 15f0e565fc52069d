"""Time and memory as the measurements and the image grow."""

import cProfile
import math
import multiprocessing
import re
import resource
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any
from unittest import mock

import flair_lesions
import numpy as np
import torch

import buqo_torch as buqo
from benchmarks.common import Data, Problems, StepClock, disk, floor, simulated, thresholded, timed
from buqo_torch.inference.local.case import Case
from buqo_torch.inference.local.tuning import TUNING
from buqo_torch.physics import engines
from buqo_torch.physics.observation import Observation
from buqo_torch.simulate import coil_maps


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


def two_sources(side: int, count: int) -> tuple[Data, buqo.Localized]:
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
    data, structure = two_sources(side, count)
    estimate = data.posterior().map()
    result = estimate.test(structure)
    return f"{result.verdict} in {estimate.seconds + result.seconds:.0f} s, peak {_peak_gigabytes():.2f} GB"


def _some_iterations(side: int) -> tuple[float, float, float, float]:
    """The time of an iteration of the MAP and of the test, the floor, and the peak memory."""
    (data, structure), clock = two_sources(side, 1_000_000), StepClock()
    estimate = data.posterior(check_noise=False).map(max_iterations=30, monitor=clock)
    solver = buqo.make_solver("certified", tolerance=1e-9, max_iterations=30)
    estimate.test(structure, solver=solver, monitor=clock)
    peak = _peak_gigabytes()
    return clock["map"], clock.fastest("test"), floor(side, max(3, 50_000 // side // 4)), peak


def _alone(work: Callable[..., Any], *arguments: Any) -> Any:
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


def _volume_map(side: int, steps: int = 20) -> tuple[float, float]:
    """CPU seconds for each operator call of a MAP, and the memory that it adds."""
    before, shape = _peak_gigabytes(), (side,) * 3
    generator = torch.Generator().manual_seed(0)
    lines = torch.rand(side, side, 1, generator=generator) < 0.25
    physics = buqo.MultiCoilMRI(coil_maps(shape, 4), mask=lines)
    y = physics.A(torch.from_numpy(np.linalg.norm(np.indices(shape) - side / 2, axis=0) < side / 3).float())
    y += torch.randn(y.shape, dtype=y.dtype, generator=generator)
    began = time.process_time()
    posterior = buqo.Posterior(physics, y, 1.0, epsilon=0.05 * float(y.norm()), precision="float32")
    calls = posterior.map(max_iterations=steps).operator_calls
    return (time.process_time() - began) / calls, _peak_gigabytes() - before


def volume_growth(problems: Problems) -> Iterator[str]:
    """Four coils, at four-fold undersampling with a full readout."""
    yield "| Side | CPU seconds an operator call of the MAP | over N log N, in ns | Bytes a voxel |"
    for side in (16, 32) if problems.small else (32, 64, 128):
        call, peak = _alone(_volume_map, side)
        growth = 1e9 * call / (side**3 * math.log(side**3))
        yield f"| {side} | {call:.3g} | {growth:.1f} | {1e9 * peak / side**3:.0f} |"


def _local_test(side: int) -> str:
    data, structure = two_sources(side, min(side**2, 1_000_000))
    # A few iterations of each stage take the memory that many do, and so does one resolution.
    vars(TUNING).update({key: (1, 2) for key in vars(TUNING) if key.endswith("stops")})
    with mock.patch.multiple(Case, coarser=lambda _: [], finer=lambda _: []):
        local, spent = timed(lambda: data.posterior().local_test(structure.mask))
    return f"peak {_peak_gigabytes():.2f} GB, cut short at {local.operator_calls} calls and {spent:.0f} s"


def local_memory(problems: Problems) -> Iterator[str]:
    """On the data of ``large``, which has the peak of the paper's test."""
    side = 128 if problems.small else 4096
    yield f"The local test at {side}²: {_alone(_local_test, side)}"


def _lesions(problems: Problems) -> str:
    files = (problems.file(f"data/brains/patient26_{name}.nii.gz") for name in ("flair", "lesions"))
    image, lesions, voxel = flair_lesions.read(*files)
    posterior = flair_lesions.scanned(image, voxel, coils=8, snr=20)
    results, spent = timed(lambda: posterior.local_tests(lesions))
    found = f"{sum(each.outcome == 'detected' for each in results)} of {len(results)} lesions detected"
    return f"{image.size / 1e6:.1f} million voxels: {found} in {spent:.0f} s, peak {_peak_gigabytes():.1f} GB"


def _ball(side: int) -> tuple[float, float]:
    distance = np.linalg.norm(np.indices((side,) * 3) - side // 2, axis=0)
    posterior = flair_lesions.scanned((distance < 0.4 * side) + 0.3 * (distance <= 3), (1, 1, 1), 8, 20)
    return timed(lambda: posterior.local_test(distance <= 4))[1], _peak_gigabytes()


def volumes(problems: Problems) -> Iterator[str]:
    """Eight coils at four-fold undersampling."""
    for side in (24, 32) if problems.small else (32, 64, 128):
        spent, peak = _alone(_ball, side)
        growth = spent / side**3 / math.log(side**3)
        yield f"A ball in {side}³: {1e6 * growth:.1f} µs over N log N, peak {peak:.2f} GB"
    if not problems.small:
        yield _alone(_lesions, problems)


def outside_torch(problems: Problems) -> Iterator[str]:
    data, centres = problems.radio("dense"), range(40, 220, 50)
    masks, profile = (
        [disk(data.shape, row, column, 5) for row in centres for column in centres],
        cProfile.Profile(),
    )
    profile.runcall(data.posterior().local_tests, masks)
    times = [(str(entry.code), entry.inlinetime) for entry in profile.getstats()]
    elsewhere = sum(spent for code, spent in times if re.search("numpy|scipy", code))
    yield f"16 local tests: {elsewhere / sum(spent for _, spent in times):.1%} of it in NumPy or SciPy"
