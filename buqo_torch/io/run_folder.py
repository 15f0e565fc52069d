"""The run folder: claiming one, finishing it, and opening a finished one.

``result.json`` is written last and in one step, so a folder is finished exactly when it has one.
"""

import json
import math
import os
import shutil
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from importlib import metadata
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from filelock import FileLock, Timeout

from buqo_torch.core.errors import InputError
from buqo_torch.core.formats import VERSIONS, readable_version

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
PARTIAL_PREFIX = ".partial-"
CLOSEST_IMAGES = ("closest_credible", "closest_without", "counter_example")
CONFIG_HEADER = f"# The resolved settings of a buqo run, format {FORMAT_VERSION}.\n"

_LOCK = ".buqo.lock"
_VIEWED = ("map", "linear_estimate", "significance", "disagreement", "restored", "residual", "lesions")
_WRITTEN = (
    *(CONFIG, PREPARED, ESTIMATE, IMAGES, CHECKPOINT, CLOSEST, CUTOUTS, "figure.png", "report.html"),
    *(DICOM, "lesions.csv"),
    *(f"catalogue.{suffix}" for suffix in ("csv", "reg", "fits")),
    *(f"{stem}.{suffix}" for stem in _VIEWED for suffix in ("fits", "nii.gz")),
)


class Unpacker:
    """The closest images that the second release packed, in runs of more than 8 regions.

    Each test's credible image is rounded to a grid and stored as its difference from the test's before, so
    reading the tests in their order unpacks each once. The pixels that carry the answer are stored exactly.

    | Entry of ``images.npz`` | Content |
    |---|---|
    | ``ID_packed`` | JSON: ``version``, ``step``, ``shape`` and ``after``, the test before or null |
    | ``ID_packed_steps`` | The difference: zigzag-coded int32, by byte planes from the lowest, deflated |
    | ``ID_packed_exact`` | Boolean: the pixels that are stored exactly |
    | ``ID_packed_NAME`` | Their values in the image NAME |
    """

    def __init__(self, archive: Mapping[str, np.ndarray]) -> None:
        self._archive = archive
        self._last: tuple[str, np.ndarray] | None = None

    def image(self, test: str, name: str) -> np.ndarray:
        values = self._archive[f"{test}_packed_{name}"]
        image = (self._steps(test) * self._head(test)["step"]).astype(values.dtype)
        image[self._archive[f"{test}_packed_exact"]] = values
        return image

    def _head(self, test: str) -> dict:
        head = json.loads(self._archive[f"{test}_packed"].item())
        readable_version("packed image", head["version"], test)
        return head

    def _steps(self, test: str) -> np.ndarray:
        known, known_steps = self._last or (None, 0)
        link, steps = test, np.zeros((), np.int32)
        while link is not None and link != known:
            head = self._head(link)
            planes = np.frombuffer(zlib.decompress(self._archive[f"{link}_packed_steps"].tobytes()), np.uint8)
            coded = planes.reshape(4, -1).T.copy().view("<i4").reshape(head["shape"])
            link, steps = head["after"], steps + ((coded >> 1) ^ -(coded & 1))
        self._last = test, steps if link is None else steps + known_steps
        return self._last[1]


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
    config = folder / CONFIG
    if taken and not (config.is_file() and config.read_bytes().startswith(CONFIG_HEADER.encode())):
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


def write_config(folder: Path, config: dict[str, Any]) -> None:
    write_text(folder / CONFIG, CONFIG_HEADER + yaml.safe_dump(config, sort_keys=False, allow_unicode=True))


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


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, which then replaces ``path`` in one step, whole or not at all.

    The temporary name keeps the extension, from which many writers choose their format.
    """
    partial = path.with_name(PARTIAL_PREFIX + path.name)
    try:
        yield partial
        # Without the flush, a power cut could leave the new name on an empty file.
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    # A file name that is not UTF-8 reaches Python with lone surrogates, and may be quoted in the text.
    with atomic_path(path) as partial:
        partial.write_bytes(text.encode("utf-8", errors="replace"))
