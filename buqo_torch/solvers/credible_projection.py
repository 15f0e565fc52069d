"""Projections on C, warm-started, at a cost that does not depend on M.

The paper's Algorithm 2 has, with primal step τ, dual steps γ₁ and γ₂, and x̄ = 2x⁺ − x:

    x⁺ = clip(x − τ(x − target + Ψᵀu + Re Φᴴv))
    u ← ũ − γ₁P(ũ/γ₁), ũ = u + γ₁Ψx̄          v ← ṽ − γ₂P(ṽ/γ₂), ṽ = v + γ₂(Φx̄ − y)

under the condition τ(½ + γ₁‖Ψ‖² + γ₂‖Φ‖²) < 1. Every step only scales v or adds a residual to it, so it keeps
the form v = Φa + s·r₀ of an image and a number, with r₀ the interior point's residual.

Under bounded noise, P projects on a ball. Under the Gaussian likelihood, a new variable ζ splits the level
into λf(Ψx) ≤ ζ and ½‖Φx − y‖² ≤ level − ζ, and P projects on these two epigraphs (the paper's §5.2).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.records import Record
from buqo_torch.core.tensors import dot, length
from buqo_torch.physics.misfit import Point
from buqo_torch.priors import ConvexPrior
from buqo_torch.sets.credible import BoundedLimits, CredibleRegion, LevelLimits
from buqo_torch.solvers.bracketing import Bracket, Bracketing
from buqo_torch.solvers.registry import register_solver
from buqo_torch.solvers.tuning import Tuning


@dataclass
class ProjectionState(Record):
    x: Tensor
    gradient: Tensor
    u: Tensor
    a: Tensor
    gram_a: Tensor
    s: Tensor
    zeta: Tensor
    zeta_duals: Tensor
    """The multipliers of ζ in the prior's epigraph and in the data's."""
    primal_step: float


@register_solver("primal_dual", kind="credible")
class CredibleProjection:
    first_step = 0.3
    """τ while the data's dual is small."""
    check_every, max_rounds = 10, 50
    """The iterations in a round, after which the device is read; and the rounds of one projection."""
    data_share, prior_share = 0.7, 0.25
    """The shares of the step condition that go to γ₂ and γ₁; the rest is ζ's."""

    def __init__(self, region: CredibleRegion) -> None:
        if isinstance(region.prior, ConvexPrior):
            raise InputError("Algorithm 2 needs a prior that is a norm. Use credible_projector=penalty.")
        self._region, self._misfit, self._prior = region, region.misfit, region.prior
        self._centre = region.interior.point
        # ζ is measured so that it changes about as fast as the image does.
        self._zeta_unit = 1.0
        if isinstance(region.limits, LevelLimits):
            self._zeta_unit = region.limits.weight * math.sqrt(self._centre.image.numel())

    def start(self) -> ProjectionState:
        x, limits = self._centre.image, self._region.limits
        u = torch.zeros_like(self._prior.transform.analysis(x))
        zeros, zero = torch.zeros_like(x), x.new_zeros(())
        zeta = limits.weight * self._region.interior.value if isinstance(limits, LevelLimits) else 0.0
        gradient = self._centre.gradient
        return ProjectionState(
            x, gradient, u, zeros, zeros, zero, zero + zeta / self._zeta_unit, x.new_zeros(2), self.first_step
        )

    def project(
        self, target: Tensor, accuracy: float, state: ProjectionState | None
    ) -> tuple[Tensor, ProjectionState]:
        """Iterate until x moves by less than ``accuracy`` and is as near to C, and give a member of C."""
        state, centre, largest = state or self.start(), self._centre, self._misfit.spectrum.largest
        for _ in range(self.max_rounds):
            before = state.x
            for _ in range(self.check_every):
                self.step(state, target)
            squared = centre.squared + dot(state.x - centre.image, state.gradient + centre.gradient)
            current = self._region.candidate(Point(state.x, state.gradient, squared))
            member = self._region.member_near(current)
            moved = length(state.x - before) / min(self.check_every * state.primal_step, 1.0)
            # The objective has curvature 1 and the data's term s·H: this step balances the two.
            state.primal_step = self.first_step / math.sqrt(1 + float(state.s) * largest)
            if max(moved, length(member - state.x) / 10) <= accuracy:
                break
        return member, state

    def step(self, state: ProjectionState, target: Tensor) -> None:
        transform, centre, step = self._prior.transform, self._centre, state.primal_step
        push = state.x - target + transform.adjoint(state.u, target.shape) + state.gram_a
        x = self._prior.clip(torch.add(state.x, push.addcmul_(centre.gradient, state.s), alpha=-step))
        gradient = centre.gradient + self._misfit.gram(x - centre.image)
        ahead = state.x.lerp(x, 2.0)

        room = 1 / step - 0.5
        prior_step = self.prior_share * room / transform.norm_squared
        data_step = self.data_share * room * self._misfit.unit**2
        coefficients = transform.analysis(ahead).add_(state.u, alpha=1 / prior_step)
        a = torch.add(state.a, ahead - centre.image, alpha=data_step)
        gradient_ahead = state.gradient.lerp(gradient, 2.0)
        gram_a = torch.add(state.gram_a, gradient_ahead - centre.gradient, alpha=data_step)
        s = state.s + data_step
        squared = (a * torch.addcmul(gram_a, centre.gradient, s, value=2)).sum() + s * s * centre.squared
        residual = squared.clamp_min(1e-300).sqrt() / data_step

        limits = self._region.limits
        if isinstance(limits, BoundedLimits):
            nearest, allowed = self._prior.norm.project_ball(coefficients, limits.radius), limits.epsilon
            kept = (1 - allowed / residual).clamp_min(0)
        else:
            nearest, kept = self._split_level(state, limits, coefficients, residual, prior_step, data_step)
        state.x, state.gradient, state.u = x, gradient, (coefficients - nearest) * prior_step
        state.a, state.gram_a, state.s = a * kept, gram_a * kept, s * kept

    def _split_level(
        self,
        state: ProjectionState,
        limits: LevelLimits,
        coefficients: Tensor,
        residual: Tensor,
        prior_step: float,
        data_step: float,
    ) -> tuple[Tensor, Tensor]:
        """Update ζ and its multipliers; give the projected coefficients and the share of ṽ that remains."""
        norm_squared, unit = self._prior.transform.norm_squared, self._misfit.unit
        zeta = state.zeta - state.primal_step * state.zeta_duals.sum()
        ahead, state.zeta = 2 * zeta - state.zeta, zeta
        # Each epigraph holds ζ on the scale of its operator's norm, so the step condition is unchanged.
        prior_scale, data_scale = math.sqrt(norm_squared), 1 / unit
        height = prior_scale * ahead + state.zeta_duals[0] / (prior_scale * prior_step)
        slope = prior_scale * limits.weight / self._zeta_unit
        nearest, raised = self._prior.norm.project_epigraph(coefficients, height, slope)

        rest = data_scale * (limits.level / self._zeta_unit - ahead)
        rest = rest - state.zeta_duals[1] / (data_scale * data_step)
        bend = data_scale / self._zeta_unit
        rise = _parabola_rise(residual, rest, bend)
        duals = [prior_scale * prior_step * (height - raised), data_scale * data_step * rise]
        state.zeta_duals = torch.stack(duals)
        return nearest, bend * rise / (1 + bend * rise)


