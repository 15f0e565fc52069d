"""Solvers by name, shared by Python and Hydra, and what a solver takes and gives."""

import dataclasses
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, TypeVar, get_args

from torch import Tensor

from buqo_torch.core.checks import check_count
from buqo_torch.core.errors import InputError
from buqo_torch.core.records import Record
from buqo_torch.physics.misfit import Misfit, Point
from buqo_torch.priors import Prior
from buqo_torch.sets.credible import CredibleRegion
from buqo_torch.solvers.loop import Ending, Loop
from buqo_torch.solvers.structure_projection import StructureSet

Kind = Literal["test", "map", "credible", "structure"]
Class = TypeVar("Class", bound=type)


@dataclass(frozen=True)
class Separation(Record):
    """A test solver's answer.

    Args:
        credible: An image of C.
        without: An image of S.
        rho_lower: A proved lower bound on ρ. With None, the verdict follows the paper's rule, uncertified.
        converged: Whether the solver met its tolerance.
        iterations: How many it took.
        reason: Why it stopped.
        history: (operator calls, lower bound, upper bound) as it went.
        multipliers: The proof's (a, b). Under other limits, the bound loses what ``support(a, b)`` gains.
    """

    credible: Tensor
    without: Tensor
    rho_lower: float | None = None
    converged: bool = True
    iterations: int = 0
    reason: str = "the solver finished"
    history: list[list[float]] = field(default_factory=list)
    multipliers: tuple[float, float] | None = None


def separation_of(ending: Ending[Separation]) -> Separation:
    """A method's answer, with how its loop ended."""
    return dataclasses.replace(
        ending.answer, converged=ending.converged, iterations=ending.iterations, reason=ending.reason
    )


class Solver(Protocol):
    def solve(
        self, region: CredibleRegion, structure: StructureSet, threshold: float, loop: Loop
    ) -> Separation:
        """Find the closest images of the two sets."""


@dataclass(frozen=True)
class MapProblem:
    """What a MAP solver minimises, over the prior's box and support.

    Args:
        misfit: The data, divided by σ.
        prior: f and Ψ.
        fit: An image to start from. Under ``epsilon`` it is the best fit found, and lies within it.
        epsilon: If given, minimise f(Ψx) with ‖Φx − y‖ ≤ epsilon.
        weight: If given, minimise ½‖Φx − y‖² + weight·f(Ψx).
    """

    misfit: Misfit
    prior: Prior
    fit: Point
    epsilon: float | None = None
    weight: float | None = None


@dataclass(frozen=True)
class MapSolution(Record):
    """A MAP solver's answer.

    Args:
        image: The MAP.
        lower_bound: A proved lower bound on the objective's minimum.
        converged: Whether the solver met its tolerance.
        iterations: How many it took.
    """

    image: Tensor
    lower_bound: float = 0.0
    converged: bool = True
    iterations: int = 0


class MapSolver(Protocol):
    def solve(self, problem: MapProblem, loop: Loop) -> MapSolution:
        """Find the MAP image."""


class Projector(Protocol):
    """It is built with its set: a ``CredibleRegion`` or a ``StructureSet``."""

    def project(self, target: Tensor, accuracy: float, state: Any) -> tuple[Tensor, Any]:
        """A member within about ``accuracy`` of the nearest, and the next call's ``state``, at first None."""


_SOLVERS: dict[Kind, dict[str, type]] = {kind: {} for kind in get_args(Kind)}


def register_solver(name: str, kind: Kind = "test") -> Callable[[Class], Class]:
    """A class decorator that makes a solver available by name. The class's arguments are its options.

    Args:
        name: For ``make_solver``, ``solver=`` and the command.
        kind: ``"test"`` for ``Estimate.test``, or ``"map"`` for ``Posterior.map``. ``"credible"`` and
            ``"structure"`` are the projectors on C and on S, which ``pocs`` and ``fb`` take by name.
    """

    def register(solver: Class) -> Class:
        known = _SOLVERS[kind].get(name, solver)
        if (known.__module__, known.__qualname__) != (solver.__module__, solver.__qualname__):
            raise InputError(f"The solver name {name!r} is taken by {known.__qualname__}. Choose another.")
        _SOLVERS[kind][name] = solver
        return solver

    return register


def make_solver(name: str, kind: Kind = "test", **options: Any) -> Any:
    """The solver registered as ``name``, with these options.

    Args:
        name: ``"certified"``, ``"pocs"``, ``"fb"``, the MAP's ``"primal_dual"``, or one that you registered.
        kind: ``"test"`` or ``"map"``.
        **options: The built-in ones take ``tolerance`` and ``max_iterations``.

    Examples:
        >>> make_solver("certified", tolerance=0.01)
        Certified(tolerance=0.01, max_iterations=20000)
    """
    solver = registered(name, kind)
    signature = inspect.signature(solver)
    try:
        signature.bind(**options)
    except TypeError as error:
        takes = ", ".join(signature.parameters) or "no options"
        raise InputError(f"The solver {name!r} {error}. It takes {takes}.") from error
    return solver(**options)


def registered(name: str, kind: Kind) -> type:
    if name not in _SOLVERS[kind]:
        what = "solver" if kind in ("test", "map") else f"{kind}_projector"
        raise InputError(f"Unknown {what} {name!r}. Choose from {', '.join(sorted(_SOLVERS[kind]))}.")
    return _SOLVERS[kind][name]


def registered_name(solver: object) -> str:
    """The solver's name in the registry, or else that of its class."""
    names = (name for each in _SOLVERS.values() for name, kind in each.items() if kind is type(solver))
    return next(names, type(solver).__qualname__)


def check_budget(tolerance: float, max_iterations: int) -> None:
    if not (isinstance(tolerance, int | float) and tolerance >= 0):
        raise InputError(f"A solver's tolerance must be a number of at least 0, not {tolerance!r}.")
    check_count(max_iterations, "max_iterations")
