"""Finding out how a foreign operator wants to be called: its layout, its precision, real or complex."""

import contextlib
import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import as_tensor, cast, complex_dtype


@dataclass(frozen=True)
class Caller:
    """Calls an operator in one precision, and restricts it to real images."""

    physics: Any
    dtype: torch.dtype
    image_shape: tuple[int, ...]
    """As A takes it."""
    data_shape: tuple[int, ...]
    """As A gives it."""
    given_shape: tuple[int, ...]
    """Of the user's y."""
    complex_images: bool
    two_channels: bool
    """Whether axis 1 of images and data holds the real and the imaginary part."""
    autograd: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        plain = self.two_channels or len(self.image_shape) == 2 or self.image_shape[-3] == 1
        return self.image_shape[-2:] if plain else self.image_shape[-3:]

    def forward(self, image: Tensor) -> Tensor:
        with _outside_autograd():
            return self._measure(image)

    def adjoint(self, values: Tensor) -> Tensor:
        with _outside_autograd():
            # Copies, here and in _measure, because an operator may overwrite its argument or return it.
            values = cast(values, self.dtype, copy=True)
            if self.autograd:
                zero = torch.zeros(self.shape, dtype=self.dtype, device=values.device, requires_grad=True)
                with torch.enable_grad():
                    return torch.autograd.grad(self._measure(zero), zero, values)[0]
            if self.two_channels:
                values = torch.stack([values.real, values.imag], 1)
            image = as_tensor(self.physics.A_adjoint(values), "A_adjoint(y)", values.device).detach()
            return (image[:, 0] if self.two_channels else image.real).reshape(self.shape).clone()

    def from_native(self, values: Tensor) -> Tensor:
        return torch.complex(values[:, 0], values[:, 1]) if self.two_channels else values

    def with_autograd(self) -> Self:
        physics = private_copy(self.physics, self.dtype)
        # Without this switch, deepinv's tomography gives its approximate adjoint as its gradient too.
        for module in physics.modules() if physics is not self.physics else ():
            if hasattr(module, "adjoint_via_backprop"):
                module.adjoint_via_backprop = True
        return replace(self, physics=physics, autograd=True)

    def moved(self, device: torch.device) -> Self:
        if not hasattr(self.physics, "to"):
            raise InputError(
                f"{type(self.physics).__name__} has no method to(), so it cannot be moved to {device}. "
                "Build the physics and y on that device."
            )
        physics = copy.deepcopy(self.physics)
        return replace(self, physics=physics.to(device) or physics)

    def _measure(self, image: Tensor) -> Tensor:
        image = image.to(complex_dtype(self.dtype) if self.complex_images else self.dtype, copy=True)
        if self.two_channels:
            image = torch.stack([image, torch.zeros_like(image)])
        values = self.physics.A(image.reshape(self.image_shape))
        return self.from_native(as_tensor(values, "A(x)", image.device)).clone()


@contextlib.contextmanager
def _outside_autograd() -> Iterator[None]:
    """No graph, but no inference mode either (Lightning validates in it): an adjoint may use autograd."""
    with torch.inference_mode(False), torch.no_grad():
        yield


def is_deepinv(physics: Any, *names: str) -> bool:
    """Whether ``physics`` derives from a class of deepinv (of one of these names), without importing it."""
    return any(
        kind.__module__.startswith("deepinv.") and (not names or kind.__name__ in names)
        for kind in type(physics).__mro__
    )


def refuse_stack(y: Any) -> None:
    """Parts of equal shape would pass for one array, whose first axis is not the batch."""
    if is_deepinv(y, "TensorList"):
        raise InputError(
            "y is a TensorList, from a stack of physics. Join its parts into one tensor, and the physics "
            "likewise, as docs/how-to/deepinv.md shows."
        )


@_outside_autograd()
def private_copy(physics: Any, dtype: torch.dtype) -> Any:
    """A module's copy with all its tensors at the precision of ``dtype``; any other object as it is."""
    if not isinstance(physics, nn.Module):
        return physics
    try:
        physics = copy.deepcopy(physics)
    except (TypeError, RuntimeError):  # it holds a handle or part of a graph
        return physics

    def convert(value: Any) -> Any:
        if isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex()):
            return cast(value, dtype)
        if isinstance(value, torch.dtype) and (value.is_floating_point or value.is_complex):
            return complex_dtype(dtype) if value.is_complex else dtype
        return value

    # Module.to(dtype) would drop imaginary parts, and miss the tensors that are plain attributes.
    physics._apply(convert)
    for module in physics.modules():
        vars(module).update({name: convert(value) for name, value in vars(module).items()})
    return physics


def find_caller(physics: Any, y: Tensor, dtype: torch.dtype) -> Caller:
    """Try y with each number of leading axes, and prefer the one that gives an image (1, C, H, W)."""
    core = tuple(y.shape)
    while len(core) > 1 and core[0] == 1:
        core = core[1:]
    shapes = [(1,) * extra + core for extra in range(4)]
    shapes.sort(key=lambda shape: shape != y.shape)
    callers, failures = [], []
    for shape in shapes:
        try:
            callers.append(_try_layout(physics, y, shape, dtype))
        except Exception as failure:  # an operator may refuse a layout in any way; the first refusal is shown
            failures.append(failure)
        else:
            if len(callers[-1].image_shape) == 4 and callers[-1].data_shape == shape:
                return callers[-1]
            # What broadcasts over leading axes may still not treat them as a batch.
            if len(callers[-1].image_shape) == 2:
                return callers[-1]
    if callers:
        return callers[0]
    for refusal in failures:
        if isinstance(refusal, _Misfit):
            raise InputError(str(refusal))
    raise InputError(
        f"The physics does not take y of shape {tuple(y.shape)}: {failures[0]!r}. "
        "y must have the shape and the device of A(x), for an image x of shape (1, C, H, W) or (H, W)."
    ) from failures[0]


class _Misfit(InputError):
    """The operator ran, and what it returned shows what is wrong."""


@_outside_autograd()
def _try_layout(physics: Any, y: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Caller:
    ones = torch.ones(shape, dtype=complex_dtype(dtype) if y.is_complex() else dtype, device=y.device)
    image = as_tensor(physics.A_adjoint(ones), "A_adjoint(y)", y.device)
    values = as_tensor(physics.A(cast(image, dtype, copy=True)), "A(x)", y.device)
    if image.ndim == 4 and len(image) > 1:
        raise _Misfit(
            f"y of shape {tuple(y.shape)} is a batch of {len(image)}. Give one image at a time, as y[:1]; "
            "buqo.audit takes batches."
        )
    if image.ndim not in (2, 3, 4):
        raise _Misfit(
            f"A_adjoint(y) has shape {tuple(image.shape)}; it must be (1, C, H, W) or (H, W). "
            "Of a volume or a video, test one slice or frame."
        )
    if values.squeeze().shape != y.squeeze().shape:
        raise _Misfit(f"y has shape {tuple(y.shape)}, but the physics gives {tuple(values.shape)}.")
    if values.is_complex() != y.is_complex():
        kinds = ("complex", "real") if y.is_complex() else ("real", "complex")
        raise _Misfit(f"y is {kinds[0]}, but the physics gives {kinds[1]} measurements.")
    two_channels = is_deepinv(physics, "MRI", "MultiCoilMRI") and image.ndim == 4 and image.shape[1] == 2
    shapes = tuple(image.shape), tuple(values.shape), tuple(y.shape)
    return Caller(physics, dtype, *shapes, image.is_complex(), two_channels)
