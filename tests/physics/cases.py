"""Every kind of physics beside its dense matrix, which is written from the definition alone."""

from dataclasses import dataclass

import numpy as np

from buqo_torch.physics.mri import MultiCoilMRI
from buqo_torch.physics.radio import RadioInterferometry

KINDS = ["radio", "weighted", "complex_weights", "mask", "grid_k", "trajectory", "one_coil"]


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
    else:
        if kind == "mask":
            mask = random.random(shape) < 0.6
            physics = MultiCoilMRI(maps, mask=mask)
            k = 2 * np.pi * (np.argwhere(mask).T - sides // 2) / sides
        else:
            if kind == "grid_k":  # with repeats, and with both ends of an even axis
                k = 2 * np.pi * np.trunc(k / np.pi * (sides // 2)) / sides
            physics = MultiCoilMRI(maps, k=k)
        matrix = np.concatenate([dft(k, shape) * coil.ravel() for coil in maps])
    return Case(physics, matrix, random.normal(size=shape), normal(random, *physics.measurement_shape))
