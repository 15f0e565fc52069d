"""Operator calls and time to a verdict, to a narrow bracket and to the MAP."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

import buqo_torch as buqo
from benchmarks.common import Data, Problems, disk, in_floors, seconds, simulated, thresholded, timed
from buqo_torch.physics.observation import Observation
from buqo_torch.solvers.registry import Solver


def certified(tolerance: float, max_iterations: int = 10000) -> Solver:
    return buqo.make_solver("certified", tolerance=tolerance, max_iterations=max_iterations)


def bracket(result: buqo.Result) -> str:
    return f"[{result.rho_lower:.4f}, {result.rho_upper:.4f}]"


def calls(problems: Problems) -> Iterator[str]:
    yield "| Case | Verdict | Calls to it | Floors a call | Calls to a width of 0.01 | Floors a call | ρ |"
    maps = []
    for data in ("dense", "sparse"):
        posterior = problems.radio(data).posterior()
        estimate = posterior.map()
        error = estimate.objective / posterior.map(tolerance=2e-5).objective - 1
        maps.append(f"MAP, {data}: {estimate.operator_calls} calls, {error:.3%} above a much longer run")
        for name in ("struct1", "struct2", "struct3", "background"):
            structure = problems.structure(data, name, estimate)
            (quick, quick_cost), (narrow, narrow_cost) = (
                in_floors(partial(estimate.test, structure, solver=certified(each)), 256)
                for each in (1, 0.01)
            )
            yield (
                f"| {data} {name} | {quick.verdict} | {quick.operator_calls} | "
                f"{quick_cost / quick.operator_calls:.1f} | {narrow.operator_calls} | "
                f"{narrow_cost / narrow.operator_calls:.1f} | {bracket(narrow)} |"
            )
    yield from maps


def hard_case(problems: Problems) -> Iterator[str]:
    rows, columns = np.indices(problems.brain.shape)
    lesion = 0.3 * np.exp(-((rows - 110) ** 2 + (columns - 100) ** 2) / (2 * 2.5**2))
    estimate = simulated(problems.brain + lesion, 0.1, 0.01, coils=4).posterior().map()
    yield (
        f"MAP: converged {estimate.converged} in {estimate.iterations} iterations; {estimate.operator_calls} "
        f"calls with the noise check; noise scale {estimate.noise_scale:.3g}; {estimate.seconds:.0f} s"
    )
    structure = buqo.Localized(disk(lesion.shape, 110, 100, 6))
    result = estimate.test(structure, solver=certified(0.01, 6000))
    settled = next((count for count, lower, _ in result.history if lower > result.threshold), None)
    yield f"{result.verdict} at {settled} calls"
    for budget in (1000, 3000):
        _, lower, upper = max(row for row in result.history if row[0] <= budget)
        yield f"[{lower:.4f}, {upper:.4f}] at {budget} calls"
    yield f"{bracket(result)} at {result.operator_calls} calls, {result.seconds:.0f} s"


def conditioning(problems: Problems) -> Iterator[str]:
    plain = simulated(problems.sky, 1.0, 0.01)
    generator = np.random.default_rng(1)
    count = plain.k.shape[1]

    def observed(k: np.ndarray, sigma: np.ndarray | float) -> Data:
        noise = generator.normal(size=(count, 2)) @ np.array([1, 1j])
        return Data(
            k,
            buqo.RadioInterferometry(k, plain.shape).A(problems.sky).numpy() + sigma * noise,
            sigma,
            plain.shape,
        )

    spread = 10 ** generator.uniform(-1, 1, count)
    radius, angle = np.pi * 10 ** generator.uniform(-2, 0, count), generator.uniform(0, 2 * np.pi, count)
    cases: dict[str, tuple[Data, float, str]] = {
        "as it is": (plain, 1.0, "float32"),
        "in float64": (plain, 1.0, "float64"),
        "times 1e-6": (plain._replace(y=plain.y * 1e-6, sigma=plain.sigma * 1e-6), 1e-6, "float32"),
        "times 1e12": (plain._replace(y=plain.y * 1e12, sigma=plain.sigma * 1e12), 1e12, "float32"),
        # With the same total weight, so that the source is as significant.
        "weights over four decades": (
            observed(plain.k, 0.1 * spread * np.mean(spread**-2) ** 0.5),
            1.0,
            "auto",
        ),
        "baselines log-uniform over two decades": (
            observed(np.stack([radius * np.cos(angle), radius * np.sin(angle)]), 0.1),
            1.0,
            "auto",
        ),
    }
    yield "| Data | MAP iterations | MAP calls | Structure 2: verdict, calls, upper bound | Structure 3 |"
    for name, (data, peak, precision) in cases.items():
        estimate = data.posterior(precision=precision).map()
        results = [
            estimate.test(thresholded(each, estimate, peak), solver=certified(1))
            for each in ("struct2", "struct3")
        ]
        verdicts = " | ".join(
            f"{each.verdict}, {each.operator_calls}, {each.rho_upper:.2f}" for each in results
        )
        yield f"| {name} | {estimate.iterations} | {estimate.operator_calls} | {verdicts} |"


def compiled(problems: Problems) -> Iterator[str]:
    data = problems.radio("dense")
    gram = Observation(buqo.RadioInterferometry(data.k, data.shape), data.y, data.sigma).gram(torch.float32)

    def step(x: torch.Tensor, z: torch.Tensor) -> torch.Tensor:
        return x.lerp(gram((z - 2.5 * x.lerp(z, 0.4)).clamp_min(0)) + x, 0.4)

    image, fused = torch.rand(data.shape), torch.compile(step)
    _, compiling = timed(lambda: fused(image, image))
    eager = seconds(lambda: step(image, image), 200)
    yield f"A compiled step takes {seconds(lambda: fused(image, image), 200) / eager:.2f} of an eager one"
    yield f"Compiling takes as long as {compiling / eager:.0f} steps"
