"""Measures the fit of radio components on simulated arrays, and on 3C 111. The manual has the figures.

python scripts/components.py                       # every section
python scripts/components.py faint gains --sets 50
"""

import argparse
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np
from scipy.special import j0

import buqo_torch as buqo

# Degrees north and west.
VLBA = [(17.8, 64.6), (42.9, 72.0), (41.8, 91.6), (30.6, 103.9), (35.8, 106.2)]
VLBA += [(34.3, 108.1), (32.0, 111.6), (37.2, 118.3), (48.1, 119.7), (19.8, 155.5)]
Sky = list[tuple[float, float, float]]
"""Each point's row and column from the centre, and its flux in units of the image's noise."""


class Array:
    """Stations at ``xyz`` (3, n), which track a source at 40° with four pixels to the finest fringe."""

    def __init__(self, name: str, xyz: np.ndarray, hours: np.ndarray, side: int) -> None:
        pairs, angle, dec = np.array(np.triu_indices(xyz.shape[1], 1)), np.radians(15 * hours)[:, None], 0.7
        x, y, z = xyz[:, pairs[0]] - xyz[:, pairs[1]]
        u, along = np.sin(angle) * x + np.cos(angle) * y, np.cos(angle) * x - np.sin(angle) * y
        k = np.stack([math.sin(dec) * along - math.cos(dec) * z, u]).reshape(2, -1)
        self.name, self.side, self.k = name, side, k * math.pi / 2 / np.hypot(*k).max()
        self.stations, self.stamps = np.tile(pairs, len(hours)), np.arange(len(hours)).repeat(len(x))
        self.physics = buqo.RadioInterferometry(self.k, (side, side))

    def fit(
        self,
        generator: Any,
        sky: Sky,
        more: Any = 0,
        gains: float = 0,
        steady: bool = False,
        known: bool = True,
    ) -> Any:
        """Gains have this error in amplitude and in phase, anew at each time stamp unless ``steady``."""
        y = more + sum(flux * np.exp(-1j * ([row, column] @ self.k)) for row, column, flux in sky)
        errors = generator.normal(0, gains, (self.stamps[-1] + 1, self.stations.max() + 1, 2)) @ [1, 1j]
        first, second = np.exp(errors[self.stamps * (not steady), self.stations])
        sigma = math.sqrt(len(first))
        y = y * first * second.conj() + generator.normal(0, sigma, (len(first), 2)) @ [1, 1j]
        given: dict[str, Any] = {"stations": self.stations, "times": self.stamps} if known else {}
        return buqo.Posterior(self.physics, y, sigma).components(**given)

    def place(self, generator: Any) -> tuple[float, float]:
        """Anywhere but at the centre and the edge."""
        offset = generator.uniform(0.15, 0.4) * self.side * np.exp(2j * math.pi * generator.random())
        return offset.real, offset.imag

    def offsets(self, found: Any, sky: Sky) -> np.ndarray:
        """(components, points, 2)."""
        places = np.reshape([(each.row, each.column) for each in found], (-1, 1, 2)) - self.side // 2
        return places - np.reshape(sky, (-1, 3))[:, :2]

    def tally(self, found: Any, sky: Sky, radius: float = 4) -> tuple[bool, bool]:
        """Whether the last point was found, and whether any component is false."""
        near = np.linalg.norm(self.offsets(found, sky), axis=2) < radius
        return bool(near[:, -1:].any()), not near.any(1).all()


def vlba(chosen: Any = slice(None)) -> Array:
    north, west = np.radians(VLBA)[chosen].T
    xyz = np.stack([np.cos(north) * np.cos(1.8 - west), np.cos(north) * np.sin(1.8 - west), np.sin(north)])
    return Array(f"{len(north)} VLBA stations", xyz, np.linspace(-4, 4, 24), 128)


def vla(stamps: int) -> Array:
    arms = np.outer(np.exp(1j * np.radians([5, 125, 245])), np.arange(1, 10) ** 1.716).ravel()
    xyz = np.stack([-0.56 * arms.real, arms.imag, 0.83 * arms.real])
    return Array(
        "VLA tracks" if stamps > 1 else "a VLA snapshot", xyz, np.linspace(-3, 3, stamps) * (stamps > 1), 64
    )


def faint(generator: Any, sets: int) -> Iterator[str]:
    for array in vlba(), vla(1):
        for flux in 5.0, 6.0, 7.0:
            skies = [[(*array.place(generator), flux)] for _ in range(sets)]
            found, false = np.sum([array.tally(array.fit(generator, sky), sky) for sky in skies], 0)
            yield f"{array.name}, a {flux:g}σ point: found in {found} of {sets}; a false component in {false}"


