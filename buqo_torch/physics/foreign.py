"""Operators that are not ours: a deepinv physics, or any object with ``A`` and ``A_adjoint``.

Nothing is assumed that a proof rests on. Seeded probes find the layout and the precision that the operator
takes and the measurements that it reaches, and check that it is linear and that its adjoint is right.
"""

import contextlib
import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from buqo_torch.core.errors import InputError
from buqo_torch.core.krylov import inners
from buqo_torch.core.tensors import as_tensor, cast, check_finite, checked_voxel_size, device_of, real_dtype
from buqo_torch.physics.base import declares_gram
from buqo_torch.physics.calling import Caller, find_callers, follows_device, is_deepinv, refuse_stack
from buqo_torch.physics.gram import KernelGram
from buqo_torch.physics.memory import check_memory
from buqo_torch.physics.mri import MultiCoilMRI


class ForeignPhysics:
    """Φ and Φᴴ of a foreign operator, on a batch of images, in the precision of their argument.

    Attributes:
        signature: a few rounded numbers that tell this operator from another; set by ``verify``.
        probes: how many random images each check takes.
        rounding: the relative error that rounding explains, in each precision.
        form_rounding: the same for a Gram form, whose kernel may come from a NUFFT.
    """

    probes, form_rounding = 4, 1e-8
    rounding: ClassVar = {torch.float64: 1e-10, torch.float32: 1e-4}

    def __init__(self, physics: Any, y: Any) -> None:
        if not all(callable(getattr(physics, name, None)) for name in ("A", "A_adjoint")):
            raise InputError(
                f"The physics needs methods A and A_adjoint; {type(physics).__name__} lacks one."
            )
        refuse_stack(y)
        held = [*physics.buffers(), *physics.parameters()] if isinstance(physics, nn.Module) else []
        self.device = device_of(*filter(follows_device, held), y)
        y = as_tensor(y, "y", self.device)
        self._callers = find_callers(physics, y)
        self.shape, self.complex_shape = self._best().shape, self._best().complex_shape
        self.dims = 2 if is_deepinv(physics, "DynamicMRI") else self._best().axes  # frames are channels
        sized = self.dims == 3 or isinstance(physics, MultiCoilMRI)
        voxel_size = getattr(physics, "voxel_size", None)
        self.voxel_size = checked_voxel_size(voxel_size, self.dims) if sized else None
        self.coils = 1 if (maps := self.coil_maps) is None else maps.shape[-self.dims - 1]
        check_memory(self.shape, y.numel(), cartesian=True, device=self.device)

        images, responses = self._probes(torch.Generator().manual_seed(0))
        check_finite(responses[0], "The physics's A(x)", "Check its weights, mask and filters.")
        self.reached, self._nonlinearity = self._probe_linearity(images, responses)
        self._complex: bool | None = None

    def verify(self, whitening: Tensor) -> bool:
        """Refuse a wrong adjoint, and tell whether the operator is right to float64's precision.

        The test is of the whitened operator, as the proofs are: a row of small weight and small σ counts.
        """
        generator = torch.Generator().manual_seed(1)
        images, responses = self._probes(generator)
        weights = whitening / whitening.max()
        duals = self._draw(responses.shape[1:], responses.is_complex(), generator) * weights
        error = max(self._settle_adjoint(images, responses, duals), self._nonlinearity)
        exact = self._best().dtype == torch.float64 and error <= self.rounding[torch.float64]
        self._tolerance = self.rounding[torch.float64 if exact else torch.float32]
        self._settle_callers(images[:3], responses[:3], duals[:3], weights.square())
        # Few enough digits that the rounding errors of another device do not change them.
        products = inners(responses, duals).tolist()
        self.signature = " ".join(f"{product:.{5 if exact else 2}e}" for product in products)
        return exact

    def gram(self, weights: Tensor, dtype: torch.dtype, scale: float) -> Callable[[Tensor], Tensor]:
        if kernel_gram := self._cartesian_gram(weights):
            return kernel_gram.scaled(dtype, scale)
        return ForeignGram(self._caller(dtype), weights, dtype, scale)

    def _cartesian_gram(self, weights: Tensor) -> KernelGram | None:
        """Our own Gram form for deepinv's Cartesian MRI, if it gives what plain calls give."""
        best, maps, ones = self._best(), self.coil_maps, weights.new_ones(self.shape)
        if not (best.two_channels and is_deepinv(best.physics, "MRI", "MultiCoilMRI")):
            return None
        with contextlib.suppress(RuntimeError, InputError):  # a subclass may lay out its mask in any way
            ours = MultiCoilMRI(ones[None] if maps is None else maps[0], mask=ones)
            rows = (weights * best.physics.mask[0, 0] ** 2 / ones.numel()).reshape(-1, ones.numel())
            gram = ours.gram_form(rows[:1] if (rows == rows[:1]).all() else rows)
            images = self._draw(self.shape, True, torch.Generator().manual_seed(3))[:1]
            plain = ForeignGram(best, weights)(images)
            return gram if _differ(gram(images), plain) <= self.form_rounding else None
        return None

    def arranged(self, y: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """y and σ in the layout of ``A``'s result."""
        best = self._best()
        values = best.from_native(y.reshape(best.data_shape))
        if sigma.numel() == 1:
            return values, sigma.reshape(())
        sigma = sigma.expand(y.shape).reshape(best.data_shape)
        if best.two_channels:
            if not torch.equal(sigma[:, 0][self.reached], sigma[:, 1][self.reached]):
                raise InputError("sigma must be the same for the real and the imaginary channel of y.")
            sigma = sigma[:, 0]
        return values, sigma

    def twin(self) -> Self:
        return copy.copy(self)

    def to(self, device: torch.device) -> Self:
        self._callers = {dtype: caller.moved(device) for dtype, caller in self._callers.items()}
        self.device, self.reached = device, self.reached.to(device)
        return self

    def _measure(self, images: Tensor) -> Tensor:
        return cast(self._caller(real_dtype(images)).forward(images), real_dtype(images))

    def _backproject(self, values: Tensor, complex_images: bool = False) -> Tensor:
        return cast(self._caller(real_dtype(values)).adjoint(values, complex_images), real_dtype(values))

    def _reached(self) -> Tensor:
        return self.reached

    @property
    def coil_maps(self) -> Tensor | None:
        physics = self._best().physics
        has_maps = is_deepinv(physics, "MultiCoilMRI") or isinstance(physics, MultiCoilMRI)
        return physics.coil_maps if has_maps else None

    def _takes_complex(self, whitening: Tensor) -> bool:
        if self._complex is None:
            self._complex = self._probe_complex(whitening / whitening.max())
        return self._complex

    def _best(self) -> Caller:
        return next(iter(self._callers.values()))

    def _caller(self, dtype: torch.dtype) -> Caller:
        return self._callers.get(dtype, self._best())

    def _probes(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        images = self._draw(self.shape, False, generator)
        return images, self._measure(images)

    def _draw(self, shape: tuple[int, ...], is_complex: bool, generator: torch.Generator) -> Tensor:
        dtype = torch.complex128 if is_complex else torch.float64
        draws = [
            torch.randn(shape, generator=generator, dtype=dtype, device="cpu") for _ in range(self.probes)
        ]
        return torch.stack(draws).to(self.device)

    def _probe_linearity(self, images: Tensor, responses: Tensor) -> tuple[Tensor, float]:
        """Which measurements depend on the image, and the relative error of A(a + tb) = Aa + tAb.

        An FFT leaves round-off where the exact result is zero. Being small does not tell that from a
        measurement of small weight, but being non-linear does: an entry is dropped only if it is both.
        """
        mixed = self._measure(images[:-1] + images[1:] / math.e)
        signal = responses.abs().mean(0)
        defect = (mixed - responses[:-1] - responses[1:] / math.e).abs().mean(0)
        error = _ratio(defect.norm(), signal.norm())
        if not error <= self.rounding[torch.float32]:
            raise InputError(
                f"The physics's A is not linear: A(a + b) is off A(a) + A(b) by {error:.1e} of its size. "
                "It must add no noise or offset, and neither clip nor take magnitudes."
            )
        round_off = (signal <= 100 * defect) & (signal <= 1e-5 * signal.max())
        return ~round_off, error

    def _settle_adjoint(self, images: Tensor, responses: Tensor, duals: Tensor) -> float:
        """The dot test's error, after giving a deepinv operator the adjoint by autograd if that is better."""
        error = self._dot_test(images, responses, duals)
        given = self._callers
        if is_deepinv(self._best().physics) and not error <= self.rounding[self._best().dtype] / 10:
            try:
                self._callers = {dtype: caller.with_autograd() for dtype, caller in given.items()}
                by_autograd = self._dot_test(images, responses, duals)
            except (RuntimeError, TypeError):  # A is not differentiable, so the given adjoint is all there is
                by_autograd = math.inf
            if by_autograd < error / 10 or math.isnan(error):
                error = by_autograd
            else:
                self._callers = given
        if not error <= self.rounding[torch.float32]:
            raise InputError(
                "The physics's A_adjoint is not the adjoint of its A: ⟨Ax, v⟩ and ⟨x, A_adjoint v⟩ differ "
                f"by {error:.1e} of their size, and no verdict could be proved. Look for a missing conjugate "
                "or scale (an inverse is not an adjoint), or compute A_adjoint with torch.func.vjp."
            )
        return error

    def _dot_test(self, images: Tensor, responses: Tensor, duals: Tensor) -> float:
        """The relative error of B as the adjoint: for random x, ⟨x, (Aᴴ − B)v⟩ is about ‖(Aᴴ − B)v‖."""
        returned = self._backproject(duals, images.is_complex())
        return _ratio((inners(responses, duals) - inners(images, returned)).norm(), returned.norm())

    def _settle_callers(self, images: Tensor, responses: Tensor, duals: Tensor, weights: Tensor) -> None:
        """Keep float32, batches and a declared Gram form only where they give what plain calls give."""
        best, declared = self._best(), declares_gram(self._best().physics)
        expected = [responses, self._backproject(duals)]
        if declared:
            expected.append(self._backproject(responses * weights))

        def agrees(caller: Caller) -> bool:
            results = [caller.forward(images), caller.adjoint(duals)]
            if declared:
                results.append(ForeignGram(caller, weights)(images))
            limit = max(self._tolerance, 1e-5) if caller.dtype == torch.float32 else self._tolerance
            limits = limit, limit, max(limit, self.form_rounding)
            return all(_differ(*pair) <= most for *pair, most in zip(results, expected, limits, strict=False))

        if declared and not agrees(best):
            raise InputError(
                "The physics's gram_form(weights)(x) is not A_adjoint(weights * A(x)), and no verdict could "
                "be proved. Mend it, or set gram_form = None to do without."
            )
        settled = {best.dtype: best}
        for caller in self._callers.values():
            for batches in (True, False) if len(caller.image_shape) >= 4 else (False,):
                with contextlib.suppress(Exception):  # an operator may refuse a batch in any way
                    if agrees(candidate := replace(caller, batches=batches)):
                        settled[caller.dtype] = candidate
                        break
        self._callers = settled

    def _probe_complex(self, weights: Tensor) -> bool:
        """Whether the operator has complex images, as such or as two channels, and H is linear over them."""
        best = self._best()
        paired = not best.complex_images and self.shape[: -best.axes] == (2,)
        sky = is_deepinv(best.physics, "RadioInterferometry")
        if sky or not (best.complex_images or best.two_channels or paired):
            return False
        generator = torch.Generator().manual_seed(2)
        images = self._draw(self.complex_shape, True, generator)
        if paired:
            # Two bands that no measurement mixes are just two real images.
            first, second = self._measure(torch.stack([images[0].real + 0j, 1j * images[0].imag])).abs()
            if (first * second).sum() <= 1e-3 * first.norm() * second.norm():
                return False
        responses = self._measure(images)
        duals = self._draw(responses.shape[1:], responses.is_complex(), generator) * weights
        turned = ForeignGram(best, weights.square())(1j * images)
        error = _differ(turned, 1j * self._backproject(responses * weights.square(), True))
        is_adjoint = self._dot_test(images, responses, duals) <= self._tolerance
        return is_adjoint and error <= max(self._tolerance, self.form_rounding)


class ForeignGram:
    """scale·H by the operator's declared form, or else by one forward and one adjoint application."""

    def __init__(
        self, caller: Caller, weights: Tensor, dtype: torch.dtype = torch.float64, scale: float = 1.0
    ) -> None:
        peak = weights.max()
        # Half of the scale on each side of the operator keeps every step within float32's range.
        self.caller, self.gain = caller, (scale * peak).sqrt().to(dtype)
        self.weights, self.form = (weights / peak).to(caller.dtype), None
        if declares_gram(caller.physics):
            native = self.weights.view(weights.shape or (1,) * (len(caller.data_shape) - caller.two_channels))
            self.form = caller.physics.gram_form(native.unsqueeze(1) if caller.two_channels else native)

    def __call__(self, images: Tensor) -> Tensor:
        caller, is_complex = self.caller, images.is_complex()
        items = images.reshape(-1, *(caller.complex_shape if is_complex else caller.shape)) * self.gain
        if self.form is None:
            items = caller.adjoint(self.weights * caller.forward(items), is_complex)
        else:
            items = caller.through(self.form, items)
        return items.to(images.dtype).reshape(images.shape) * self.gain


def _differ(result: Tensor, expected: Tensor) -> float:
    return _ratio((result - expected).norm(), expected.norm()) if result.shape == expected.shape else math.inf


def _ratio(error: Tensor, size: Tensor) -> float:
    return 0.0 if error == 0 else float(error / size)
