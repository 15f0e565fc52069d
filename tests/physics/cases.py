"""Every kind of physics beside its dense matrix, which is written from the definition alone."""

from dataclasses import dataclass

import numpy as np

from buqo_torch.physics.mri import MultiCoilMRI
from buqo_torch.physics.radio import RadioInterferometry

KINDS = [
    "radio",
    "weighted",
    "complex_weights",
    "beam",
    "w_term",
    "mask",
    "lines",
    "columns",
    "grid_k",
    "trajectory",
    "one_coil",
]


@dataclass
class Case:
    physics: object
    matrix: np.ndarray
    image: np.ndarray
    y: np.ndarray


def normal(random, *shape):
    return random.normal(size=shape) + 1j * random.normal(size=shape)


def dft(k, shape):
    rows, columns = (np.indices(shape) - np.array(shape)[:, None, None] // 2).reshape(2, -1)
    return np.exp(-1j * (np.outer(k[0], rows) + np.outer(k[1], columns)))


def w_term(w, shape, cells):
    offsets = (np.indices(shape) - np.array(shape)[:, None, None] // 2).reshape(2, -1)
    return np.exp(-2j * np.pi * np.outer(w, np.sqrt(1 - np.square(cells) @ offsets**2) - 1))


def error(value, expected):
    value, expected = np.asarray(value).ravel(), np.asarray(expected).ravel()
    return np.linalg.norm(value - expected) / np.linalg.norm(expected)


def make(kind, shape=(9, 12), count=70):
    random = np.random.default_rng(0)
    k = random.uniform(-np.pi, np.pi, (2, count))
    k[:, :3] = [[np.pi, -np.pi, 0], [-np.pi, np.pi, 0]]
    sides = np.array(shape)[:, None]
    maps = normal(random, 1 if kind == "one_coil" else 3, *shape)
    if kind in ("radio", "weighted", "complex_weights"):
        weights = {"weighted": 10 ** random.uniform(-2, 2, count), "complex_weights": normal(random, count)}
        physics = RadioInterferometry(k, shape, weights.get(kind))
        matrix = weights.get(kind, np.ones(count))[:, None] * dft(k, shape)
    elif kind in ("beam", "w_term"):
        beam, w = 3 * random.random(shape), random.uniform(-150, 100, count) if kind == "w_term" else None
        physics = RadioInterferometry(k, shape, w=w, cell_size=(0.01, 0.015), primary_beam=beam)
        matrix = dft(k, shape) * beam.ravel() * (1 if w is None else w_term(w, shape, (0.01, 0.015)))
    else:
        if kind in ("mask", "lines", "columns"):
            mask = random.random(shape) < 0.6
            mask = {
                "lines": np.arange(shape[0])[:, None] % 3 != 1,
                "columns": np.arange(shape[1]) % 4 != 1,
            }.get(kind, mask) | np.zeros(shape, bool)
            physics = MultiCoilMRI(maps, mask=mask)
            k = 2 * np.pi * (np.argwhere(mask).T - sides // 2) / sides
        else:
            if kind == "grid_k":  # with repeats, and with both ends of an even axis
                k = 2 * np.pi * np.trunc(k / np.pi * (sides // 2)) / sides
            physics = MultiCoilMRI(maps, k=k)
        matrix = np.concatenate([dft(k, shape) * coil.ravel() for coil in maps])
    return Case(physics, matrix, random.normal(size=shape), normal(random, *physics.measurement_shape))