def _parabola_rise(radius: Tensor, height: Tensor, bend: float, newton_steps: int = 12) -> Tensor:
    """How far the height rises when (radius, height) is projected on {½·bend·r² ≤ h}.

    The rise m solves radius/(1 + bend·m) = √(2(height + m)/bend). In r = radius/(1 + bend·m) that is the
    convex cubic ½bend²r³ + (1 − bend·height)r = radius, which Newton's method descends from above.
    """
    linear, cubic = 1 - bend * height, bend**2 / 2
    r = torch.minimum(radius, (radius / cubic) ** (1 / 3) + ((-linear).clamp_min(0) / cubic).sqrt())
    for _ in range(newton_steps):
        r = r - (cubic * r**3 + linear * r - radius) / (3 * cubic * r**2 + linear)
    return torch.where(bend * radius**2 / 2 > height, (radius / r - 1).clamp_min(0) / bend, 0.0)


@register_solver("penalty", kind="credible")
class PenaltyProjection(Bracketing):
    """Minimises g = ½‖x − target‖² by the certified solver's iteration, which needs no prox of the prior."""

    check_every, max_rounds = 10, 50
    """The iterations in a round, and the rounds of one projection."""

    def __init__(self, region: CredibleRegion) -> None:
        super().__init__(region, torch.empty(0, device=region.misfit.observation.device), Tuning())

    def project(self, target: Tensor, accuracy: float, state: Bracket | None) -> tuple[Tensor, Bracket]:
        inside, most = self.region.interior.point, self.tuning.max_penalty
        self.state, self._target = state or self.start(inside, 0.1, most, 0.0, math.inf), target
        at, member = self.state.iterate, target
        if self.region.contains(target):
            return target, self.state
        at.steps, at.epoch_end = 0, 0  # The momentum of the last target is of no use.
        for _ in range(self.max_rounds):
            for _ in range(self.check_every):
                self.step()
            before, current = member, self.current()
            member = self.region.member_near(current)
            if max(length(member - before), length(member - current.point.image) / 10) <= accuracy:
                break
        return member, self.state

    def prox(self, trial: Tensor, step: float) -> None:
        goal = ((self._target - self.state.iterate.centre.image) / self.misfit.unit).to(trial.dtype)
        self._damping = 1 + step * self.state.penalty.weight
        trial.lerp_(goal, (1 - 1 / self._damping).to(trial.dtype))

    def force_squared(self) -> Tensor:
        at = self.state.iterate
        offset = torch.add(at.centre.image - self._target, at.z, alpha=self.misfit.unit)
        return offset.square().sum() * self.state.penalty.weight.square() / self._damping
