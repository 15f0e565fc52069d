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
from importlib import metadata
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from buqo_torch.core.errors import InputError
from buqo_torch.core.formats import VERSIONS, readable_version
from buqo_torch.io.atomic import PARTIAL_PREFIX, write_text
from buqo_torch.io.packing import CLOSEST_IMAGES, Unpacker

FORMAT_VERSION = VERSIONS["run"]
RESULT = "result.json"
CONFIG = "config.yaml"
ESTIMATE = "estimate.pt"
PREPARED = "prepared.pt"
IMAGES = "images.npz"
CHECKPOINT = "checkpoint"
CLOSEST = "closest"
CUTOUTS = "cutouts"
DICOM = "dicom"
CONFIG_HEADER = f"# The resolved settings of a buqo run, format {FORMAT_VERSION}.\n"

_LOCK = ".buqo.lock"
_VIEWED = ("map", "linear_estimate", "significance", "disagreement", "restored", "residual", "lesions")
_WRITTEN = (
    *(CONFIG, PREPARED, ESTIMATE, IMAGES, CHECKPOINT, CLOSEST, CUTOUTS, "figure.png", "report.html"),
    *(DICOM, "lesions.csv"),
    *(f"catalogue.{suffix}" for suffix in ("csv", "reg", "fits")),
    *(f"{stem}.{suffix}" for stem in _VIEWED for suffix in ("fits", "nii.gz")),
)


@dataclass(frozen=True)
class Run:
    """A finished run. Arrays are read one at a time, when asked for."""

    path: Path
    result: dict[str, Any]
    """The content of ``result.json``."""

    def __contains__(self, key: str) -> bool:
        """Whether ``array(key)`` exists."""
        return key in self._keys or self._packed(key) is not None

    def array(self, key: str) -> np.ndarray:
        """An entry of ``images.npz``, such as ``"map"``."""
        packed = self._packed(key)
        return self._unpacker.image(*packed) if packed else self._arrays[key]

    def test_arrays(self, test: dict[str, Any]) -> dict[str, np.ndarray]:
        """One test's ``mask``, and such closest images and weights as it has.

        ``test`` is an entry of ``result["tests"]``; the arrays cover its ``window``.
        """
        return {
            name: self.array(f"{test['id']}_{name}")
            for name in ("mask", *CLOSEST_IMAGES, "contrast_weights", "flux_weights")
            if f"{test['id']}_{name}" in self
        }

    def _packed(self, key: str) -> tuple[str, str] | None:
        parts = ((key.removesuffix(f"_{name}"), name) for name in CLOSEST_IMAGES)
        return next((each for each in parts if "{}_packed_{}".format(*each) in self._keys), None)

    @cached_property
    def _keys(self) -> frozenset[str]:
        return frozenset(self._arrays)

    @cached_property
    def _unpacker(self) -> Unpacker:
        return Unpacker(self._arrays)

    @cached_property
    def _arrays(self) -> Any:
        # Opened once: reading the archive's index for each of many tests would take quadratic time.
        return np.load(self.path / IMAGES, allow_pickle=False)


def load_run(path: str | Path) -> Run:
    """Open a finished run folder.

    Args:
        path: The ``output_dir`` of a run.

    Returns:
        A ``Run``: ``result`` is the content of ``result.json``, and ``array(key)`` and
        ``test_arrays(test)`` read the images.

    Raises:
        InputError: The run is unfinished, or comes from a later version.
    """
    folder = Path(path)
    file = folder / RESULT
    if not file.is_file():
        raise InputError(f"{folder} holds no finished run: it has no {RESULT}.")
    try:
        result = json.loads(file.read_text(encoding="utf-8"))
        version = result["format_version"]
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(f"{file} is damaged, or was not written by buqo.") from error
    readable_version("run", version, file)
    return Run(folder, result)


def installed_version() -> str:
    with suppress(metadata.PackageNotFoundError):
        return metadata.version("buqo_torch")
    return "(not installed)"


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
    taken = [name for name in _WRITTEN if (folder / name).exists()]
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
