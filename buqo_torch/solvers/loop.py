"""The one loop that drives every method. It owns the budget, the NaN check, progress and resumption."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from buqo_torch.core.errors import BuqoError, InputError
from buqo_torch.core.records import Record, from_plain, to_plain
from buqo_torch.physics.misfit import Misfit

SNAPSHOT_VERSION = 1
CHECK_EVERY = 10
OUT_OF_BUDGET = "the iteration budget ran out"

Answer = TypeVar("Answer")
Answer_co = TypeVar("Answer_co", covariant=True)


class Assessment(NamedTuple):
    values: dict[str, float]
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


class Loop:
    """Runs the stages of one computation in turn.

    A snapshot holds the answers of the finished stages and the state of the running one. To resume, the
    computation is simply repeated: finished stages return at once. ``identity`` names the computation, so
    that the snapshot of another is refused.
    """

    def __init__(
        self,
        misfit: Misfit,
        monitor: Monitor | None = None,
        resume: Mapping[str, Any] | None = None,
        identity: Callable[[], str] = str,
    ) -> None:
        self._misfit, self._monitor, self._identity = misfit, monitor, identity
        self._finished: list[Ending[Any]] = []
        self._replay: list[Ending[Any]] = []
        self._interrupted: dict[str, Any] | None = None
        if resume is not None:
            if resume.get("format_version") != SNAPSHOT_VERSION:
                raise InputError("This is not a snapshot that this release can resume. Run without it.")
            if resume["identity"] != identity():
                raise InputError("The snapshot is of other data or settings. Run without it.")
            self._replay = from_plain(resume["finished"], misfit.observation.device)
            self._interrupted = from_plain(resume["running"], misfit.observation.device)

    def run(
        self, stage: str, method: Method[Answer], max_iterations: int, check_every: int = CHECK_EVERY
    ) -> Ending[Answer]:
        if self._replay:
            ending = self._replay.pop(0)
            self._misfit.calls = ending.operator_calls
        else:
            ending = self._iterate(stage, method, max_iterations, check_every)
        if self._monitor is not None:
            self._finished.append(ending)
        return ending

    def _iterate(
        self, stage: str, method: Method[Answer], max_iterations: int, check_every: int
    ) -> Ending[Answer]:
        iteration, stop = 0, None
        if self._interrupted is not None:
            running, self._interrupted = self._interrupted, None
            method.state, iteration, stop = running["state"], running["iteration"], running["stop"]
            self._misfit.calls = running["operator_calls"]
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
                running = {
                    "state": method.state,
                    "iteration": iteration,
                    "stop": stop,
                    "operator_calls": calls,
                }
                self._monitor(Progress(stage, iteration, max_iterations, calls, values, self._saver(running)))
        answer = method.conclude()
        return Ending(answer, iteration, stop or OUT_OF_BUDGET, self._misfit.calls)

    def _saver(self, running: dict[str, Any]) -> Callable[[], dict[str, Any]]:
        return lambda: {
            "format_version": SNAPSHOT_VERSION,
            "identity": self._identity(),
            "finished": to_plain(self._finished),
            "running": to_plain(running),
        }
