"""Saved progress of a run. Each file states which data and settings it belongs to.

A file holds tensors, numbers, strings and containers only, and is read with torch's
``weights_only`` loader, which builds nothing else: loading one runs no code.
"""

import json
import zipfile
from pathlib import Path
from typing import Any

import torch

from buqo_torch.core.errors import InputError
from buqo_torch.core.formats import VERSIONS, readable_version
from buqo_torch.io.atomic import atomic_path

_READER_VERSION = "data.reader_version"

Identity = dict[str, Any]
"""Every setting that the answer depends on, by its dotted key, with a digest in place of each file."""


def save_checkpoint(path: Path, identity: Identity, state: dict[str, Any]) -> None:
    content = {"format_version": VERSIONS["checkpoint"], "identity": json.dumps(identity), "state": state}
    # Through a file object: torch's own writer fails on some non-ASCII paths.
    with atomic_path(path) as partial, partial.open("wb") as file:
        torch.save(content, file)


def load_checkpoint(
    path: Path, identity: Identity, remedy: str, ignore: tuple[str, ...] = ()
) -> dict[str, Any]:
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


def saved_identity(path: Path) -> Identity:
    return _read(path)[0]


def _read(path: Path) -> tuple[Identity, dict[str, Any]]:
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
