"""Where this process stands among those of a job, and starting them on one machine. No torch here."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from dataclasses import dataclass
from typing import Any, Literal

from buqo_torch.app.alarm import Alarm, Interrupted

_GRACE_SECONDS = 60.0
_SHELLS = ("bash", "interactive")


@dataclass(frozen=True)
class Placement:
    launcher: Literal["none", "torchrun", "slurm"] = "none"
    size: int = 1
    nodes: int = 1


def placement() -> Placement:
    """Read from the variables that torchrun, srun and ``launch`` set."""
    environment = os.environ
    if "RANK" in environment and (size := int(environment.get("WORLD_SIZE", 1))) > 1:
        return Placement("torchrun", size, size // int(environment.get("LOCAL_WORLD_SIZE", size)))
    # A batch script and an interactive shell see the job's SLURM_NTASKS too, but are one process.
    alone = environment.get("ENVIRONMENT") == "BATCH" or environment.get("SLURM_JOB_NAME") in _SHELLS
    size = int(environment.get("SLURM_STEP_NUM_TASKS", 1 if alone else environment.get("SLURM_NTASKS", 1)))
    if "SLURM_PROCID" in environment and size > 1:
        nodes = environment.get("SLURM_STEP_NUM_NODES", environment.get("SLURM_NNODES", 1))
        return Placement("slurm", size, int(nodes))
    return Placement()


def launch(settings: dict[str, Any], size: int) -> int:
    """Run the job in ``size`` new processes, set up as torchrun would, and return its exit status.

    Fabric's own launcher repeats the command line in each child, which repeats a whole ``--multirun``.
    These children get one job's resolved settings instead, on a pipe whose closing tells them that
    this process has died.
    """
    shared = _environment(size)
    alarm = Alarm()
    alarm.deferred = True
    ranks: list[subprocess.Popen[bytes]] = []
    with alarm.listening():
        try:
            for rank in range(size):
                command = [sys.executable, "-P", "-m", "buqo_torch.app.rank"]
                environment = {**shared, "RANK": str(rank), "LOCAL_RANK": str(rank)}
                ranks.append(process := subprocess.Popen(command, env=environment, stdin=subprocess.PIPE))
                assert process.stdin is not None
                process.stdin.write(json.dumps(settings).encode() + b"\n")
                process.stdin.flush()
            _supervise(ranks, alarm)
        except Interrupted:
            pass  # A second signal: stop without waiting.
        finally:
            killed = [
                (rank, -code) for rank, process in enumerate(ranks) if (code := process.poll() or 0) < 0
            ]
            for process in ranks:
                process.kill()
                process.communicate()
    if isinstance(alarm.reason, Interrupted):
        return 128 + alarm.reason.number
    if killed:
        rank, number = max(killed, key=lambda item: item[1] != signal.SIGTERM)
        print(f"Error: rank {rank} was killed by signal {number}.", file=sys.stderr)
        return 1
    return next((max(process.returncode, 1) for process in ranks if process.returncode), 0)


def _supervise(ranks: list[subprocess.Popen[bytes]], alarm: Alarm) -> None:
    deadline = float("inf")
    while None in (codes := [process.poll() for process in ranks]) and time.monotonic() < deadline:
        if deadline == float("inf") and (alarm.reason or any(codes)):
            deadline = time.monotonic() + _GRACE_SECONDS
            for process in ranks:
                process.terminate()
        time.sleep(0.1)


def _environment(size: int) -> dict[str, str]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    defaults = {"OMP_NUM_THREADS": str(max(1, cores // size))}
    if sys.platform == "linux":
        defaults["GLOO_SOCKET_IFNAME"] = "lo"
    return {
        **defaults,
        **os.environ,
        **dict.fromkeys(("WORLD_SIZE", "LOCAL_WORLD_SIZE"), str(size)),
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "GROUP_RANK": "0",
    }
