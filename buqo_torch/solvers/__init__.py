"""The solver registry, with what a solver of one's own takes and gives."""

# Imported so that they register.
from buqo_torch.solvers import alternating, certified, primal_dual  # noqa: F401
from buqo_torch.solvers.loop import Progress
from buqo_torch.solvers.registry import MapSolution, Separation, make_solver, register_solver

__all__ = ["MapSolution", "Progress", "Separation", "make_solver", "register_solver"]
