"""The accelerated primal-dual iteration behind the fit, the MAP, the certified test and flux intervals.

It minimises ½‖Φx − y‖² + g(x) + h(Ψx) over the prior's box, with g confined to a patch, and h either weight·f
or the constraint f ≤ radius. With momentum a, a diagonal preconditioner T and x̃ = x + (z − x)/a:

    t ← prox_{ag}(z − aT(Re Φᴴ(Φx̃ − y) + Ψᵀu))
    u′ ← prox_{sh*}(u + sΨ clip(t)),   s = 1/(a‖T‖‖Ψ‖²)
    z ← clip(t − aTΨᵀ(u′ − u))
    x ← x + (z − x)/a

Without h this is Tseng's accelerated gradient method, and the update of u is that of the primal-dual
fixed-point method. The step condition is T⁻¹ ⪰ H. A ``LongStep`` is a T that is not diagonal.

Images are held as offsets from a float64 centre, in the unit in which ‖H‖ = 1. So float32 neither overflows
nor limits the accuracy, and no step depends on the scale of the data.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from buqo_torch.core.krylov import lanczos
from buqo_torch.core.records import Record
from buqo_torch.core.tensors import dot
from buqo_torch.physics.density import LongStep, filtered
from buqo_torch.physics.misfit import Misfit, Point
from buqo_torch.priors import Prior
from buqo_torch.solvers.certificate import Certificate
from buqo_torch.solvers.tuning import Momentum, Tuning


@dataclass
class Iterate(Record):
    """The variables of the iteration. The gradients are those of ½‖Φ· − y‖²."""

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
    preconditioner: Tensor | None = None
    preconditioner_norm: float = 1.0
    epoch_start: list[Tensor] = field(default_factory=list)
    """x and the duals when the epoch began."""
    epoch_end: float = 0
    max_step: float = math.inf
    steps: int = 0
    steps_from_centre: int = 0


@dataclass(frozen=True)
class Descent:
    """The iteration for one misfit and prior. Its methods read and change an ``Iterate``."""

    misfit: Misfit
    prior: Prior
    tuning: Tuning
    momentum: Momentum
    long_step: LongStep | None = None

    @property
    def gain(self) -> float:
        return 1.0 if self.long_step is None else self.long_step.gain

    def start(self, point: Point) -> Iterate:
        gradient = (point.gradient * self.misfit.unit).to(self.misfit.dtype)
        x, z = torch.zeros_like(gradient), torch.zeros_like(gradient)
        at = Iterate(point, x, z, gradient.clone(), gradient.clone(), gradient)
        self._place_box(at)
        return at

    def stiffness(self, at: Iterate) -> float:
        """By how much the prior's curvature shortens the steps."""
        return 1.0

    def step_size(self, at: Iterate) -> float:
        """The momentum a, over the stiffness. Where u is far behind, the step of z shrinks even below 1."""
        return min((self.momentum.first + self.momentum.growth * at.steps) / self.stiffness(at), at.max_step)

    def share(self, at: Iterate) -> float:
        return 1 / max(self.step_size(at) * self.stiffness(at), 1.0)

    def step(
        self,
        at: Iterate,
        *,
        weight: float | Tensor | None = None,
        radius: float | None = None,
        prox: Callable[[Tensor, float], None] | None = None,
    ) -> None:
        """One iteration, with the arguments in its own unit. ``prox(t, a)`` changes t in place."""
        if weight is not None or radius is not None:
            self._prepare(at, weight)
        step, share = self.step_size(at) * self.gain, self.share(at)
        gradient = at.x_gradient.lerp(at.z_gradient, share)
        trial = _descended(at, at.z, gradient if at.u_image is None else gradient.add_(at.u_image), step)
        if prox is not None:
            prox(trial, step)
        if self.long_step is not None:
            trial.sub_(filtered(_clipped(at, trial) - at.z, self.long_step.taken_back, self.long_step.dims))
        if weight is not None or radius is not None:
            trial = _descended(at, trial, self._ascend(at, _clipped(at, trial), step, weight, radius), step)
        at.z = _clipped(at, trial)
        at.z_gradient = self.misfit.unit_gram(at.z) + at.centre_gradient
        at.x.lerp_(at.z, share)
        at.x_gradient.lerp_(at.z_gradient, share)
        at.steps += 1
        at.steps_from_centre += 1

    def precondition(self, at: Iterate, cap: float = math.inf) -> None:
        """Lengthen the steps of the bright pixels, which have furthest to go.

        An array's few short baselines set ‖H‖, but they hardly limit the steps of a small set of pixels.
        """
        spectrum, root = self.misfit.spectrum, self.image(at).abs().sqrt()
        if spectrum.largest < self.tuning.precondition_above * spectrum.mean or not root.any():
            return
        steps = (root / root.mean() + self.tuning.precondition_floor).clamp_max(cap).to(at.x.dtype)
        root = steps.sqrt() if self.prior.support is None else steps.sqrt() * self.prior.support
        start = root * (1 + self.misfit.noise().to(root.dtype))
        at.preconditioner = steps / lanczos(lambda v: root * self.misfit.unit_gram(root * v), start).largest
        at.preconditioner_norm = float(at.preconditioner.max())

    def balance_steps(self, at: Iterate, others: Sequence[Tensor] = ()) -> None:
        """Cap the primal step where the duals need the longer one, by how far each side has lately moved.

        ``others`` are the duals within ``prox``, each times the norm of its operator.
        """
        if at.steps < at.epoch_end or (at.u is None and not others):
            return
        at.epoch_end = max(at.steps + self.tuning.epoch, self.tuning.epoch_growth * at.steps)
        norm = math.sqrt(self.prior.transform.norm_squared * at.preconditioner_norm * self.gain)
        now = [at.x.clone(), *others, *([] if at.u is None else [at.u * norm])]
        if len(at.epoch_start) == len(now):
            moves = [(new - old).double().norm() for new, old in zip(now, at.epoch_start, strict=True)]
            primal, *duals = torch.stack(moves).tolist()
            if primal > 0 and any(duals):
                ratio = self.tuning.balance * primal / math.hypot(*duals)
                at.max_step = ratio if at.max_step == math.inf else math.sqrt(at.max_step * ratio)
        at.epoch_start = now

    def checked_misfit(self, at: Iterate) -> float:
        """‖Φx − y‖². Before float32 loses its digits, the centre moves to x, at one operator call."""
        squared = max(at.centre.squared + dot(at.x, at.x_gradient + at.centre_gradient), 0.0)
        cancels = at.centre.squared > self.tuning.max_cancellation * max(squared, 1.0)
        if not cancels and at.steps_from_centre < self.tuning.recentre_every:
            return squared
        # H is accurate to about 1e-9, so it knows a misfit that started below 1e8 to less than one σ².
        direct, image = cancels and at.centre.squared > 1e8, self.image(at)
        self.recentre(at, self.misfit.exact(image) if direct else self.misfit.moved(at.centre, image))
        return at.centre.squared

    def recentre(self, at: Iterate, point: Point) -> None:
        """Take ``point``, which is x known more precisely, as the centre."""
        at.centre, at.centre_gradient = point, (point.gradient * self.misfit.unit).to(at.x.dtype)
        if at.epoch_start:
            at.epoch_start[0] = at.epoch_start[0] - at.x
        at.z, at.z_gradient = at.z - at.x, at.z_gradient - at.x_gradient + at.centre_gradient
        at.x, at.x_gradient = torch.zeros_like(at.x), at.centre_gradient.clone()
        self._place_box(at)

    def image(self, at: Iterate) -> Tensor:
        """x, in float64 and in the image's own units."""
        return self.prior.clip(torch.add(at.centre.image, at.x, alpha=self.misfit.unit))

    def point(self, at: Iterate, squared: float, max_squared: float = -math.inf) -> Point:
        """x, whose misfit is ``squared``, as the loop's precision knows it and at no operator call.

        x lags behind z, so given ``max_squared`` this is the point between them that is furthest on within
        that misfit, or else the one that comes nearest to it.
        """
        x, gradient = at.x, at.x_gradient
        if max_squared > 0:
            move = at.z - x
            slope, end_slope = torch.stack([(move * gradient).sum(), (move * at.z_gradient).sum()]).tolist()
            if (bend := end_slope - slope) > 0:
                root = math.sqrt(max(slope**2 + bend * (max_squared - squared), 0.0))
                share = min(max((root - slope) / bend, 0.0), 1.0)
                x, gradient = x.lerp(at.z, share), gradient.lerp(at.z_gradient, share)
                squared = max(squared + share * (2 * slope + share * bend), 0.0)
        image = self.prior.clip(torch.add(at.centre.image, x, alpha=self.misfit.unit))
        gradient = torch.add(at.centre.gradient, gradient - at.centre_gradient, alpha=1 / self.misfit.unit)
        return Point(image, gradient, squared)

    def prior_value(self, image: Tensor) -> float:
        """f(Ψ·image) in the loop's precision."""
        return float(self.prior.value((image / self.misfit.unit).to(self.misfit.dtype))) * self.misfit.unit

    def prior_dual(self, at: Iterate) -> Tensor | None:
        """u in float64, on the scale where the data's dual is the residual itself."""
        return None if at.u is None else at.u.double() / self.misfit.unit

    def prior_energy(self, at: Iterate) -> float | Tensor:
        """2·weight·f half way from x to z. ⟨Ψᵀu, ·⟩ stands for it, and is exact once u has converged."""
        assert at.u_image is not None
        return (at.x + at.z).add_(at.centre.image, alpha=2 / self.misfit.unit).mul_(at.u_image).sum()

    def certificate(self, at: Iterate, direction: Tensor | None, u: Tensor | None) -> Certificate:
        return Certificate(self.misfit, self.prior, direction, u)

    def _prepare(self, at: Iterate, weight: float | Tensor | None) -> None:
        """Bring ``u_image`` up to date before a step. A norm's is the last step's."""

    def _place_box(self, at: Iterate) -> None:
        at.lower, at.upper = (
            ((end - at.centre.image) / self.misfit.unit).to(at.x.dtype)
            if math.isfinite(bound) or self.prior.support is not None
            else None
            for end, bound in zip(self.prior.box(at.centre.image), self.prior.bounds, strict=True)
        )
        at.centre_coefficients, at.steps_from_centre = None, 0

    def _ascend(
        self, at: Iterate, z: Tensor, primal_step: float, weight: float | Tensor | None, radius: float | None
    ) -> Tensor:
        """Update u, and give the change in Ψᵀu."""
        transform, norm = self.prior.transform, self.prior.norm
        if at.centre_coefficients is None:
            at.centre_coefficients = transform.analysis(at.centre.image / self.misfit.unit).to(z.dtype)
        step = 1 / (primal_step * at.preconditioner_norm * transform.norm_squared)
        coefficients = transform.analysis(z).add_(at.centre_coefficients)
        u = coefficients.mul_(step) if at.u is None else torch.add(at.u, coefficients, alpha=step)
        if weight is None:
            assert radius is not None
            # The constraint's multiplier is a small difference of large coefficients.
            precise = u.double()
            weight = norm.dual(precise - norm.project_ball(precise, step * radius)).to(u.dtype)
        at.u, before = norm.project_dual_ball(u, weight), at.u_image
        at.u_image = transform.adjoint(at.u, z.shape)
        return at.u_image if before is None else at.u_image - before


