"""What a job keeps in its folder so that a rerun resumes. Rank 0 alone reads and writes it.

Outcomes wait on disk and not in memory, so a catalogue of any length needs the memory of one test.
"""

import shutil
from pathlib import Path
from typing import Any

from buqo_torch.core.errors import InputError
from buqo_torch.io.checkpoint import Identity, load_checkpoint, save_checkpoint, saved_identity
from buqo_torch.io.run_folder import CHECKPOINT, ESTIMATE, PREPARED

State = dict[str, Any]
_REMEDY = "Repeat the earlier settings to resume, or choose another output_dir."


def reader_version(folder: Path, earlier: Path | None) -> int | None:
    """The ``data.reader_version`` of the work that a job in ``folder`` would resume or reuse."""
    started = [path for path in folder.glob(f"{CHECKPOINT}/*.pt") if path.stem != "run"]
    for path in (folder / ESTIMATE, *started, *([earlier / ESTIMATE] if earlier else [])):
        if path.is_file():
            return saved_identity(path).get("data.reader_version")
    return None


class Checkpoints:
    """Named states in ``folder``'s checkpoint directory, and beside it the MAP, which outlives the job.

    Args:
        identity: the settings that the answer depends on. A folder with other ones is refused.
        map_identity: the part of them that fixes the MAP.
        earlier: a run whose MAP to reuse.
    """

    def __init__(
        self, folder: Path, identity: Identity, map_identity: Identity, earlier: Path | None
    ) -> None:
        self.folder, self.identity, self._map_identity = folder, identity, map_identity
        self._directory, self._forgotten = folder / CHECKPOINT, False
        # Version 1 wrote an empty run.pt.
        self.names = {path.stem for path in self._directory.glob("*.pt")} - {"run"}
        self.resuming = bool(self.names) or (folder / ESTIMATE).exists()
        self.estimate: State | None = None
        self._origin = folder if self.resuming else None
        if (folder / ESTIMATE).exists():
            self.estimate = load_checkpoint(folder / ESTIMATE, map_identity, _REMEDY)
        elif earlier is not None:
            if not (earlier / ESTIMATE).is_file():
                raise InputError(f"map.from={earlier} holds no {ESTIMATE}. Name a run that got its MAP.")
            remedy = "Repeat that run's data and model settings (see its config.yaml), or drop map.from."
            self.estimate = load_checkpoint(earlier / ESTIMATE, map_identity, remedy, ignore=("map.",))
            self._origin = earlier
        for name in self.names:
            self.load(name)

    def load(self, name: str) -> State:
        return load_checkpoint(self._directory / f"{name}.pt", self.identity, _REMEDY)

    def save(self, name: str, state: State) -> None:
        if self._forgotten:  # Late mail would bind the folder to these settings again.
            return
        self._directory.mkdir(exist_ok=True)
        save_checkpoint(self._directory / f"{name}.pt", self.identity, state)
        self.names.add(name)

    def drop(self, name: str) -> None:
        (self._directory / f"{name}.pt").unlink(missing_ok=True)
        self.names.discard(name)

    def measurements(self) -> State | None:
        """Those that the saved work was computed from, if they were kept."""
        if self._origin is None or not (path := self._origin / PREPARED).is_file():
            return None
        return load_checkpoint(path, self._map_identity, _REMEDY, ignore=("map.",))

    def save_measurements(self, state: State | None) -> None:
        if state is None:
            (self.folder / PREPARED).unlink(missing_ok=True)
        else:
            save_checkpoint(self.folder / PREPARED, self._map_identity, state)

    def save_estimate(self, state: State) -> None:
        save_checkpoint(self.folder / ESTIMATE, self._map_identity, state)
        self.drop("map")

    def forget(self) -> None:
        """After bad input, the user must change the settings: keep the MAP, which serves any test."""
        self._forgotten = True
        shutil.rmtree(self._directory, ignore_errors=True)
        if not (self.folder / ESTIMATE).exists():
            self.save_measurements(None)
