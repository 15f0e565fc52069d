"""Small problems for the local test, with their operators as dense matrices."""

from typing import NamedTuple
from unittest import mock

import numpy as np

import buqo_torch as buqo
from buqo_torch.inference.local.answers import answer


def distance(row, column, side=32):
    return np.hypot(*(np.indices((side, side)) - np.array([row, column])[:, None, None]))


def blob(row, column, width=1.5, side=32):
    return np.exp(-(distance(row, column, side) ** 2) / (2 * width**2))


def noise(seed, *shape):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def seen(result, weights, image):
    """The true value of one of a result's numbers."""
    top, bottom, left, right = result.window
    return float(np.vdot(np.asarray(weights), image[top:bottom, left:right]).real)


def covers(result, image):
    pairs = (result.contrast, result.contrast_weights), (result.flux, result.flux_weights)
    return all(each.lower <= seen(result, weights, image) <= each.upper for each, weights in pairs)


def answered(pilot, question):
    """The answer, and its design."""
    designer = pilot.resolving.designer
    with mock.patch.object(designer, "checked", wraps=designer.checked) as checked:
        return answer(pilot, [question] * 2)[0], checked.call_args_list[0].args[0][0]


class Radio(NamedTuple):
    k: np.ndarray
    side: int

    @classmethod
    def gaussian(cls, side=32, ratio=2.0, spread=0.8, seed=0):
        k = np.random.default_rng(seed).normal(0, spread, (2, round(ratio * side**2)))
        return cls(k.clip(-3, 3), side)

    @property
    def physics(self):
        return buqo.RadioInterferometry(self.k, (self.side, self.side))

    @property
    def matrix(self):
        offsets = (np.indices((self.side, self.side)) - self.side // 2).reshape(2, -1)
        return np.exp(-1j * self.k.T @ offsets)

    def measure(self, image):
        return self.physics.A(image).numpy()

    def at_snr(self, image, snr):
        """The image, scaled to this many standard deviations of its matched filter under unit noise."""
        return image * snr / np.linalg.norm(self.measure(image))

    def posterior(self, image, seed=1, prior=None, loudness=1.0, **options):
        y = self.measure(image) + loudness * noise(seed, self.k.shape[1])
        return buqo.Posterior(self.physics, y, 1.0, prior, **options)


def coils(side=32, count=4):
    rows, columns = np.indices((side, side)) / side - 0.5
    angles = 2 * np.pi * np.arange(count)[:, None, None] / count + 0.4
    down, across = rows - 0.55 * np.sin(angles), columns - 0.55 * np.cos(angles)
    maps = np.exp(-(down**2 + across**2) / 0.3 + 1j * (angles + 2 * (down - across) * np.cos(angles)))
    return maps / np.linalg.norm(maps, axis=0)


def scan(image, sigma=0.02, step=2, seed=0, true_maps=None, **options):
    """Every ``step``-th line of a complex image, with ``sigma`` the noise of a pixel under full sampling."""
    side = len(image)
    maps, mask = coils(side), np.tile(np.arange(side) % step == 0, (side, 1))
    images = np.fft.ifftshift((maps if true_maps is None else true_maps) * image, (1, 2))
    y = np.fft.fftshift(np.fft.fft2(images), (1, 2))[:, mask]
    y = y + sigma * side * noise(seed, *y.shape)
    return buqo.Posterior(buqo.MultiCoilMRI(maps, mask=mask), y, sigma * side, **options)
