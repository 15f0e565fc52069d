"""Krylov methods: Ha ≈ w for a batch of right-hand sides, each at its own pace; and the norm of H."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from buqo_torch.core.records import Record
from buqo_torch.core.tensors import dot, length

Operator = Callable[[Tensor], Tensor]
Watcher = Callable[[int, int], object]
"""Called with the iteration and the last possible one. It may raise to stop the computation."""

_PUBLIC_ROWS = ("rows", "solution", "residual")
_ROWWISE = (*_PUBLIC_ROWS, "_targets", "_sizes", "_direction", "_product", "_scaled", "_first", "_floor")


def inners(first: Tensor, second: Tensor) -> Tensor:
    """Re⟨first, second⟩ for each item of the leading axis."""
    if first.is_complex():
        first, second = torch.view_as_real(first), torch.view_as_real(second)
    return (first * second).flatten(1).sum(1)


def norms(images: Tensor) -> Tensor:
    """‖image‖ for each item of the leading axis."""
    parts = torch.view_as_real(images) if images.is_complex() else images
    return torch.linalg.vector_norm(parts.flatten(1), dim=1)


class ConjugateResiduals:
    """Minimises ⟨r, Mr⟩ with r = w − Ha over a growing Krylov space, for ``targets`` w of shape (B, ...).

    With z = Mr, the direction p ← z − βp keeps Hp orthogonal to its predecessor in that product, and
    a ← a + αp is the best step along it. The solution is summed in float64 and r renewed at each stop, so
    float32 limits neither, given float64 targets.

    Args:
        gram: H, Hermitian and positive semi-definite, on a batch in either precision. It may have a kernel.
        targets: w.
        dtype: the real precision of the iterations; by default that of the targets.
        preconditioner: M; by default the identity.
        watcher: is told of the progress at each check.
        check_every: the iterations between two checks, each of which waits for the device.
        norm: ‖H‖, if known. The solve then goes on to its rounding error, and not only to ten digits.

    Attributes:
        rows: which targets are still being solved; ``solution`` and ``residual`` are theirs.
        calls: the products with H that each target has taken.
    """

    def __init__(
        self,
        gram: Operator,
        targets: Tensor,
        dtype: torch.dtype | None = None,
        preconditioner: Operator | None = None,
        watcher: Watcher | None = None,
        check_every: int = 5,
        norm: float | None = None,
    ) -> None:
        self._norm = norm
        self._gram, self._targets, self._watcher, self._check_every = gram, targets, watcher, check_every
        self._preconditioned, dtype = preconditioner or (lambda images: images), dtype or targets.dtype
        self._axes = (-1,) + (1,) * (targets.ndim - 1)
        self._sizes = norms(targets).clamp_min(torch.finfo(targets.dtype).tiny).view(self._axes)
        self._dtype = dtype.to_complex() if targets.is_complex() else dtype
        self._direction = self._product = self._scaled = torch.zeros_like(self._sizes, dtype=self._dtype)
        self._first = self._floor = self._sizes
        self.rows = torch.arange(len(targets), device=targets.device)
        self.solution, self.residual = torch.zeros_like(self._sizes).expand_as(targets), targets
        self.calls = torch.zeros_like(self.rows)

    def run(self, stops: Sequence[int]) -> Iterator[int]:
        """Pauses at each stop, where the caller may ``keep`` only some rows."""
        for start, stop in zip([0, *stops], stops, strict=False):
            if not len(self.rows):
                return
            self.solution = torch.addcmul(self.solution, self._move(start, stop, stops[-1]), self._sizes)
            self.residual = self._targets - self._gram(self.solution)
            yield stop

    def keep(self, wanted: Tensor) -> None:
        kept = wanted.nonzero()[:, 0]
        if len(kept) < len(wanted):
            for name in _ROWWISE:
                setattr(self, name, getattr(self, name).index_select(0, kept))

    def _move(self, start: int, stop: int, last: int) -> Tensor:
        precision = torch.finfo(self._dtype)
        remainder = self._preconditioned((self.residual / self._sizes).to(self._dtype))
        move = torch.zeros_like(remainder)
        direction, product, scaled = self._direction, self._product, self._scaled
        energy = inners(product, scaled).clamp_min(precision.tiny)
        if start == 0:
            self._first = norms(remainder)
        tolerance = max(precision.eps, 1e-13 if self._norm else 1e-10)
        solved = tolerance * torch.maximum(norms(remainder), self._first / 10)
        steps = torch.zeros_like(self.rows)
        active = torch.ones_like(steps, dtype=torch.bool)
        for iteration in range(start, stop):
            image = self._gram(remainder)
            size, response = norms(remainder), norms(image)
            if iteration == 0:
                gain = torch.full_like(size, self._norm) if self._norm else response / size
                self._floor = gain * max(30 * precision.eps, 1e-13 if self._norm else 1e-8)
            # What H maps to its own rounding error lies in its kernel, and a step along it would be huge.
            active = (size > solved) & (response > self._floor * size)
            turn = (inners(image, scaled) / energy).view(self._axes)
            direction = torch.addcmul(remainder, turn, direction, value=-1)
            product = torch.addcmul(image, turn, product, value=-1)
            scaled = self._preconditioned(product)
            energy = inners(product, scaled).clamp_min(precision.tiny)
            step = torch.where(active, inners(remainder, product) / energy, 0.0).view(self._axes)
            move.addcmul_(step, direction)
            remainder.addcmul_(step, scaled, value=-1)
            steps += active
            if (iteration + 1) % self._check_every == 0:
                if self._watcher is not None:
                    self._watcher(iteration + 1, last)
                if not active.any():
                    break
        # A row that came to rest starts afresh, however long the others kept the batch going.
        resting = ~active.view(self._axes)
        self._direction, self._product, self._scaled = (
            each.masked_fill_(resting, 0) for each in (direction, product, scaled)
        )
        self.calls.index_add_(0, self.rows, steps + 1)
        return move


def solve(
    gram: Operator,
    target: Tensor,
    steps: int,
    preconditioner: Operator = lambda x: x,
    norm: float | None = None,
) -> Tensor:
    """``ConjugateResiduals`` for one target, which has no batch axis, until rounding or ``steps`` end it."""
    batched, scaled = (lambda x: gram(x[0])[None]), (lambda x: preconditioner(x[0])[None])
    solver = ConjugateResiduals(batched, target[None], preconditioner=scaled, check_every=1, norm=norm)
    next(solver.run([steps]))
    return solver.solution[0]


@dataclass(frozen=True)
class Spectrum(Record):
    """An operator's largest eigenvalue, and the mean one that a random vector sees."""

    largest: float
    mean: float


def lanczos(operator: Operator, start: Tensor, steps: int = 10, margin: float = 1.03) -> Spectrum:
    """The spectrum of a symmetric ``operator``. The method approaches it from below, hence the margin."""
    matrix, size = torch.zeros(steps + 1, steps + 1, dtype=torch.float64, device="cpu"), 0.0
    previous, vector = torch.zeros_like(start), start / (length(start) or 1.0)
    for step in range(steps):
        product = operator(vector) - size * previous
        matrix[step, step] = diagonal = dot(product, vector)
        product -= diagonal * vector
        matrix[step + 1, step] = size = length(product)
        if size <= 1e-6 * matrix.diagonal().abs().max():
            break
        previous, vector = vector, product / size
    largest = torch.linalg.eigvalsh(matrix[: step + 1, : step + 1])[-1]
    return Spectrum(margin * float(largest), float(matrix[0, 0]))
