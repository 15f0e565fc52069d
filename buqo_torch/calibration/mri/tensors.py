"""Calibration for k-space that is already in memory."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.calibration.mri.kspace import Grid, KSpace, Notes, Samples, power, without_round_off
from buqo_torch.calibration.mri.model import calibrate, one_thread
from buqo_torch.core.checks import check_count, check_positive, is_whole
from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import as_tensor, checked_frequencies, device_of
from buqo_torch.inference.posterior import Posterior
from buqo_torch.physics.mri import MultiCoilMRI
from buqo_torch.physics.observation import Observation


@dataclass(frozen=True)
class CalibratedMri:
    """Whitened MRI data and their model, on the device of the k-space.

    Attributes:
        physics: its ``coil_maps`` carry the image's phase.
        y: the whitened samples, (coils, M).
        sigma: the standard deviation of their real parts, with ``phase_allowance`` in it.
        phase_allowance: the factor on σ that only a real image needs, for the error of its phase.
        validity: after a fold-over or motion, a mask (H, W) of the usable pixels and the reason; else None.
        notes: what was chosen.
        warnings: what may make the model wrong.
    """

    physics: MultiCoilMRI
    y: Tensor
    sigma: Tensor
    phase_allowance: float
    validity: tuple[Tensor, str] | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def posterior(self, **settings: Any) -> Posterior:
        """The ``Posterior`` of these data.

        Args:
            **settings: the keywords of ``Posterior``, such as ``prior``.
        """
        observation = Observation(self.physics, self.y, self.sigma)
        observation.phase_allowance = self.phase_allowance
        return Posterior._from_observation(observation, **settings)


def calibrate_mri(
    kspace: Tensor | ArrayLike,
    *,
    k: Tensor | ArrayLike | None = None,
    shape: tuple[int, int] | None = None,
    noise: Tensor | ArrayLike | None = None,
    sigma: float | None = None,
    coil_maps: Tensor | ArrayLike | None = None,
    reference: Tensor | ArrayLike | None = None,
    virtual_coils: int | None = None,
    map_sets: int | None = None,
) -> CalibratedMri:
    """Estimate the noise, the coil maps and the image's phase of one slice. The work is done on the CPU.

    The model's image has the scale of the orthonormal inverse Fourier transform of ``kspace``.

    Args:
        kspace: complex, (coils, H, W), with k = 0 at [H//2, W//2] and zeros where nothing was acquired.
            With ``k``, it is (coils, M).
        k: a trajectory (2, M) in radians per pixel.
        shape: the image's (H, W), with ``k``.
        noise: a noise scan (coils, n), at the data's dwell time.
        sigma: in its place, the standard deviation of a sample's real part. By default, an estimate.
        coil_maps: (coils, H, W), or (sets, coils, H, W). By default ESPIRiT estimates them.
        reference: a zero-filled reference scan (coils, H, W), which serves only for the maps.
        virtual_coils: how many coils to compress to. By default, those that carry signal, and at least 8.
        map_sets: 1 for a single set of maps. By default there are two where the object folds over.

    Examples:
        >>> image = torch.zeros(32, 32)
        >>> image[8:24, 10:22] = 1
        >>> kspace = torch.fft.fftshift(torch.fft.fft2(torch.fft.ifftshift(image), norm="ortho"))
        >>> scan = calibrate_mri(kspace[None] + 0.01 * torch.randn(1, 32, 32, dtype=torch.cfloat))
        >>> scan.physics.shape, scan.y.shape
        ((32, 32), torch.Size([1, 1024]))
    """
    check_positive(sigma, "sigma")
    if virtual_coils is not None:
        check_count(virtual_coils, "virtual_coils")
    if map_sets not in (None, 1, 2) or (sigma is not None and noise is not None):
        raise InputError("map_sets must be 1 or 2, and only one of sigma and noise may be given.")
    log, device = Notes(), device_of(kspace)
    values = _complex(kspace, "kspace", "coils", *(("H", "W") if k is None else ("M",)))
    coils = len(values)
    try:
        values, readouts = without_round_off(values, log), None
        if k is None:
            grid = Grid.zero_filled(values)
            samples, shape, readouts = grid.samples(), grid.shape, grid.readouts()
        else:
            points = checked_frequencies(k, device).numpy(force=True)
            if shape is None or len(shape) != 2 or not all(is_whole(side, 2) for side in shape):
                raise InputError(f"With k, give the image's shape as (H, W), not {shape}.")
            values = _complex(values, "kspace", coils, points.shape[1])
            cycles = points * np.array(shape)[:, None] / (2 * np.pi)
            samples = Samples(values, cycles, np.ones(points.shape[1])).where(power(values) > 0)
        lines = maps = None
        if reference is not None:
            lines = Grid.zero_filled(_complex(reference, "reference", coils, "h", "w")).samples()
        if coil_maps is not None:
            given = as_tensor(coil_maps, "coil_maps", device).to(torch.complex128)
            maps = _complex(given if given.ndim == 4 else given[None], "coil_maps", "sets", coils, *shape)
        scanned = None if noise is None else _complex(noise, "noise", coils, "n")
        scan = KSpace(samples, shape, k is None, readouts, lines, scanned)
        with one_thread():
            model = calibrate(
                scan, scan, log, sigma=sigma, maps=maps, virtual_coils=virtual_coils, map_sets=map_sets
            )
    except InputError as error:
        raise InputError(_with_arguments(str(error))) from None
    arrays = model.y, model.k, model.sigma, model.coil_maps
    y, frequencies, spread, whitened_maps = (torch.from_numpy(array).to(device) for array in arrays)
    physics = MultiCoilMRI(whitened_maps, k=frequencies)
    if model.validity:
        physics.validity = torch.from_numpy(model.validity[0]).to(device), _with_arguments(model.validity[1])
    notes, warnings = (tuple(map(_with_arguments, said)) for said in (log.notes, log.warnings))
    return CalibratedMri(physics, y, spread, model.phase_allowance, physics.validity, notes, warnings)


def _complex(given: Tensor | ArrayLike, name: str, *sides: int | str) -> np.ndarray:
    """``given`` on the host, if it has these sides. One that is only named may have any length."""
    tensor = as_tensor(given, name, device_of(given))
    fits = tensor.ndim == len(sides) and all(
        isinstance(side, str) or side == length for side, length in zip(sides, tensor.shape, strict=True)
    )
    if not (fits and tensor.is_complex() and tensor.numel()):
        raise InputError(
            f"{name} must be complex, of shape ({', '.join(map(str, sides))}), and is {tensor.dtype} of "
            f"shape {tuple(tensor.shape)}."
        )
    return tensor.numpy(force=True).astype(np.complex128)


def _with_arguments(message: str) -> str:
    """The command's keys under ``data.`` are the arguments here."""
    return re.sub(r"\bdata\.(?=[a-z])", "", message)
