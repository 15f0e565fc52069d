"""The set S of images without a structure, which differs from the prior's box on a patch alone."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from buqo_torch.sets.simple import ConvexSet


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
        if matrix is not None:
            self.transpose = matrix.mT if matrix.layout == torch.strided else matrix.t().coalesce()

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
            values.index_add_(-1, self.mixed, multiply(self.transpose, dual), alpha=-1)


class Patch(NamedTuple):
    """S = {x in the prior's box, whose values on ``pixels`` lie in ``bounds`` and meet ``conditions``}.

    ``pixels`` are flat indices into the image. Where they have a row a channel, so have the values.
    """

    pixels: Tensor
    bounds: tuple[Tensor, Tensor]
    conditions: Sequence[Condition]


class Hypothesis(NamedTuple):
    """H₀ for one structure, as it appears in one image x†."""

    mask: Tensor
    patch: Patch
    without: Tensor | None
    """x†_S, the image with the structure taken out. None stands for the projection of x† on S."""
    linearised: bool = False
    """Whether S comes from a network's tangent at x†."""
