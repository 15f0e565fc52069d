# The paper's Algorithm 1.
name: pocs
tolerance: null
max_iterations: null
credible_projector: null # primal_dual, penalty, or one that a plugin registers
structure_projector: null # dual, or one that a plugin registers
