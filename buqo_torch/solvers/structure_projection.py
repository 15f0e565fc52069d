"""The projection on S: the paper's Algorithm 3, at a cost that does not depend on the image's size.

For the conditions Kx ∈ Q, with duals p and steps ν such that Σ ν‖K‖² ≤ 1:

    s = clip(x − Σ Kᵀp),    p ← p + ν(Ks − P_Q(Ks + p/ν))

This is forward-backward on the dual problem, so s is the projection of x once p has converged.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.krylov import lanczos
from buqo_torch.core.masks import scatter
from buqo_torch.core.tensors import dot, length, white_noise
from buqo_torch.priors import Prior
from buqo_torch.sets.structures import Condition, Patch, Structure


class PatchProjection:
    """Algorithm 3. It takes and gives the patch's values alone, and the duals of all conditions in a row."""

    check_every = 25
    """The iterations in a round of ``refine``, which reads from the device once a round."""
    dense_entries = 2**17
    """Up to this size the conditions form one dense matrix, which takes a third of the operations."""

    def __init__(self, patch: Patch, values: Tensor) -> None:
        """``values`` are any on the patch."""
        self.patch, self._matrix = patch, None
        products = [each.apply(values) for each in patch.conditions]
        self._sizes = [each.shape[-1] for each in products]
        steps = [1 / (len(products) * _norm_squared(each)) for each in patch.conditions]
        self.steps = _joined([torch.full_like(*pair) for pair in zip(products, steps, strict=True)], values)
        entries = max(sum(self._sizes), len(values)) * len(values)
        if products and values.ndim == 1 and entries <= self.dense_entries:
            self._transpose = self._apply(torch.eye(len(values), dtype=values.dtype, device=values.device))
            self._matrix = self._transpose.mT

    def primal(self, values: Tensor, duals: Tensor) -> Tensor:
        """s, for these duals."""
        return self._less_adjoint(values, duals).clamp_(*self.patch.bounds)

    def ascend(self, values: Tensor, duals: Tensor) -> Tensor:
        """The duals after one iteration."""
        if not self.patch.conditions:
            return duals
        trial = self._apply(self.primal(values, duals)).addcdiv_(duals, self.steps)
        return (trial - self._project(trial)).mul_(self.steps)

    def refine(self, values: Tensor, duals: Tensor | None, accuracy: float, rounds: int) -> Tensor:
        """FISTA with gradient restarts from a warm start, until s moves by less than ``accuracy``."""
        duals = torch.zeros_like(self.steps) if duals is None else duals
        previous, age, nearest = duals, 0, self.primal(values, duals)
        for _ in range(rounds if self.patch.conditions else 0):
            for _ in range(self.check_every):
                ahead = previous.lerp(duals, 1 + age / (age + 3))
                previous, duals, age = duals, self.ascend(values, ahead), age + 1
            if dot(ahead - duals, duals - previous) > 0:
                age = 0
            before, nearest = nearest, self.primal(values, duals)
            if length(nearest - before) <= accuracy and self.violation(nearest) <= accuracy:
                break
        return duals

    def violation(self, values: Tensor) -> float:
        """The distance from the products Kx to their sets."""
        products = self._apply(values)
        return length(products - self._project(products))

    def separation(self, member: Tensor, normal: Tensor, duals: Tensor, size: float) -> tuple[Tensor, float]:
        """A vector w, and an upper bound on ⟨w, s⟩ over S that holds for any arguments.

        A long way out from ``member``, against its ``size``, projections split ``normal`` into a normal n of
        the box at s and normals p of each set at t. So w = n + ΣKᵀp has the bound ⟨n, s⟩ + Σ⟨p, t⟩. It is
        close to ``normal`` where that came from ``primal`` with these ``duals``.
        """
        far = 1e4 * size / (length(normal) or 1.0)
        products = self._apply(member).add_(duals, alpha=far)
        values = member.add(self._less_adjoint(normal, duals), alpha=far)
        t, s = self._project(products), values.clamp(*self.patch.bounds)
        p, n = (products - t) / far, (values - s) / far
        return self._less_adjoint(n, -p), float((n * s).sum() + (p * t).sum())

    def _apply(self, values: Tensor) -> Tensor:
        if self._matrix is not None:
            return self._matrix @ values
        return _joined([each.apply(values) for each in self.patch.conditions], values)

    def _less_adjoint(self, values: Tensor, duals: Tensor) -> Tensor:
        if self._matrix is not None:
            return torch.addmv(values, self._transpose, duals, alpha=-1)
        values = values.clone()
        for condition, dual in self._parts(duals):
            condition.subtract_adjoint(values, dual)
        return values

    def _project(self, products: Tensor) -> Tensor:
        return _joined([each.within.project(part) for each, part in self._parts(products)], products)

    def _parts(self, joined: Tensor) -> Iterator[tuple[Condition, Tensor]]:
        return zip(self.patch.conditions, joined.split_with_sizes(self._sizes, -1), strict=True)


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
        self.mask, self.patch, without, self.linearised = structure._hypothesis(image, prior)
        self.image = image
        self.projection, self._prior = PatchProjection(self.patch, self._values(image)), prior
        self.without = self._projected(image) if without is None else without
        self.intensity = length(image - self.without)
        self.tolerance = self.feasibility * self.intensity
        # An empty S would confirm anything.
        missed = self.projection.violation(self._values(self.without)) if without is None else 0.0
        if missed > self.tolerance:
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
        duals = self.projection.refine(values, None, self.tolerance, self.max_rounds)
        return self._prior.clip(self.member_near(image, duals))

    def verified(self, image: Tensor) -> Tensor:
        """``image`` if it is in S, and otherwise its projection."""
        values = self._values(image)
        outside = length(values - values.clamp(*self.patch.bounds)) + length(image - self._prior.clip(image))
        return image if outside + self.projection.violation(values) <= self.tolerance else self.project(image)

    def member_near(self, image: Tensor, duals: Tensor) -> Tensor:
        """A member of S near the projection of an image in the box, however rough the duals are."""
        values, anchor = self._values(image), self._values(self.without)
        nearest, step = self._rounded(values, duals, anchor)
        if step > self.polish_above:
            duals = self.projection.refine(values, duals, self.tolerance, self.polish_rounds)
            nearest, step = self._rounded(values, duals, anchor)
        return scatter(image, self.patch.pixels, nearest.lerp(anchor, step))

    def _values(self, image: Tensor) -> Tensor:
        return image.take(self.patch.pixels)

    def _projected(self, image: Tensor) -> Tensor:
        """The projection of x†, before the intensity is known: a first round gives the scale."""
        projection, values = self.projection, self._values(image)
        rough = projection.refine(values, None, 0.0, 1)
        accuracy = self.feasibility / 100 * length(values - projection.primal(values, rough))
        duals = projection.refine(values, rough, accuracy, self.max_rounds)
        return scatter(image, self.patch.pixels, projection.primal(values, duals))

    def _rounded(self, values: Tensor, duals: Tensor, anchor: Tensor) -> tuple[Tensor, float]:
        """The rough projection, corrected where a condition allows it, and its step into S."""
        nearest = self.projection.primal(values, duals)
        for condition in self.patch.conditions:
            if condition.kept is not None:
                product = condition.apply(nearest)
                nearest.index_add_(-1, condition.kept, condition.within.project(product) - product)
        nearest.clamp_(*self.patch.bounds)
        return nearest, self._feasible_step(nearest, anchor)

    def _feasible_step(self, values: Tensor, anchor: Tensor) -> float:
        """A share of the way to ``anchor`` at which the conditions hold, by bisection of its logarithm."""
        if self.projection.violation(values) <= self.tolerance:
            return 0.0
        outside, inside = self.feasibility, 1.0
        while inside > 1.15 * outside:
            middle = math.sqrt(outside * inside)
            if self.projection.violation(values.lerp(anchor, middle)) <= self.tolerance:
                inside = middle
            else:
                outside = middle
        return inside


def _joined(parts: list[Tensor], like: Tensor) -> Tensor:
    return torch.cat(parts, -1) if parts else torch.zeros_like(like[..., :0])


def _norm_squared(condition: Condition) -> float:
    """An upper bound on ‖K‖²."""
    matrix, identity = condition.matrix, float(condition.kept is not None)
    if matrix is None:
        return identity
    start = white_noise(matrix.shape[1:], matrix.device)
    return identity + lanczos(lambda v: condition.transpose @ (matrix @ v), start, margin=1.1).largest or 1.0
