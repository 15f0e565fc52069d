"""The processes of a job: their devices, through Fabric, and how they talk to rank 0.

Rank 0 keeps the ledger and alone writes. Every other rank calls it over a point-to-point link, and
sends a pulse twice a second, so each side learns at once when the other dies, and within
``SILENCE`` when it freezes or its node drops off the network.
"""

import io
import logging
import os
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, NoReturn

import torch
import torch.distributed as distributed

from buqo_torch.app.alarm import Alarm, Interrupted
from buqo_torch.app.job import is_expected
from buqo_torch.app.ledger import Ledger
from buqo_torch.app.placement import Placement
from buqo_torch.core.errors import BuqoError, InputError

SILENCE = timedelta(minutes=10)
_FAREWELL_SECONDS = 20.0


@dataclass(frozen=True)
class Team:
    device: torch.device
    rank: int = 0
    size: int = 1
    links: Any = None
    """A gloo group for messages, whatever the devices."""


def join(accelerator: str, place: Placement) -> Team:
    # The proofs need float64, which Apple's GPUs lack, so "auto" means CUDA or the CPU.
    cuda = accelerator != "cpu" and torch.cuda.is_available()
    if accelerator in ("cuda", "gpu") and not cuda:
        raise InputError("PyTorch finds no CUDA device here. Use fabric.accelerator=cpu.")
    if not cuda and place.size == 1:
        return Team(torch.device("cpu"))  # Importing Lightning takes seconds, and leaves nothing to decide.

    from lightning_fabric import Fabric
    from lightning_fabric.plugins import environments

    logging.getLogger("lightning_fabric").setLevel(logging.WARNING)
    devices = place.size // place.nodes
    if cuda and devices > torch.cuda.device_count():
        raise InputError(
            f"{devices} processes on this node need a GPU each, and see {torch.cuda.device_count()}. "
            "Lower fabric.devices, or use fabric.accelerator=cpu."
        )
    environment = {
        "none": environments.LightningEnvironment,
        "torchrun": environments.TorchElasticEnvironment,
        "slurm": environments.SLURMEnvironment,
    }[place.launcher]
    try:
        fabric = Fabric(
            accelerator="cuda" if cuda else "cpu",
            strategy="ddp" if place.size > 1 else "auto",
            devices=devices,
            num_nodes=place.nodes,
            plugins=[environment()],
        )
        fabric.launch()
    except (RuntimeError, ValueError) as error:
        raise BuqoError(f"Fabric could not start the job: {error}") from error
    links = distributed.new_group(backend="gloo", timeout=SILENCE) if place.size > 1 else None
    return Team(fabric.device, fabric.global_rank, fabric.world_size, links)


def send(message: Any, peer: int, group: Any) -> None:
    buffer = io.BytesIO()
    torch.save(message, buffer)
    payload = torch.frombuffer(buffer.getbuffer(), dtype=torch.uint8)
    distributed.send(torch.tensor([len(payload)], device="cpu"), peer, group)
    distributed.send(payload, peer, group)


def receive(peer: int, group: Any) -> Any:
    length = torch.zeros(1, dtype=torch.int64, device="cpu")
    distributed.recv(length, peer, group)
    payload = torch.empty(int(length), dtype=torch.uint8, device="cpu")
    distributed.recv(payload, peer, group)
    return torch.load(io.BytesIO(payload.numpy().data), map_location="cpu", weights_only=True)


