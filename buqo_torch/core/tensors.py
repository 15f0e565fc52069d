"""Turning user input into tensors, and modules whose precision a cast cannot spoil."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from buqo_torch.core.checks import is_whole
from buqo_torch.core.errors import InputError

# A few float32 steps at π: what rounding to float32, and a little arithmetic in it, can add to k.
FLOAT32_SLACK = 5e-7


class FixedPrecision(nn.Module):
    """A module that follows ``.to(device)`` and ignores casts, with a cache that a move empties.

    A plain module would round k on ``.float()`` and drop the imaginary part of coil maps on ``.to(dtype)``.
    Its held tensors are buffers in all but one way: a parent module does not list them, because
    DistributedDataParallel would overwrite each rank's with those of rank 0.
    """

    _held: tuple[str, ...] = ()

    def __init__(self) -> None:
        super().__init__()
        self._cache: dict[Any, Any] = {}

    def _hold(self, **tensors: Tensor | None) -> None:
        self._held += tuple(tensors)
        vars(self).update(tensors)

    @contextlib.contextmanager
    def _as_buffers(self) -> Iterator[None]:
        self._buffers.update({name: vars(self)[name] for name in self._held})
        try:
            yield
        finally:
            vars(self).update({name: self._buffers.pop(name) for name in self._held})

    def _cached(self, key: Any, build: Callable[[], Any]) -> Any:
        if key not in self._cache:
            # What inference mode creates could not take part in a later backward pass.
            with torch.inference_mode(False), torch.no_grad():
                self._cache[key] = build()
        return self._cache[key]

    def named_buffers(self, *arguments: Any, **options: Any) -> Iterator[tuple[str, Tensor]]:
        with contextlib.ExitStack() as stack:
            for module in self.modules():
                if isinstance(module, FixedPrecision):
                    stack.enter_context(module._as_buffers())
            return iter(list(super().named_buffers(*arguments, **options)))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def move(tensor: Tensor) -> Tensor:
            return tensor.to(fn(torch.empty(0, dtype=torch.uint8, device=tensor.device)).device)

        self._cache = {}
        with self._as_buffers():
            return super()._apply(move, recurse)

    def _save_to_state_dict(self, *arguments: Any, **options: Any) -> None:
        with self._as_buffers():
            super()._save_to_state_dict(*arguments, **options)

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        self._cache = {}
        with self._as_buffers():
            super()._load_from_state_dict(*arguments, **options)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": {}}

    def twin(self) -> Self:
        """A module on the same buffers that can be moved without moving this one."""
        return copy.deepcopy(self, {id(buffer): buffer for buffer in self.buffers()})


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Make float32 mean float32. Autocast and TF32 keep three digits, at which nothing is linear."""
    backends: Any = torch.backends
    with contextlib.ExitStack() as stack:

        def change(holder: Any, name: str, value: Any) -> None:
            stack.callback(setattr, holder, name, getattr(holder, name))
            setattr(holder, name, value)

        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        try:
            if (precision := torch.get_float32_matmul_precision()) != "highest":
                stack.callback(torch.set_float32_matmul_precision, precision)
                torch.set_float32_matmul_precision("highest")
            change(backends.cudnn, "allow_tf32", False)
        except RuntimeError:  # torch's newer switches are in use, and it refuses a mix
            mkldnn = backends.mkldnn
            for holder in (backends.cuda.matmul, backends.cudnn.conv, mkldnn.matmul, mkldnn.conv):
                change(holder, "fp32_precision", "ieee")
        yield


@contextlib.contextmanager
def plain_arithmetic(device: torch.device) -> Iterator[None]:
    """``full_precision`` with no graph, and out of inference mode, whose tensors no later graph can use."""
    with full_precision(device), torch.inference_mode(False), torch.no_grad():
        yield


def as_device(device: torch.device | str) -> torch.device:
    """The argument of ``.to()`` on objects whose tensors have precisions of their own."""
    if not isinstance(device, torch.device | str | int):
        raise InputError(f".to() takes only a device here, not {device!r}. Cast the images that you need.")
    return torch.device(device)


def as_tensor(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """A tensor as it is; an array, a list or a number on ``device``, with no loss of precision."""
    if isinstance(value, Tensor):
        if device is not None and value.device != device:
            if value.ndim == 0:
                return value.to(device)
            raise InputError(
                f"{name} is on {value.device} and the physics on {device}. Move both to one device."
            )
        return value
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} must be a tensor or an array of numbers: {error}") from error
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must be a tensor or an array of numbers, not {type(value).__name__}.")
    # torch takes neither the big-endian arrays of FITS files, nor flipped views, nor read-only ones.
    array = np.require(array, array.dtype.newbyteorder("="), ["C", "W"])
    if any(stride < 0 for stride in array.strides):
        array = array.copy()
    return torch.from_numpy(array).to(device or "cpu")


def device_of(*values: Any) -> torch.device:
    """The device of the first tensor; arrays follow it."""
    return next((value.device for value in values if isinstance(value, Tensor)), torch.device("cpu"))


def real_dtype(tensor: Tensor) -> torch.dtype:
    """The precision to compute in: float32 for floats of up to 32 bits, float64 for the rest."""
    inexact = tensor.is_floating_point() or tensor.is_complex()
    return torch.float32 if inexact and torch.finfo(tensor.dtype).bits <= 32 else torch.float64


