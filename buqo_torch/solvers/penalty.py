"""Finds the Lagrange multiplier of the data's limit while the iteration runs.

Minimising g under ‖Φx − y‖² ≤ limit is minimising ½‖Φx − y‖² + θ·g for one penalty weight θ, the reciprocal
of the multiplier. Each iteration takes a dual step in log θ, extrapolated as in Chambolle and Pock's method:

    log θ ← log θ − (2e − e_previous)/(4a‖θ∇g‖²),   e = Re⟨Φx − y, Φz − y⟩ − limit.

That product is the misfit linearised half way from x to z, so it answers to θ without the lag of x. One step
of z changes it by at most a‖θ∇g‖² for each unit of log θ. The pair of steps is stable while that times the
dual step is below 4/3 − ‖TH‖, so a quarter leaves a margin even where all of H's eigenvalues are equal.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from buqo_torch.core.records import Record
from buqo_torch.solvers.descent import Descent, Iterate


@dataclass
class Penalty(Record):
    weight: Tensor
    """θ, kept on the device so that no iteration waits for it."""
    most: float = math.inf
    excess: Tensor | None = None

    def update(
        self, descent: Descent, at: Iterate, limit: float | Tensor, force_squared: Tensor, unit: float = 1.0
    ) -> None:
        """``force_squared`` is ‖θ∇g‖² in the iteration's metric, once the force is divided by ``unit``."""
        excess = (
            (at.z * at.x_gradient).addcmul_(at.x, at.centre_gradient).sum().add_(at.centre.squared - limit)
        )
        extrapolated = excess if self.excess is None else self.excess.lerp(excess, 2.0)
        scale, most = 4 * descent.step_size(at) / unit**2, descent.tuning.max_log_step
        change = (extrapolated / force_squared).mul_(-1 / scale).nan_to_num_().clamp_(-most, most)
        self.weight, self.excess = (self.weight * change.exp_()).clamp_max_(self.most), excess
