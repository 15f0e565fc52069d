"""Solves Ha ≈ w for a batch of right-hand sides, each at its own pace."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from buqo_torch.inference.local.system import System, inner

_CHECK_EVERY = 5
_ROWWISE = ("rows", "solution", "residual", "_targets", "_sizes", "_direction", "_product", "_floor")


class ConjugateResiduals:
    """Minimises ‖w − Ha‖ over a growing Krylov space, for ``targets`` w of shape (B, *shape).

    With r = w − Ha, the direction p ← r − βp keeps Hp orthogonal to its predecessor, and a ← a + αp minimises
    ‖r‖ along it. The solution is summed in float64 and r renewed at each stop, so float32 limits neither.

    Attributes:
        rows: which targets are still being solved; ``solution`` and ``residual`` are theirs.
        calls: the products with H that each target has taken.
    """

    def __init__(self, system: System, targets: Tensor) -> None:
        self._system, self._targets = system, targets
        self._axes = (-1,) + (1,) * (targets.ndim - 1)
        self._sizes = inner(targets, targets).sqrt().clamp_min(1e-300).view(self._axes)
        self._dtype = system.dtype.to_complex() if targets.is_complex() else system.dtype
        self._direction = self._product = torch.zeros_like(targets, dtype=self._dtype)
        self._floor: Tensor | None = None
        self.rows = torch.arange(len(targets), device=targets.device)
        self.solution, self.residual = torch.zeros_like(targets), targets
        self.calls = torch.zeros_like(self.rows)

    def run(self, stops: Sequence[int]) -> Iterator[int]:
        """Pauses at each stop, where the caller may ``keep`` only some rows."""
        for start, stop in zip([0, *stops], stops, strict=False):
            if not len(self.rows):
                return
            self._advance(start, stop, stops[-1])
            yield stop

    def keep(self, wanted: Tensor) -> None:
        kept = wanted.nonzero()[:, 0]
        if len(kept) < len(wanted):
            for name in _ROWWISE:
                setattr(self, name, getattr(self, name).index_select(0, kept))

    def _advance(self, start: int, stop: int, last: int) -> None:
        system, precision = self._system, torch.finfo(self._system.dtype)
        residual = (self.residual / self._sizes).to(self._dtype)
        move, direction, product = torch.zeros_like(residual), self._direction, self._product
        energy = inner(product, product).clamp_min(precision.tiny)
        solved = max(precision.eps, 1e-10) ** 2 * inner(residual, residual).clamp_min(1e-2)
        steps = torch.zeros_like(self.rows)
        active = torch.ones_like(steps, dtype=torch.bool)
        for iteration in range(start, stop):
            image = system.gram(residual)
            size, response = inner(residual, residual), inner(image, image)
            if self._floor is None:
                self._floor = response * max(30 * precision.eps, 1e-8) ** 2
            # What H maps to its own rounding error lies in its kernel, and a step along it would be huge.
            active = (size > solved) & (response > self._floor * size)
            turn = (inner(image, product) / energy).view(self._axes)
            direction = torch.addcmul(residual, turn, direction, value=-1)
            product = image.addcmul_(turn, product, value=-1)
            energy = inner(product, product).clamp_min(precision.tiny)
            step = torch.where(active, inner(residual, product) / energy, 0.0).view(self._axes)
            move.addcmul_(step, direction)
            residual.addcmul_(step, product, value=-1)
            steps += active
            if (iteration + 1) % _CHECK_EVERY == 0:
                if system.watcher is not None:
                    system.watcher(iteration + 1, last)
                if not active.any():
                    break
        # A row that came to rest starts afresh, however long the others kept the batch going.
        resting = ~active.view(self._axes)
        self._direction, self._product = direction.masked_fill(resting, 0), product.masked_fill(resting, 0)
        self.solution = torch.addcmul(self.solution, move, self._sizes)
        self.residual = self._targets - system.gram(self.solution)
        self.calls.index_add_(0, self.rows, steps + 1)
