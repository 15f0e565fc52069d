"""Arrays in BART, NumPy, MATLAB and HDF5 files, opened without reading more than is needed."""

import math
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain, product
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from buqo_torch.calibration.mri.kspace import Notes
from buqo_torch.core.errors import InputError
from buqo_torch.io.formats import PARTS, as_complex, check_size, is_numeric, npy_header, reading, recognise
from buqo_torch.io.matlab import load_variables, variable_shapes

BART_AXES = 16
NAMES = {
    "k-space": "kspace k_space ksp kdata kspace_data kspace_full rawdata data raw y",
    "reference": "refscan ref_scan acs calib calibration calibration_data kspace_calib",
    "reconstruction": "reconstruction recon image reconstruction_rss reconstruction_esc",
    "coil_maps": "coil_maps maps smaps sens sens_maps sensitivities csm mps b1",
    "trajectory": "trajectory traj ktraj coord coords k",
    "noise": "noise noise_scan",
    "mask": "mask",
}
_UNNAMED = ""


@dataclass(frozen=True)
class Store:
    """The numeric arrays of one file. ``load`` gives something to index, which may still be on disk."""

    path: Path
    kind: str
    shapes: dict[str, tuple[int, ...]]
    load: Callable[[str], Any]
    file: h5py.File | None = None

    def named(self, role: str) -> str | None:
        """The array that has one of the usual names for ``role``."""
        lowered = {name.lower(): name for name in self.shapes if math.prod(self.shapes[name]) > 3}
        return next((lowered[name] for name in NAMES[role].split() if name in lowered), None)

    def find(self, role: str, variable: str | None = None) -> str:
        """The name of the array that holds ``role``: the one asked for, a usual one, or the only one."""
        if _UNNAMED in self.shapes:
            return _UNNAMED
        listed = ", ".join(f"{name} {shape}" for name, shape in list(self.shapes.items())[:12])
        held = f"It holds {listed or 'no numeric array'}."
        if variable is not None:
            if variable.strip("/") not in self.shapes:
                raise InputError(f"{self.path} has no array {variable}. {held} Change data.variable.")
            return variable.strip("/")
        others = {self.named(other) for other in NAMES if other != role}
        large = [name for name, shape in self.shapes.items() if math.prod(shape) > 3]
        large = large if len(large) == 1 else [name for name in large if name not in others]
        name = self.named(role) or (large[0] if len(large) == 1 else None)
        if name is None:
            usual = NAMES[role].split()[0]
            remedy = "Choose with data.variable." if role == "k-space" else f"Name that array {usual}."
            if self.kind == "mat":
                remedy += " Structs and cells are not read: save the array as a variable of its own."
            raise InputError(f"{self.path}: cannot tell which array is the {role}. {held} {remedy}")
        return name

    def read(self, name: str) -> np.ndarray:
        return take(self.path, self.load(name), {})

    def beside(self, role: str, kspace: str, log: Notes) -> np.ndarray | None:
        """The array of this ``role``, if the file has one other than the k-space."""
        if (name := self.named(role)) is None or name == kspace:
            return None
        log.note(f"Took the {role.replace('_', ' ')} from the array {name}.")
        return self.read(name)


class _Parts:
    """A complex array whose real and imaginary parts are two arrays."""

    dtype = np.dtype(np.complex128)

    def __init__(self, real: Any, imaginary: Any) -> None:
        self._real, self._imaginary, self.shape, self.ndim = real, imaginary, real.shape, real.ndim

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._real[index] + 1j * self._imaginary[index]


def _joined(store: Store) -> Store:
    """The store in which arrays such as kspace_real and kspace_imag are one, kspace."""
    lowered, pairs = {name.lower(): name for name in store.shapes}, {}
    for (key, name), (real, imaginary) in product(lowered.items(), PARTS):
        for pattern in ("(.*?)[_./]?({})()", "()({})[_.](.+)"):
            if match := re.fullmatch(pattern.format(real), key):
                other = lowered.get(key[: match.start(2)] + imaginary + key[match.end(2) :])
                joint = name[: match.end(1)] + name[match.start(3) :] or "data"
                if other and store.shapes[other] == store.shapes[name] and joint not in store.shapes:
                    pairs[joint] = name, other
    shapes = {name: shape for name, shape in store.shapes.items() if name not in chain(*pairs.values())}
    return replace(
        store,
        shapes=shapes | {joint: store.shapes[name] for joint, (name, _) in pairs.items()},
        load=lambda name: _Parts(*map(store.load, pairs[name])) if name in pairs else store.load(name),
    )


