"""Saved progress of a run. Each file states which data and settings it belongs to.

A file holds tensors, numbers, strings and containers only, and is read with torch's
``weights_only`` loader, which builds nothing else: loading one runs no code.
"""

import json
import shutil
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from buqo_torch.core.errors import InputError
from buqo_torch.core.formats import VERSIONS, readable_version
from buqo_torch.io.measurements import Geometry, Measurements
from buqo_torch.io.run_folder import CHECKPOINT, ESTIMATE, PREPARED, atomic_path

_READER_VERSION = "data.reader_version"
_REMEDY = "Repeat the earlier settings to resume, or choose another output_dir."

State = dict[str, Any]
Identity = dict[str, Any]
"""Every setting that the answer depends on, by its dotted key, with a digest in place of each file."""


def save_checkpoint(path: Path, identity: Identity, state: State) -> None:
    content = {"format_version": VERSIONS["checkpoint"], "identity": json.dumps(identity), "state": state}
    # Through a file object: torch's own writer fails on some non-ASCII paths.
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        torch.save(content, file)


def load_checkpoint(path: Path, identity: Identity, remedy: str, ignore: tuple[str, ...] = ()) -> State:
    """The state in ``path``, on the CPU, if it has this ``identity`` outside the ``ignore`` prefixes."""
    saved, state = _read(path)
    wanted = json.loads(json.dumps(identity))
    if _READER_VERSION not in wanted:
        ignore += (_READER_VERSION,)  # The state's own digest of the data has the last word.
    changed = [
        key for key in wanted | saved if saved.get(key) != wanted.get(key) and not key.startswith(ignore)
    ]
    if changed:
        shown = "; ".join(
            f"{key} was {saved.get(key, 'unset')}, is {wanted.get(key, 'unset')}" for key in changed[:4]
        )
        more = f"; and {len(changed) - 4} more" if len(changed) > 4 else ""
        raise InputError(f"{path} comes from other data or settings ({shown}{more}). {remedy}")
    return state


def _read(path: Path) -> tuple[Identity, State]:
    unreadable = InputError(f"{path} is damaged, or is not a buqo checkpoint. Delete it and run again.")
    try:
        # torch does not verify the archive's checksums, and would return damaged numbers.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise unreadable
        with path.open("rb") as file:
            content = torch.load(file, map_location="cpu", weights_only=True)
        version = readable_version("checkpoint", content["format_version"], path)
        identity, state = dict(json.loads(content["identity"])), content["state"]
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:  # A foreign file can fail in the unpickler with any type of error.
        raise unreadable from error
    if version < 3 and identity.get("data.kind") == "file":
        # Its MAP belongs to the measurements as the readers of that day gave them.
        identity.setdefault(_READER_VERSION, version)
    return identity, state


def stored(measurements: Measurements) -> State:
    """Each field under its name. One that an earlier release did not store takes its default."""
    state = _converted(vars(measurements), np.ndarray | np.generic, partial(torch.tensor, device="cpu"))
    return state | {"geometry": json.dumps(vars(measurements.geometry))}


def restored(state: State) -> Measurements:
    values = _converted(state, torch.Tensor, torch.Tensor.numpy)
    return Measurements(**values | {"geometry": Geometry(**json.loads(state["geometry"]))})


def _converted(value: Any, kind: Any, convert: Any) -> Any:
    if isinstance(value, dict):
        return {key: _converted(each, kind, convert) for key, each in value.items()}
    if isinstance(value, tuple):
        return tuple(_converted(each, kind, convert) for each in value)
    return convert(value) if isinstance(value, kind) else value


def reader_version(folder: Path, earlier: Path | None) -> int | None:
    """The ``data.reader_version`` of the work that a job in ``folder`` would resume or reuse."""
    started = [path for path in folder.glob(f"{CHECKPOINT}/*.pt") if path.stem != "run"]
    for path in (folder / ESTIMATE, *started, *([earlier / ESTIMATE] if earlier else [])):
        if path.is_file():
            return _read(path)[0].get(_READER_VERSION)
    return None


class Checkpoints:
    """Named states in ``folder``'s checkpoint directory, and beside it the MAP, which outlives the job.

    Outcomes wait here and not in memory, so a catalogue of any length needs the memory of one test.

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
