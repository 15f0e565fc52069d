"""Finding out how a foreign operator wants to be called: its layout, its precision, real or complex."""

import contextlib
import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import (
    FixedPrecision,
    as_tensor,
    cast,
    full_precision,
    in_precision,
)


@dataclass(frozen=True)
class Caller:
    """Calls an operator in one precision, on a batch of our images (B, *shape), real or complex."""

    physics: Any
    dtype: torch.dtype
    image_shape: tuple[int, ...]
    """As A takes it."""
    data_shape: tuple[int, ...]
    """As A gives it."""
    complex_images: bool
    two_channels: bool
    """Whether axis 1 of images and data holds the real and the imaginary part."""
    autograd: bool = False
    batches: bool = False
    """Whether axis 0 is known to be a batch axis. If not, the items are taken one at a time."""

    @property
    def axes(self) -> int:
        """How many follow the channel's: three in a volume or a video."""
        return 3 if len(self.image_shape) == 5 else 2

    @property
    def shape(self) -> tuple[int, ...]:
        plain = self.two_channels or len(self.image_shape) == 2 or self.image_shape[-self.axes - 1] == 1
        return self.image_shape[-self.axes :] if plain else self.image_shape[-self.axes - 1 :]

    @property
    def complex_shape(self) -> tuple[int, ...]:
        return self.shape if self.complex_images else self.shape[-self.axes :]

    def forward(self, images: Tensor) -> Tensor:
        return self._each(self._measure, images)

    def adjoint(self, values: Tensor, complex_images: bool = False) -> Tensor:
        return self._each(lambda part: self._backproject(part, complex_images), values)

    def through(self, form: Callable[[Tensor], Tensor], images: Tensor) -> Tensor:
        """Apply a function of the operator's own, from its images to its images."""
        return self._each(lambda part: self._ours(form(self._theirs(part)), part, part.is_complex()), images)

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
        physics = _copied(self.physics) if hasattr(self.physics, "to") else None
        if physics is None:
            raise InputError(
                f"{type(self.physics).__name__} has no method to(), or cannot be copied, so it cannot be "
                f"moved to {device}. Build the physics and y on that device."
            )
        return replace(self, physics=physics.to(device) or physics)

    def _each(self, function: Callable[[Tensor], Tensor], items: Tensor) -> Tensor:
        # Copies, in and out: an operator may overwrite its argument, or return a buffer that it reuses.
        with _outside_autograd(), full_precision(items.device):
            items = cast(items, self.dtype, copy=True)
            if self.batches or len(items) == 1:
                return function(items).clone()
            return torch.cat([function(item).clone() for item in items.split(1)])

    def _measure(self, images: Tensor) -> Tensor:
        values = self.from_native(as_tensor(self.physics.A(self._theirs(images)), "A(x)", images.device))
        return values.reshape(len(images), *(values.shape if len(images) == 1 else (1, *values.shape[1:])))

    def _backproject(self, values: Tensor, complex_images: bool) -> Tensor:
        if self.autograd:
            shape = self.complex_shape if complex_images else self.shape
            dtype = self.dtype.to_complex() if complex_images else self.dtype
            zero = values.new_zeros(len(values), *shape, dtype=dtype, requires_grad=True)
            with torch.enable_grad():
                return torch.autograd.grad(self._measure(zero.clone()), zero, values)[0]
        native = torch.stack([values.real, values.imag], 2) if self.two_channels else values
        return self._ours(self.physics.A_adjoint(native.flatten(0, 1)), values, complex_images)

    def _theirs(self, images: Tensor) -> Tensor:
        if self.complex_images:
            images = images.to(self.dtype.to_complex())
        elif self.two_channels or images.is_complex():
            images = torch.stack([images.real, images.imag if images.is_complex() else 0 * images], 1)
        return images.reshape(self.image_shape if len(images) == 1 else (-1, *self.image_shape[1:]))

    def _ours(self, result: Any, given: Tensor, complex_images: bool) -> Tensor:
        images = as_tensor(result, "A_adjoint(y)", given.device).detach()
        if not self.complex_images and (self.two_channels or complex_images):
            real, imaginary = images.reshape(len(given), 2, *self.complex_shape).unbind(1)
            return torch.complex(real, imaginary) if complex_images else real
        return (images if complex_images else images.real).reshape(len(given), *self.shape)


@contextlib.contextmanager
def _outside_autograd() -> Iterator[None]:
    """No graph, but no inference mode either (Lightning validates in it): an adjoint may use autograd."""
    with torch.inference_mode(False), torch.no_grad():
        yield


def _copied(physics: Any) -> Any:
    try:
        return copy.deepcopy(physics)
    except Exception:  # it holds a handle, a library's plan or part of a graph; each refuses in its own way
        return None