def take(path: Path, array: Any, chosen: dict[int, int]) -> np.ndarray:
    """Read ``array`` at the ``chosen`` index of some axes, which stay with length 1."""
    index = tuple(
        slice(chosen[axis], chosen[axis] + 1) if axis in chosen else slice(None) for axis in range(array.ndim)
    )
    count = math.prod(side for axis, side in enumerate(array.shape) if axis not in chosen)
    check_size(path, count * max(8, array.dtype.itemsize))
    with reading(path, "array file"):
        return as_complex(np.asarray(array[index]))


@contextmanager
def open_store(name: str | Path) -> Iterator[Store]:
    pair = bart_pair(path := Path(name).expanduser())
    kind = "bart" if pair else recognise(path)
    if pair or kind == "npy":
        array = _open_bart(*pair) if pair else _open_npy(path)
        yield Store(path, kind, {_UNNAMED: array.shape}, lambda _: array)
    elif kind == "zip":
        yield _joined(_open_npz(path))
    elif kind == "mat":
        yield _joined(Store(path, kind, variable_shapes(path), lambda key: load_variables(path, [key])[key]))
    elif kind == "hdf5" or (kind == "unknown" and h5py.is_hdf5(path)):
        with reading(path, "HDF5 file"):
            file = h5py.File(path, "r")
        with file:
            with reading(path, "HDF5 file"):
                shapes = {name: item.shape for name, item in datasets(file).items() if is_numeric(item.dtype)}
            yield _joined(Store(path, "hdf5", shapes, file.__getitem__, file))
    else:
        raise InputError(
            f"{path} is in no format that buqo reads. Radio data come as UVFITS, a Measurement Set, .mat or "
            ".npz; MRI data as ISMRMRD or fastMRI HDF5, BART .cfl with its .hdr, .npy, .npz or .mat. "
            "Convert a scanner's own raw file to ISMRMRD first."
        )


def datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    """Every dataset that is stored in the file itself, by its path."""
    found = {}

    def visit(name: str, item: Any) -> None:
        is_array = isinstance(item, h5py.Dataset) and item.shape is not None
        if is_array and not (item.external or item.is_virtual):
            found[name] = item

    file.visititems(visit)
    return found


def bart_pair(path: Path) -> tuple[Path, Path] | None:
    """The header and the data of a BART array, given either file or their common stem."""
    suffix = path.suffix.lower()
    if suffix not in (".cfl", ".hdr") and path.is_file():
        return None
    stem = path.stem if suffix in (".cfl", ".hdr") else path.name
    beside = sorted(file for file in path.parent.glob("*.*") if file.stem == stem)
    header, data = (next((f for f in beside if f.suffix.lower() == end), None) for end in (".hdr", ".cfl"))
    if header and data:
        return header, data
    if (header or data) and not (path.is_file() and path.stat().st_size and recognise(path) != "unknown"):
        missing = path.with_name(stem + (".cfl" if header else ".hdr"))
        raise InputError(f"{missing} is missing. A BART array is a .cfl beside a .hdr of the same name.")
    return None


def _open_bart(header: Path, data: Path) -> np.ndarray:
    with reading(header, "BART header"), header.open("rb") as file:
        text = file.read(2**16).decode("utf-8-sig", errors="replace")
    match = re.search(r"^#\s*Dimensions\s*^([\d \t]+)\r?$", text, re.MULTILINE)
    sides = [int(word) for word in match[1].split()] if match else []
    if not sides or 0 in sides or math.prod(sides[BART_AXES:]) > 1:
        raise InputError(f"{header} is not a BART header: it needs a line '# Dimensions' and up to 16 sizes.")
    needed, present = 8 * math.prod(sides), data.stat().st_size
    if present != needed:
        cause = "is truncated" if present < needed else "does not match its header"
        sizes = f"it has {present:,} bytes, and {header.name} declares {needed:,}"
        raise InputError(f"{data} {cause}: {sizes}. Copy both again.")
    with reading(data, "BART file"):
        return np.memmap(data, "<c8", "r", shape=(*sides, *[1] * BART_AXES)[:BART_AXES], order="F")


def _open_npy(path: Path) -> np.ndarray:
    with reading(path, ".npy file"), path.open("rb") as stream:
        npy_header(stream, path)
        return np.load(path, mmap_mode="r", allow_pickle=False)


def _open_npz(path: Path) -> Store:
    shapes = {}
    with reading(path, ".npz file"), zipfile.ZipFile(path) as archive:
        for entry in archive.namelist():
            if entry.endswith(".npy"):
                with archive.open(entry) as stream:
                    shape, _, dtype = npy_header(stream)
                if is_numeric(dtype):
                    shapes[entry.removesuffix(".npy")] = tuple(shape)

    def load(name: str) -> np.ndarray:
        check_size(path, 16 * math.prod(shapes[name]))
        with reading(path, ".npz file"), np.load(path, allow_pickle=False) as arrays:
            return arrays[name]

    return Store(path, "npz", shapes, load)
