"""Radio sources, fitted to the visibilities under the assumption that the sky is a few Gaussians.

A *component* is one point or Gaussian, and a *source* the components that lie within a beam of each other.
"""
