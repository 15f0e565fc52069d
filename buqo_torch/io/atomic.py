"""Files that are either whole or absent, whenever the process is killed."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PARTIAL_PREFIX = ".partial-"


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, which then replaces ``path`` in one step.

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
