"""The ``.mat`` layout of R2D2 and uSARA: ``y``, ``u`` and ``v`` in wavelengths, and ``nW`` = 1/σ."""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from buqo_torch.core.errors import InputError
from buqo_torch.io.formats import as_complex, reading
from buqo_torch.io.matlab import load_variables, variable_shapes
from buqo_torch.io.radio.options import RadioOptions
from buqo_torch.io.radio.source import Block, Hands, Source, row_ranges, stokes_block


@contextmanager
def open_mat(path: Path) -> Iterator[Source]:
    shapes = {name: shape for name, shape in variable_shapes(path).items() if math.prod(shape)}
    if missing := [name for name in ("y", "u", "v", "nW") if name not in shapes]:
        raise InputError(
            f"{path} lacks {', '.join(missing)}. It needs the vectors y, u and v (in wavelengths) and nW, "
            "the inverse of the noise's standard deviation."
        )
    count = math.prod(shapes["y"])
    # Some files without a w-term hold a scalar w.
    names: list[str] = [name for name in ("y", "u", "v", "w", "nW") if name in shapes]
    for name in names:
        size = math.prod(shapes[name])
        if size != max(shapes[name], default=1) or (size != count and (size > 1 or name in "uv")):
            raise InputError(
                f"{path}: {name} has shape {shapes[name]}, and y has {count} values. y, u, v and nW must be "
                "vectors of one length."
            )
    with reading(path, "MATLAB file"), ExitStack() as stack:
        on_disk = h5py.is_hdf5(path)
        file = stack.enter_context(h5py.File(path, "r")) if on_disk else load_variables(path, names)
        vectors, hands = {name: file[name] for name in names}, Hands(["I"], RadioOptions(), path)
        blocks = [partial(_block, vectors, hands, *rows) for rows in row_ranges(count, 4)]
        note = "The file has no phase centre, so the image is centred on RA 0, Dec 0."
        yield Source(blocks, {"RADESYS": "FK5", "EQUINOX": 2000.0}, (note,))


def _block(vectors: Mapping[str, Any], hands: Hands, start: int, stop: int) -> Block:
    def part(name: str) -> np.ndarray:
        vector = vectors.get(name, np.zeros(1))
        index = tuple(slice(start, stop) if length > 1 else slice(None) for length in vector.shape)
        return np.broadcast_to(as_complex(np.asarray(vector[index])).ravel(), stop - start)

    uvw = np.stack([part(name).real for name in "uvw"]).astype(np.float64)
    inverse = part("nW").real.astype(np.float64)[:, None, None]
    # The layout names no antennas: an autocorrelation shows as a baseline of no length.
    autocorrelations = np.count_nonzero(uvw, axis=0) == 0
    values, weights = part("y")[:, None, None], inverse * np.abs(inverse)
    return stokes_block(uvw[..., None], values, weights, np.zeros(1, bool), autocorrelations, hands)
