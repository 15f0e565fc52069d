"""Very bright points, which no positive image on a grid can place between its pixels.

Spread over the four pixels around it, a point keeps its flux and its centroid, and is misfitted by a few
per cent. At a dynamic range of 10⁴ that is hundreds of σ. So the brightest emission is fitted with round
Gaussians off the grid, and the data are changed to those of a sky in which each point *is* so spread.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from buqo_torch.calibration.visibilities import Visibilities, frequencies, sag
from buqo_torch.image.filters import maximum_filter
from buqo_torch.image.peaks import highest_first, local_maxima
from buqo_torch.physics.radio import RadioInterferometry


class PointFit:
    """Stored estimates hold a hash of the changed data, so a change here needs a new ``reader_version``."""

    bright, harmful = 50, 15
    """In units of the image's noise: the faintest peak to fit, and the least error worth mending."""
    left_over = 0.2
    """Of a point's flux: with more left around it, the source is something else."""
    most, sample = 48, 4096
    """How many points are fitted, and to how many visibilities."""
    rounds, steps = 14, 12


class Source(NamedTuple):
    flux: float
    row: float
    """From the centre, as is the column."""
    column: float
    variance: float

    def exact(self, uvw: np.ndarray, cell: float) -> np.ndarray:
        k, depth = frequencies(uvw, cell), sag(cell**2 * (self.row**2 + self.column**2))
        phase = [self.row, self.column] @ k + 2 * math.pi * uvw[2] * depth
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


def bright_sky(
    sample: Visibilities, total: int, shape: tuple[int, int], cell: float, w_term: dict[str, Any]
) -> tuple[list[Source], bool]:
    """The points to spread, and whether the rest is so bright that even a small w-term shows.

    The random ``sample`` is of ``total`` visibilities. ``w_term`` is the physics's, if it has one.
    """
    weights = sample.sigma**-2 / (sample.sigma**-2).sum()
    sample_noise = (sample.sigma**-2).sum() ** -0.5
    noise = sample_noise * math.sqrt(sample.y.size / total)

    def size(values: np.ndarray) -> float:
        return math.sqrt(weights @ np.abs(values) ** 2) / noise

    if size(sample.y) < 4 * PointFit.bright:
        return [], False
    physics = RadioInterferometry(frequencies(sample.uvw, cell), shape, **w_term)
    sources: list[Source] = []
    left = physics.A_adjoint(weights * sample.y).numpy()
    centre = np.array(left.shape) // 2
    for _ in range(PointFit.rounds):
        # The sample's own sidelobes and noise set a limit too.
        least = max(PointFit.bright * noise, 6 * sample_noise, 4 * 1.4826 * float(np.median(np.abs(left))))
        found = peaks_of(left, least)[: PointFit.most - len(sources)]
        if not found:
            break
        sources, residual = refined(sources + found, sample, weights, cell)
        left = physics.A_adjoint(weights * residual).numpy()

    around = maximum_filter(torch.from_numpy(left).abs(), 3).numpy()
    points, (changes, rest) = [], np.zeros((2, sample.y.size), complex)
    for source in sources:
        corner = np.floor([source.row, source.column]).astype(int) + centre
        inside = (corner >= 0).all() and (corner + 1 < left.shape).all()
        # Four pixels give a point a variance of up to a quarter, so a wider source needs no help.
        is_point = inside and source.variance < 0.25
        if not (is_point and around[tuple(corner)] < PointFit.left_over * source.flux):
            rest += source.exact(sample.uvw, cell) - source.exact(sample.uvw * [[1], [1], [0]], cell)
        elif size(change := source.change(sample.uvw, cell, bool(w_term))) > PointFit.harmful / 3:
            points.append(source)
            changes += change
    return points if size(changes) > PointFit.harmful else [], size(rest) > PointFit.harmful


def peaks_of(dirty: np.ndarray, least: float) -> list[Source]:
    """The peaks above ``least`` that are too high to be sidelobes of the highest, brightest first."""
    heights, (top, left) = torch.from_numpy(dirty), np.array(dirty.shape) // 2
    peaks = highest_first(heights, local_maxima(heights) & (heights > max(least, 0.7 * dirty.max())))
    return [Source(dirty[row, column], row - top, column - left, 0.0) for row, column in peaks.tolist()]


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
    for _ in range(PointFit.steps):
        flux, place = parameters[:, :1, None], parameters[:, 1:3, None]
        slope = k + 2 * math.pi * cell**2 * sample.uvw[2] * place
        widening = -0.5 * sized * flux * (k**2).sum(0)
        factors = np.concatenate([np.ones_like(widening), -1j * flux * slope, widening], axis=1)
        derivatives = np.ascontiguousarray(factors * (shapes * root)[:, None])
        jacobian = derivatives.reshape(parameters.size, -1).view(float)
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
