"""The set S of images without a structure, which differs from the prior's box on a patch alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from buqo_torch.core.records import Record
from buqo_torch.core.tensors import length
from buqo_torch.sets.simple import ConvexSet

PROJECTION_ROUNDS = 800
_POWER_STEPS = 20
_NORM_MARGIN = 1.1
_ROUND = 25
_BISECTIONS = 7
_HARMLESS_RETREAT = 0.01
_POLISH_ROUNDS = 4
# How far a member of S may miss a constraint, relative to the structure's intensity.
_MEMBER_TOLERANCE = 1e-7
_LEAST_VISIBLE = 0.1


def gather(image: Tensor, pixels: Tensor) -> Tensor:
    """The values of an image (..., H, W) at flat pixel indices."""
    return image.flatten(-2).index_select(-1, pixels)


def scatter(image: Tensor, pixels: Tensor, values: Tensor) -> Tensor:
    """A copy of the image with ``values`` at flat pixel indices."""
    return image.flatten(-2).index_copy(-1, pixels, values).view(image.shape)


def multiply(matrix: Tensor, values: Tensor) -> Tensor:
    """A dense or sparse matrix times each channel's vector."""
    return matrix @ values if values.ndim == 1 else (matrix @ values.mT).mT


class Condition:
    """K·values ∈ within, for the patch's values: K·values = values[kept] + matrix·values[mixed]."""

    def __init__(
        self,
        within: ConvexSet,
        kept: Tensor | None = None,
        mixed: Tensor | None = None,
        matrix: Tensor | None = None,
    ) -> None:
        self.within, self.kept, self.mixed, self.matrix = within, kept, mixed, matrix
        self.norm_squared = float(kept is not None)
        if matrix is not None:
            self._transpose = matrix.mT if matrix.layout == torch.strided else matrix.t().coalesce()
            self.norm_squared += self._matrix_norm_squared(matrix)

    def apply(self, values: Tensor) -> Tensor:
        if self.matrix is None or self.mixed is None:
            assert self.kept is not None
            return values.index_select(-1, self.kept)
        product = multiply(self.matrix, values.index_select(-1, self.mixed))
        return product if self.kept is None else product + values.index_select(-1, self.kept)

    def subtract_adjoint(self, values: Tensor, dual: Tensor) -> None:
        """values −= Kᵀ·dual."""
        if self.kept is not None:
            values.index_add_(-1, self.kept, dual, alpha=-1)
        if self.mixed is not None:
            values.index_add_(-1, self.mixed, multiply(self._transpose, dual), alpha=-1)

    def miss(self, product: Tensor) -> float:
        return length(product - self.within.project(product))

    def _matrix_norm_squared(self, matrix: Tensor) -> float:
        generator = torch.Generator().manual_seed(0)
        vector = torch.rand(matrix.shape[1], generator=generator, dtype=torch.float64, device="cpu")
        vector, size = vector.to(matrix.device), 0.0
        for _ in range(_POWER_STEPS):
            vector = self._transpose @ (matrix @ (vector / max(length(vector), 1e-300)))
            size = length(vector)
        return _NORM_MARGIN * size or 1.0


@dataclass(frozen=True)
class Multipliers(Record):
    """For each condition, a dual p and a member t of its set at which p is a normal."""

    duals: list[Tensor]
    contacts: list[Tensor]


