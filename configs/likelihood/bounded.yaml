# The residual is at most epsilon.
name: bounded
