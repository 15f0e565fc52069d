"""Numeric variables of MATLAB files, versions 5 to 7.3."""

import math
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from buqo_torch.io.formats import as_complex, check_size, is_numeric, reading

_NUMERIC = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def variable_shapes(path: Path) -> dict[str, tuple[int, ...]]:
    """The shape of each numeric variable, as MATLAB shows it, without loading any."""
    import h5py
    from scipy.io import whosmat

    with reading(path, "MATLAB file"):
        if not h5py.is_hdf5(path):
            with Path(path).open("rb") as stream:
                return {name: shape for name, shape, kind in whosmat(stream) if kind in _NUMERIC}
        with h5py.File(path, "r") as file:
            items = {
                name: file[name] for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)
            }
            return {
                name: (0, 0) if item.attrs.get("MATLAB_empty") else item.shape[::-1]
                for name, item in items.items()
                if isinstance(item, h5py.Dataset) and _is_numeric(item)
            }


def load_variables(path: Path, names: Collection[str] | None = None) -> dict[str, np.ndarray]:
    """The numeric variables, or those among ``names``, with complex values and MATLAB's axis order.

    Text, cells, structs and objects are left out.
    """
    import h5py
    from scipy.io import loadmat

    shapes = {name: shape for name, shape in variable_shapes(path).items() if names is None or name in names}
    check_size(path, sum(16 * math.prod(map(int, shape)) for shape in shapes.values()))
    with reading(path, "MATLAB file"):
        if not h5py.is_hdf5(path):
            with Path(path).open("rb") as stream:
                loaded = loadmat(stream, variable_names=list(shapes))
            return {name: loaded[name] for name in shapes if isinstance(loaded[name], np.ndarray)}
        with h5py.File(path, "r") as file:
            # HDF5 lists MATLAB's axes backwards, and stores an empty array as its dimensions.
            return {
                name: as_complex(np.asarray(file[name])).T if all(shape) else np.zeros(shape)
                for name, shape in shapes.items()
            }


def _is_numeric(dataset: Any) -> bool:
    kind = dataset.attrs.get("MATLAB_class", "double")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    return kind in _NUMERIC and is_numeric(dataset.dtype)
