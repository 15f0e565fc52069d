"""Recognise a file by its content, unpack it, and turn a library's failure on it into a message."""

import gzip
import hashlib
import re
import shutil
import tarfile
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

from buqo_torch.core.errors import BuqoError, InputError

_SIGNATURES = {
    b"SIMPLE  =": "fits",
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "zip",
    b"PK\x05\x06": "zip",
    b"\x89PNG\r\n\x1a\n": "png",
    b"\x89HDF\r\n\x1a\n": "hdf5",
    b"MATLAB ": "mat",
    b"\x1f\x8b\x08": "gzip",
}
_OTHER_PACKERS = {rb"BZh\d1AY": "bzip2", rb"\xfd7zXZ\0": "xz", rb"\x1f\x9d": "compress"}
PARTS = (("real", "imag"), ("re", "im"), ("r", "i"), ("real", "imaginary"))
"""What the parts of complex numbers are called."""


def recognise(path: Path) -> str:
    """One of fits, npy, zip, png, hdf5, mat, nifti, gzip, tar, table, folder and unknown."""
    if path.is_dir():
        return "table" if (path / "table.dat").is_file() else "folder"
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path; a relative one starts from {Path.cwd()}.")
    if not path.is_file():
        raise InputError(f"{path} is a pipe or a device. Save its content to a file first.")
    with reading(path, "file"), path.open("rb") as file:
        head = file.read(1024)
    if not head:
        raise InputError(f"{path} is empty. Copy or download it again.")
    if head.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the data. Fetch them with git lfs pull.")
    if re.match(rb"\s*<(!doctype\s+)?html", head, re.I):
        raise InputError(f"{path} is a web page, not the data. Download the raw file that it shows.")
    for signature, kind in _SIGNATURES.items():
        if head.startswith(signature):
            return kind
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "mat"
    if head[344:348] == b"n+1\0" or head[4:8] == b"n+2\0":
        return "nifti"
    packer = next((name for start, name in _OTHER_PACKERS.items() if re.match(start, head)), None)
    with reading(path, "archive"):
        if head[257:262] == b"ustar" or (packer and tarfile.is_tarfile(path)):
            return "tar"
    if packer:
        raise InputError(f"{path} is packed with {packer}. Unpack it first.")
    return "unknown"


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Report whatever a parser raises as a fault of the file, and silence its remarks on sloppy ones."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (BuqoError, ImportError):
        raise
    except PermissionError as error:
        raise InputError(f"{path} cannot be read: permission denied.") from error
    except MemoryError as error:
        raise InputError(f"{path} does not fit in memory, or its header is corrupt.") from error
    except Exception as error:  # Parsers fail on damaged bytes with any type of error.
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{path} is truncated or corrupt, or is not a valid {kind} ({cause}). Copy or export it again."
        ) from error


@contextmanager
def unpacked(path: Path) -> Iterator[tuple[Path, str]]:
    """The content of ``path`` and its format. Gzip files and archived tables go to a temporary folder."""
    kind = recognise(path)
    if kind not in ("gzip", "tar") and not (kind == "zip" and _zips_a_table(path)):
        yield path, kind
        return
    with tempfile.TemporaryDirectory(prefix="buqo-") as name:
        with reading(path, "archive"):
            inner = _unpack(path, kind, Path(name))
        try:
            yield inner, recognise(inner)
        except InputError as error:
            # The user knows the archive, not the copy.
            error.args = (str(error).replace(str(inner), str(path)),)
            raise


class NpyHeader(NamedTuple):
    shape: tuple[int, ...]
    fortran: bool
    dtype: Any


def npy_header(stream: IO[bytes], label: object = None) -> NpyHeader:
    """Read up to the values of a .npy stream. With a ``label`` for the message, they must be numbers."""
    from numpy.lib import format as npy

    parse = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    header = NpyHeader(*parse(stream))
    if label is not None and not is_numeric(header.dtype):
        content = "pickled Python objects, which are never loaded" if header.dtype.hasobject else header.dtype
        raise InputError(f"{label} holds {content}. Save it as an array of numbers.")
    return header


def is_numeric(dtype: Any) -> bool:
    """Numbers, or records of a real and an imaginary part."""
    return dtype.kind in "biufc" or tuple(name.lower() for name in dtype.names or ()) in PARTS


def as_complex(values: Any) -> Any:
    """Join records of a real and an imaginary part; other arrays pass through."""
    names = values.dtype.names
    return values[names[0]] + 1j * values[names[1]] if names else values


def check_size(path: Path, size: int) -> None:
    """Refuse to load ``size`` bytes that would take more than half of the memory."""
    from buqo_torch.physics.memory import device_bytes

    present = device_bytes()
    if present is not None and size > present / 2:
        raise InputError(
            f"{path} declares {size / 1e9:,.1f} GB of values, and this machine has {present / 1e9:,.1f} GB "
            "of memory. Save the part that you need in a file of its own."
        )


def _zips_a_table(path: Path) -> bool:
    with reading(path, ".npz or zip file"), zipfile.ZipFile(path) as archive:
        return any(Path(name).name == "table.dat" for name in archive.namelist())


def _unpack(path: Path, kind: str, folder: Path) -> Path:
    if kind == "zip":
        with zipfile.ZipFile(path) as zipped:
            for entry in zipped.infolist():
                if not entry.is_dir():
                    _copy(path, zipped.open(entry), folder, entry.filename)
    elif tarfile.is_tarfile(path) and _tar_inside(path, kind):
        with tarfile.open(path) as archive:
            for member in archive:
                # Plain files only, so that no link can lead out of the folder.
                if member.isfile() and (source := archive.extractfile(member)):
                    _copy(path, source, folder, member.name)
    else:
        _copy(path, gzip.open(path), folder, "content")  # noqa: SIM115
    tables = {file.parent for file in folder.rglob("table.dat")}
    found = sorted(table for table in tables if tables.isdisjoint(table.parents))
    # CASA keeps flag versions, which are tables too, beside a Measurement Set.
    found = [table for table in found if (table / "SPECTRAL_WINDOW").is_dir()] or found
    found = found or [file for file in folder.rglob("*") if file.is_file() and not file.name.startswith(".")]
    if len(found) != 1:
        raise InputError(f"{path} holds {len(found)} data sets or files. Unpack it, and name one of them.")
    return found[0]


def _tar_inside(path: Path, kind: str) -> bool:
    """``is_tarfile`` also accepts any content that starts with a block of zeros."""
    if kind == "tar":
        return True
    with gzip.open(path) as file:
        return any(file.read(512))


def _copy(path: Path, source: IO[bytes] | gzip.GzipFile, folder: Path, name: str, step: int = 2**22) -> None:
    target = (folder / name.lstrip("/")).resolve()
    if not target.is_relative_to(folder.resolve()):
        raise InputError(f"{path} has an entry, {name}, that points outside the archive. Pack it again.")
    target.parent.mkdir(parents=True, exist_ok=True)
    with source, target.open("wb") as file:
        while piece := source.read(step):
            if shutil.disk_usage(folder).free < 16 * step:
                raise InputError(
                    f"{path} does not fit in {folder.parent} when unpacked. Unpack it yourself, or set "
                    "TMPDIR to a larger disk."
                )
            file.write(piece)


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
    """It ties saved work to the content of an input, and not to its name."""
    digest = hashlib.sha256()
    for file in files_of(path):
        with file.open("rb") as stream:
            digest.update(hashlib.file_digest(stream, "sha256").digest())
    return f"a file with digest {digest.hexdigest()[:24]}"
