"""The NUFFT engines that other libraries provide, and the choice among all of them.

An engine maps complex images (n, H, W) to measurements (n, M) and back, outside autograd.
"""

import functools
import sys
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any, ClassVar, Protocol

import numpy as np
import torch
from torch import Tensor

from buqo_torch.physics.gridding import Gridding, fast_length


class Engine(Protocol):
    def forward(self, images: Tensor) -> Tensor: ...

    def adjoint(self, values: Tensor) -> Tensor: ...


def table_suffices(k: Tensor, shape: tuple[int, ...], side: int = 512, points: int = 2**19) -> bool:
    """Whether torchkbnufft in float32 stays within 1e-4 of the exact transform, and in bounded memory.

    It serves GPUs, where float64 is slow. On a CPU it is several times slower than the precise engines, and
    its pool of threads hangs forked workers and can abort the interpreter at exit. Its rounding of k costs up
    to 1.6e-7 for each pixel of the image's ``side``, and its adjoint a kilobyte for each of the ``points``.
    """
    return k.is_cuda and len(shape) == 2 and max(shape) <= side and k.shape[1] <= points


class KaiserBesselTable:
    """torchkbnufft in float32, with a fine table."""

    def __init__(self, k: Tensor, shape: tuple[int, ...]) -> None:
        plan = _table_plan(shape)
        names = ("scaling_coef", "im_size", "grid_size", "n_shift", "numpoints", "table_oversamp", "offsets")
        self.arguments = {name: getattr(plan, name).to(k.device) for name in names}
        self.arguments["tables"] = [plan.table_0.to(k.device), plan.table_1.to(k.device)]
        self.arguments["omega"] = k.float()

    def forward(self, images: Tensor) -> Tensor:
        return self._call(_torchkbnufft().functional.kb_table_nufft, images)

    def adjoint(self, values: Tensor) -> Tensor:
        return self._call(_torchkbnufft().functional.kb_table_nufft_adjoint, values)

    def _call(self, transform: Callable[..., Tensor], tensor: Tensor) -> Tensor:
        with torch.device("cpu"):  # it counts its threads on the default device
            return transform(tensor[None], **self.arguments)[0]


class Finufft:
    """FINUFFT in double precision, on the CPU."""

    # A fixed grid gives both directions the same window. One thread sums in a fixed order, so that a
    # resumed run repeats the first, and leaves FINUFFT's OpenMP no threads to fight torch's with.
    options: ClassVar = {"eps": 1e-10, "upsampfac": 2.0, "nthreads": 1}

    def __init__(self, k: Tensor, shape: tuple[int, ...], library: ModuleType) -> None:
        self.k, self.shape = k.numpy(), shape
        self.type_1, self.type_2 = (getattr(library, f"nufft{len(shape)}d{kind}") for kind in (1, 2))

    def forward(self, images: Tensor) -> Tensor:
        return torch.from_numpy(self.type_2(*self.k, _array(images), isign=-1, **self.options))

    def adjoint(self, values: Tensor) -> Tensor:
        return torch.from_numpy(self.type_1(*self.k, _array(values), self.shape, isign=1, **self.options))


def precise_engine(k: Tensor, shape: tuple[int, ...]) -> Engine:
    """The fastest double-precision engine for the device of ``k``."""
    library = _finufft() if k.device.type == "cpu" else None
    return Finufft(k, shape, library) if library else Gridding(k, shape)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.contiguous().numpy(force=True)


@functools.cache
def _finufft() -> ModuleType | None:
    if sys.platform == "darwin":  # its OpenMP runtime and torch's crash in one process
        return None
    try:
        import finufft
    except (ImportError, OSError):
        return None
    return finufft


@functools.cache
def _torchkbnufft() -> ModuleType:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*torch.jit.script.*")
        import torchkbnufft
    return torchkbnufft


@functools.lru_cache(maxsize=4)
def _table_plan(shape: tuple[int, ...], steps: int = 2**15) -> Any:
    """The library's default of 2**10 ``steps`` leaves an error of 6e-4."""
    grid = [fast_length(2 * max(side, 6)) for side in shape]
    with torch.device("cpu"):  # it builds its table on the default device
        return _torchkbnufft().KbNufft(shape, grid_size=grid, table_oversamp=steps, dtype=torch.float32)
