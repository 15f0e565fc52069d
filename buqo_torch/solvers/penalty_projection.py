"""The projection on C by the certified solver's iteration, which needs no prox of the prior."""

import math

import torch
from torch import Tensor

from buqo_torch.core.tensors import length
from buqo_torch.sets.credible import CredibleRegion
from buqo_torch.solvers.bracketing import Bracket, Bracketing
from buqo_torch.solvers.registry import register_solver
from buqo_torch.solvers.tuning import Tuning


@register_solver("penalty", kind="credible")
class PenaltyProjection(Bracketing):
    """Minimises g = ½‖x − target‖² over C."""

    check_every, max_rounds = 10, 50
    """The iterations in a round, and the rounds of one projection."""

    def __init__(self, region: CredibleRegion) -> None:
        super().__init__(region, torch.empty(0, device=region.misfit.observation.device), Tuning())

    @property
    def bracket(self) -> Bracket:
        return self._state

    def project(self, target: Tensor, accuracy: float, state: Bracket | None) -> tuple[Tensor, Bracket]:
        inside, most = self.region.interior.point, self.tuning.max_penalty
        self._state, self._target = state or self.start(inside, 0.1, most, 0.0, math.inf), target
        at, member = self._state.iterate, target
        if self.region.contains(target):
            return target, self._state
        at.steps, at.epoch_end = 0, 0  # The momentum of the last target is of no use.
        for _ in range(self.max_rounds):
            for _ in range(self.check_every):
                self.step()
            before, current = member, self.current()
            member = self.region.member_near(current)
            if max(length(member - before), length(member - current.point.image) / 10) <= accuracy:
                break
        return member, self._state

    def prox(self, trial: Tensor, step: float) -> None:
        goal = ((self._target - self._state.iterate.centre.image) / self.misfit.unit).to(trial.dtype)
        self._damping = 1 + step * self._state.penalty.weight
        trial.lerp_(goal, (1 - 1 / self._damping).to(trial.dtype))

    def force_squared(self) -> Tensor:
        at = self._state.iterate
        offset = torch.add(at.centre.image - self._target, at.z, alpha=self.misfit.unit)
        return offset.square().sum() * self._state.penalty.weight.square() / self._damping
