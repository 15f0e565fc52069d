"""The one loop that drives every method. It owns the budget, the NaN check, progress and resumption."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from buqo_torch.core.errors import BuqoError
from buqo_torch.core.records import Record, to_plain
from buqo_torch.physics.misfit import Misfit

OUT_OF_BUDGET = "the iteration budget ran out"

Answer = TypeVar("Answer")
Answer_co = TypeVar("Answer_co", covariant=True)


class Assessment(NamedTuple):
    """What a method's ``assess`` returns."""

    values: dict[str, float]
    """Named measures of progress, which a monitor sees."""
    stop: str | None = None
    """Why the method is done, if it is."""


class Method(Protocol[Answer_co]):
    state: Any
    """A ``Record`` of all that changes as the method runs."""

    def step(self) -> None:
        """One iteration, with no read from the device."""

    def assess(self, iteration: int) -> Assessment:
        """Measure progress and adapt the steps; called every few iterations."""

    def conclude(self) -> Answer_co:
        """The answer so far, as a ``Record``."""


@dataclass(frozen=True)
class Progress:
    """What a monitor sees. A monitor may raise to stop the computation."""

    stage: str
    iteration: int
    max_iterations: int
    operator_calls: int
    values: dict[str, float]
    snapshot: Callable[[], dict[str, Any]]
    """Gives plain data that, passed as ``resume``, continue the same call to the same answer."""


Monitor = Callable[[Progress], object]


@dataclass(frozen=True)
class Ending(Record, Generic[Answer]):
    answer: Answer
    iterations: int
    reason: str
    operator_calls: int

    @property
    def converged(self) -> bool:
        return self.reason != OUT_OF_BUDGET


@dataclass
class Journal:
    """The work so far. A stage is known by its name and its turn among those of that name, as "map 1"."""

    finished: dict[str, Ending[Any]] = field(default_factory=dict)
    running: dict[str, Any] | None = None


class Loop:
    """Runs the stages of one computation in turn.

    To resume, the computation is simply repeated with an earlier ``journal``: its finished stages return at
    once. ``store`` turns the journal into a snapshot.
    """

    def __init__(
        self,
        misfit: Misfit,
        monitor: Monitor | None = None,
        journal: Journal | None = None,
        store: Callable[[Journal], dict[str, Any]] = lambda journal: to_plain(vars(journal)),
    ) -> None:
        self._misfit, self._monitor, self._journal, self._store = misfit, monitor, journal or Journal(), store
        self._turns = Counter[str]()
        self._name: str | None = None

    @contextmanager
    def named(self, stage: str) -> Iterator[None]:
        """Give this name to the stages that run meanwhile."""
        self._name = stage
        try:
            yield
        finally:
            self._name = None

    def run(
        self, stage: str, method: Method[Answer], max_iterations: int, check_every: int = 10
    ) -> Ending[Answer]:
        """Iterate a method until it stops or its budget ends, and give its answer with how it ended.

        Args:
            stage: the name under which it is shown and saved.
            method: has ``step``, ``assess``, ``conclude`` and a ``state``.
            max_iterations: the budget.
            check_every: the iterations between two calls of ``assess``, and of the monitor.
        """
        stage = self._name or stage
        self._turns[stage] += 1
        key = f"{stage} {self._turns[stage]}"
        finished = self._journal.finished.get(key)
        ending = finished or self._iterate(stage, key, method, max_iterations, check_every)
        self._misfit.calls = ending.operator_calls
        if self._monitor is not None:
            self._journal.finished[key] = ending
        return ending

    def _iterate(
        self, stage: str, key: str, method: Method[Answer], max_iterations: int, check_every: int
    ) -> Ending[Answer]:
        iteration, stop, running = 0, None, self._journal.running
        if running and running["stage"] == key:
            method.state, iteration, stop = running["state"], running["iteration"], running["stop"]
            self._misfit.calls = running["calls"]
        while stop is None and iteration < max_iterations:
            for _ in range(min(check_every, max_iterations - iteration)):
                method.step()
                iteration += 1
            values, stop = method.assess(iteration)
            if any(math.isnan(value) for value in values.values()):
                raise BuqoError(
                    f"The {stage} stage met NaN at iteration {iteration}. Check that the physics and the "
                    "prior give finite values, or set precision=float64."
                )
            if self._monitor is not None:
                calls = self._misfit.calls
                running = {"stage": key, "state": method.state, "iteration": iteration, "stop": stop}
                snapshot = partial(self._store, Journal(self._journal.finished, running | {"calls": calls}))
                self._monitor(Progress(stage, iteration, max_iterations, calls, values, snapshot))
        answer = method.conclude()
        return Ending(answer, iteration, stop or OUT_OF_BUDGET, self._misfit.calls)
