"""What every reader returns: measurements in the one convention that the physics uses."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

if TYPE_CHECKING:  # The command reads its settings, and so this module, without waiting for torch.
    import torch

    from buqo_torch.inference.posterior import Posterior
    from buqo_torch.physics.base import LinearPhysics


@dataclass(frozen=True)
class Geometry:
    """Where the pixels lie, for writing images and for placing regions."""

    fits_header: dict[str, Any] = field(default_factory=dict)
    """FITS cards (WCS, BUNIT) of a radio image whose array is indexed [row, column] as astropy does."""
    affine: list[list[float]] | None = None
    """4x4 matrix from (row, column, slice) of an MRI image to RAS millimetres."""
    in_scanner: bool = True
    """False if ``affine`` gives only the voxel's size, or leads to a template's coordinates."""

    @property
    def oriented(self) -> bool:
        """Whether the patient's left and right are known."""
        return self.affine is not None and self.in_scanner

    @property
    def voxel_size(self) -> tuple[float, ...] | None:
        """Millimetres along (slice, row, column)."""
        return tuple(np.linalg.norm(self.affine, axis=0)[[2, 0, 1]].tolist()) if self.affine else None


@dataclass(frozen=True)
class Measurements:
    """``y[c,m] = Σ coil_maps[c,i,j] x[i,j] exp(−i(k[0,m](i − H//2) + k[1,m](j − W//2)))`` plus noise."""

    y: np.ndarray
    """Complex, (M,) or (coils, M)."""
    k: np.ndarray
    """Float64, (2, M), in radians per pixel."""
    sigma: np.ndarray
    """Standard deviation of the real part, and of the imaginary part: a scalar or of y's shape."""
    shape: tuple[int, ...]
    """(H, W); or (D, H, W) for all slices of an MRI file, whose ``k`` has three rows."""
    coil_maps: np.ndarray | None = None
    geometry: Geometry = field(default_factory=Geometry)
    notes: tuple[str, ...] = ()
    """What the reader chose or dropped, for the user to see."""
    warnings: tuple[str, ...] = ()
    """What may make the model wrong for these data."""
    noise_scale: float = 1.0
    """The factor, common to all measurements, by which ``sigma`` exceeds the stated noise."""
    validity: tuple[np.ndarray, str] | None = None
    """An (H, W) mask of where the model is known to hold; and why it fails elsewhere, with the remedy."""
    phase_allowance: float = 1.0
    """The part of ``noise_scale`` that only allows for an estimated phase. Complex images need none."""
    phase_folded: bool = False
    """Whether the reader put the image's phase into ``coil_maps``."""
    crop_shapes: tuple[tuple[int, ...], ...] = ()
    """Other shapes that the file gives its image, with the same pixels and centre."""
    slice_of: tuple[int, int] = (0, 1)
    """Which slice of an MRI file this is, and of how many."""
    w_term: dict[str, Any] = field(default_factory=dict)
    """Where the w-term matters, the keywords of ``RadioInterferometry`` that model it."""
    primary_beam: np.ndarray | None = None
    """(H, W); it multiplies a radio image as a coil map does."""
    field_pixels: int = 0
    """For a cut-out, the size of the field in which its centre may have been chosen."""
    overstated: float = 1.0
    """The factor by which ``sigma`` exceeds the noise that the data show. ``posterior`` divides it out."""
    stored_slice: int | None = None
    """Which slice this is by the file's counters, where those are not in anatomical order."""
    samples: dict[str, Any] = field(default_factory=dict)
    """What a fit of components uses: each visibility's ``stations``, ``times``, ``frequencies``, ``sets``,
    ``w``, and ``y`` before any bright point was spread; and a few facts about them all."""

    @property
    def modality(self) -> Literal["radio", "mri"]:
        return "radio" if self.coil_maps is None else "mri"

    def physics(self, device: "torch.device | str" = "cpu") -> "LinearPhysics":
        """The forward model, which knows where it holds."""
        from buqo_torch.core.tensors import as_device, as_tensor
        from buqo_torch.physics.mri import MultiCoilMRI
        from buqo_torch.physics.radio import RadioInterferometry

        k = as_tensor(self.k, "k", as_device(device))
        physics: LinearPhysics
        if self.coil_maps is None:
            physics = RadioInterferometry(k, self.shape, primary_beam=self.primary_beam, **self.w_term)
        else:
            voxel_size = self.geometry.voxel_size if len(self.shape) == 3 else None
            physics = MultiCoilMRI(
                as_tensor(self.coil_maps, "coil_maps", k.device), k=k, voxel_size=voxel_size
            )
        if self.validity:
            physics.validity = as_tensor(self.validity[0], "validity", k.device), self.validity[1]
        return physics

    def posterior(
        self, prior: Any = None, *, device: "torch.device | str" = "cpu", **settings: Any
    ) -> "Posterior":
        """The ``Posterior`` that the command would test. Read its ``warnings``.

        Args:
            prior: as for ``Posterior``.
            device: where it computes.
            **settings: the other keywords of ``Posterior``.
        """
        from buqo_torch.physics.observation import Observation

        return self.posterior_through(Observation, device, prior=prior, **settings)

    def posterior_through(self, observe: Callable[..., Any], device: Any, **settings: Any) -> "Posterior":
        """``observe(physics, y, sigma)`` whitens the data; the command's may join the shards of its ranks."""
        from buqo_torch.inference.posterior import Posterior

        data = self.with_noise(settings.get("check_noise", True), settings.get("epsilon"))
        observation = observe(data.physics(device), data.y, data.sigma)
        observation.phase_allowance = data.phase_allowance
        posterior = Posterior._from_observation(observation, **settings)
        posterior.warnings, posterior._samples = data.warnings, data.samples
        posterior._searches = max(1.0, data.field_pixels / math.prod(data.shape))
        return posterior

    def part(self, shard: "Shard") -> "Measurements":
        """One process's share of what was made whole."""
        if shard.count == 1:
            return self
        own = shard.of(self.k.shape[1])
        sigma = self.sigma[..., own].copy() if self.sigma.ndim else self.sigma
        return replace(self, y=self.y[..., own].copy(), k=self.k[:, own].copy(), sigma=sigma)

    def with_noise(self, check_noise: bool, epsilon: float | None) -> "Measurements":
        """With the σ that the data ask for. A user who vouches for the stated one gets it back."""
        if self.overstated != 1 and check_noise and epsilon is None:
            return replace(
                self, sigma=self.sigma / self.overstated, noise_scale=1 / self.overstated, overstated=1.0
            )
        if self.noise_scale == 1 or (check_noise and epsilon is None):
            return self
        warning = (
            f"The data ask for {self.noise_scale:.3g} times the stated σ, but it was not raised, since "
            "epsilon or check_noise=false is set."
        )
        sigma = np.asarray(self.sigma / self.noise_scale)
        return replace(
            self, sigma=sigma, noise_scale=1.0, phase_allowance=1.0, warnings=(*self.warnings, warning)
        )


@dataclass(frozen=True)
class Shard:
    """The share of a file's measurements that one of ``count`` processes reads."""

    index: int = 0
    count: int = 1

    def of(self, length: int) -> slice:
        return slice(length * self.index // self.count, length * (self.index + 1) // self.count)
