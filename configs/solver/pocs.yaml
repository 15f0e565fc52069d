# The paper's Algorithm 1.
name: pocs
tolerance: null
max_iterations: null
