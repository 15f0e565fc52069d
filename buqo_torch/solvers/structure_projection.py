"""The projection on S: the paper's Algorithm 3, at a cost that does not depend on the image's size.

For the conditions Kx ∈ Q, with duals p and steps ν such that Σ ν‖K‖² ≤ 1:

    s = clip(x − Σ Kᵀp),    p ← p + ν(Ks − P_Q(Ks + p/ν))

This is forward-backward on the dual problem, so s is the projection of x once p has converged.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.masks import gather, scatter
from buqo_torch.core.tensors import length
from buqo_torch.priors import Prior
from buqo_torch.sets.patch import Condition, Patch
from buqo_torch.sets.structures import Structure


class PatchProjection:
    """Algorithm 3. All methods take and give the patch's values alone."""

    check_every = 25
    """The iterations in a round of ``refine``, which reads from the device once a round."""

    def __init__(self, patch: Patch) -> None:
        self.patch = patch
        self.steps = [1 / (len(patch.conditions) * _norm_squared(each)) for each in patch.conditions]

    def start(self, values: Tensor) -> list[Tensor]:
        return [torch.zeros_like(each.apply(values)) for each in self.patch.conditions]

    def primal(self, values: Tensor, duals: Sequence[Tensor]) -> Tensor:
        """s, for these duals."""
        shifted = values.clone()
        for condition, dual in zip(self.patch.conditions, duals, strict=True):
            condition.subtract_adjoint(shifted, dual)
        return shifted.clamp_(*self.patch.bounds)

    def ascend(self, nearest: Tensor, duals: Sequence[Tensor]) -> list[Tensor]:
        """The duals after one step at s = ``nearest``."""
        steps = zip(self.patch.conditions, duals, self.steps, strict=True)
        trials = [
            (each.within, each.apply(nearest).add_(dual, alpha=1 / step), step) for each, dual, step in steps
        ]
        return [(trial - within.project(trial)).mul_(step) for within, trial, step in trials]

    def refine(self, values: Tensor, duals: list[Tensor], accuracy: float, rounds: int) -> list[Tensor]:
        """FISTA with gradient restarts from a warm start, until s moves by less than ``accuracy``."""
        previous, age, nearest = duals, 0, self.primal(values, duals)
        for _ in range(rounds if self.patch.conditions else 0):
            for _ in range(self.check_every):
                ahead = [old.lerp(new, 1 + age / (age + 3)) for old, new in zip(previous, duals, strict=True)]
                previous, duals, age = duals, self.ascend(self.primal(values, ahead), ahead), age + 1
            triples = zip(ahead, duals, previous, strict=True)
            if sum(((tried - new) * (new - old)).sum() for tried, new, old in triples) > 0:
                age = 0
            before, nearest = nearest, self.primal(values, duals)
            if length(nearest - before) <= accuracy and self.patch.violation(nearest) <= accuracy:
                break
        return duals

    def separation(
        self, member: Tensor, normal: Tensor, duals: Sequence[Tensor], size: float
    ) -> tuple[Tensor, float]:
        """A vector w, and an upper bound on ⟨w, s⟩ over S that holds for any arguments.

        A long way out from ``member``, against its ``size``, projections split ``normal`` into a normal n of
        the box at s and normals p of each set at t. So w = n + ΣKᵀp has the bound ⟨n, s⟩ + Σ⟨p, t⟩. It is
        close to ``normal`` where that came from ``primal`` with these ``duals``.
        """
        far = 1e4 * size / (length(normal) or 1.0)
        rest, found, support = far * normal, torch.zeros_like(normal), normal.new_zeros(())
        for condition, dual in zip(self.patch.conditions, duals, strict=True):
            outside = condition.apply(member).add_(dual, alpha=far)
            contact = condition.within.project(outside)
            condition.subtract_adjoint(rest, far * dual)
            condition.subtract_adjoint(found, contact - outside)
            support += ((outside - contact) * contact).sum()
        contact = rest.add_(member).clamp(*self.patch.bounds)
        return (found + rest - contact) / far, float(support + ((rest - contact) * contact).sum()) / far


