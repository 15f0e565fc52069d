"""Test images and simulated acquisitions. NumPy arrays in and out; everything random takes a seed."""

from buqo_torch.simulate.acquisition import Simulation, coil_maps, simulate
from buqo_torch.simulate.phantom import CLEAR_LESION, FAINT_LESION, brain_phantom
from buqo_torch.simulate.sampling import (
    array_baselines,
    array_sampling,
    cartesian_sampling,
    gaussian_sampling,
    radial_sampling,
    spiral_sampling,
)
from buqo_torch.simulate.sky import supernova_remnant

__all__ = [
    "CLEAR_LESION",
    "FAINT_LESION",
    "Simulation",
    "array_baselines",
    "array_sampling",
    "brain_phantom",
    "cartesian_sampling",
    "coil_maps",
    "gaussian_sampling",
    "radial_sampling",
    "simulate",
    "spiral_sampling",
    "supernova_remnant",
]
