"""A radio image as astronomers publish it: blurred by a Gaussian beam, with the residual added."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from buqo_torch.calibration.clean import clean
from buqo_torch.image.filters import elliptical_blur
from buqo_torch.physics.observation import Observation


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

    def measure(self, mask: np.ndarray, beams: float = 5) -> dict[str, float]:
        """A region's ``peak``, and the robust ``rms`` of the image within so many ``beams`` of it."""
        major, minor, _ = self.beam
        reach = math.ceil(beams * math.sqrt(major * minor))
        window = tuple(slice(max(at.min() - reach, 0), at.max() + reach + 1) for at in np.nonzero(mask))
        around = self.image[window][~mask[window] | mask[window].all()]
        # Not of the residual, which lacks the noise that the model fitted.
        rms = 1.4826 * np.median(np.abs(around - np.median(around)))
        return {"peak": float(self.image[mask].max()), "rms": float(rms)}


def restore(
    observation: Observation, model: Tensor | None, primary_beam: np.ndarray | None = None, depth: float = 4
) -> Restored:
    """Restore a model, such as the MAP, with the beam of the naturally weighted data.

    Args:
        observation: radio data.
        model: (H, W), per pixel. None takes one from CLEAN.
        primary_beam: that of the physics. The result is then corrected for it.
        depth: the multiple of the noise down to which CLEAN goes.
    """
    shape, gram, at_zero = observation.shape[-2:], observation.gram(torch.float64), observation.evaluate(None)
    assert at_zero.backprojection is not None
    response = np.ones(shape) if primary_beam is None else primary_beam
    centre, dirty = (shape[0] // 2, shape[1] // 2), -at_zero.backprojection.numpy(force=True) / response

    def seen(apparent: np.ndarray) -> np.ndarray:
        return gram(torch.from_numpy(apparent / response).to(observation.device)).numpy(force=True) / response

    def dirty_beam(row: int, column: int) -> np.ndarray:
        point = np.zeros(shape)
        point[row, column] = 1
        return seen(point)

    def residual_of(apparent: np.ndarray) -> tuple[np.ndarray, float]:
        """The noise is that of the visibilities. An image's rms would count what is yet to be cleaned."""
        left = dirty - seen(apparent)
        misfit = max(float(at_zero.norm_squared) - (apparent * (dirty + left)).sum(), 0)
        return left / weight, depth * math.sqrt(misfit / observation.degrees_of_freedom / weight)

    middle, warnings = dirty_beam(*centre), []
    weight, beam = middle[centre], fitted_beam(middle / middle[centre])
    if model is None:
        # Its halves, as two corners see them, make a dirty beam that spans every pair of pixels.
        wide = np.zeros((2 * shape[0], 2 * shape[1]))
        wide[shape[0] :, shape[1] :], wide[shape[0] :, 1 : shape[1] + 1] = dirty_beam(0, 0), dirty_beam(0, -1)
        wide[1 : shape[0], 1:] = wide[: shape[0] : -1, :0:-1]
        pixels, floor = clean(residual_of, wide / weight)[0] / response, 0.0
    else:
        pixels, floor = model.double().numpy(force=True), _floor(model.double())
    # Whatever the data do see of the floor comes back through the residual.
    (residual, level), total = residual_of((pixels - floor) * response), float(pixels.sum())
    if model is None and (excess := residual.std() * depth / max(level, depth * weight**-0.5)) > 2:
        warnings.append(
            f"CLEAN left a residual of {excess:.2g} times the noise, which the restored image and its rms "
            "share. Check the calibration, and that data.shape holds all the emission."
        )
    if floor * pixels.size > 0.1 * abs(total):
        warnings.append(
            f"A flat floor holds {floor * pixels.size:.3g} Jy of the map's total flux of {total:.3g} Jy. An "
            "array hardly measures such a floor, so do not quote that total. The restored image leaves it "
            "out; prior.support confines the map to where you expect emission."
        )
    image = elliptical_blur(torch.from_numpy(pixels - floor), torch.from_numpy(beam)).numpy()
    return Restored(image + residual / response, residual / response, ellipse(beam), floor, tuple(warnings))


def _floor(model: Tensor, clip: float = 4) -> float:
    """The mean between the sources. Positivity raises it, to make room for the troughs of ripples."""
    values = model.flatten()
    while values.min() >= 0:
        kept = values[values <= values.mean() + clip * values.std(correction=0)]
        if len(kept) in (0, len(values)):
            return float(values.mean())
        values = kept
    return 0.0


def fitted_beam(dirty_beam: np.ndarray) -> np.ndarray:
    """The covariance of the Gaussian that fits the main lobe above half of its peak."""
    centre = tuple(side // 2 for side in dirty_beam.shape)
    lobes, _ = ndimage.label(dirty_beam > 0.5)
    # With its rim, so that a lobe of one pixel has a width too.
    lobe = ndimage.binary_dilation(lobes == lobes[centre], np.ones((3, 3)))
    offsets, values = np.argwhere(lobe) - centre, dirty_beam[lobe]

    # The logarithm of a Gaussian is linear in its curvatures. Weighted so, it errs as the values do.
    (north, west), values = offsets.T, values.clip(min=0.01)
    design = -0.5 * values * np.stack([north**2, 2 * north * west, west**2])
    a, b, c = np.linalg.lstsq(design.T, values * np.log(values), rcond=None)[0]
    curvatures, directions = np.linalg.eigh([[a, b], [b, c]])
    return directions / curvatures.clip(min=max(dirty_beam.shape) ** -2.0) @ directions.T


def ellipse(covariance: np.ndarray) -> tuple[float, float, float]:
    """As ``Restored.beam`` states it. Rows run north and columns west."""
    variances, directions = np.linalg.eigh(covariance)
    (minor, major), (north, west) = np.sqrt(8 * math.log(2) * variances), directions[:, 1]
    return float(major), float(minor), (math.degrees(math.atan2(-west, north)) + 90) % 180 - 90
