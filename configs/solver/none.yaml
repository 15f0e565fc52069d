# The local test alone, with no MAP.
name: none
tolerance: null
max_iterations: null
