"""The least value of a region's signed flux over C, with a proved bound."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from buqo_torch.core.masks import add_at, flat_indices, scatter
from buqo_torch.core.records import Record
from buqo_torch.core.tensors import dot
from buqo_torch.physics.density import LongStep
from buqo_torch.physics.misfit import Point
from buqo_torch.sets.credible import Confinement, CredibleRegion
from buqo_torch.solvers.bracketing import Bracket, Bracketing, Minorant
from buqo_torch.solvers.loop import Assessment, Loop
from buqo_torch.solvers.smooth import SmoothCertificate
from buqo_torch.solvers.tuning import Tuning


@dataclass(frozen=True)
class FluxBound(Record):
    proved: float
    attained: float


class FluxSearch(Bracketing):
    """Brackets the minimum over C of g = sign·Σ x over ``pixels``; all other pixels are free.

    It stops when the bracket is within ``tolerance`` of how far the flux has moved from the interior point's.
    """

    tolerance, max_iterations = 0.1, 2000
    """The defaults of a flux interval."""
    state: Bracket

    def __init__(
        self,
        region: CredibleRegion,
        pixels: Tensor,
        sign: float,
        tolerance: float,
        long_step: LongStep | None = None,
    ) -> None:
        super().__init__(region, pixels, Tuning(), long_step)
        inside, self._sign, self._tolerance = region.interior.point, sign, tolerance
        self._normal = torch.full_like(inside.image.take(pixels), sign)
        self._middle = self._flux(inside.image)
        count = self._normal.numel()
        # The flux that a flat patch could gain before the data object sets the scale and the first weight.
        flat = scatter(torch.zeros_like(inside.image), pixels, self._normal)
        bend = max(dot(flat, self.misfit.gram(flat)), 1e-6 * count * self.misfit.spectrum.mean)
        height = math.sqrt(region.room / bend)
        self._least_reach = height * count
        weight = height * bend / count * self.misfit.unit**2
        through_box = self._flux(self.prior.box(inside.image)[sign < 0])
        self.state = self.start(inside, weight, self.tuning.max_penalty * weight, through_box, self._middle)

    def prox(self, trial: Tensor, step: float) -> None:
        force = self._normal * (self.state.penalty.weight / self.misfit.unit)
        add_at(trial, self.pixels, force, -step)

    def force_squared(self) -> Tensor:
        """Without the pixels that the force holds against the box, which do not answer to it."""
        at = self.state.iterate
        free = torch.ones_like(self._normal)
        if (end := at.lower if self._sign > 0 else at.upper) is not None:
            free = at.z.take(self.pixels) != end.take(self.pixels)
        return self.state.penalty.weight.square().mul_(free.sum().clamp_min(1)).mul_(self.descent.gain)

    def minorant(self) -> Minorant:
        scale = float(self.state.penalty.weight) * self.misfit.spectrum.largest
        return Minorant(self._normal * scale, 0.0, scale)

    def assess(self, iteration: int) -> Assessment:
        bracket = self.state
        if self.check_is_due():
            self._lower_upper()
        if bracket.lower < self._wanted() and self.proof_is_due():
            self.raise_lower(self._wanted())
        stop = "the bound is tight" if bracket.lower >= self._wanted() else None
        return Assessment({"width": (bracket.upper - bracket.lower) / self._reach()}, stop)

    def conclude(self) -> FluxBound:
        bracket = self.state
        if bracket.lower < self._wanted():
            self._lower_upper()
            self.raise_lower(-math.inf)
        self.verify_lower()
        return FluxBound(bracket.proved, self._flux(self.region.verified(bracket.best)))

    def _lower_upper(self) -> None:
        credible = self.region.member_near(self.current())
        if (flux := self._flux(credible)) < self.state.upper:
            self.state.upper, self.state.best = flux, credible

    def _reach(self) -> float:
        return max(self._middle - self.state.upper, self._least_reach)

    def _wanted(self) -> float:
        return self.state.upper - self._tolerance * self._reach()

    def _flux(self, image: Tensor) -> float:
        return dot(self._normal, image.take(self.pixels))


class _ConfinementSearch(FluxSearch):
    """Pushes the whole image off its bound. Where that stops, the duals push back on every pixel."""

    def assess(self, iteration: int) -> Assessment:
        squared = self.current().point.squared
        found, push = self._found(self.descent.point(self.state.iterate, squared)), self.minorant().scale
        share = self._least_slope(found) / push
        return Assessment({"slope": share}, "the duals have one sign" if share > 0.5 else None)

    def conclude(self) -> Any:
        found = self._found(self.misfit.exact(self.descent.image(self.state.iterate)))
        return found if self._least_slope(found) > 0 else None

    def _found(self, point: Point) -> Confinement:
        at = self.state.iterate
        certificate = self.descent.certificate(at, None, self.descent.prior_dual(at))
        assert isinstance(certificate, SmoothCertificate)
        return certificate.confinement_at(point)

    def _least_slope(self, found: Confinement) -> float:
        return float((-self._sign * found.slope.take(self.pixels)).min())


def find_confinement(region: CredibleRegion, max_iterations: int = 1000) -> Confinement | None:
    """For a convex potential with a bound on its pixels."""
    ones = region.prior.clip_support(torch.ones_like(region.interior.point.image))
    (lower, upper), pixels = region.prior.bounds, flat_indices(ones)
    search = _ConfinementSearch(region, pixels, -1.0 if math.isfinite(lower) else 1.0, 0.0)
    found = Loop(region.misfit).run("confinement", search, max_iterations).answer
    if found is None and math.isfinite(upper - lower):
        return Confinement(ones, -upper * float(ones.sum()), 0.0, 0.0)
    return found