def cast(tensor: Tensor, dtype: torch.dtype, copy: bool = False) -> Tensor:
    """The tensor at the precision of the real ``dtype``; a complex one stays complex."""
    return tensor.to(dtype.to_complex() if tensor.is_complex() else dtype, copy=copy)


def in_precision(value: Any, dtype: torch.dtype) -> Any:
    """Float or complex tensors and dtypes, in lists too, at the precision of ``dtype``; others as given."""
    if isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex()):
        return cast(value, dtype)
    if isinstance(value, torch.dtype) and (value.is_floating_point or value.is_complex):
        return dtype.to_complex() if value.is_complex else dtype
    return type(value)(in_precision(each, dtype) for each in value) if type(value) in (list, tuple) else value


def last_axes(tensor: Tensor, indices: Sequence[int | slice | Tensor]) -> Tensor:
    """The tensor, indexed on as many of its last axes as there are indices."""
    everything: tuple[Any, ...] = (..., *indices)
    return tensor[everything]


def cropped(tensor: Tensor, sides: Sequence[int]) -> Tensor:
    """A view of the first ``sides`` entries along the last axes."""
    for axis, side in enumerate(sides, -len(sides)):
        tensor = tensor if tensor.shape[axis] == side else tensor.narrow(axis, 0, side)
    return tensor


def inner(first: Tensor, second: Tensor) -> Tensor:
    """Re⟨first, second⟩."""
    return torch.vdot(first.reshape(-1), second.reshape(-1)).real


def dot(first: Tensor, second: Tensor) -> float:
    """⟨first, second⟩, read to the host."""
    return float((first * second).sum())


def length(vector: Tensor) -> float:
    """‖vector‖₂, read to the host."""
    return math.sqrt(dot(vector, vector))


def owned(value: Any, name: str, device: torch.device) -> Tensor:
    """A finite copy in double precision, which later changes to ``value`` do not reach."""
    tensor = cast(as_tensor(value, name, device).detach(), torch.float64, copy=True).contiguous()
    check_finite(tensor, name)
    return tensor


def check_finite(tensor: Tensor, name: str, remedy: str = "Remove or repair them.") -> None:
    count = tensor.numel() - int(torch.isfinite(tensor).count_nonzero())
    if count:
        raise InputError(f"{name} holds NaN or infinite values ({count} of {tensor.numel()}). {remedy}")


def checked_shape(shape: Any, dims: Sequence[int] = (2,)) -> tuple[Any, ...]:
    given = shape if np.iterable(shape) else ()
    sides: list[Any] = [side.tolist() if isinstance(side, Tensor) else side for side in given]
    if len(sides) not in dims or not all(is_whole(side, 1) for side in sides):
        volume = " or three (D, H, W)," * (3 in dims)
        raise InputError(f"The image shape must be two positive integers (H, W),{volume} not {shape!r}.")
    return tuple(map(int, sides))


def checked_voxel_size(voxel_size: Any, dims: int) -> tuple[float, ...] | None:
    if voxel_size is None:
        return None
    sizes = owned(voxel_size, "voxel_size", device_of(voxel_size))
    if sizes.shape not in ((), (dims,)) or not (sizes > 0).all():
        raise InputError(f"voxel_size must be {dims} positive lengths, one an axis, not {voxel_size!r}.")
    return tuple(sizes.expand(dims).tolist())


def checked_frequencies(k: Any, device: torch.device, dims: Sequence[int] = (2,)) -> Tensor:
    k = owned(k, "k", device)
    if k.ndim != 2 or k.shape[0] not in dims or k.is_complex():
        remedy = " Transpose it." if k.ndim == 2 and k.shape[1] in dims else ""
        shapes = " or ".join(f"({each}, M)" for each in dims)
        raise InputError(f"k must be real and of shape {shapes}, not {tuple(k.shape)}.{remedy}")
    if k.shape[1] == 0:
        raise InputError("k is empty: there must be at least one measurement.")
    reach = max(float(k.max()), -float(k.min()))
    if reach > math.pi + FLOAT32_SLACK:
        raise InputError(
            f"k reaches {reach:.7g}, outside [−π, π]. Give k in radians per pixel; "
            "if it already is, use smaller pixels or drop the highest frequencies."
        )
    return k


def white_noise(shape: Sequence[int], device: torch.device, seed: int = 0) -> Tensor:
    """Unit Gaussian noise in float64, the same on every call and on any device."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(tuple(shape), generator=generator, dtype=torch.float64, device="cpu").to(device)


class _Precision(TorchFunctionMode):
    """Casts all that enters or leaves a torch function. Unlike `Module.to`, it reaches weights anywhere."""

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self.dtype = dtype

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        if function in (Tensor.float, Tensor.double):
            return arguments[0].to(self.dtype)
        options = {name: in_precision(value, self.dtype) for name, value in (options or {}).items()}
        return in_precision(function(*in_precision(arguments, self.dtype), **options), self.dtype)


@contextlib.contextmanager
def in_precision_of(tensor: Tensor) -> Iterator[None]:
    """Make a user's code compute in this tensor's precision, whatever that of its weights."""
    with full_precision(tensor.device), _Precision(tensor.dtype):
        yield
