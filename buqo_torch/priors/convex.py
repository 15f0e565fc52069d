"""A user's convex potential as a prior. The solvers ask it only for tangents: a value with its gradient."""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Self

import torch
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.krylov import Operator, lanczos
from buqo_torch.core.masks import Mask
from buqo_torch.core.tensors import dot, in_precision_of, white_noise
from buqo_torch.physics.calling import evaluation_copy
from buqo_torch.priors.prior import POSITIVE, Bounds, Prior
from buqo_torch.priors.transform import Identity


class ConvexPrior(Prior):
    """exp(−module(x)) on a box, for a module that is convex and differentiable there. Verdicts stay proved.

    ``Posterior`` probes a copy of the module, and refuses one that it finds not to be convex.

    Args:
        module: Gives the −log prior, (B,), of images (B, C, H, W). deepinv's potentials do.
        bounds: As in `Prior`.
        support: As in `Prior`.

    Examples:
        >>> prior = ConvexPrior(lambda x: x.square().sum((1, 2, 3)) / 2)
        >>> float(prior.value(torch.ones(2, 3)))
        3.0
    """

    transform, strength, least = Identity(), 1.0, -math.inf
    scales_itself = False
    """Whether it is in units of the noise, as ours is. It is then iterated in float32, and needs no probe."""

    def __init__(
        self, module: Callable[[Tensor], Tensor], bounds: Bounds = POSITIVE, support: Mask | None = None
    ) -> None:
        if not callable(module):
            raise InputError(f"ConvexPrior needs a module that gives the −log prior, not {module!r}.")
        self.module = module
        self._confine(bounds, support)

    def to(self, device: torch.device | str) -> Self:
        moved = copy.copy(super().to(device))
        moved.module = evaluation_copy(self.module, device)
        return moved

    def value(self, x: Tensor) -> Tensor:
        with in_precision_of(x):
            values = self.module(x.reshape(1, -1, *x.shape[-len(self._spacing) :]).clone())
        if not isinstance(values, Tensor) or values.numel() != 1:
            found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
            raise InputError(
                f"The prior's module must give one number for each image, (B,), and not {found}."
            )
        return values.reshape(())

    def tangent(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """f(x) and ∇f(x). On a bound of zero the gradient is that just inside, as |x| needs."""
        with torch.inference_mode(False), torch.enable_grad():
            x = x.clamp(self.bounds[0] + 1e-100, self.bounds[1]).clone().requires_grad_()
            value = self.value(x)
            return value.detach(), torch.autograd.grad(value, x)[0]

    def subgradient(self, x: Tensor) -> Tensor:
        return self.tangent(x)[1]

    def hessian(self, image: Tensor, step: float = 1e-6) -> Operator:
        """By differences of gradients, over this share of the image's size."""
        size, gradient = step * (float(image.abs().max()) or 1.0), self.tangent(image)[1]

        def product(direction: Tensor) -> Tensor:
            share = size / (float(direction.abs().max()) or 1.0)
            return (self.tangent(image + share * direction)[1] - gradient) / share

        return product

    def curvature(self, image: Tensor) -> float:
        """About the Hessian's norm, the larger of that near ``image`` and near a flat one."""
        start = self.clip_support(white_noise(image.shape, image.device))
        places = (self._near(image, 1e-3), self._near(image.mean().expand_as(image), 1e-3))
        return max(0.0, *(lanczos(self.hessian(place), start).largest for place in places))

    def check_near(self, image: Tensor, spreads: Sequence[float] = (1, 0.1, 1e-3)) -> None:
        """Refuse a module that lies below a tangent, or bends down in some direction, about this image."""
        for spread in spreads:
            place, other = self._near(image, spread), self._near(image, spread, seed=2)
            value, gradient = self.tangent(place)
            if not gradient.isfinite().all():
                continue  # An exponential may overflow so far out.
            for end in (other, self.clip(image), self.clip(2 * place), self.clip(0 * place)):
                rise, least = float(self.value(end) - value), dot(gradient, end - place)
                if rise < least - 1e-9 * (abs(float(value)) + abs(rise)):
                    raise not_convex(f"it lies {least - rise:.3g} below one of its tangents")
            if (bend := self._downward_bend(place)) > 1e-9 * float(gradient.abs().max() / place.abs().max()):
                raise not_convex(f"its curvature is {-bend:.3g} in one direction")

    def _downward_bend(self, image: Tensor, steps: int = 20) -> float:
        """By autograd, since differences across a knee would show a curvature that is not there."""
        start = self.clip_support(white_noise(image.shape, image.device))
        with torch.inference_mode(False), torch.enable_grad(), suppress(RuntimeError):  # It may have none.
            x = image.clone().requires_grad_()
            (gradient,) = torch.autograd.grad(self.value(x), x, create_graph=True)

            def product(v: Tensor) -> Tensor:
                return -self.clip_support(torch.autograd.grad(gradient, x, v, retain_graph=True)[0])

            bends = lanczos(product, start.clone(), steps, margin=1)
            return bends.largest if bends.largest > 1e-6 * abs(bends.mean) else 0.0
        return 0.0

    def _near(self, image: Tensor, spread: float, seed: int = 1) -> Tensor:
        """A random image off the box's faces, by this share of the image's peak."""
        (lower, upper), peak = self.bounds, float(image.abs().max()) or 1.0
        size = min(spread * peak, (upper - lower) / 10)
        inside = image.clamp(lower + size, upper - size)
        return self.clip(inside + size * (white_noise(image.shape, image.device, seed) / 2).tanh() * 0.99)

    def __repr__(self) -> str:
        return f"ConvexPrior({type(self.module).__name__}, bounds={self.bounds})"


def not_convex(finding: str) -> InputError:
    return InputError(
        f"The prior's module is not convex: {finding}. No verdict could be proved. Build it from convex, "
        "rising functions with non-negative weights, or use prior=ridge."
    )
