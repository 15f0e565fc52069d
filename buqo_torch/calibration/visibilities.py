"""Visibilities with the frame of their baselines, and the exact move to another phase centre."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np


def axes_at(longitude: float, latitude: float) -> np.ndarray:
    """The unit vectors east, north and outward, as rows, at a position in degrees."""
    a, d = math.radians(longitude), math.radians(latitude)
    east = np.array([-math.sin(a), math.cos(a), 0])
    outward = np.array([math.cos(a) * math.cos(d), math.sin(a) * math.cos(d), math.sin(d)])
    return np.stack([east, np.cross(outward, east), outward])


def directions(positions: np.ndarray) -> np.ndarray:
    """Unit vectors (3, n) of positions (n, 2) in degrees."""
    a, d = np.radians(positions).T
    return np.stack([np.cos(a) * np.cos(d), np.sin(a) * np.cos(d), np.sin(d)])


def sag(squared_radius: np.ndarray | float) -> np.ndarray:
    """1 − n, written so that it does not cancel for milliarcsecond fields."""
    return squared_radius / (1 + np.sqrt(np.maximum(1 - squared_radius, 0)))


def frequencies(uvw: np.ndarray, cell: float) -> np.ndarray:
    """Radians per pixel. Rows run north and columns west, so exp(+2πi(ul + vm)) is exp(−i k·pixel)."""
    return 2 * math.pi * cell * np.stack([-uvw[1], uvw[0]])


@dataclass(frozen=True)
class Visibilities:
    """``y = Σ I exp(+2πi(ul + vm + w(n − 1)))``, with l east, m north and ``uvw`` (3, M) in wavelengths."""

    uvw: np.ndarray
    y: np.ndarray
    sigma: np.ndarray
    model: np.ndarray | None = None
    """A model's visibilities, where the file's were asked for."""
    axes: np.ndarray = field(default_factory=lambda: axes_at(0, 0))
    """Of u, v and w: ``axes_at`` the phase centre."""
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    """Whichever are known of ``stations`` (2, M), ``times`` in seconds, ``frequencies`` and ``sets``."""

    @classmethod
    def joined(cls, parts: Sequence["Visibilities"]) -> "Visibilities":
        empty = cls(np.empty((3, 0)), np.empty(0, complex), np.empty(0))
        parts = [part for part in parts if part.y.size] or parts or [empty]
        models = [part.model for part in parts if part.model is not None]
        known = set(parts[0].labels).intersection(*(part.labels for part in parts))
        return cls(
            np.concatenate([part.uvw for part in parts], axis=1),
            np.concatenate([part.y for part in parts]),
            np.concatenate([part.sigma for part in parts]),
            np.concatenate(models) if models else None,
            parts[0].axes,
            {key: np.concatenate([part.labels[key] for part in parts], -1) for key in sorted(known)},
        )

    def __getitem__(self, index: np.ndarray | slice) -> "Visibilities":
        model = None if self.model is None else self.model[index]
        labels = {key: each[..., index] for key, each in self.labels.items()}
        return Visibilities(self.uvw[:, index], self.y[index], self.sigma[index], model, self.axes, labels)

    def baselines(self, axes: np.ndarray) -> np.ndarray:
        """``uvw`` along other axes."""
        return self.uvw if np.array_equal(axes, self.axes) else axes @ self.axes.T @ self.uvw

    def centred(self, axes: np.ndarray) -> "Visibilities":
        """A direction's phase is its path less the phase centre's, and the latter is w."""
        uvw = self.baselines(axes)
        if uvw is self.uvw:
            return self
        turn = np.exp(2j * math.pi * (self.uvw[2] - uvw[2]))
        model = None if self.model is None else self.model * turn
        return replace(self, uvw=uvw, y=self.y * turn, model=model, axes=axes)

    def averaged(self, width: float, bins_a_cycle: int = 8) -> "Visibilities":
        """Weighted means over baselines that an image of this ``width``, in radians, cannot tell apart.

        With 8 bins to a cycle across the field, a source at its edge loses under 3 % of its amplitude.
        """
        sign = np.where(self.uvw[0] < 0, -1, 1)
        uvw, y, weights = self.uvw * sign, self.y.real + 1j * sign * self.y.imag, self.sigma**-2
        cycles = bins_a_cycle * np.array([width, width, width**2 / 2])
        places = np.floor(uvw * cycles[:, None]).astype(np.int64)
        places -= places.min(1, keepdims=True)
        _, bins = np.unique(np.ravel_multi_index(tuple(places), places.max(1) + 1), return_inverse=True)
        total = np.bincount(bins, weights)
        means = np.stack([np.bincount(bins, weights * each) / total for each in (*uvw, y.real, y.imag)])
        return Visibilities(means[:3], means[3] + 1j * means[4], total**-0.5, axes=self.axes)