def follows_device(tensor: Tensor) -> bool:
    """deepinv keeps scalars and its generator's state on the CPU whatever the physics's device."""
    return tensor.ndim > 0 and tensor.dtype != torch.uint8


def held_tensors(physics: Any) -> list[Tensor]:
    """Buffers, parameters and plain attributes, of its submodules too."""
    owners = list(physics.modules()) if isinstance(physics, nn.Module) else [physics]
    held = [value for owner in owners for value in getattr(owner, "__dict__", {}).values()]
    if isinstance(physics, nn.Module):
        held += [*physics.buffers(), *physics.parameters()]
    return [each for each in held if isinstance(each, Tensor)]


def on_device(physics: Any, device: torch.device) -> Any:
    """``physics``, or a list of them, copied to ``device`` if any of its tensors lies elsewhere."""
    if isinstance(physics, list | tuple):
        return [on_device(each, device) for each in physics]
    strays = [each for each in held_tensors(physics) if follows_device(each) and each.device != device]
    if not strays:
        return physics
    moved = copy.deepcopy(physics, {id(each): each.detach().to(device) for each in strays})
    return moved.to(device) if isinstance(moved, nn.Module) else moved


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
    if not isinstance(physics, nn.Module) or (copied := _copied(physics)) is None:
        return physics
    physics = copied
    # Module.to(dtype) would drop imaginary parts, and miss the tensors that are plain attributes.
    physics._apply(lambda tensor: in_precision(tensor, dtype))
    for module in physics.modules():
        names = vars(module).keys() - set(module._held if isinstance(module, FixedPrecision) else ())
        vars(module).update({name: in_precision(vars(module)[name], dtype) for name in names})
    return physics


def evaluation_copy(network: Any, device: torch.device | str) -> Any:
    """A module's copy in float64 on ``device``, with no dropout; any other callable as it is."""
    copied = private_copy(network, torch.float64)
    return network if copied is network else on_device(copied.eval(), torch.device(device))


def find_callers(physics: Any, y: Tensor) -> dict[torch.dtype, Caller]:
    """A way to call the operator in each precision that it takes, float64 first."""
    callers, failures = {}, []
    for dtype in (torch.float64, torch.float32):
        try:
            callers[dtype] = _find_caller(private_copy(physics, dtype), y, dtype)
        except InputError as failure:
            failures.append(failure)
    if not callers:
        raise failures[-1]
    return callers


def _find_caller(physics: Any, y: Tensor, dtype: torch.dtype) -> Caller:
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
            # With one more axis in front, a batch of images would pass for a volume.
            refused = any(isinstance(each, _Misfit) for each in failures)
            if callers[-1].axes == 3 and refused and not getattr(physics, "three_d", False):
                callers.pop()
                continue
            if len(callers[-1].image_shape) >= 4 and callers[-1].data_shape == shape:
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
    ones = torch.ones(shape, dtype=dtype.to_complex() if y.is_complex() else dtype, device=y.device)
    with full_precision(y.device):
        image = as_tensor(physics.A_adjoint(ones), "A_adjoint(y)", y.device)
        values = as_tensor(physics.A(cast(image, dtype, copy=True)), "A(x)", y.device)
    if image.ndim > 2 and image.shape[-1] == 2 and not image.is_complex():
        raise _Misfit(
            f"A_adjoint(y) has shape {tuple(image.shape)}, with the real and imaginary parts on its last "
            "axis, as in fastMRI. Make A and A_adjoint take and give complex tensors, by torch.view_as_real "
            "and torch.view_as_complex, and give torch.view_as_complex(y)."
        )
    if image.ndim in (4, 5) and len(image) > 1:
        raise _Misfit(
            f"y of shape {tuple(y.shape)} is a batch of {len(image)}. Give one image at a time, as y[:1]; "
            "buqo.audit takes batches."
        )
    if image.ndim not in (2, 3, 4, 5) or (image.ndim == 5 and image.shape[2] == 1):
        raise _Misfit(
            f"A_adjoint(y) has shape {tuple(image.shape)}; it must be (1, C, H, W), (H, W), or "
            "(1, C, D, H, W) with several slices."
        )
    if values.squeeze().shape != y.squeeze().shape:
        raise _Misfit(f"y has shape {tuple(y.shape)}, but the physics gives {tuple(values.shape)}.")
    if values.is_complex() != y.is_complex():
        kinds = ("complex", "real") if y.is_complex() else ("real", "complex")
        raise _Misfit(f"y is {kinds[0]}, but the physics gives {kinds[1]} measurements.")
    two_channels = is_deepinv(physics, "MRI", "MultiCoilMRI") and image.ndim >= 4 and image.shape[1] == 2
    return Caller(physics, dtype, tuple(image.shape), tuple(values.shape), image.is_complex(), two_channels)