class Desk:
    """Rank 0's side: a thread for each other rank answers its calls to the ledger."""

    def __init__(self, team: Team, ledger: Ledger, alarm: Alarm) -> None:
        self._team, self._ledger, self._alarm = team, ledger, alarm
        self._dismissing = False
        # Not Thread.join: a signal that raises inside it marks the thread as ended while it still runs.
        self._gone = {peer: threading.Event() for peer in range(1, team.size)}
        for peer in self._gone:
            threading.Thread(target=self._serve, args=(peer,), daemon=True).start()

    def wait(self) -> None:
        """Until every rank has done its share and left."""
        for gone in self._gone.values():
            while not gone.wait(0.05):
                self._alarm.check()
        self._alarm.check()

    def dismiss(self, reason: BaseException) -> None:
        """Stop the other ranks, and give them time to hand in their solvers' state."""
        if isinstance(reason, RuntimeError) and self._gone:
            time.sleep(0.5)  # A collective breaks when a rank dies; let its thread name it first.
        self._alarm.ring(reason)
        self._dismissing = True
        deadline = time.monotonic() + _FAREWELL_SECONDS
        for gone in self._gone.values():
            gone.wait(max(0.0, deadline - time.monotonic()))

    def _serve(self, peer: int) -> None:
        name = None
        try:
            while name != "leave":
                try:
                    name, arguments = receive(peer, self._team.links)
                except RuntimeError as error:
                    raise BuqoError(f"Rank {peer} died or stopped answering. Rerun to resume.") from error
                send(self._answer(peer, name, arguments), peer, self._team.links)
        except Exception as error:
            self._alarm.ring(error)
        finally:
            self._gone[peer].set()

    def _answer(self, peer: int, name: str, arguments: tuple[Any, ...]) -> Any:
        if name not in ("pulse", "leave"):
            return getattr(self._ledger, name)(*arguments)
        (trouble,) = arguments  # None, a signal's number, or a message.
        if isinstance(trouble, int):
            self._alarm.ring(Interrupted(trouble))
        elif trouble is not None:
            self._alarm.ring(BuqoError(f"{trouble} (rank {peer})"))
        return self._dismissing


class RemoteLedger:
    """The other ranks' side: the ledger's methods, as calls to rank 0."""

    def __init__(self, team: Team, alarm: Alarm) -> None:
        self._team, self._alarm = team, alarm
        self._serving = False
        self._lock = threading.RLock()
        self._left = threading.Event()
        self._pulse = threading.Thread(target=self._beat, daemon=True)
        self._pulse.start()

    def estimate_state(self) -> dict[str, Any]:
        return self._once_ready("estimate_state")

    def prepared_state(self) -> dict[str, Any]:
        return self._once_ready("prepared_state")

    def next_task(self) -> dict[str, Any] | None:
        return self._call("next_task")

    def save_solver(self, index: int, snapshot: dict[str, Any]) -> None:
        self._call("save_solver", index, snapshot)

    def finish(self, index: int, outcome: dict[str, Any]) -> None:
        self._call("finish", index, outcome)

    def leave(self) -> None:
        with self._lock:
            self._left.set()
            self._call("leave", None)
        self._pulse.join()

    def serve(self, shard: Callable[[], None]) -> None:
        """Run a shard's service through any signal: rank 0 needs it until its solver is saved."""
        self._serving = self._alarm.deferred = True
        shard()

    def abandon(self, reason: BaseException) -> NoReturn:
        """Tell rank 0, which does the talking, and end this process."""
        number = _signal_of(reason)
        text = str(reason) if is_expected(reason) else "".join(traceback.format_exception(reason))
        status = 128 + number if number else 1
        with self._lock:
            if self._call("leave", number or text) or number:
                # Launchers kill every rank when one fails, so let rank 0 save its work and go first.
                threading.Timer(_FAREWELL_SECONDS, os._exit, (status,)).start()
                with suppress(RuntimeError):
                    receive(0, self._team.links)
            os._exit(status)

    def _once_ready(self, name: str) -> dict[str, Any]:
        while (state := self._call(name)) is None:
            time.sleep(0.1)
        return state

    def _call(self, name: str, *arguments: Any) -> Any:
        with self._lock:
            # A signal that raised between the request and its answer would garble the link.
            main, deferred = threading.current_thread() is threading.main_thread(), self._alarm.deferred
            if main:
                self._alarm.deferred = True
            try:
                send((name, arguments), 0, self._team.links)
                return receive(0, self._team.links)
            except RuntimeError:
                print(
                    f"Error: rank {self._team.rank} has lost rank 0, and stops.", file=sys.stderr, flush=True
                )
                os._exit(1)
            finally:
                if main:
                    self._alarm.deferred = deferred

    def _beat(self) -> None:
        while not self._left.wait(0.5):
            with self._lock:
                if self._left.is_set():
                    return
                dismissed = self._call("pulse", _signal_of(self._alarm.reason))
                if dismissed:
                    self._alarm.ring(BuqoError("Rank 0 ended the job."))
                # With no solver to save, the main thread may be blocked where it cannot look.
                if self._alarm.reason and (dismissed if self._serving else not self._alarm.deferred):
                    self.abandon(self._alarm.reason)


def _signal_of(reason: BaseException | None) -> int | None:
    return reason.number if isinstance(reason, Interrupted) else None
