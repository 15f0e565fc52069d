# The paper's Algorithm 4.
name: fb
tolerance: null
max_iterations: null
step: null
