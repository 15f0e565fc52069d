"""A job's tasks: shared out among the ranks, saved as they run, and skipped once they are finished."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TypeVar

from buqo_torch.distributed.ranks import Ranks
from buqo_torch.io.checkpoint import Checkpoints, State
from buqo_torch.solvers.loop import Monitor, Progress

Task = TypeVar("Task")


class Tasks:
    """One rank's part. All ranks run the same steps, and the others mail their results to rank 0.

    Args:
        checkpoints: rank 0's; None on the other ranks.
        interval: the seconds between saves of a running solver.
        on_result: called on rank 0 with the name and the content of each new result.
    """

    def __init__(
        self,
        ranks: Ranks,
        checkpoints: Checkpoints | None,
        interval: float,
        on_result: Callable[[str, State], None],
    ) -> None:
        self.ranks, self._checkpoints = ranks, checkpoints
        self._interval, self._on_result = interval, on_result
        finished, self._snapshots = ranks.share("resumed", self._resumed)
        self.finished = set(finished)
        """The names of the results that an earlier attempt left."""

    @property
    def checkpoints(self) -> Checkpoints:
        assert self._checkpoints is not None
        return self._checkpoints

    def take(self, queue: str, tasks: Sequence[Task]) -> Iterator[Task]:
        """This rank's share of ``tasks``: the next one that no rank has, whenever it is free."""
        for turn in range(len(tasks)):
            self.ranks.stop.check()
            if (number := turn if self.ranks.size == 1 else self.ranks.take_number(queue)) >= len(tasks):
                return
            yield tasks[number]

    @contextmanager
    def solving(self, name: str | None, show: Monitor) -> Iterator[tuple[Monitor, State | None]]:
        """A solver's monitor, and the snapshot to resume it from. Save its result within this block.

        The monitor saves the solver as ``name`` at intervals, and before it stops. From its first call,
        a signal waits for it. Work without a name is short, and starts again instead.
        """
        stop, saved = self.ranks.stop, time.monotonic()

        def monitor(progress: Progress) -> None:
            nonlocal saved
            stop.deferred, reason = True, stop.reason
            if name and (reason or time.monotonic() - saved >= self._interval):
                self.save(name, progress.snapshot())
                saved = time.monotonic()
            if reason:
                raise reason
            self.read_mail()
            show(progress)

        try:
            yield monitor, self._snapshots.pop(name or "", None)
        finally:
            stop.deferred = stop.reason is not None
        stop.check()

    def save(self, name: str, state: State) -> None:
        if self.ranks.rank:
            self.ranks.send((name, state))
        else:
            self._keep(name, state)
            self.read_mail()

    def result(self, name: str) -> State:
        """On rank 0: wait for a result from any rank."""
        self.ranks.wait_until(lambda: name in self.checkpoints.names, meanwhile=self.read_mail)
        return self.checkpoints.load(name)

    def read_mail(self) -> None:
        if self.ranks.rank == 0:
            for name, state in self.ranks.mail():
                self._keep(name, state)

    def abort(self, reason: BaseException) -> None:
        """On rank 0: stop the other ranks, and keep the solvers that they hand in."""
        self.ranks.stop.deferred = True
        self.ranks.stop.request(reason)
        if self.ranks.size > 1:
            with suppress(Exception):
                self.ranks.await_others("finished", self.read_mail)

    def _keep(self, name: str, state: State) -> None:
        self.checkpoints.save(name, state)
        if name.startswith("done_"):
            self.checkpoints.drop(name.replace("done", "solver"))
        self._on_result(name, state)

    def _resumed(self) -> tuple[list[str], dict[str, State]]:
        names = self.checkpoints.names
        running = {name for name in names if name == "map" or name.startswith("solver_")}
        return sorted(names - running), {name: self.checkpoints.load(name) for name in running}
