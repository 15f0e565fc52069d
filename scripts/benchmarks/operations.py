"""Counts of torch operations, views aside. On a GPU each launches a kernel, and each read is a wait."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import buqo_torch as buqo
from benchmarks.common import Problems, disk, simulated


class Counter(TorchDispatchMode):
    operations = reads = 0

    def __torch_dispatch__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.operations += not function.is_view
        self.reads += function is torch.ops.aten._local_scalar_dense.default
        return function(*args, **(kwargs or {}))


def _counted(work: Callable[[], Any]) -> tuple[Any, int]:
    with Counter() as counter:
        return work(), counter.operations


def batches(problems: Problems) -> Iterator[str]:
    sky = problems.sky[:: 4 if problems.small else 2, :: 4 if problems.small else 2].copy()
    data, places = simulated(sky, 1.0, 0.01), np.linspace(0.3, 0.7, 4) * len(sky)
    masks = [disk(sky.shape, row, column, 3) for row in places for column in places]
    posterior = data.posterior()
    posterior.local_test(masks[0])  # What all regions share is built once, and not counted.
    (one,), single = _counted(lambda: posterior.local_tests(masks[:1], 0.01, regions=16))
    (first, *_), together = _counted(lambda: posterior.local_tests(masks, 0.01))
    yield (
        f"Local tests of 16 regions: {together / single:.2f} times the {single} operations of one; the first "
        f"has a flux of {first.flux.estimate:.6g}, and of {one.flux.estimate:.6g} alone"
    )
    physics = buqo.RadioInterferometry(data.k, data.shape)
    noise = np.random.default_rng(0).normal(0, 0.1, (8, len(data.y), 2)) @ np.array([1, 1j])
    y, images = physics.A(sky).numpy() + noise, np.tile(sky, (8, 1, 1, 1))
    single, together = (
        _counted(partial(buqo.audit, physics, y[:count], 0.1, images[:count], masks[5], solver="none"))[1]
        for count in (1, 8)
    )
    yield f"An audit of 8 items, by the local test alone: {together / single:.2f} times the {single} of one"


def steps(problems: Problems) -> Iterator[str]:
    estimate = problems.radio("dense").posterior().map()
    structure, checks = problems.structure("dense", "struct3", estimate), []
    solver = buqo.make_solver("certified", tolerance=1e-9, max_iterations=50 if problems.small else 200)
    with Counter() as counter:

        def note(progress: Any) -> None:
            checks.append((progress.iteration, counter.operations, counter.reads))

        estimate.test(structure, solver=solver, monitor=note)
    iterations, operations, reads = np.median(np.diff(checks, axis=0), 0)
    yield f"certified: {operations / iterations:.0f} operations an iteration, {reads:.0f} reads a check"
    image = estimate.image.float()
    for name, prior in (("db8", buqo.WaveletL1("db8")), ("SARA", buqo.SARA())):

        def both(transform: Any = prior.transform) -> object:
            return transform.adjoint(transform.analysis(image), image.shape)

        both()
        yield f"{name}: {_counted(both)[1]} operations for the transform and its adjoint"
