"""A sky of point components, as CLEAN makes: its visibilities, and the way back from them."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from buqo_torch.calibration.bright_points import MOST_SOURCES, Source, peaks_of, refined
from buqo_torch.calibration.clean import minor_cycle
from buqo_torch.calibration.visibilities import Visibilities, sag
from buqo_torch.core.errors import InputError, import_extra

# A direct sum costs as much as gridding at about this many components, or else a second.
_FEW_COMPONENTS, _FEW_TERMS = 8, 10**7
_ACCURACY = 1e-8
_OFF_LATTICE = 1e-5  # pixels
_FITTED_SAMPLE = 4096
_SIDES = (1024, 2048, 4096, 8192)
_MAJOR_CYCLES = 30
# In units of the image's noise: the peak to clean down to, and the highest that may be left.
_DEPTH, _MISSED = 0.3, 3
# A source stands out by this many sidelobes. Imagers predict in single precision, which leaves this share.
_STANDS_OUT, _PREDICTION_ERROR = 6, 3e-4


@dataclass(frozen=True)
class Components:
    offsets: np.ndarray
    """(2, n): the direction cosines l and m along ``axes``."""
    flux: np.ndarray
    axes: np.ndarray
    cell: float
    """The step in l and m of a lattice through the last component. Those on it can be gridded."""

    def __getitem__(self, index: np.ndarray) -> "Components":
        return replace(self, offsets=self.offsets[:, index], flux=self.flux[index])

    @property
    def directions(self) -> np.ndarray:
        return self.axes.T @ np.vstack([self.offsets, 1 - sag((self.offsets**2).sum(0))])

    def predict(self, data: Visibilities) -> np.ndarray:
        """What these components give on the baselines of ``data``, about its phase centre."""
        uvw, steps = data.baselines(self.axes), (self.offsets - self.offsets[:, -1:]) / self.cell
        gridded = (np.abs(steps - steps.round()) < _OFF_LATTICE).all(0)
        gridded &= gridded.sum() > max(_FEW_COMPONENTS, _FEW_TERMS / max(data.y.size, 1))
        values = self[gridded]._gridded(uvw, self.cell) if gridded.any() else np.zeros(data.y.size, complex)
        for (east, north), flux in zip(self.offsets.T[~gridded], self.flux[~gridded], strict=True):
            values += flux * np.exp(2j * math.pi * ([east, north, -sag(east**2 + north**2)] @ uvw))
        return values if uvw is data.uvw else values * np.exp(2j * math.pi * (uvw[2] - data.uvw[2]))

    def _gridded(self, uvw: np.ndarray, cell: float) -> np.ndarray:
        corner = self.offsets.min(1)
        pixels = np.rint((self.offsets - corner[:, None]) / cell).astype(int)
        halves = np.maximum(pixels.max(1) // 2 + 1, 16)
        image = np.zeros(2 * halves)
        np.add.at(image, tuple(pixels), self.flux)
        east, north = corner + halves * cell
        return _gridder().dirty2vis(dirty=image, center_x=east, center_y=north, **_plan(uvw, cell))[:, 0]


def components_of(model: Visibilities, cell: float, noise: float) -> Components:
    """The components behind a model's visibilities ``model.y``, which come in random order.

    The brightest are fitted off the grid, where CLEAN would take thousands, and CLEAN finds the rest.
    The visibilities are free of noise, so what is left unexplained shows whether the field is wide enough.
    """
    for side in _SIDES:
        side = min(side, 2 * int(0.7 / cell))  # The corners stay above the horizon.
        if found := _cleaned(model, cell, side, noise):
            return found
    raise InputError(
        f"No image of up to {side}² pixels explains the model column, so what it holds inside the cut-out is "
        "unknown. Give the CLEAN model image as data.subtract."
    )


def _cleaned(model: Visibilities, cell: float, side: int, noise: float) -> Components | None:
    # Uniform weights keep the sidelobes low.
    bins = np.rint(model.uvw[:2] * np.sign(model.uvw[0]) * cell * 256).astype(int)
    _, which, counts = np.unique(bins[0] * 2**20 + bins[1], return_inverse=True, return_counts=True)
    weights = 1 / counts[which] / counts.size

    def dirty(values: np.ndarray, side: int, w_term: bool) -> np.ndarray:
        plan = _plan(model.uvw, cell) | {"epsilon": 1e-3, "do_wgridding": w_term}
        weighted = (weights * values).astype(np.complex64)[:, None]
        return _gridder().vis2dirty(vis=weighted, npix_x=side, npix_y=side, **plan)

    beam = dirty(np.ones_like(model.y), 2 * side, w_term=False)
    image, residual = np.zeros((side, side)), model.y
    found = Components(np.empty((2, 0)), np.empty(0), model.axes, cell)
    points: list[Source] = []
    sidelobes = _STANDS_OUT * math.sqrt(weights @ weights / 2)
    missed = max(_MISSED * noise, _PREDICTION_ERROR * math.sqrt(weights @ np.abs(model.y) ** 2))
    for _ in range(_MAJOR_CYCLES):
        left = dirty(residual, side, w_term=True)
        peak, energy = np.abs(left).max(), math.sqrt(weights @ np.abs(residual) ** 2)
        # Only sidelobes are left: of the prediction's own errors, or of a source further out.
        if peak < max(_DEPTH * noise, sidelobes * energy):
            return found if peak < missed else None
        # Rows run north and columns west.
        peaks = [each._replace(row=each.column, column=-each.row) for each in peaks_of(left, peak / 2)]
        if peaks and len(points + peaks) <= MOST_SOURCES and not image.any():
            part = slice(_FITTED_SAMPLE)
            points, _ = refined(points + peaks, model[part], weights[part], cell, sized=False)
        else:
            minor_cycle(image, left, beam)
        pixels = np.nonzero(image)
        flux, north, west, _ = np.reshape(points, (-1, 4)).T
        offsets = np.hstack([[-west, north], np.array(pixels) - side // 2]) * cell
        found = Components(offsets, np.r_[flux, image[pixels]], model.axes, cell)
        residual = model.y - found.predict(model)
    return None


def _gridder() -> Any:
    return import_extra("ducc0", "gridder", "Subtracting a model of this kind or size").wgridder


def _plan(uvw: np.ndarray, cell: float) -> dict[str, Any]:
    """ducc has exp(−2πi(ul + vm − w(n − 1))). At the speed of light in Hz, its metres are wavelengths."""
    return {
        "uvw": np.ascontiguousarray(uvw.T * [-1, -1, 1]),
        "freq": np.array([299_792_458.0]),
        "pixsize_x": cell,
        "pixsize_y": cell,
        "epsilon": _ACCURACY,
        "do_wgridding": True,
        "divide_by_n": False,
    }
