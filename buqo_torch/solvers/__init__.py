"""The solver registry, with what a solver of one's own takes and gives."""

# Imported so that they register.
from buqo_torch.sets.credible import CredibleRegion
from buqo_torch.solvers import alternating, certified, credible_projection, primal_dual  # noqa: F401
from buqo_torch.solvers.loop import Assessment, Loop, Progress
from buqo_torch.solvers.registry import (
    MapProblem,
    MapSolution,
    Separation,
    make_solver,
    register_solver,
    separation_of,
)
from buqo_torch.solvers.structure_projection import StructureSet
from buqo_torch.solvers.tuning import Tuning

__all__ = [
    "Assessment",
    "CredibleRegion",
    "Loop",
    "MapProblem",
    "MapSolution",
    "Progress",
    "Separation",
    "StructureSet",
    "Tuning",
    "make_solver",
    "register_solver",
    "separation_of",
]
