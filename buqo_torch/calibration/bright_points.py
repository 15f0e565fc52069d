"""Very bright points, which no positive image on a grid can place between its pixels.

Spread over the four pixels around it, a point keeps its flux and its centroid, and is misfitted by a few
per cent. At a dynamic range of 10⁴ that is hundreds of σ. So the brightest emission is fitted with round
Gaussians off the grid, and the data are changed to those of a sky in which each point *is* so spread.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from buqo_torch.calibration.visibilities import Visibilities, frequencies, sag

# In units of the image's noise: the faintest peak to fit, and the least error worth mending.
_BRIGHT, _HARMFUL = 50, 15
# In square pixels. Four pixels give a point a variance of up to a quarter, so a wider source needs no help.
_POINT_VARIANCE = 0.25
# Of a point's flux: with more left around it, the source is something else.
_LEFT_OVER = 0.2
_ROUNDS, _STEPS = 14, 12
MOST_SOURCES = 48


class Source(NamedTuple):
    flux: float
    row: float
    """From the centre, as is the column."""
    column: float
    variance: float

    def exact(self, uvw: np.ndarray, cell: float) -> np.ndarray:
        k = frequencies(uvw, cell)
        phase = [self.row, self.column] @ k + 2 * math.pi * uvw[2] * self._sag(cell)
        return self.flux * np.exp(-0.5 * self.variance * (k**2).sum(0) - 1j * phase)

    def change(self, uvw: np.ndarray, cell: float, w_term: bool) -> np.ndarray:
        """What spreading it over four pixels adds to the data, as a model with or without w sees them."""
        top, left = math.floor(self.row), math.floor(self.column)
        change = -self._replace(variance=0.0).exact(uvw, cell)
        seen = uvw if w_term else uvw * [[1], [1], [0]]
        for row in (top, top + 1):
            for column in (left, left + 1):
                share = (1 - abs(row - self.row)) * (1 - abs(column - self.column))
                change += Source(share * self.flux, row, column, 0.0).exact(seen, cell)
        return change * np.exp(-0.5 * max(self.variance, 0) * (frequencies(uvw, cell) ** 2).sum(0))

    def _sag(self, cell: float) -> np.ndarray:
        return sag(cell**2 * (self.row**2 + self.column**2))


@dataclass(frozen=True)
class BrightSky:
    points: tuple[Source, ...] = ()
    """Those to spread."""
    needs_w: bool = False
    """Whether the rest is so bright that even a small w-term shows."""


def bright_sky(
    sample: Visibilities, total: int, shape: tuple[int, int], cell: float, w_term: dict[str, Any]
) -> BrightSky:
    """Fit a random ``sample`` of ``total`` visibilities. ``w_term`` is the physics's, if it has one."""
    weights = sample.sigma**-2 / (sample.sigma**-2).sum()
    sample_noise = (sample.sigma**-2).sum() ** -0.5
    noise = sample_noise * math.sqrt(sample.y.size / total)

    def size(values: np.ndarray) -> float:
        return math.sqrt(weights @ np.abs(values) ** 2) / noise

    if size(sample.y) < 4 * _BRIGHT:
        return BrightSky()
    # Faint data are read without torch.
    import torch

    from buqo_torch.physics.radio import RadioInterferometry

    physics = RadioInterferometry(torch.tensor(frequencies(sample.uvw, cell), device="cpu"), shape, **w_term)

    def dirty(values: np.ndarray) -> np.ndarray:
        return physics.A_adjoint(torch.tensor(values, device="cpu")).numpy()

    sources: list[Source] = []
    left = dirty(weights * sample.y)
    centre = np.array(left.shape) // 2
    for _ in range(_ROUNDS):
        # The sample's own sidelobes and noise set a limit too.
        least = max(_BRIGHT * noise, 6 * sample_noise, 4 * 1.4826 * float(np.median(np.abs(left))))
        found = peaks_of(left, least)[: MOST_SOURCES - len(sources)]
        if not found:
            break
        sources, residual = refined(sources + found, sample, weights, cell)
        left = dirty(weights * residual)

    around = ndimage.maximum_filter(np.abs(left), 7)
    points, (changes, rest) = [], np.zeros((2, sample.y.size), complex)
    for source in sources:
        corner = np.floor([source.row, source.column]).astype(int) + centre
        inside = (corner >= 0).all() and (corner + 1 < left.shape).all()
        sharp = (
            inside and source.variance < _POINT_VARIANCE and around[tuple(corner)] < _LEFT_OVER * source.flux
        )
        if not sharp:
            rest += source.exact(sample.uvw, cell) - source.exact(sample.uvw * [[1], [1], [0]], cell)
        elif size(change := source.change(sample.uvw, cell, bool(w_term))) > _HARMFUL / 3:
            points.append(source)
            changes += change
    return BrightSky(tuple(points) if size(changes) > _HARMFUL else (), size(rest) > _HARMFUL)


def peaks_of(dirty: np.ndarray, least: float) -> list[Source]:
    """The peaks above ``least`` that are too high to be sidelobes of the highest, brightest first."""
    peaks = np.argwhere(dirty > max(least, 0.7 * dirty.max()))
    found = [
        Source(dirty[row, column], row - len(dirty) // 2, column - dirty.shape[1] // 2, 0.0)
        for row, column in peaks.tolist()
        if dirty[row, column] == dirty[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2].max()
    ]
    return sorted(found, reverse=True)


def refined(
    sources: list[Source], sample: Visibilities, weights: np.ndarray, cell: float, sized: bool = True
) -> tuple[list[Source], np.ndarray]:
    """Levenberg–Marquardt on all parameters at once; and what it leaves of the data."""
    k, root = frequencies(sample.uvw, cell), np.sqrt(weights)

    def evaluated(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        shapes = np.stack([Source(1.0, *each[1:]).exact(sample.uvw, cell) for each in parameters])
        residual = sample.y - parameters[:, 0] @ shapes
        return shapes, residual, float(weights @ np.abs(residual) ** 2)

    parameters, damping = np.array(sources, float), 1e-3
    shapes, residual, misfit = evaluated(parameters)
    for _ in range(_STEPS):
        flux, place = parameters[:, :1, None], parameters[:, 1:3, None]
        slope = k + 2 * math.pi * cell**2 * sample.uvw[2] * place
        widening = -0.5 * sized * flux * (k**2).sum(0)
        factors = np.concatenate([np.ones_like(widening), -1j * flux * slope, widening], axis=1)
        jacobian = (
            np.ascontiguousarray(factors * (shapes * root)[:, None]).reshape(parameters.size, -1).view(float)
        )
        normal, gradient = jacobian @ jacobian.T, jacobian @ (root * residual).view(float)
        scale = np.diag(normal.diagonal() + 1e-12 * normal.diagonal().max())
        trial = parameters + np.linalg.solve(normal + damping * scale, gradient).reshape(-1, 4)
        trial[:, [0, 3]] = trial[:, [0, 3]].clip(min=[0, -0.02])
        outcome = evaluated(trial)
        if not outcome[2] < misfit:
            damping *= 30
            continue
        settled = outcome[2] > 0.99 * misfit
        parameters, (shapes, residual, misfit), damping = trial, outcome, damping / 10
        if settled:
            break
    return [Source(*each) for each in parameters.tolist() if each[0] > 0], residual
