"""The processes of a job, which talk through a c10d store.

Nothing here blocks: each wait is a poll that a signal or a lost rank can end, and each call into torch
that could hang runs in a thread. Every rank counts its heartbeats in the store. Rank 0 watches all the
others' counts, and they watch its.
"""

import hashlib
import io
import json
import logging
import os
import threading
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

import psutil
import torch
import torch.distributed as distributed

from buqo_torch.core.errors import BuqoError, InputError
from buqo_torch.distributed.launch import Interrupted, Placement, Stop

Value = TypeVar("Value")


class Ranks:
    """One rank's view of the others. With one process, there is no store and no thread.

    Args:
        job: a name that keeps the keys of a sweep's jobs apart, since they share one store.
        signature: what all the ranks of this job, and those of no other, have in common.
        timeout: the seconds of silence after which a rank is given up.
    """

    beat_seconds = 0.25
    # Once the job must stop: how long a rank may be silent, and how long rank 0 waits for a last checkpoint.
    last_silence_seconds, grace_seconds = 10.0, 20.0
    piece_bytes = 2**22  # The store refuses values over 8 MB.

    def __init__(self, place: Placement, stop: Stop, job: str, signature: str, timeout: float) -> None:
        self.rank, self.size, self.stop = place.rank, place.size, stop
        self.broken = False
        """Whether a rank or a call is stuck, so that this process can run no further job."""
        self._place, self._timeout = place, timeout
        self._watched = range(1, self.size) if self.rank == 0 else range(1)
        self._letters: Counter[int] = Counter()
        self._published: set[str] = set()
        self._neighbours: dict[int, psutil.Process | None] = {}
        self._lost: set[int] = set()
        self._left, self._closed = threading.Event(), False
        if self.size > 1:
            self._pool = futures.ThreadPoolExecutor(3)
            self._connection = self._pool.submit(self._connect, job, signature)
            threading.Thread(target=self._watch, daemon=True).start()

    def device(self, accelerator: str, collectives: bool) -> torch.device:
        """This rank's device. With ``collectives``, torch's default process group is then ready."""
        # The proofs need float64, which Apple's GPUs lack, so "auto" means CUDA or the CPU.
        cuda = accelerator != "cpu" and torch.cuda.is_available()
        if accelerator in ("cuda", "gpu") and not cuda:
            raise InputError("PyTorch finds no CUDA device here. Use fabric.accelerator=cpu.")
        if self.size == 1 or not (cuda or collectives):
            return torch.device("cuda:0" if cuda else "cpu")  # Importing Lightning takes seconds.
        self._has("connected")  # Fabric joins the store that is already there.
        device = self.call(lambda: _fabric_device(self._place, cuda))
        if cuda:
            torch.cuda.set_device(device)
        return device

    def call(self, blocking: Callable[[], Value]) -> Value:
        """``blocking()``, given up if a rank that it may be waiting for has failed."""
        future = self._pool.submit(blocking)
        try:
            while not futures.wait([future], 1.0).done:
                self._check()
            return future.result()
        except RuntimeError as error:
            self.broken = True
            time.sleep(3 * self.beat_seconds)  # The watcher can name the rank.
            raise self.stop.request(BuqoError(f"The ranks lost touch with each other: {error}")) from error
        finally:
            self.broken |= not future.done()

    def wait_until(self, condition: Callable[[], bool], meanwhile: Callable[[], None] = lambda: None) -> None:
        began = time.monotonic()
        while not condition():
            self._check()
            time.sleep(min(0.02, (time.monotonic() - began) / 10))
            meanwhile()

    def take_number(self, queue: str) -> int:
        """0, 1, 2 and so on, each to one rank only."""
        return self._count(queue, 1) - 1

    def publish(self, key: str, value: Any) -> None:
        """Offer plain data to the ranks that ``receive`` them."""
        if self.size > 1:
            buffer = io.BytesIO()
            torch.save(value, buffer)
            pieces = -(-buffer.tell() // self.piece_bytes)
            buffer.seek(0)
            for number in range(pieces):
                self._ask("set", f"{key}/{number}", buffer.read(self.piece_bytes))
            self._ask("set", key, str(pieces))
            self._published.add(key)

    def receive(self, key: str) -> Any:
        self.wait_until(lambda: self._has(key))
        pieces = [self._ask("get", f"{key}/{number}") for number in range(int(self._ask("get", key)))]
        return torch.load(io.BytesIO(b"".join(pieces)), map_location="cpu", weights_only=True)

    def share(self, key: str, compute: Callable[[], Value]) -> Value:
        """What ``compute`` gives on rank 0, on every rank. Rank 0 does not wait for the others."""
        if self.rank:
            return self.receive(key)
        self.publish(key, value := compute())
        return value

    def withdraw(self, key: str) -> None:
        for name in (*(f"{key}/{number}" for number in range(int(self._ask("get", key)))), key):
            self._ask("delete_key", name)
        self._published.discard(key)

    def send(self, letter: Any) -> None:
        """To rank 0, which finds it in its ``mail``."""
        self.publish(f"mail/{self.rank}/{self._letters[self.rank]}", letter)
        self._letters[self.rank] += 1

    def mail(self) -> Iterator[Any]:
        for rank in self._watched:
            while self._has(key := f"mail/{rank}/{self._letters[rank]}"):
                yield self.receive(key)
                self._letters[rank] += 1
                self.withdraw(key)

    def await_others(self, step: str, meanwhile: Callable[[], None] = lambda: None) -> bool:
        """On rank 0: whether all the others reach a step of ``leave`` within the time of grace."""
        deadline = time.monotonic() + self.grace_seconds
        self._ask("set", "closed", "1")
        while True:
            missing = self.size - 1 - self._count(step, 0)
            meanwhile()
            if missing <= len(self._lost) or time.monotonic() > deadline:
                return not missing
            time.sleep(0.01)

    def leave(self, status: int) -> int | None:
        """Rank 0's exit status, on every rank; None if a rank was lost and nobody has said so.

        A launcher kills every rank when one fails, so none may end before rank 0 has saved and spoken.
        """
        if self.size == 1:
            return status
        agreed = status if self.rank == 0 else None
        with suppress(Exception, Interrupted):
            self.call(self._beat)
            if self.rank == 0:
                self._ask("set", "status", str(status))
                if not self.await_others("gone"):  # Under srun the store ends with this process.
                    agreed = status or None
                for key in list(self._published):
                    self.withdraw(key)
            else:
                self._count("finished", 1)
                while not (self._lost or self._has("status")):
                    time.sleep(0.02)
                agreed = int(self._ask("get", "status")) if self._has("status") else None
                self._count("gone", 1)
        self._left.set()
        for process in filter(None, map(self._neighbours.get, list(self._lost))):
            with suppress(psutil.Error):  # It would keep its launcher waiting, and the folder locked.
                if process.status() == psutil.STATUS_STOPPED:
                    process.kill()
        self._pool.shutdown(wait=not self.broken)
        return agreed

    def _check(self) -> None:
        # A solver that is to be saved on a signal may need the other ranks until then.
        saving = self.stop.deferred and isinstance(self.stop.reason, Interrupted)
        if self._lost or self._closed or not saving:
            self.stop.check()

    def _ask(self, method: str, *arguments: Any) -> Any:
        return self.call(lambda: getattr(self._connection.result(), method)(*arguments))

    def _has(self, key: str) -> bool:
        return self._ask("check", [key])

    def _count(self, key: str, step: int) -> int:
        return self._ask("add", key, step)

    def _connect(self, job: str, signature: str) -> distributed.Store:
        attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
        remedy = "Give each job that shares a node its own MASTER_PORT."
        try:
            store = distributed.PrefixStore(f"buqo/{attempt}/{job}", _store(self._place))
        except (RuntimeError, ValueError) as error:
            raise BuqoError(f"The ranks could not meet: {error}. {remedy}") from error
        # A rank that reached another job's store would hand it answers from other data.
        signature = hashlib.sha256(f"{self._place.step} {signature}".encode()).hexdigest()
        if self.rank == 0:
            store.set("signature", signature)
        elif store.get("signature").decode() != signature:
            raise BuqoError(
                f"Rank {self.rank} met a rank 0 of another job, or with other data or settings. {remedy}"
            )
        store.set(f"process/{self.rank}", json.dumps([os.getpid(), psutil.Process().create_time()]))
        return store

    def _beat(self) -> dict[int, int]:
        """Trade reasons to stop, and return the watched ranks' counts of heartbeats."""
        store = self._connection.result()
        store.add(f"beats/{self.rank}", 1)
        if first := store.compare_set("stop", "", _described(self.stop.reason, self.rank)).decode():
            self.stop.request(Interrupted(int(first)) if first.isdigit() else BuqoError(first))
        self._closed = self.rank > 0 and store.check(["closed"])
        beats = {rank: store.add(f"beats/{rank}", 0) for rank in self._watched}
        for rank in beats.keys() - self._neighbours.keys():
            if beats[rank]:
                self._neighbours[rank] = _on_this_machine(*json.loads(store.get(f"process/{rank}")))
        return beats

    def _watch(self) -> None:
        # Silence is counted in turns of this loop, so a job that is suspended as a whole loses no rank.
        silence, last = dict.fromkeys(self._watched, 0.0), dict[int, int]()
        beat = self._pool.submit(self._beat)
        while not self._left.wait(self.beat_seconds):
            beats = last
            if self._connection.done() and (refusal := self._connection.exception()):
                self.stop.request(refusal)
            with suppress(RuntimeError):  # The pool has just been shut down.
                if beat.done() and not beat.exception():
                    beats, beat = beat.result(), self._pool.submit(self._beat)
            limit = self.last_silence_seconds if self.stop.reason and last else self._timeout
            for rank in self._watched:
                is_silent = beats.get(rank) == last.get(rank)
                silence[rank] = silence[rank] + self.beat_seconds if is_silent else 0.0
                died = _has_ended(self._neighbours.get(rank)) or (beat.done() and beat.exception())
                if died or silence[rank] > limit:
                    how = "died" if died else f"did not answer for {limit:g} s (fabric.timeout)"
                    self.stop.request(BuqoError(f"Rank {rank} {how}. Run the same command again to resume."))
                    self._lost.add(rank)
                    self.broken = True
            last = beats


@cache
def _store(place: Placement) -> distributed.Store:
    """The elastic agent's, or else one that rank 0 hosts."""
    if place.launcher == "slurm":
        from lightning_fabric.plugins.environments import SLURMEnvironment

        # Lightning would take the whole job's first node and port, which all of its steps share.
        nodes = os.environ.get("SLURM_STEP_NODELIST", os.environ.get("SLURM_NODELIST", "127.0.0.1"))
        os.environ.setdefault("MASTER_ADDR", SLURMEnvironment.resolve_root_node_address(nodes))
        os.environ.setdefault("MASTER_PORT", str(15000 + (place.step[0] + 101 * place.step[1]) % 10000))
    return next(distributed.rendezvous("env://", place.rank, place.size))[0]


@cache  # torch cannot make the process group twice, so it serves every job of a sweep.
def _fabric_device(place: Placement, cuda: bool) -> torch.device:
    from lightning_fabric import Fabric
    from lightning_fabric.plugins.environments import SLURMEnvironment, TorchElasticEnvironment

    logging.getLogger("lightning_fabric").setLevel(logging.WARNING)
    devices, uneven = divmod(place.size, place.nodes)
    if uneven:
        raise InputError(
            f"{place.size} tasks do not fill {place.nodes} nodes evenly. Give --ntasks-per-node."
        )
    if place.launcher == "slurm":  # Lightning wants these, and srun leaves them unset or as the whole job's.
        os.environ.update(SLURM_NTASKS_PER_NODE=str(devices), SLURM_NNODES=str(place.nodes))
    if cuda and devices > torch.cuda.device_count():
        raise InputError(
            f"{devices} processes on this node need a GPU each, and see {torch.cuda.device_count()}. "
            "Lower fabric.devices, or use fabric.accelerator=cpu."
        )
    try:
        environment = SLURMEnvironment() if place.launcher == "slurm" else TorchElasticEnvironment()
        fabric = Fabric(
            accelerator="cuda" if cuda else "cpu",
            strategy="ddp",
            devices=devices,
            num_nodes=place.nodes,
            plugins=[environment],
        )
        fabric.launch()
    except (RuntimeError, ValueError) as error:
        raise BuqoError(f"Fabric could not start the job: {error}") from error
    return fabric.device


def _described(reason: BaseException | None, rank: int) -> str:
    if reason is None or isinstance(reason, Interrupted):
        return "" if reason is None else str(reason.number)
    plain = isinstance(reason, BuqoError | OSError | MemoryError)
    text = f"{reason if plain else ''.join(traceback.format_exception(reason))} (rank {rank})"
    return text.encode(errors="replace").decode()


def _on_this_machine(pid: int, created: float) -> psutil.Process | None:
    with suppress(psutil.Error):
        if (process := psutil.Process(pid)).create_time() == created:
            return process
    return None


def _has_ended(process: psutil.Process | None) -> bool:
    try:
        return process is not None and process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