def empty(generator: Any, sets: int) -> Iterator[str]:
    for array in vlba(), vla(1):
        false = sum(bool(array.fit(generator, [])) for _ in range(5 * sets))
        yield f"{array.name}, noise alone: a false component in {false} of {5 * sets}"


def errors(generator: Any, sets: int) -> Iterator[str]:
    for array, gains in (vlba(), 0), (vla(1), 0), (vla(12), 0.03):
        pulls = []
        for _ in range(sets):
            sky = [(0.3, -0.4, 300.0), (*array.place(generator), 15.0)]
            found = array.fit(generator, sky, gains=gains)
            offsets = array.offsets(found, sky)
            for point, index in enumerate(np.linalg.norm(offsets, axis=2).argmin(0)):
                each = found[index]
                misses = [each.flux - sky[point][2], *offsets[index, point]]
                pulls.append(np.divide(misses, [each.flux_error, each.row_error, each.column_error]))
        listed = "flux {:.2f}, row {:.2f}, column {:.2f}".format(*np.sqrt(np.mean(np.square(pulls), 0)))
        yield f"{array.name}, gains of {gains:.0%}, scatter over error: {listed}"


def _beside(array: Array, generator: Any, sets: int, bright: float, flux: float, **options: Any) -> str:
    skies = [[(0.3, -0.4, bright), (*array.place(generator), flux)] for _ in range(sets)]
    found, false = np.sum([array.tally(array.fit(generator, sky, **options), sky) for sky in skies], 0)
    case = f"{array.name}, {flux}σ beside {bright}σ, {options}"
    return f"{case}: found in {found} of {sets}; a false component in {false}"


def gains(generator: Any, sets: int) -> Iterator[str]:
    yield _beside(vla(12), generator, sets, 3000, 25, gains=0.03)
    yield _beside(vla(12), generator, sets, 3000, 25, gains=0.1)
    yield _beside(vla(12), generator, sets, 300, 10, gains=0.03, steady=True)
    yield _beside(vla(12), generator, sets // 5, 3000, 25, gains=0.03, known=False)


def stations(generator: Any, sets: int) -> Iterator[str]:
    for chosen in slice(None), [0, 1, 3, 5, 8, 9], [0, 2, 5, 9], [0, 5, 9]:
        yield _beside(vlba(chosen), generator, sets // 2, 3000, 10, gains=0.03)


def ring(generator: Any, sets: int) -> Iterator[str]:
    for array in vla(12), vlba():
        radius, sky = np.hypot(*array.k), [(2.3, -1.4, 10.0)]
        more = 6000 * j0(20 * radius) * np.exp(-2 * radius**2)
        found = sum(array.tally(array.fit(generator, sky, more), sky)[0] for _ in range(sets // 10))
        yield f"{array.name}, 10σ inside a ring of 6,000σ in all: found in {found} of {sets // 10}"


def jet(folder: Path) -> Iterator[str]:
    data = buqo.read_measurements(folder / "3c111.uvf")
    found, cell = data.posterior().components(), 3.6e6 * data.geometry.fits_header["CDELT2"]
    lines = (folder / "3c111.mfit").read_text().replace("v", "").splitlines()
    flux, radius, angle = np.loadtxt(lines, comments="!", usecols=(0, 1, 2)).T
    places = np.array([complex(each.row, -each.column) for each in found]) - data.shape[0] // 2 * (1 - 1j)
    for jansky, place in sorted(zip(flux, radius * np.exp(1j * np.radians(angle)), strict=True))[:-7:-1]:
        distances = np.abs(places * cell - place)
        yield f"{jansky:.2f} Jy: {found[distances.argmin()].flux:.2f} Jy, {distances.min():.2f} mas away"
    yield f"DIFMAP has {flux.sum():.3f} Jy, and {len(found)} fitted {sum(each.flux for each in found):.3f}"


def main() -> None:
    simulated = {each.__name__: each for each in (faint, empty, errors, gains, stations, ring)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="section", help=", ".join([*simulated, "jet"]))
    parser.add_argument("--sets", type=int, default=100, help="the data sets for each figure")
    parser.add_argument("--seed", type=int, default=0)
    arguments, folder = (
        parser.parse_args(),
        Path(os.environ.get("BUQO_TEST_DATA", "../shared")) / "data/radio",
    )
    if unknown := set(arguments.sections) - {*simulated, "jet"}:
        parser.error(f"no section {', '.join(unknown)}")
    for name in arguments.sections or [*simulated, "jet"]:
        if name in simulated:
            lines = simulated[name](np.random.default_rng(arguments.seed), arguments.sets)
        else:
            lines = jet(folder) if folder.is_dir() else iter(["Skipped: BUQO_TEST_DATA holds no radio data."])
        for line in lines:
            print(line, flush=True)


if __name__ == "__main__":
    main()
