"""The run folder: claiming one, finishing it, and opening a finished one.

``result.json`` is written last and in one step, so a folder is finished exactly when it has one.
"""

import json
import math
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from buqo_torch.core.errors import InputError
from buqo_torch.io.atomic import PARTIAL_PREFIX, write_text

FORMAT_VERSION = 1
RESULT = "result.json"
CONFIG = "config.yaml"
ESTIMATE = "estimate.pt"
PREPARED = "prepared.pt"
IMAGES = "images.npz"
CHECKPOINT = "checkpoint"
CLOSEST = "closest"
CONFIG_HEADER = f"# The resolved settings of a buqo run, format {FORMAT_VERSION}.\n"

_LOCK = ".buqo.lock"
_WRITTEN = (CONFIG, PREPARED, ESTIMATE, IMAGES, CHECKPOINT, CLOSEST, "map.fits", "map.nii.gz", "figure.png")
_WRITTEN_LAST = ("report.html", "catalogue.csv", "catalogue.reg")


@dataclass(frozen=True)
class Run:
    """A finished run. Arrays are read one at a time, when asked for."""

    path: Path
    result: dict[str, Any]
    """The content of ``result.json``."""

    def array(self, key: str) -> np.ndarray:
        """An entry of ``images.npz``, such as ``"map"``."""
        return self._arrays[key]

    def test_arrays(self, test: dict[str, Any]) -> dict[str, np.ndarray]:
        """``mask``, ``closest_credible``, ``closest_without`` and any ``counter_example`` of one test.

        ``test`` is an entry of ``result["tests"]``; the arrays cover its ``window``.
        """
        names = ("mask", "closest_credible", "closest_without", "counter_example")
        keys = {name: f"{test['id']}_{name}" for name in names}
        return {name: self._arrays[key] for name, key in keys.items() if key in self._arrays}

    @cached_property
    def _arrays(self) -> Any:
        # Opened once: reading the archive's index for each of many tests would take quadratic time.
        return np.load(self.path / IMAGES, allow_pickle=False)


def load_run(path: str | Path) -> Run:
    """Open a finished run folder."""
    folder = Path(path)
    file = folder / RESULT
    if not file.is_file():
        raise InputError(f"{folder} holds no finished run: it has no {RESULT}.")
    try:
        result = json.loads(file.read_text(encoding="utf-8"))
        version = result["format_version"]
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"{file} is damaged, or was not written by buqo.") from error
    if version != FORMAT_VERSION:
        raise InputError(
            f"{file} has format_version {version!r}, and this version of buqo_torch reads "
            f"{FORMAT_VERSION}. Update buqo_torch."
        )
    return Run(folder, result)


def new_folder(parent: Path) -> Path:
    """Create a folder named by the time, which no run started in the same second shares."""
    stamp = datetime.now().strftime("%Y-%m-%d_%H-%M-%S")
    for attempt in count(1):
        folder = parent / (stamp if attempt == 1 else f"{stamp}_{attempt}")
        with suppress(FileExistsError):
            folder.mkdir(parents=True)
            break
    return folder


def check_unfinished(folder: Path) -> None:
    """Refuse a folder in which a run would overwrite a result, or somebody's files."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"output_dir {folder} is a file. Name a folder.")
    if (folder / RESULT).exists():
        raise InputError(
            f"{folder} already holds a finished run, which is never overwritten. Choose another "
            f"output_dir; add map.from={folder} to reuse its MAP."
        )
    taken = [name for name in (*_WRITTEN, *_WRITTEN_LAST) if (folder / name).exists()]
    if taken and not _is_ours(folder):
        raise InputError(
            f"{folder} holds {', '.join(taken)}, which the run would overwrite. Choose another output_dir."
        )


@contextmanager
def claim(folder: Path, remove_if_empty: bool = False) -> Iterator[None]:
    """Hold ``folder`` for one run. The system drops the lock when the process dies, however it dies."""
    check_unfinished(folder)
    created = remove_if_empty or not folder.exists()
    lock = FileLock(folder / _LOCK)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another run is writing to {folder}. Choose another output_dir.") from None
    except NotImplementedError:
        raise InputError(
            f"The file system of {folder} has no flock. Choose an output_dir on another."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder} ({error.strerror}). Choose another output_dir."
        ) from error
    try:
        check_unfinished(folder)  # Another run may have finished since the first look.
        for place in (folder, folder / CHECKPOINT, folder / CLOSEST):
            for partial in place.glob(f"{PARTIAL_PREFIX}*"):
                partial.unlink()
        yield
    finally:
        with suppress(OSError):
            (folder / _LOCK).unlink()
        lock.release()
        if created:
            with suppress(OSError):
                # Refused data leave only their settings, which a sweep needs but a new folder does not.
                if remove_if_empty and [file.name for file in folder.iterdir()] == [CONFIG]:
                    (folder / CONFIG).unlink()
                folder.rmdir()  # Succeeds only if the run wrote nothing.


def write_result(folder: Path, result: dict[str, Any]) -> None:
    """Finish the run: write ``result.json``, and drop the checkpoints, which it supersedes."""
    content = strict({"format_version": FORMAT_VERSION, **result})
    write_text(folder / RESULT, json.dumps(content, indent=1, allow_nan=False) + "\n")
    shutil.rmtree(folder / CHECKPOINT, ignore_errors=True)


def strict(value: Any) -> Any:
    """``value`` as JSON proper can hold it: infinities and NaN become None."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _is_ours(folder: Path) -> bool:
    try:
        with (folder / CONFIG).open("rb") as file:
            return file.read(len(CONFIG_HEADER)) == CONFIG_HEADER.encode()
    except OSError:
        return False
