"""The benchmark's problems and its clock."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import buqo_torch as buqo
from buqo_torch.image.filters import dilate
from buqo_torch.simulate import brain_phantom, simulate, supernova_remnant

# The paper's structures: rows, columns and the threshold's exponent.
_BOXES = {
    "struct1": (26, 57, 137, 178, -3.2),
    "struct2": (149, 159, 246, 256, -3.5),
    "struct3": (81, 97, 9, 20, -3),
}


class Skipped(Exception):
    """A section lacks a file or a program."""


class Data(NamedTuple):
    k: np.ndarray
    y: np.ndarray
    sigma: Any
    shape: tuple[int, int]
    coil_maps: np.ndarray | None = None

    def posterior(self, **settings: Any) -> buqo.Posterior:
        if self.coil_maps is None:
            return buqo.Posterior(
                buqo.RadioInterferometry(self.k, self.shape), self.y, self.sigma, **settings
            )
        return buqo.Posterior(buqo.MultiCoilMRI(self.coil_maps, k=self.k), self.y, self.sigma, **settings)


def simulated(image: np.ndarray, ratio: float, variance: float, **options: Any) -> Data:
    found = simulate(image, ratio=ratio, noise_variance=variance, **{"sampling": "gaussian", **options})
    return Data(found.k, found.y, found.sigma, (image.shape[0], image.shape[1]), found.coil_maps)


def disk(shape: tuple[int, ...], row: float, column: float, radius: float) -> np.ndarray:
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    return (rows - row) ** 2 + (columns - column) ** 2 <= radius**2


@dataclass
class Problems:
    folder: Path
    small: bool = False

    def file(self, name: str) -> Path:
        if not (self.folder / name).exists():
            raise Skipped(f"It needs {name} in the folder --data.")
        return (self.folder / name).resolve()

    @property
    def public(self) -> bool:
        return (self.folder / "reference").is_dir()

    @cached_property
    def sky(self) -> np.ndarray:
        from buqo_torch.io.images import read_image

        return (
            read_image(self.folder / "data/sky/W28_256.fits").pixels if self.public else supernova_remnant()
        )

    @cached_property
    def brain(self) -> np.ndarray:
        return np.load(self.folder / "data/mri/t1_coronal_slice.npy") if self.public else brain_phantom()

    def radio(self, name: str) -> Data:
        """``dense`` is (M/N, σ²) = (1, 0.01), and ``sparse`` is (0.5, 0.03)."""
        if not self.public:
            return simulated(self.sky, *{"dense": (1.0, 0.01), "sparse": (0.5, 0.03)}[name])
        file = np.load(self.folder / f"reference/w28_{name}.npz")
        return Data(file["k"], file["y"], file["sigma"], tuple(file["shape"].tolist()))

    def structure(self, data: str, name: str, estimate: buqo.Estimate) -> buqo.Localized | buqo.Background:
        mask = np.load(self.folder / f"reference/w28_{data}.{name}.mask.npy") if self.public else None
        if name == "background":
            return buqo.Background(mask)
        return thresholded(name, estimate) if mask is None else buqo.Localized(mask)


def thresholded(name: str, estimate: buqo.Estimate, peak: float = 1.0) -> buqo.Localized:
    top, bottom, left, right, exponent = _BOXES[name]
    mask = torch.zeros_like(estimate.image, dtype=torch.bool)
    window = slice(int(top), int(bottom)), slice(int(left), int(right))
    mask[window] = estimate.image[window] > peak * 10.0**exponent
    return buqo.Localized(dilate(mask, 3))


def seconds(work: Callable[[], object], repeats: int = 30) -> float:
    """The median time, after one call to warm up."""
    work()
    return statistics.median(timed(work)[1] for _ in range(repeats))


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def floor(side: int, repeats: int = 200) -> float:
    """One bare real FFT pair on the doubled grid, in float32."""
    grid = torch.ones(2 * side, 2 * side)
    return seconds(lambda: torch.fft.irfft2(torch.fft.rfft2(grid), s=grid.shape), repeats)


def in_floors(work: Callable[[], Any], side: int, rounds: int = 3) -> tuple[Any, float]:
    """The work's answer and its median time, each round against a floor taken just before and after it."""
    ratios = []
    for _ in range(rounds):
        before, (answer, spent) = floor(side, 50), timed(work)
        ratios.append(2 * spent / (before + floor(side, 50)))
    return answer, statistics.median(ratios)


class StepClock:
    """A monitor that finds the median time of an iteration in each stage, checks included."""

    def __init__(self) -> None:
        self._last = ("", 0, 0.0)
        self._steps: dict[str, list[float]] = {}

    def __call__(self, progress: Any) -> None:
        now, (stage, iteration, then) = time.perf_counter(), self._last
        if stage == progress.stage and progress.iteration > iteration:
            self._steps.setdefault(stage, []).append((now - then) / (progress.iteration - iteration))
        self._last = (progress.stage, progress.iteration, now)

    def __getitem__(self, stage: str) -> float:
        return statistics.median(self._steps[stage])

    def fastest(self, stage: str) -> float:
        """For a run too short for a median: the stretch between two checks that held no proof."""
        return min(self._steps[stage])
