"""Reconstructions, as the local test compares them with the data."""

from collections.abc import Sequence

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import as_tensor, cast, check_finite
from buqo_torch.image.filters import smooth_phase
from buqo_torch.image.scales import SURROUND, Lattice
from buqo_torch.inference.local.pilot import Pilot
from buqo_torch.inference.local.system import System


def on_grid(image: Tensor | ArrayLike, system: System, name: str, any_plane: bool) -> Tensor:
    """In float64 and the system's shape, on its device; or as one plane, if ``any_plane`` will do."""
    given, shape = as_tensor(image, name), system.grid.shape
    check_finite(given, name, "Fill those pixels.")
    values = cast(given.detach().to(system.device), torch.float64)
    channels = values.shape[: -len(shape)].numel() if values.shape[-len(shape) :] == shape else 0
    values = values.reshape(channels, *shape) if channels else values
    if channels == 2 and system.is_complex and not system.has_channels and not values.is_complex():
        return torch.complex(values[0], values[1])
    if channels == 1 and (any_plane or not system.has_channels):
        return values[0]
    if values.shape != system.shape:
        raise InputError(
            f"The shape of the {name} is {tuple(given.shape)}, but the physics measures {system.shape}. "
            "Use that grid, with no batch."
        )
    return values


def checked_plane(image: Tensor | ArrayLike, system: System) -> Tensor:
    """One reconstruction, as the plane that the probes see."""
    values = on_grid(image, system, "image", any_plane=system.has_map_sets)
    if values.is_complex() and not system.is_complex:
        raise InputError("The image is complex, but the physics measures a real one. Give its real part.")
    if values.ndim == system.grid.dims:
        return values
    return values.abs().square().sum(0).sqrt() if system.has_map_sets else system.on_channels(values).sum(0)


class Reconstructions:
    """One ``checked_plane`` for each item of a pilot.

    Where images have a phase, there are two readings, and the one nearer to the data counts. The first is in
    the reconstruction's own smooth phase, which other coil maps would have changed. The second is under the
    data's own weights, once the two are aligned over a wide blur: there the true image has the true contrast.
    """

    def __init__(self, planes: Sequence[Tensor], pilot: Pilot) -> None:
        self._pilot, system = pilot, pilot.system
        self.images = system.confine(torch.stack(list(planes)))
        self._are_magnitudes = system.is_complex and not self.images.is_complex()
        self._maps: dict[tuple[float, tuple[int, ...]], tuple[Tensor, Tensor]] = {}
        if system.is_complex:
            aligned = self.images if system.gauge is None else self.images * system.gauge.conj()
            wide = system.grid.pixels(system.grid.extent / 8)
            self._aligned = aligned * smooth_phase(pilot.images * aligned.conj(), wide)

    def readings(self, scale: float) -> Tensor:
        """Real images, (readings, items, ...)."""
        if not self._pilot.system.is_complex:
            return self.images[None]
        own = self.images * smooth_phase(self.images, self._pilot.system.grid.pixels(SURROUND * scale)).conj()
        return torch.stack([own.real, self._pilot.in_phase(scale, self._aligned)])

    def maps(self, lattice: Lattice, contrast: Tensor) -> tuple[Tensor, Tensor]:
        """On a lattice: their contrast, and by how much it differs from the ``contrast`` of the data."""
        if (key := (lattice.scale, lattice.steps)) not in self._maps:
            shown = lattice.contrast(self.readings(lattice.scale))
            differences = shown - contrast
            differences = differences - differences.clamp(*self.leeway(lattice))
            self._maps[key] = shown[0], differences.gather(0, differences.abs().argmin(0, keepdim=True))[0]
        return self._maps[key]

    def leeway(self, lattice: Lattice) -> tuple[Tensor, Tensor]:
        """How far below and above the data's contrast that of a true magnitude may lie, about each point.

        It exceeds the part in phase wherever the phase turns within the weights: in their core, or around it.
        """
        if not self._are_magnitudes:
            return (torch.zeros_like(lattice.sample(self.images).real),) * 2
        in_phase = self._pilot.in_phase(lattice.scale)
        seen = lattice.contrast(self._pilot.images.abs() - in_phase)
        # Amplified noise spoils that magnitude. Under the finest smooth phase it averages out.
        turned = self._pilot.in_phase(1.0) - in_phase
        below, above = -lattice.blur(turned, SURROUND), lattice.blur(turned)
        return seen.minimum(below).clamp_max(0), seen.maximum(above).clamp_min(0)
