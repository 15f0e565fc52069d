"""Where this process stands among those of a job, and starting them on one machine."""

import logging
import os
import signal
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NoReturn

from buqo_torch.core.errors import BuqoError
from buqo_torch.distributed.signals import stop_signals

_SHELLS = ("bash", "interactive")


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

    signals = stop_signals()
    handlers = {number: signal.signal(number, interrupt) for number in signals}
    logging.disable()  # The agent logs a traceback for each rank that ends; the ranks explain themselves.
    try:
        with tempfile.TemporaryDirectory() as logs:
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
        for number, handler in handlers.items():
            signal.signal(number, handler)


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
