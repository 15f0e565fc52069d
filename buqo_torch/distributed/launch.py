"""A job's processes: where this one stands, starting them on one machine, and the signals that stop them."""

import logging
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType
from typing import Literal, NoReturn

from buqo_torch.core.errors import BuqoError

_SHELLS = ("bash", "interactive")
# Schedulers warn of a time limit with these.
_WARNINGS = tuple(getattr(signal, name) for name in ("SIGUSR1", "SIGUSR2") if hasattr(signal, name))


@dataclass(frozen=True)
class Placement:
    launcher: Literal["none", "torchrun", "slurm"] = "none"
    size: int = 1
    nodes: int = 1
    rank: int = 0
    step: tuple[int, ...] = (0, 0)
    """SLURM's numbers for the job, and for the step within it."""


def placement() -> Placement:
    """Read from the variables that torch's launcher and srun set."""
    environment = os.environ
    if "RANK" in environment and (size := int(environment.get("WORLD_SIZE", 1))) > 1:
        nodes = size // int(environment.get("LOCAL_WORLD_SIZE", size))
        return Placement("torchrun", size, nodes, int(environment["RANK"]))
    # A batch script and an interactive shell see the job's SLURM_NTASKS too, but are one process.
    alone = environment.get("ENVIRONMENT") == "BATCH" or environment.get("SLURM_JOB_NAME") in _SHELLS
    size = int(environment.get("SLURM_STEP_NUM_TASKS", 1 if alone else environment.get("SLURM_NTASKS", 1)))
    if "SLURM_PROCID" in environment and size > 1:
        nodes = int(environment.get("SLURM_STEP_NUM_NODES", environment.get("SLURM_NNODES", 1)))
        step = tuple(int(environment.get(f"SLURM_{name}_ID", 0)) for name in ("JOB", "STEP"))
        return Placement("slurm", size, nodes, int(environment["SLURM_PROCID"]), step)
    return Placement()


def launch(work: Callable[[], int], size: int, fork: bool, saving_seconds: int = 60) -> int:
    """Run ``work`` in ``size`` processes under torch's elastic agent, and return the exit status.

    Fabric's own launcher repeats the command line in each child, which repeats a whole ``--multirun``.
    Forked ranks share this process's imports, but must not inherit CUDA or a used thread pool.
    After a signal they have ``saving_seconds`` to end.
    """
    from torch.distributed.elastic.multiprocessing import DefaultLogsSpecs, SignalException
    from torch.distributed.elastic.multiprocessing.errors import ChildFailedError
    from torch.distributed.launcher.api import LaunchConfig, elastic_launch

    def interrupt(number: int, frame: object) -> None:
        raise SignalException("stopped", signal.Signals(number))

    logging.disable()  # The agent logs a traceback for each rank that ends; the ranks explain themselves.
    try:
        with handling(interrupt) as signals, tempfile.TemporaryDirectory() as logs:
            config = LaunchConfig(1, 1, size, DefaultLogsSpecs(logs), "buqo", max_restarts=0)
            config.rdzv_backend, config.rdzv_endpoint, config.local_addr = "c10d", "127.0.0.1:0", "127.0.0.1"
            config.start_method = "fork" if fork else "spawn"
            config.shutdown_timeout = saving_seconds
            config.signals_to_handle = ",".join(number.name for number in signals)
            elastic_launch(config, _rank)(work, signals)
        return 0
    except SignalException as error:
        return 128 + error.sigval
    except ChildFailedError as error:
        rank, failure = error.get_first_failure()
        if failure.exitcode < 0:
            raise BuqoError(f"Rank {rank} was killed by signal {-failure.exitcode}.") from error
        return failure.exitcode
    finally:
        logging.disable(logging.NOTSET)


def exit_now(status: int) -> NoReturn:
    """Threads that are still blocked on other ranks would hang or abort a normal shutdown."""
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)


def _rank(work: Callable[[], int], signals: tuple[signal.Signals, ...]) -> None:
    import torch
    from threadpoolctl import threadpool_limits

    logging.disable(logging.NOTSET)
    for number in (*signals, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL if number in signals else signal.SIG_IGN)
    if sys.platform == "linux":
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(threads := max(1, torch.get_num_threads() // placement().size))
        threadpool_limits(threads)
    if status := work():
        exit_now(status)


class Interrupted(BaseException):
    """A signal to stop. Like KeyboardInterrupt, it passes through ``except Exception``."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


@contextmanager
def handling(handler: Callable[[int, FrameType | None], None]) -> Iterator[tuple[signal.Signals, ...]]:
    """Give it the signals to stop, and yield which those are.

    SIGTERM is left to a host program that handles it: submitit ignores it, and waits for SIGUSR2.
    """
    hosted = signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
    signals = (signal.SIGINT, *_WARNINGS, *([] if hosted else [signal.SIGTERM]))
    is_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, handler) for number in signals if is_main}
    try:
        yield tuple(previous)
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)


def pass_on(status: int) -> None:
    """Once the work is saved, hand a scheduler's warning to the host program, which requeues on it."""
    if status - 128 in _WARNINGS and callable(signal.getsignal(status - 128)):
        signal.raise_signal(status - 128)


class Stop:
    """Holds the first reason to stop.

    While ``deferred``, a solver is running and its monitor will save it and then raise the reason.
    At other times there is nothing to save, and a signal raises at once, as does a second signal.
    Ctrl-C and a scheduler reach a rank both directly and through its launcher: within ``echo_seconds``,
    that is one request.
    """

    def __init__(self, echo_seconds: float = 2.0) -> None:
        self._echo_seconds = echo_seconds
        self.reason: BaseException | None = None
        self.deferred = False
        self._first_signal: float | None = None

    def request(self, reason: BaseException) -> BaseException:
        self.reason = self.reason or reason
        return self.reason

    def check(self) -> None:
        if self.reason is not None:
            raise self.reason

    def on_signal(self, number: int, frame: FrameType | None) -> None:
        reason, now = self.request(Interrupted(number)), time.monotonic()
        self._first_signal = self._first_signal or now
        if not self.deferred or now - self._first_signal > self._echo_seconds:
            self.deferred = True  # So that an echo does not break into the clean-up.
            raise reason
