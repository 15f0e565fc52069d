"""A reconstruction, as the local test compares it with the data."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import as_tensor, cast, check_finite
from buqo_torch.inference.local.kernels import Patch, blur, depth, grown
from buqo_torch.inference.local.lattice import SURROUND, Lattice, phase_of
from buqo_torch.inference.local.pilot import Pilot
from buqo_torch.inference.local.system import System


class Reconstruction:
    """A complex one is taken in its own low-resolution phase, which other coil maps would have changed."""

    def __init__(self, image: Tensor | ArrayLike, system: System) -> None:
        values, plane = as_tensor(image, "image").detach(), system.shape[-2:]
        check_finite(values, "image", "Fill those pixels.")
        channels = values.shape[:-2].numel() if values.shape[-2:] == plane else 0
        values = cast(values, torch.float64).reshape(channels, *plane) if channels else values
        if channels == 2 and system.is_complex and len(system.shape) == 2 and not values.is_complex():
            values = torch.complex(values[0], values[1])
        elif channels == 1 and (len(system.shape) == 2 or system.has_map_sets):
            values = values[0]
        elif values.shape == system.shape:
            values = values.abs().square().sum(0).sqrt() if system.has_map_sets else values.sum(0)
        else:
            raise InputError(
                f"The image has shape {tuple(np.shape(image))}, but the physics measures {system.shape}. "
                "Give one reconstruction, on that grid."
            )
        if values.is_complex() and not system.is_complex:
            raise InputError("The image is complex, but the physics measures a real one. Give its real part.")
        self.is_complex = values.is_complex()
        # As a real image is taken in its own sign, where the data are taken in their own phase.
        self._image = values.numpy(force=True).astype(complex if system.is_complex else float)
        self._image = self._image * system.support.numpy(force=True)
        self._maps: dict[tuple[float, int], np.ndarray] = {}
        self._projections: dict[float, np.ndarray] = {}
        self._leeways: dict[tuple[float, int], tuple[np.ndarray, np.ndarray]] = {}

    def contrast(self, weights: Patch, resolution: float) -> float:
        return weights.dot(self._in_phase(resolution))

    def contrast_without(self, region: Patch, weights: Patch, resolution: float) -> float:
        """The contrast that is left once the region is filled in from around it."""
        image = self._in_phase(resolution).copy()
        width = max(1.0, float(depth(region).values.max()) / 3)
        around = Patch(window := grown(region.window, 4 * width, image.shape), ~region.on(window))
        known, total = (blur(each, width) for each in (around.values, around.times(image).values))
        image[around.slices] = np.where(around.values, image[around.slices], total / np.maximum(known, 1e-12))
        return weights.dot(image)

    def contrast_map(self, lattice: Lattice) -> np.ndarray:
        key = lattice.resolution, lattice.step
        if key not in self._maps:
            self._maps[key] = lattice.contrast(self._in_phase(lattice.resolution))
        return self._maps[key]

    def disagreement(self, pilot: Pilot, lattice: Lattice, contrast: np.ndarray) -> np.ndarray:
        """Its contrast less the ``contrast`` of the data, on a lattice."""
        difference = self.contrast_map(lattice) - contrast
        return difference - difference.clip(*self.leeway(pilot, lattice))

    def leeway(self, pilot: Pilot, lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
        """How far below and above the data's contrast that of a true magnitude may lie, about each point.

        It exceeds the part in phase wherever the phase turns within the weights: in their core, or around it.
        """
        if self.is_complex or not pilot.system.is_complex:
            return (np.zeros((len(lattice.rows), len(lattice.columns))),) * 2
        key = lattice.resolution, lattice.step
        if key not in self._leeways:
            in_phase = pilot.in_phase(lattice.resolution)
            seen = lattice.contrast(np.abs(pilot.image) - in_phase)
            # Amplified noise spoils that magnitude. Under the finest smooth phase it averages out.
            turned = pilot.in_phase(1.0) - in_phase
            below, above = -lattice.blur(turned, SURROUND), lattice.blur(turned)
            self._leeways[key] = np.minimum(seen, below).clip(max=0), np.maximum(seen, above).clip(min=0)
        return self._leeways[key]

    def _in_phase(self, resolution: float) -> np.ndarray:
        if not np.iscomplexobj(self._image):
            return self._image
        if resolution not in self._projections:
            phase = phase_of(self._image, SURROUND * resolution)
            self._projections[resolution] = (self._image * phase.conj()).real.copy()
        return self._projections[resolution]
