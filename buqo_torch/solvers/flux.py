"""The least value of a region's signed flux over C, with a proved bound."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from buqo_torch.core.masks import gather, scatter
from buqo_torch.core.records import Record
from buqo_torch.core.tensors import dot
from buqo_torch.sets.credible import CredibleRegion
from buqo_torch.solvers.bracketing import Bracket, Bracketing, Minorant
from buqo_torch.solvers.loop import Assessment


@dataclass(frozen=True)
class FluxBound(Record):
    proved: float
    attained: float


class FluxSearch(Bracketing):
    """Brackets the minimum over C of g = sign·Σ x over ``pixels``; all other pixels are free.

    It stops when the bracket is within ``tolerance`` of how far the flux has moved from the interior point's.
    """

    curvature = 0.0

    def __init__(self, region: CredibleRegion, pixels: Tensor, sign: float, tolerance: float) -> None:
        super().__init__(region, pixels)
        self._tolerance = tolerance
        inside = region.interior.point
        self._normal = torch.full_like(gather(inside.image, pixels), sign)
        self._middle = self._flux(inside.image)
        count = self._normal.numel()
        # The flux that a flat patch could gain before the data object sets the scale and the first pull.
        flat = scatter(torch.zeros_like(inside.image), pixels, self._normal)
        bend = max(dot(flat, self.misfit.gram(flat)), 1e-6 * count * self.misfit.spectrum.mean)
        height = math.sqrt((region.room) / bend)
        self._least_reach = height * count
        pull = height * bend / count * self.misfit.unit**2
        # Where the box and not the data stops the flux, the pull would grow without end.
        self.most_pull = 1e4 * pull
        through_box = self._flux(self.prior.box(inside.image)[sign < 0])
        self.state = self._start(inside, pull, through_box, self._middle, inside.image)

    @property
    def bracket(self) -> Bracket:
        return self.state

    def gradient(self, values: Tensor) -> Tensor:
        return self._normal

    def minorant(self, values: Tensor) -> Minorant:
        return Minorant(self._normal, 0.0, 1.0)

    def width(self) -> float:
        return min((self.state.upper - self.state.lower) / self.reach(), 0.5)

    def useful_bound(self) -> float:
        return self.state.lower

    def patience(self) -> float:
        return self._tolerance * self.reach() / 5

    def assess(self, iteration: int) -> Assessment:
        bracket = self.state
        if current := self.advance(iteration):
            credible = self.region.member_near(current)
            if (flux := self._flux(credible)) < bracket.upper:
                bracket.upper, bracket.best = flux, credible
        width = (bracket.upper - bracket.lower) / self.reach()
        return Assessment({"width": width}, "the bound is tight" if width <= self._tolerance else None)

    def conclude(self) -> FluxBound:
        self.verify_lower()
        return FluxBound(self.state.proved, self._flux(self.region.verified(self.state.best)))

    def _flux(self, image: Tensor) -> float:
        return dot(self._normal, gather(image, self.pixels))

    def reach(self) -> float:
        return max(self._middle - self.state.upper, self._least_reach)
