"""Operators that are not ours: a deepinv physics, or any object with ``A`` and ``A_adjoint``.

Nothing is assumed that a proof rests on. Seeded probes find the layout and the precision that the operator
takes and the measurements that it reaches, and check that it is linear and that its adjoint is right.
"""

import copy
import itertools
import math
from typing import Any, Self

import torch
from torch import Tensor, nn

from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import as_tensor, cast, check_finite, device_of, inner
from buqo_torch.physics.calling import Caller, find_caller, is_deepinv, private_copy, refuse_stack
from buqo_torch.physics.memory import check_memory

_PROBES = 4
# The relative errors that rounding explains, in each precision.
_TOLERANCE = {torch.float64: 1e-10, torch.float32: 1e-4}


class ForeignPhysics:
    """Φ and Re Φᴴ of a foreign operator, on one real image, in the precision of their argument.

    Attributes:
        reached: which measurements depend on the image.
        signature: a few rounded numbers that tell this operator from another; set by ``verify``.
    """

    def __init__(self, physics: Any, y: Any) -> None:
        if not all(callable(getattr(physics, name, None)) for name in ("A", "A_adjoint")):
            raise InputError(
                f"The physics needs methods A and A_adjoint; {type(physics).__name__} lacks one."
            )
        refuse_stack(y)
        held = [*physics.buffers(), *physics.parameters()] if isinstance(physics, nn.Module) else []
        # deepinv keeps scalars and its generator's state on the CPU whatever the physics's device.
        self.device = device_of(*(each for each in held if each.ndim and each.dtype != torch.uint8), y)
        y = as_tensor(y, "y", self.device)
        self._callers = _find_callers(physics, y)
        best = self._best()
        self.shape = best.shape
        check_memory(self.shape, y.numel(), cartesian=True, device=self.device)

        images, responses = self._probes(torch.Generator().manual_seed(0))
        check_finite(responses[0], "The physics's A(x)", "Check its weights, mask and filters.")
        self.reached, self._nonlinearity = self._probe_linearity(images, responses)

    def verify(self, whitening: Tensor) -> bool:
        """Refuse a wrong adjoint, and tell whether the operator is right to float64's precision.

        The test is of the whitened operator, as the proofs are: a row of small weight and small σ counts.
        """
        generator = torch.Generator().manual_seed(1)
        images, responses = self._probes(generator)
        weights = whitening / whitening.max()
        duals = [self._draw(each.shape, each.is_complex(), generator) * weights for each in responses]
        error = max(self._settle_adjoint(images, responses, duals), self._nonlinearity)
        exact = self._best().dtype == torch.float64 and error <= _TOLERANCE[torch.float64]
        self._drop_unfaithful_single(images[0], responses[0], duals[0])
        # Few enough digits that the rounding errors of another device do not change them.
        products = [float(inner(*pair)) for pair in zip(responses, duals, strict=True)]
        self.signature = " ".join(f"{product:.{5 if exact else 2}e}" for product in products)
        return exact

    def A(self, x: Tensor) -> Tensor:
        return cast(self._callers.get(x.dtype, self._best()).forward(x), x.dtype)

    def A_adjoint(self, y: Tensor) -> Tensor:
        return self._callers.get(y.real.dtype, self._best()).adjoint(y).to(y.real.dtype)

    def arranged(self, y: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """y and σ in the layout of ``A``'s result."""
        best = self._best()
        y = best.from_native(y.reshape(best.data_shape))
        if sigma.numel() == 1:
            return y, sigma.reshape(())
        sigma = sigma.expand(best.given_shape).reshape(best.data_shape)
        if best.two_channels:
            if not torch.equal(sigma[:, 0][self.reached], sigma[:, 1][self.reached]):
                raise InputError("sigma must be the same for the real and the imaginary channel of y.")
            sigma = sigma[:, 0]
        return y, sigma

    def twin(self) -> Self:
        return copy.copy(self)

    def to(self, device: torch.device) -> Self:
        self._callers = {dtype: caller.moved(device) for dtype, caller in self._callers.items()}
        self.device, self.reached = device, self.reached.to(device)
        return self

    def _best(self) -> Caller:
        return next(iter(self._callers.values()))

    def _probes(self, generator: torch.Generator) -> tuple[list[Tensor], list[Tensor]]:
        images = [self._draw(self.shape, False, generator) for _ in range(_PROBES)]
        return images, [self.A(image) for image in images]

    def _draw(self, shape: tuple[int, ...], is_complex: bool, generator: torch.Generator) -> Tensor:
        dtype = torch.complex128 if is_complex else torch.float64
        return torch.randn(shape, generator=generator, dtype=dtype, device="cpu").to(self.device)

    def _probe_linearity(self, images: list[Tensor], responses: list[Tensor]) -> tuple[Tensor, float]:
        """Which measurements depend on the image, and the relative error of A(a + tb) = Aa + tAb.

        An FFT leaves round-off where the exact result is zero. Being small does not tell that from a
        measurement of small weight, but being non-linear does: an entry is dropped only if it is both.
        """
        signal = torch.stack([response.abs() for response in responses]).mean(0)
        defect = torch.zeros_like(signal)
        for (first, response), (second, other) in itertools.pairwise(zip(images, responses, strict=True)):
            defect += (self.A(first + second / math.e) - response - other / math.e).abs() / (_PROBES - 1)
        error = _ratio(defect.norm(), signal.norm())
        if not error <= _TOLERANCE[torch.float32]:
            raise InputError(
                f"The physics's A is not linear: A(a + b) is off A(a) + A(b) by {error:.1e} of its size. "
                "It must add no noise or offset, and neither clip nor take magnitudes."
            )
        round_off = (signal <= 100 * defect) & (signal <= 1e-5 * signal.max())
        return ~round_off, error

    def _settle_adjoint(self, images: list[Tensor], responses: list[Tensor], duals: list[Tensor]) -> float:
        """The dot test's error, after giving a deepinv operator the adjoint by autograd if that is better."""
        error = self._dot_test(images, responses, duals)
        given = self._callers
        if is_deepinv(self._best().physics) and not error <= _TOLERANCE[self._best().dtype] / 10:
            try:
                self._callers = {dtype: caller.with_autograd() for dtype, caller in given.items()}
                by_autograd = self._dot_test(images, responses, duals)
            except (RuntimeError, TypeError):  # A is not differentiable, so the given adjoint is all there is
                by_autograd = math.inf
            if by_autograd < error / 10 or math.isnan(error):
                error = by_autograd
            else:
                self._callers = given
        if not error <= _TOLERANCE[torch.float32]:
            raise InputError(
                "The physics's A_adjoint is not the adjoint of its A: ⟨Ax, v⟩ and ⟨x, A_adjoint v⟩ differ "
                f"by {error:.1e} of their size, and no verdict could be proved. Look for a missing conjugate "
                "or scale (an inverse is not an adjoint), or compute A_adjoint with torch.func.vjp."
            )
        return error

    def _dot_test(self, images: list[Tensor], responses: list[Tensor], duals: list[Tensor]) -> float:
        """The relative error of B as the adjoint: for random x, ⟨x, (Aᴴ − B)v⟩ is about ‖(Aᴴ − B)v‖."""
        errors, sizes = [], []
        for image, response, dual in zip(images, responses, duals, strict=True):
            backprojection = self.A_adjoint(dual)
            errors.append(inner(response, dual) - inner(image, backprojection))
            sizes.append(backprojection.norm())
        return _ratio(torch.stack(errors).norm(), torch.stack(sizes).norm())

    def _drop_unfaithful_single(self, image: Tensor, response: Tensor, dual: Tensor) -> None:
        """Let float32 loops go through float64 unless the operator is the same in both."""
        if len(self._callers) == 2:
            single = self._callers[torch.float32]
            pairs = (single.forward(image), response), (single.adjoint(dual), self.A_adjoint(dual))
            if not all(_ratio((rough - fine).norm(), fine.norm()) <= 1e-5 for rough, fine in pairs):
                del self._callers[torch.float32]


def _find_callers(physics: Any, y: Tensor) -> dict[torch.dtype, Caller]:
    """A way to call the operator in each precision that it takes, float64 first."""
    callers, failures = {}, []
    for dtype in (torch.float64, torch.float32):
        try:
            callers[dtype] = find_caller(private_copy(physics, dtype), y, dtype)
        except InputError as failure:
            failures.append(failure)
    if not callers:
        raise failures[-1]
    return callers


def _ratio(error: Tensor, size: Tensor) -> float:
    return 0.0 if error == 0 else float(error / size)