class StructureSet:
    """S for one structure, as it appears in ``image`` (x†, in float64 and within the prior's box).

    Attributes:
        mask: where the structure is.
        without: x†_S, the image with the structure taken out: a member of S.
        intensity: ‖x† − x†_S‖, the unit of ρ.
    """

    feasibility = 1e-7
    """How far a member of S may miss a condition, as a share of the intensity."""
    max_rounds = 800
    """The budget of a projection that is meant to be exact."""
    polish_above, polish_rounds = 0.01, 4
    """A rough projection that is further from S than this share of its way to x†_S gets these rounds more."""

    def __init__(self, structure: Structure, image: Tensor, prior: Prior) -> None:
        self.mask, self.patch, without = structure._hypothesis(image, prior)
        self.projection, self._prior = PatchProjection(self.patch), prior
        self.without = self._projected(image) if without is None else without
        self.intensity = length(image - self.without)
        self.tolerance = self.feasibility * self.intensity
        # An empty S would confirm anything.
        if without is None and (missed := self.patch.violation(self._values(self.without))) > self.tolerance:
            raise InputError(
                f"No image was found that meets all the constraints within the prior's bounds {prior.bounds} "
                f"and support: one is missed by {missed:.3g}. Loosen them, so that they leave some room."
            )

    def is_visible(self, unit: float) -> bool:
        """Whether the structure is more than rounding, for data that a change of ``unit`` moves by one σ."""
        return self.intensity > max(0.1 * unit, 1e-12 * length(self.without))

    def project(self, image: Tensor) -> Tensor:
        """The projection of an image on S."""
        values = self._values(image)
        start = self.projection.start(values)
        duals = self.projection.refine(values, start, self.tolerance, self.max_rounds)
        return self._prior.clip(self.member_near(image, duals))

    def member_near(self, image: Tensor, duals: list[Tensor]) -> Tensor:
        """A member of S near the projection of an image in the box, however rough the duals are."""
        values, anchor = self._values(image), self._values(self.without)
        nearest, step = self._rounded(values, duals, anchor)
        if step > self.polish_above:
            duals = self.projection.refine(values, duals, self.tolerance, self.polish_rounds)
            nearest, step = self._rounded(values, duals, anchor)
        return scatter(image, self.patch.pixels, nearest.lerp(anchor, step))

    def _values(self, image: Tensor) -> Tensor:
        return gather(image, self.patch.pixels)

    def _projected(self, image: Tensor) -> Tensor:
        """The projection of x†, before the intensity is known: a first round gives the scale."""
        projection, values = self.projection, self._values(image)
        rough = projection.refine(values, projection.start(values), 0.0, 1)
        accuracy = self.feasibility / 100 * length(values - projection.primal(values, rough))
        duals = projection.refine(values, rough, accuracy, self.max_rounds)
        return scatter(image, self.patch.pixels, projection.primal(values, duals))

    def _rounded(self, values: Tensor, duals: list[Tensor], anchor: Tensor) -> tuple[Tensor, float]:
        """The rough projection, corrected where a condition allows it, and its step into S."""
        nearest = self.projection.primal(values, duals)
        for condition in self.patch.conditions:
            if condition.kept is not None:
                product = condition.apply(nearest)
                nearest.index_add_(-1, condition.kept, condition.within.project(product) - product)
        nearest.clamp_(*self.patch.bounds)
        steps = [self._feasible_step(each, nearest, anchor) for each in self.patch.conditions]
        return nearest, max(steps, default=0.0)

    def _feasible_step(self, condition: Condition, values: Tensor, anchor: Tensor) -> float:
        """A share of the way to ``anchor`` at which the condition holds, by bisection of its logarithm."""
        start = condition.apply(values)
        if condition.violation(start) <= self.tolerance:
            return 0.0
        end, outside, inside = condition.apply(anchor), self.feasibility, 1.0
        while inside > 1.15 * outside:
            middle = math.sqrt(outside * inside)
            if condition.violation(start.lerp(end, middle)) <= self.tolerance:
                inside = middle
            else:
                outside = middle
        return inside


def _norm_squared(condition: Condition, power_steps: int = 20, margin: float = 1.1) -> float:
    """‖K‖², by the power method. It approaches the norm from below, hence the margin."""
    matrix, identity = condition.matrix, float(condition.kept is not None)
    if matrix is None:
        return identity
    generator = torch.Generator().manual_seed(0)
    vector = torch.rand(matrix.shape[1], generator=generator, dtype=torch.float64, device="cpu")
    vector = vector.to(matrix.device)
    for _ in range(power_steps):
        vector = condition.transpose @ (matrix @ (vector / vector.norm().clamp_min(1e-300)))
    return identity + margin * length(vector) or 1.0
