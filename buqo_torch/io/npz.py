"""The project's own measurement file: ``y``, ``k``, ``sigma``, ``shape`` and optionally ``coil_maps``."""

import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np

from buqo_torch.core.errors import InputError
from buqo_torch.core.formats import readable_version
from buqo_torch.io.formats import NpyHeader, as_complex, npy_header, reading
from buqo_torch.io.measurements import Measurements, Shard
from buqo_torch.physics.memory import check_memory

REQUIRED = ("y", "k", "sigma", "shape")

_ROUNDED_PI = math.pi * (1 + 1e-6)  # π in float32 lies above π.


def array_names(path: Path) -> set[str]:
    with reading(path, ".npz file"), zipfile.ZipFile(path) as archive:
        return {name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")}


def read_npz(path: Path, shard: Shard, shape: tuple[int, int] | None = None) -> Measurements:
    """Stream the file, check all of it, and keep the shard's share. ``shape`` replaces the file's."""
    names = array_names(path)
    if missing := [name for name in REQUIRED if name not in names]:
        raise InputError(
            f"{path} lacks {', '.join(missing)}: it holds {', '.join(sorted(names))}. A measurement file has "
            "y, k, sigma and shape, and coil_maps for MRI."
        )
    with reading(path, ".npz file"), zipfile.ZipFile(path) as archive:
        file = _File(path, archive)
        if "format_version" in names:
            version = float(file.small("format_version", 1)[0])
            readable_version("measurement file", int(version) if version.is_integer() else version, path)
        shape = shape or _image_shape(file)
        mri = "coil_maps" in names
        coils, count = _check_shapes(file, shape, mri)
        part = shard.of(count)
        check_memory(shape, part.stop - part.start, coils)
        k = file.read("k", np.float64, part, _inside_band).clip(-math.pi, math.pi)
        is_scalar = math.prod(file.header("sigma").shape) == 1
        sigma = file.read("sigma", np.float64, None if is_scalar else part, _positive)
        y = file.read("y", np.complex128, part).reshape((coils, -1) if mri else -1)
        maps = file.read("coil_maps", np.complex128).reshape(coils, *shape) if mri else None
        real = file.header("y").dtype.kind not in "cV"
    if maps is not None and not maps.any():
        raise InputError(f"{path}: coil_maps is zero everywhere, so no image gives any signal.")
    warnings = ("y is real, so every imaginary part is taken to be measured, and zero.",) if real else ()
    return Measurements(y, k, sigma.reshape(() if is_scalar else y.shape), shape, maps, warnings=warnings)


class _File:
    values_at_once = 2**20

    def __init__(self, path: Path, archive: zipfile.ZipFile) -> None:
        self.path, self._archive = path, archive

    def header(self, name: str) -> NpyHeader:
        with self._archive.open(f"{name}.npy") as stream:
            return self._parse(name, stream)

    def small(self, name: str, size: int) -> np.ndarray:
        shape = self.header(name).shape
        if math.prod(shape) != size:
            raise InputError(f"{self.path}: {name} holds {math.prod(shape)} numbers. It must hold {size}.")
        return self.read(name, np.float64).ravel()

    def read(
        self,
        name: str,
        dtype: type,
        part: slice | None = None,
        check: Callable[[np.ndarray], str | None] = lambda _: None,
    ) -> np.ndarray:
        """``array[..., part]``. All of the array passes by, so that every shard finds the same faults."""
        with self._archive.open(f"{name}.npy") as stream:
            header = self._parse(name, stream)
            if header.dtype.kind in "cV" and dtype is np.float64:
                raise InputError(f"{self.path}: {name} is complex. It must be real.")
            *leading, length = header.shape or (1,)
            lines, part = math.prod(leading), part or slice(0, length)
            result: np.ndarray = np.empty((lines, part.stop - part.start), dtype)
            # In Fortran order the lines are interleaved; in C order each follows the last.
            width = lines if header.fortran else 1
            step = max(1, self.values_at_once // width)
            for line in range(0, lines, width):
                for start in range(0, length, step):
                    stop = min(start + step, length)
                    raw = stream.read((stop - start) * width * header.dtype.itemsize)
                    block = as_complex(np.frombuffer(raw, header.dtype)).reshape(stop - start, width).T
                    if fault := check(block) if np.isfinite(block).all() else _NOT_FINITE:
                        raise InputError(f"{self.path}: {name} {fault}")
                    low, high = max(start, part.start), min(stop, part.stop)
                    if low < high:
                        kept = block[:, low - start : high - start]
                        result[line : line + width, low - part.start : high - part.start] = kept
        return np.ascontiguousarray(
            result.reshape((*leading, result.shape[1]), order="F" if header.fortran else "C")
        )

    def _parse(self, name: str, stream: IO[bytes]) -> NpyHeader:
        header = npy_header(stream, f"{self.path}: {name}")
        if math.prod(header.shape) * header.dtype.itemsize > self._archive.getinfo(f"{name}.npy").file_size:
            raise InputError(
                f"{self.path} is truncated: {name} is shorter than its header says. Save it again."
            )
        return header


_NOT_FINITE = "holds NaN or infinite values. Remove those measurements from y, k and sigma, or repair them."


def _inside_band(k: np.ndarray) -> str | None:
    largest = float(np.abs(k).max())
    if largest <= _ROUNDED_PI:
        return None
    return (
        f"reaches {largest:.6g}, outside [−π, π]. Give it in radians per pixel: 2π × cycles per field of "
        "view / pixels, or 2π × wavelengths × the cell size in radians."
    )


def _positive(sigma: np.ndarray) -> str | None:
    if sigma.min() > 0:
        return None
    return f"must be positive, and holds {sigma.min():g}. Give the standard deviation of y's real part."


def _image_shape(file: _File) -> tuple[int, int]:
    sides = file.small("shape", 2)
    if (sides < 1).any() or (sides % 1).any():
        raise InputError(f"{file.path}: shape is {sides.tolist()}. It must be two positive integers, (H, W).")
    return int(sides[0]), int(sides[1])


def _check_shapes(file: _File, shape: tuple[int, int], mri: bool) -> tuple[int, int]:
    """The numbers of coils and of measurements in each."""
    y, k, sigma = (file.header(name).shape for name in ("y", "k", "sigma"))
    if len(k) != 2 or k[0] != 2:
        remedy = "Transpose it." if len(k) == 2 and k[1] == 2 else "Give a row for each image axis."
        raise InputError(f"{file.path}: k has shape {k}, and must be (2, M). {remedy}")
    if len(y) not in (1, 2) or y[-1] != k[1]:
        raise InputError(
            f"{file.path}: y has shape {y}, and k has {k[1]} points. y must be ({k[1]},) or (coils, {k[1]})."
        )
    if not math.prod(y):
        raise InputError(f"{file.path} holds no measurements: y is empty.")
    coils = y[0] if len(y) == 2 else 1
    if math.prod(sigma) != 1 and sigma != y and not (coils == 1 and sigma in ((k[1],), (1, k[1]))):
        raise InputError(f"{file.path}: sigma has shape {sigma}. It must be a scalar or have y's shape, {y}.")
    if not mri and coils > 1:
        raise InputError(
            f"{file.path}: y has {coils} coils, and there is no coil_maps. Add it, as (coils, H, W)."
        )
    maps = file.header("coil_maps").shape if mri else shape
    if maps != (coils, *shape) and not (coils == 1 and maps == shape):
        raise InputError(
            f"{file.path}: coil_maps has shape {maps}, but y has {coils} coils and shape is {shape}. "
            f"It must be {(coils, *shape)}."
        )
    return coils, k[1]
