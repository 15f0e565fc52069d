"""The accelerated primal-dual iteration behind the fit, the MAP, the certified test and flux intervals.

It minimises ½‖Φx − y‖² + g(x) + h(Ψx) over the prior's box, with g smooth and confined to a patch, and h
either weight·f or the constraint f ≤ radius. With momentum a, a diagonal step T and ỹ = x + (z − x)/a:

    t ← z − aT(Re Φᴴ(Φỹ − y) + ∇g(ỹ))
    u ← prox_{sh*}(u + sΨ clip(t − aTΨᵀu)),   s = 1/(a‖T‖‖Ψ‖²)
    z ← clip(t − aTΨᵀu)
    x ← x + (z − x)/a

The step condition is T⁻¹ ⪰ H + ∇²g. The momentum grows as 1 + k/2, up to the value that balances the steps
of x and u. Images are held as offsets from a float64 centre, in the unit in which
‖H‖ = 1. So float32 neither overflows nor limits the accuracy, and no step depends on the scale of the data.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from buqo_torch.core.masks import gather
from buqo_torch.core.records import Record
from buqo_torch.core.tensors import dot, length
from buqo_torch.physics.misfit import Misfit, Point
from buqo_torch.priors import Prior

# Offsets may cancel this much of the centre's misfit before float32 loses the digits that matter.
_MOST_CANCELLATION = 100.0
# H is accurate to about 1e-9, so it knows a misfit that started above this to less than one σ².
_MOST_THROUGH_GRAM = 1e8
_RECENTRE_EVERY = 200
_LEAST_EPOCH = 20
_EPOCH_GROWTH = 1.3
_BALANCE = 0.8
# A share of the way from x to z, where x is heading.
_FORESIGHT = 0.3


@dataclass
class Descent(Record):
    centre: Point
    x: Tensor
    z: Tensor
    x_gradient: Tensor
    z_gradient: Tensor
    centre_gradient: Tensor
    lower: Tensor | None = None
    upper: Tensor | None = None
    centre_coefficients: Tensor | None = None
    u: Tensor | None = None
    u_image: Tensor | None = None
    """Ψᵀu"""
    mean_u: Tensor | None = None
    """The u that goes with x: the same running mean as x is of z."""
    marks: list[Tensor] | None = None
    """x and the mean u at the start of the epoch."""
    balance: float = math.inf
    """How far x moves for each unit that u moves."""
    age: int = 0
    steps_from_centre: int = 0
    next_epoch: float = 0

    @classmethod
    def start(cls, point: Point, misfit: Misfit, prior: Prior) -> "Descent":
        gradient = (point.gradient * misfit.unit).to(misfit.dtype)
        x, z = torch.zeros_like(gradient), torch.zeros_like(gradient)
        descent = cls(point, x, z, gradient.clone(), gradient.clone(), gradient)
        descent._place(misfit, prior)
        return descent

    @property
    def momentum(self) -> float:
        return max(min(1 + self.age / 2, self.balance), 1.0)

    def ahead(self, pixels: Tensor, misfit: Misfit, lead: float) -> Tensor:
        """ỹ on a patch, ``lead`` steps further on, in float64 and in the image's own units."""
        offset = gather(self.x, pixels).lerp_(gather(self.z, pixels), min((1 + lead) / self.momentum, 1.0))
        return gather(self.centre.image, pixels).add_(offset, alpha=misfit.unit)

    def step(
        self,
        misfit: Misfit,
        prior: Prior,
        *,
        weight: float = 0.0,
        radius: float = math.inf,
        force: tuple[Tensor, Tensor] | None = None,
        stiffness: float = 0.0,
    ) -> None:
        """``force`` is a patch's pixels and ∇g there; ``stiffness`` bounds ∇²g/‖H‖."""
        momentum = self.momentum
        # Where u is far behind, the step of z shrinks even below that of plain descent.
        stride = min(momentum, self.balance)
        gradient = self.x_gradient.lerp(self.z_gradient, 1 / momentum)
        if force is not None:
            gradient.flatten(-2).index_add_(-1, force[0], (force[1] * misfit.unit).to(gradient.dtype))

        def descended() -> Tensor:
            total = gradient if self.u_image is None else gradient + self.u_image
            z = torch.add(self.z, total, alpha=-stride)
            if force is not None and stiffness:
                held_back = stride * stiffness / (1 + stiffness)
                z.flatten(-2).index_add_(-1, force[0], gather(total, force[0]), alpha=held_back)
            return z if self.lower is None and self.upper is None else z.clamp_(self.lower, self.upper)

        if weight or radius < math.inf:
            self._ascend(descended(), stride, weight * misfit.unit, radius / misfit.unit, misfit, prior)
        self.z = descended()
        self.z_gradient = misfit.unit_gram(self.z) + self.centre_gradient
        self.x.lerp_(self.z, 1 / momentum)
        self.x_gradient.lerp_(self.z_gradient, 1 / momentum)
        self.age += 1
        self.steps_from_centre += 1

    def adapt(self, iteration: int, prior: Prior) -> None:
        """Cap the momentum where u needs the longer step, judging by how far x and u have lately moved."""
        if self.mean_u is None or iteration < self.next_epoch:
            return
        self.next_epoch = max(iteration + _LEAST_EPOCH, _EPOCH_GROWTH * iteration)
        if self.marks is not None:
            moved, turned = length(self.x - self.marks[0]), length(self.mean_u - self.marks[1])
            if moved > 0 and turned > 0:
                ratio = _BALANCE * moved / (turned * math.sqrt(prior.transform.norm_squared))
                self.balance = ratio if self.balance == math.inf else math.sqrt(self.balance * ratio)
        self.marks = [self.x.clone(), self.mean_u.clone()]

    def restart(self, age: int, prior: Prior) -> None:
        """Go on from x and its u alone. A running mean forgets its past only as the square of its age."""
        self.z, self.z_gradient, self.age = self.x.clone(), self.x_gradient.clone(), age
        if self.mean_u is not None:
            self.u = self.mean_u.clone()
            self.u_image = prior.transform.adjoint(self.u, self.x.shape)

    def trend(self) -> float:
        """How much ‖Φx − y‖² is about to change. Steering by the misfit alone would lag, and oscillate."""
        return 2 * _FORESIGHT * dot(self.x_gradient, self.z - self.x)

    def excursion(self, origin: Tensor, misfit: Misfit) -> tuple[Tensor, float, float]:
        """The way from ``origin`` to x on the pixels that the box leaves free, and how hard the data and the
        prior resist it. Once the iteration has converged, these and ∇g cancel along it."""
        way = ((self.centre.image - origin) / misfit.unit).to(self.x.dtype).add_(self.x)
        for bound in (self.lower, self.upper):
            if bound is not None:
                way.masked_fill_(self.z == bound, 0)
        return way, dot(self.x_gradient, way), 0.0 if self.u_image is None else dot(self.u_image, way)

    def squared(self) -> float:
        """‖Φx − y‖²."""
        return max(self.centre.squared + dot(self.x, self.x_gradient + self.centre_gradient), 0.0)

    def image(self, misfit: Misfit, prior: Prior) -> Tensor:
        return prior.clip(torch.add(self.centre.image, self.x, alpha=misfit.unit))

    def point(self, misfit: Misfit, prior: Prior) -> Point:
        """x as the loop's precision knows it, at no operator call."""
        if self.steps_from_centre == 0:
            return self.centre
        gradient = torch.add(
            self.centre.gradient, self.x_gradient - self.centre_gradient, alpha=1 / misfit.unit
        )
        return Point(self.image(misfit, prior), gradient, self.squared())

    def value(self, misfit: Misfit, prior: Prior) -> float:
        """f(Ψx) in the loop's precision."""
        return float(prior.value((self.centre.image / misfit.unit).to(self.x.dtype) + self.x)) * misfit.unit

    def multiplier(self, misfit: Misfit) -> Tensor | None:
        """u in float64, on the scale where the data's multiplier is the residual itself."""
        return None if self.mean_u is None else self.mean_u.double() / misfit.unit

    def recentre(self, misfit: Misfit, prior: Prior, direct: bool = False) -> Point:
        """Move the centre to x, at one operator call in float64: through H, or by the direct operator."""
        if self.steps_from_centre == 0:
            return self.centre
        image = self.image(misfit, prior)
        self.move_centre(misfit.exact(image) if direct else misfit.moved(self.centre, image), misfit, prior)
        return self.centre

    def move_centre(self, point: Point, misfit: Misfit, prior: Prior) -> None:
        """Take ``point``, which is x known more precisely, as the centre."""
        self.centre = point
        self.centre_gradient = (self.centre.gradient * misfit.unit).to(self.x.dtype)
        if self.marks is not None:
            self.marks[0] = self.marks[0] - self.x
        self.z = self.z - self.x
        self.z_gradient = self.z_gradient - self.x_gradient + self.centre_gradient
        self.x, self.x_gradient = torch.zeros_like(self.x), self.centre_gradient.clone()
        self._place(misfit, prior)

    def keep_precise(self, misfit: Misfit, prior: Prior) -> None:
        cancels = self.centre.squared > _MOST_CANCELLATION * max(self.squared(), 1.0)
        if cancels or self.steps_from_centre >= _RECENTRE_EVERY:
            self.recentre(misfit, prior, direct=cancels and self.centre.squared > _MOST_THROUGH_GRAM)

    def _place(self, misfit: Misfit, prior: Prior) -> None:
        self.lower, self.upper = (
            ((bound - self.centre.image) / misfit.unit).to(self.x.dtype)
            if math.isfinite(limit) or prior.support is not None
            else None
            for bound, limit in zip(prior.box(self.centre.image), prior.bounds, strict=True)
        )
        self.centre_coefficients, self.steps_from_centre = None, 0

    def _ascend(
        self, trial: Tensor, stride: float, weight: float, radius: float, misfit: Misfit, prior: Prior
    ) -> None:
        transform = prior.transform
        if self.centre_coefficients is None:
            self.centre_coefficients = transform.analysis(self.centre.image / misfit.unit).to(trial.dtype)
        step = 1 / (stride * transform.norm_squared)
        coefficients = transform.analysis(trial).add_(self.centre_coefficients)
        u = coefficients.mul_(step) if self.u is None else torch.add(self.u, coefficients, alpha=step)
        if radius < math.inf:
            # The multiplier is a small difference of large coefficients.
            precise = u.double()
            needed = prior.norm.dual(precise - prior.norm.project_ball(precise, step * radius))
            self.u = prior.norm.project_dual_ball(u, needed.clamp_min(weight).to(u.dtype))
        else:
            self.u = prior.norm.project_dual_ball(u, weight)
        self.u_image = transform.adjoint(self.u, trial.shape)
        self.mean_u = self.u.clone() if self.mean_u is None else self.mean_u.lerp_(self.u, 1 / self.momentum)