class PatchSet:
    """S = {x in the prior's box, whose values on ``pixels`` are within ``bounds`` and meet ``conditions``}.

    All methods take and give the patch's values alone, so their cost does not depend on the image's size.
    """

    def __init__(self, pixels: Tensor, bounds: tuple[float, float], conditions: Sequence[Condition]) -> None:
        self.pixels, self.bounds, self.conditions = pixels, bounds, tuple(conditions)

    def no_multipliers(self, values: Tensor) -> Multipliers:
        contacts = [each.within.project(each.apply(values)) for each in self.conditions]
        return Multipliers([torch.zeros_like(contact) for contact in contacts], contacts)

    def primal(self, values: Tensor, duals: Sequence[Tensor]) -> Tensor:
        """s = clip(values − Σ Kᵀp), which is the projection of ``values`` once the duals p have converged."""
        shifted = values.clone()
        for condition, dual in zip(self.conditions, duals, strict=True):
            condition.subtract_adjoint(shifted, dual)
        return shifted.clamp_(*self.bounds)

    def ascend(self, values: Tensor, duals: Sequence[Tensor]) -> Multipliers:
        """One iteration of the paper's Algorithm 3, with its primal step solved exactly.

        p ← p + ν(Ks − P(Ks + p/ν)), with P the projection on the condition's set. It converges where
        Σ ν‖K‖² ≤ 1, the sum being over the conditions.
        """
        nearest = self.primal(values, duals)
        ascended = Multipliers([], [])
        for condition, dual in zip(self.conditions, duals, strict=True):
            step = 1 / (len(self.conditions) * condition.norm_squared)
            trial = condition.apply(nearest).add_(dual, alpha=1 / step)
            contact = condition.within.project(trial)
            ascended.duals.append((trial - contact).mul_(step))
            ascended.contacts.append(contact)
        return ascended

    def refine(self, values: Tensor, start: Multipliers, accuracy: float, rounds: int) -> Multipliers:
        """Accelerated ``ascend`` from a warm start, until the projection moves by less than ``accuracy``."""
        current, previous, age = start, start, 0
        nearest = self.primal(values, start.duals)
        for _ in range(rounds if self.conditions else 0):
            for _ in range(_ROUND):
                pairs = zip(previous.duals, current.duals, strict=True)
                ahead = [old.lerp(new, 1 + age / (age + 3)) for old, new in pairs]
                previous, current, age = current, self.ascend(values, ahead), age + 1
            triples = zip(ahead, current.duals, previous.duals, strict=True)
            if sum(float(((tried - new) * (new - old)).sum()) for tried, new, old in triples) > 0:
                age = 0
            before, nearest = nearest, self.primal(values, current.duals)
            if max(length(nearest - before), self.miss(nearest)) <= accuracy:
                break
        return current

    def separation(self, values: Tensor, multipliers: Multipliers) -> tuple[Tensor, float]:
        """w = values − s, and an upper bound on ⟨w, s'⟩ over all s' in S that holds for any multipliers.

        w − ΣKᵀp is a normal of the box at s and each p is one of its set at t, so the bound is
        ⟨w, s⟩ + Σ⟨p, t − Ks⟩.
        """
        nearest = self.primal(values, multipliers.duals)
        normal = values - nearest
        support = (normal * nearest).sum()
        for condition, dual, contact in zip(
            self.conditions, multipliers.duals, multipliers.contacts, strict=True
        ):
            support += (dual * (contact - condition.apply(nearest))).sum()
        return normal, float(support)

    def miss(self, values: Tensor) -> float:
        """The largest distance from a condition to its set."""
        return max((each.miss(each.apply(values)) for each in self.conditions), default=0.0)


@dataclass(frozen=True)
class StructureSet:
    """S for one structure, as it appears in one image x†."""

    mask: Tensor
    patch: PatchSet
    without: Tensor
    """x†_S: the image with the structure taken out, a member of S."""
    intensity: float
    """‖x† − x†_S‖, the unit of ρ."""
    box: tuple[float, float]
    """The bounds off the patch."""

    @property
    def tolerance(self) -> float:
        return _MEMBER_TOLERANCE * self.intensity

    def is_visible(self, unit: float) -> bool:
        """Whether the structure is more than rounding, for data that a change of ``unit`` moves by one σ."""
        return self.intensity > max(_LEAST_VISIBLE * unit, 1e-12 * length(self.without))

    def project(self, image: Tensor) -> Tensor:
        """The projection of an image on S."""
        values = gather(image, self.patch.pixels)
        start = self.patch.no_multipliers(values)
        multipliers = self.patch.refine(values, start, self.tolerance, PROJECTION_ROUNDS)
        return self.member_near(image, multipliers).clamp_(*self.box)

    def member_near(self, image: Tensor, multipliers: Multipliers) -> Tensor:
        """A member of S near the projection of an image in the box, however rough the multipliers are."""
        patch = self.patch
        values, anchor = gather(image, patch.pixels), gather(self.without, patch.pixels)
        nearest, share = self._rounded(values, multipliers, anchor)
        if share > _HARMLESS_RETREAT:
            multipliers = patch.refine(values, multipliers, self.tolerance, _POLISH_ROUNDS)
            nearest, share = self._rounded(values, multipliers, anchor)
        return scatter(image, patch.pixels, nearest.lerp(anchor, share))

    def _rounded(self, values: Tensor, multipliers: Multipliers, anchor: Tensor) -> tuple[Tensor, float]:
        """The rough projection, corrected where a condition allows it, and how far it must still retreat."""
        nearest = self.patch.primal(values, multipliers.duals)
        for condition in self.patch.conditions:
            if condition.kept is not None:
                product = condition.apply(nearest)
                nearest.index_add_(-1, condition.kept, condition.within.project(product) - product)
        nearest.clamp_(*self.patch.bounds)
        return nearest, self._retreat(nearest, anchor)

    def _retreat(self, values: Tensor, anchor: Tensor) -> float:
        """A share of the way to ``anchor`` at which every condition holds, by bisection of its logarithm."""
        share = 0.0
        for condition in self.patch.conditions:
            start = condition.apply(values)
            if condition.miss(start) <= self.tolerance:
                continue
            end, outside, inside = condition.apply(anchor), _MEMBER_TOLERANCE, 1.0
            for _ in range(_BISECTIONS):
                middle = math.sqrt(outside * inside)
                if condition.miss(start.lerp(end, middle)) <= self.tolerance:
                    inside = middle
                else:
                    outside = middle
            share = max(share, inside)
        return share
