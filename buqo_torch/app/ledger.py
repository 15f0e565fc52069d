"""Rank 0's record of a run: what is done, what is next, and the checkpoints that let a rerun resume.

Outcomes wait on disk and not in memory, so a catalogue of any length needs the memory of one test.
"""

import shutil
import threading
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from buqo_torch.app.display import Display
from buqo_torch.app.settings import map_part
from buqo_torch.core.errors import InputError
from buqo_torch.io.checkpoint import Identity, load_checkpoint, save_checkpoint
from buqo_torch.io.run_folder import CHECKPOINT, ESTIMATE, PREPARED

State = dict[str, Any]
_REMEDY = "Repeat the earlier settings to resume, or choose another output_dir."


class Ledger:
    def __init__(self, display: Display) -> None:
        self._display = display
        self._lock = threading.Lock()
        self._estimate: State | None = None
        self._prepared: State | None = None
        self._targets: list[State] = []
        self._waiting: deque[int] = deque()
        self._finished = 0
        self._closed = False

    def open(self, folder: Path, identity: Identity) -> bool:
        """Check that what ``folder`` holds belongs to this run, and say whether there is anything."""
        self._folder, self._identity = folder, identity
        self._checkpoints = folder / CHECKPOINT
        saved = sorted(self._checkpoints.glob("*.pt"))
        # run.pt alone is the trace of an attempt that got nowhere, and binds nobody.
        resuming = (folder / ESTIMATE).exists() or any(path.name != "run.pt" for path in saved)
        if resuming:
            self.saved_estimate()
            for path in saved:
                self._load(path.name)
        return resuming

    def begin(self, prepared: State | None) -> None:
        self._save("run.pt", {})
        self._prepared = prepared
        if prepared is None:
            (self._folder / PREPARED).unlink(missing_ok=True)
        else:
            save_checkpoint(self._folder / PREPARED, map_part(self._identity), prepared)

    def forget(self) -> None:
        """After bad input, the user must change the settings: keep the MAP, which serves any test."""
        with self._lock:
            self._closed = True
            shutil.rmtree(self._checkpoints, ignore_errors=True)
            if not (self._folder / ESTIMATE).exists():
                (self._folder / PREPARED).unlink(missing_ok=True)

    def close(self) -> None:
        """Ignore late ranks from now on: the folder is about to be released."""
        with self._lock:
            self._closed = True

    def saved_estimate(self) -> State | None:
        path = self._folder / ESTIMATE
        return load_checkpoint(path, map_part(self._identity), _REMEDY) if path.exists() else None

    def earlier_estimate(self, run: Path) -> State:
        if not (run / ESTIMATE).is_file():
            raise InputError(
                f"map.from={run} holds no {ESTIMATE}. Name the folder of a run that got its MAP."
            )
        remedy = "Repeat that run's data and model settings (see its config.yaml), or drop map.from."
        return load_checkpoint(run / ESTIMATE, map_part(self._identity), remedy, ignore=("map.",))

    def saved_measurements(self, run: Path) -> State | None:
        """Those that the MAP in ``run`` was, or is being, computed from, if they were kept."""
        if not (run / PREPARED).is_file():
            return None
        return load_checkpoint(run / PREPARED, map_part(self._identity), _REMEDY, ignore=("map.",))

    def prepared_state(self) -> State | None:
        return self._prepared

    def map_snapshot(self) -> State | None:
        return self._load("map.pt")

    def save_map_snapshot(self, snapshot: State) -> None:
        self._save("map.pt", snapshot)

    def save_estimate(self, state: State) -> None:
        save_checkpoint(self._folder / ESTIMATE, map_part(self._identity), state)
        (self._checkpoints / "map.pt").unlink(missing_ok=True)

    def saved_targets(self) -> list[State] | None:
        """Finished tests are known by their place in this list, so a rerun does not draw it up again."""
        saved = self._load("targets.pt")
        return None if saved is None else saved["targets"]

    def hand_out(self, targets: list[State], estimate: State | None) -> None:
        self._save("targets.pt", {"targets": targets})
        self._targets = targets
        self._waiting.extend(
            i for i in range(len(targets)) if not (self._checkpoints / f"done_{i}.pt").exists()
        )
        self._finished = len(targets) - len(self._waiting)
        if self._finished:
            self._display.say(f"{self._finished} of {len(targets)} tests are already finished.")
        self._estimate = estimate  # Last: the other ranks start when they see it.

    def estimate_state(self) -> State | None:
        return self._estimate

    def next_task(self) -> State | None:
        with self._lock:
            if not self._waiting:
                return None
            index = self._waiting.popleft()
        return {"index": index, "target": self._targets[index], "resume": self._load(f"solver_{index}.pt")}

    def save_solver(self, index: int, snapshot: State) -> None:
        self._save(f"solver_{index}.pt", snapshot)

    def finish(self, index: int, outcome: State) -> None:
        self._save(f"done_{index}.pt", outcome)
        with self._lock:
            (self._checkpoints / f"solver_{index}.pt").unlink(missing_ok=True)
            self._finished += 1
            if len(self._targets) > 1:
                name = self._targets[index]["name"]
                self._display.say(
                    f"[{self._finished}/{len(self._targets)}] {name}: {outcome['test']['summary']}"
                )

    def outcomes(self) -> Iterator[State]:
        for index in range(len(self._targets)):
            yield load_checkpoint(self._checkpoints / f"done_{index}.pt", self._identity, _REMEDY)

    def _save(self, name: str, state: State) -> None:
        with self._lock:
            if not self._closed:
                self._checkpoints.mkdir(exist_ok=True)
                save_checkpoint(self._checkpoints / name, self._identity, state)

    def _load(self, name: str) -> State | None:
        path = self._checkpoints / name
        return load_checkpoint(path, self._identity, _REMEDY) if path.exists() else None
