"""A radio image as astronomers publish it: blurred by a Gaussian beam, with the residual added."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from buqo_torch.physics.observation import Observation

_FWHM = math.sqrt(8 * math.log(2))
_MAIN_LOBE = 0.5
_NOTABLE_FLOOR = 0.1
_SOURCE = 4  # standard deviations above the floor
# Beams around a region over which its rms is taken: about a hundred independent values.
_SURROUNDINGS = 5


@dataclass(frozen=True)
class Restored:
    image: np.ndarray
    """Per beam, as is the residual."""
    residual: np.ndarray
    beam: tuple[float, float, float]
    """Full widths at half maximum in pixels, and the major axis's angle in degrees, north through east."""
    floor: float = 0.0
    """The flat level of the model, per pixel, which ``image`` leaves out."""
    warnings: tuple[str, ...] = ()

    def measure(self, mask: np.ndarray) -> dict[str, float]:
        """A region's ``peak``, and the robust ``rms`` of the image around it."""
        major, minor, _ = self.beam
        reach = math.ceil(_SURROUNDINGS * math.sqrt(major * minor))
        window = tuple(slice(max(at.min() - reach, 0), at.max() + reach + 1) for at in np.nonzero(mask))
        around = self.image[window][~mask[window] | mask[window].all()]
        # Not of the residual, which lacks the noise that the model fitted.
        rms = 1.4826 * float(np.median(np.abs(around - np.median(around))))
        return {"peak": float(self.image[mask].max()), "rms": rms}


def restore(
    observation: Observation, model: Tensor | None, primary_beam: np.ndarray | None = None
) -> Restored:
    """Restore a model, such as the MAP, with the beam of the naturally weighted data.

    Args:
        observation: radio data.
        model: (H, W), per pixel. None gives the dirty image.
        primary_beam: that of the physics. The result is then corrected for it.
    """
    shape = observation.shape[-2:]
    response = np.ones(shape) if primary_beam is None else primary_beam
    point = torch.zeros(shape, dtype=torch.float64, device=observation.device)
    centre = (shape[0] // 2, shape[1] // 2)
    point[centre] = 1
    dirty_beam = observation.gram(torch.float64)(point).numpy(force=True) / response / response[centre]
    beam = _fitted_beam(dirty_beam / dirty_beam[centre], centre)
    model = 0 * point if model is None else model.double()
    # Whatever the data do see of the floor comes back through the residual.
    floor, total = _floor(model), float(model.sum())
    gradient = observation.evaluate(model - floor).backprojection
    assert gradient is not None
    residual = -gradient.numpy(force=True) / (dirty_beam[centre] * response**2)
    image = _blurred(model.numpy(force=True) - floor, beam) + residual
    warning = (
        f"A flat floor holds {floor * model.numel():.3g} Jy of the map's total flux of {total:.3g} Jy. An "
        "array hardly measures such a floor, so do not quote that total. The restored image leaves it out; "
        "prior.support confines the map to where you expect emission."
    )
    notable = floor * model.numel() > _NOTABLE_FLOOR * abs(total)
    return Restored(image, residual, beam, floor, (warning,) if notable else ())


def _floor(model: Tensor) -> float:
    """The mean between the sources. Positivity raises it, to make room for the troughs of ripples."""
    values = model.flatten()
    while values.min() >= 0:
        kept = values[values <= values.mean() + _SOURCE * values.std(correction=0)]
        if len(kept) in (0, len(values)):
            return float(values.mean())
        values = kept
    return 0.0


def _fitted_beam(dirty_beam: np.ndarray, centre: tuple[int, int]) -> tuple[float, float, float]:
    lobes, _ = ndimage.label(dirty_beam > _MAIN_LOBE)
    # With its rim, so that a lobe of one pixel has a width too.
    lobe = ndimage.binary_dilation(lobes == lobes[centre], np.ones((3, 3)))
    offsets, values = np.argwhere(lobe) - centre, dirty_beam[lobe]

    # The logarithm of a Gaussian is linear in its curvatures. Weighted so, it errs as the values do.
    (north, west), values = offsets.T, values.clip(min=0.01)
    design = -0.5 * values * np.stack([north**2, 2 * north * west, west**2])
    a, b, c = np.linalg.lstsq(design.T, values * np.log(values), rcond=None)[0]
    curvatures, directions = np.linalg.eigh([[a, b], [b, c]])
    major, minor = _FWHM / np.sqrt(curvatures.clip(min=max(dirty_beam.shape) ** -2.0))
    north, west = directions[:, 0]
    return float(major), float(minor), (math.degrees(math.atan2(-west, north)) + 90) % 180 - 90


def _blurred(image: np.ndarray, beam: tuple[float, float, float]) -> np.ndarray:
    """By a Gaussian of unit peak."""
    major, minor, angle = beam[0], beam[1], math.radians(beam[2])
    reach = min(math.ceil(3 * major), max(image.shape))
    north, west = np.ogrid[-reach : reach + 1, -reach : reach + 1]
    along = north * math.cos(angle) - west * math.sin(angle)
    across = north * math.sin(angle) + west * math.cos(angle)
    kernel = np.exp(-0.5 * _FWHM**2 * ((along / major) ** 2 + (across / minor) ** 2))
    sides = [side + 2 * reach for side in image.shape]
    full = np.fft.irfft2(np.fft.rfft2(image, sides) * np.fft.rfft2(kernel, sides), sides)
    return full[reach:-reach, reach:-reach]
