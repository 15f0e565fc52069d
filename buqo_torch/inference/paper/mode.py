"""What the computation of a MAP found."""

from dataclasses import dataclass

from buqo_torch.core.krylov import Spectrum
from buqo_torch.core.records import Record
from buqo_torch.physics.misfit import Point


@dataclass(frozen=True)
class Mode(Record):
    point: Point
    fit: Point
    spectrum: Spectrum
    float32: bool
    objective: float
    epsilon: float
    noise_scale: float
    absorbed: float
    variance: float
    explained: bool
    regularization: float
    converged: bool
    gap: float
    iterations: int
    operator_calls: int
    seconds: float
    warnings: list[str]
    withheld: str | None
    """Why no structure may be confirmed, if none may."""
