"""Digests of input files, so that saved work is tied to their content and not to their names."""

import hashlib
from pathlib import Path


def files_of(path: Path) -> list[Path]:
    """The files behind ``path``: a Measurement Set is a folder, and a BART array is a pair."""
    if path.is_dir():
        # casacore rewrites its lock files even when it only reads.
        return sorted(file for file in path.rglob("*") if file.is_file() and file.name != "table.lock")
    stem = path.stem if path.suffix.lower() in (".cfl", ".hdr") else path.name
    if path.is_file() and stem == path.name:
        return [path]
    pair = [path.parent / (stem + suffix) for suffix in (".cfl", ".CFL", ".hdr", ".HDR", ".img")]
    return [file for file in pair if file.is_file()] or ([path] if path.is_file() else [])


def content_digest(path: Path) -> str:
    digest = hashlib.sha256()
    for file in files_of(path):
        with file.open("rb") as stream:
            digest.update(hashlib.file_digest(stream, "sha256").digest())
    return f"a file with digest {digest.hexdigest()[:24]}"
