"""A radio image as astronomers publish it: blurred by a Gaussian beam, with the residual added."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from buqo_torch.calibration.clean import minor_cycle
from buqo_torch.physics.observation import Observation

_FWHM = math.sqrt(8 * math.log(2))
_MAIN_LOBE = 0.5
_NOTABLE_FLOOR = 0.1
_MAJOR_CYCLES = 15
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
        return {"peak": float(self.image[mask].max()), "rms": _robust_rms(around)}


def restore(
    observation: Observation, model: Tensor | None, primary_beam: np.ndarray | None = None
) -> Restored:
    """Restore a model, such as the MAP, with the beam of the naturally weighted data.

    Args:
        observation: radio data.
        model: (H, W), per pixel. None takes one from CLEAN.
        primary_beam: that of the physics. The result is then corrected for it.
    """
    shape = observation.shape[-2:]
    response = np.ones(shape) if primary_beam is None else primary_beam
    centre, at_zero = (shape[0] // 2, shape[1] // 2), observation.evaluate(None).backprojection
    assert at_zero is not None

    def placed(image: np.ndarray) -> Tensor:
        return torch.from_numpy(image).to(observation.device)

    def dirty_beam(row: int, column: int) -> np.ndarray:
        point = np.zeros(shape)
        point[row, column] = 1 / response[row, column]
        return observation.gram(torch.float64)(placed(point)).numpy(force=True) / response

    def residual_of(image: np.ndarray) -> np.ndarray:
        gradient = at_zero + observation.gram(torch.float64)(placed(image))
        return -gradient.numpy(force=True) / (middle[centre] * response**2)

    middle = dirty_beam(*centre)
    beam = _fitted_beam(middle / middle[centre], centre)
    if model is None:
        # Its halves, as two corners see them, make a dirty beam that spans every pair of pixels.
        wide = np.zeros((2 * shape[0], 2 * shape[1]))
        wide[shape[0] :, shape[1] :], wide[shape[0] :, 1 : shape[1] + 1] = dirty_beam(0, 0), dirty_beam(0, -1)
        wide[1 : shape[0], 1:] = wide[: shape[0] : -1, :0:-1]
        apparent = _cleaned(lambda image: residual_of(image / response) * response, wide / middle[centre])
        pixels, floor = apparent / response, 0.0
    else:
        pixels, floor = model.double().numpy(force=True), _floor(model.double())
    # Whatever the data do see of the floor comes back through the residual.
    residual, total = residual_of(pixels - floor), float(pixels.sum())
    image = _blurred(pixels - floor, beam) + residual
    warning = (
        f"A flat floor holds {floor * pixels.size:.3g} Jy of the map's total flux of {total:.3g} Jy. An "
        "array hardly measures such a floor, so do not quote that total. The restored image leaves it out; "
        "prior.support confines the map to where you expect emission."
    )
    notable = floor * pixels.size > _NOTABLE_FLOOR * abs(total)
    return Restored(image, residual, beam, floor, (warning,) if notable else ())


def _cleaned(residual_of: Callable[[np.ndarray], np.ndarray], dirty_beam: np.ndarray) -> np.ndarray:
    model = best = np.zeros(np.array(dirty_beam.shape) // 2)
    least = math.inf
    for _ in range(_MAJOR_CYCLES):
        residual = residual_of(model)
        peak = np.abs(residual).max()
        if peak >= least:  # With a strong w-term, the dirty beam varies too much.
            break
        best, least = model.copy(), peak
        # At first the rms is that of sidelobes, which may be high.
        if peak <= _SOURCE * _robust_rms(residual) and model.any():
            break
        minor_cycle(model, residual, dirty_beam)
    return best


def _robust_rms(values: np.ndarray) -> float:
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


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
