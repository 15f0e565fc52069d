"""A sky of point components, as CLEAN makes: its visibilities, and the way back from them."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from buqo_torch.calibration.bright_points import PointFit, Source, peaks_of, refined
from buqo_torch.calibration.clean import clean
from buqo_torch.calibration.visibilities import Visibilities, sag
from buqo_torch.core.errors import InputError, import_extra


@dataclass(frozen=True)
class Components:
    offsets: np.ndarray
    """(2, n): the direction cosines l and m along ``axes``."""
    flux: np.ndarray
    axes: np.ndarray
    cell: float
    """The step in l and m of a lattice through the last component. Those on it can be gridded."""
    direct = (8, 10**7)
    """Up to so many components, or so many terms in all, a direct sum is as quick as gridding."""

    def __getitem__(self, index: np.ndarray) -> "Components":
        return replace(self, offsets=self.offsets[:, index], flux=self.flux[index])

    @property
    def directions(self) -> np.ndarray:
        return self.axes.T @ np.vstack([self.offsets, 1 - sag((self.offsets**2).sum(0))])

    def predict(self, data: Visibilities) -> np.ndarray:
        """What these components give on the baselines of ``data``, about its phase centre."""
        uvw, steps = data.baselines(self.axes), (self.offsets - self.offsets[:, -1:]) / self.cell
        gridded = (np.abs(steps - steps.round()) < 1e-5).all(0)
        gridded &= gridded.sum() > max(self.direct[0], self.direct[1] / max(data.y.size, 1))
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


def components_of(
    model: Visibilities, cell: float, noise: float, sides: tuple[int, ...] = (1024, 2048, 4096, 8192)
) -> Components:
    """The components behind a model's visibilities ``model.y``, which come in random order.

    The brightest are fitted off the grid, where CLEAN would take thousands, and CLEAN finds the rest.
    The visibilities are free of noise, so what is left unexplained shows which of the ``sides`` suffices.
    """
    for side in sides:
        side = min(side, 2 * int(0.7 / cell))  # The corners stay above the horizon.
        if found := _cleaned(model, cell, side, noise):
            return found
    raise InputError(
        f"No image of up to {side}² pixels explains the model column, so what it holds inside the cut-out is "
        "unknown. Give the CLEAN model image as data.subtract."
    )


def _cleaned(
    model: Visibilities, cell: float, side: int, noise: float, depth: float = 0.3, missed: float = 3
) -> Components | None:
    """Clean down to ``depth`` times the image's noise; None if a peak of ``missed`` times it is left."""
    # Uniform weights keep the sidelobes low.
    bins = np.rint(model.uvw[:2] * np.sign(model.uvw[0]) * cell * 256).astype(int)
    _, which, counts = np.unique(bins[0] * 2**20 + bins[1], return_inverse=True, return_counts=True)
    weights = 1 / counts[which] / counts.size

    def dirty(values: np.ndarray, side: int, w_term: bool) -> np.ndarray:
        plan = _plan(model.uvw, cell) | {"epsilon": 1e-3, "do_wgridding": w_term}
        weighted = (weights * values).astype(np.complex64)[:, None]
        return _gridder().vis2dirty(vis=weighted, npix_x=side, npix_y=side, **plan)

    def sky(image: np.ndarray) -> Components:
        pixels, (flux, north, west, _) = np.nonzero(image), np.reshape(points, (-1, 4)).T
        offsets = np.hstack([[-west, north], np.array(pixels) - side // 2]) * cell
        return Components(offsets, np.r_[flux, image[pixels]], model.axes, cell)

    def residual_of(image: np.ndarray) -> tuple[np.ndarray, float]:
        residual = model.y - sky(image).predict(model)
        # Of the prediction's own errors, or of a source further out.
        sidelobes = math.sqrt(weights @ weights / 2 * (weights @ np.abs(residual) ** 2))
        return dirty(residual, side, w_term=True), max(depth * noise, 6 * sidelobes)

    points: list[Source] = []
    for _ in range(PointFit.most):
        left, floor = residual_of(np.zeros((side, side)))
        peak = np.abs(left).max()
        # Rows run north and columns west.
        peaks = [each._replace(row=each.column, column=-each.row) for each in peaks_of(left, peak / 2)]
        if peak < floor or not peaks or len(points + peaks) > PointFit.most:
            break
        some = slice(PointFit.sample)
        points, _ = refined(points + peaks, model[some], weights[some], cell, sized=False)
    image, peak = clean(residual_of, dirty(np.ones_like(model.y), 2 * side, w_term=False))
    rounding = 3e-4 * math.sqrt(weights @ np.abs(model.y) ** 2)  # Imagers predict in single precision.
    return sky(image) if peak < max(missed * noise, rounding) else None


def _gridder() -> Any:
    return import_extra("ducc0", "gridder", "Subtracting a model of this kind or size").wgridder


def _plan(uvw: np.ndarray, cell: float) -> dict[str, Any]:
    """ducc has exp(−2πi(ul + vm − w(n − 1))). At the speed of light in Hz, its metres are wavelengths."""
    return {
        "uvw": np.ascontiguousarray(uvw.T * [-1, -1, 1]),
        "freq": np.array([299_792_458.0]),
        "pixsize_x": cell,
        "pixsize_y": cell,
        "epsilon": 1e-8,
        "do_wgridding": True,
        "divide_by_n": False,
    }
