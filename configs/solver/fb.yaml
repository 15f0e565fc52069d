# The paper's Algorithm 4.
name: fb
tolerance: null
max_iterations: null
step: null
credible_projector: null # primal_dual, penalty, or one that a plugin registers
structure_projector: null # dual, or one that a plugin registers