def _descended(at: Iterate, z: Tensor, gradient: Tensor, step: float) -> Tensor:
    if at.preconditioner is None:
        return torch.add(z, gradient, alpha=-step)
    return torch.addcmul(z, gradient, at.preconditioner, value=-step)


def _clipped(at: Iterate, z: Tensor) -> Tensor:
    return z if at.lower is None and at.upper is None else z.clamp(at.lower, at.upper)


@dataclass
class Penalty(Record):
    """Finds the Lagrange multiplier of the data's limit while the iteration runs.

    Minimising g under ‖Φx − y‖² ≤ limit is minimising ½‖Φx − y‖² + θ·g for one weight θ, the reciprocal of
    the multiplier. Each iteration takes a dual step in log θ, extrapolated as in Chambolle and Pock's method:

        log θ ← log θ − (2e − e_previous)/(4a‖θ∇g‖²),   e = Re⟨Φx − y, Φz − y⟩ − limit.

    That product is the misfit linearised half way from x to z, so it answers to θ without the lag of x. One
    step of z changes it by at most a‖θ∇g‖² for each unit of log θ. The pair of steps is stable while that
    times the dual step is below 4/3 − ‖TH‖, so a quarter leaves a margin even on a flat spectrum.
    """

    weight: Tensor
    """θ, kept on the device so that no iteration waits for it."""
    most: float = math.inf
    excess: Tensor | None = None

    def update(
        self, descent: Descent, at: Iterate, limit: float | Tensor, force_squared: Tensor, unit: float = 1.0
    ) -> None:
        """``force_squared`` is ‖θ∇g‖² in the iteration's metric, once the force is divided by ``unit``."""
        excess = (at.z * at.x_gradient).addcmul_(at.x, at.centre_gradient).sum()
        excess.add_(at.centre.squared - limit)
        extrapolated = excess if self.excess is None else self.excess.lerp(excess, 2.0)
        scale, most = 4 * descent.step_size(at) / unit**2, descent.tuning.max_log_step
        change = (extrapolated / force_squared).mul_(-1 / scale).nan_to_num_().clamp_(-most, most)
        self.weight, self.excess = (self.weight * change.exp_()).clamp_max_(self.most), excess
