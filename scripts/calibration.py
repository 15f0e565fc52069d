"""The paper's test over many data sets: false confirmations, missed fluxes, and how bright a source must be.

    python scripts/calibration.py --figure docs/figures/calibration.png

Every data set has its own frequencies and its own noise. The model is the command's default.
"""

import argparse
import itertools
import math
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt
from scipy.stats import binomtest

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import buqo_torch as buqo

SHAPE = (32, 32)
SIGMA = 0.1
SOURCE, RADIUS = (22, 21), 3.5
BRIGHTNESSES = (10, 15, 20, 25, 30, 35, 40, 50)
CLAIMS = ("Fixed region", "Strongest spurious peak", "Background", "Flux interval")
VERDICT_ALONE = buqo.make_solver("certified", tolerance=1.0)

Counts = Counter[str]


def distance_from(row: float, column: float) -> np.ndarray:
    rows, columns = np.indices(SHAPE)
    return np.hypot(rows - row, columns - column)


def blob(row: float, column: float, width: float) -> np.ndarray:
    distance = distance_from(row, column) / width
    return np.exp(-0.5 * distance**2) * (distance < 4)


def points(*places: tuple[int, int]) -> np.ndarray:
    return sum((distance_from(*place) == 0 for place in places), np.zeros(SHAPE))


class Sky(NamedTuple):
    sources: np.ndarray
    """They lie away from the tested region, and the first is at (6, 7)."""
    floor: float = 0.0
    """Uniform emission. Where there is some, positivity does not hold the noise down."""
    signal: float | None = None
    """‖Φx‖/σ, where the sources are scaled to it. Below 47, the noise outweighs them all."""
    spread: float = math.pi / 4
    """The standard deviation of the frequencies."""


BRIGHT = blob(6, 7, 1.0) + 0.3 * blob(7, 13, 1.5)
SKIES = {
    "empty": Sky(BRIGHT),
    "diffuse": Sky(BRIGHT, floor=0.02),
    "one faint point": Sky(points((6, 7)), signal=16, spread=0.4),
    "five faint points": Sky(points((6, 7), (4, 25), (13, 16), (20, 5), (28, 10)), signal=18, spread=0.4),
}


class Trial:
    """One simulated data set, with a source of signal-to-noise ratio ‖Φs‖/σ = ``brightness`` at SOURCE."""

    def __init__(self, sky: Sky, brightness: float, seed: int) -> None:
        random, count = np.random.default_rng(seed), math.prod(SHAPE)
        physics = buqo.RadioInterferometry(random.normal(0, sky.spread, (2, count)).clip(-3, 3), SHAPE)

        def scaled(image: np.ndarray, signal: float | None) -> np.ndarray:
            return image if signal is None else image * signal * SIGMA / float(physics.A(image).norm())

        self.sky = sky
        self.truth = sky.floor + scaled(sky.sources, sky.signal) + scaled(blob(*SOURCE, 1.0), brightness)
        noise = SIGMA * (random.normal(size=count) + 1j * random.normal(size=count))
        self.estimate = buqo.Posterior(physics, physics.A(self.truth).numpy() + noise, SIGMA).map()

    def verdict(self, centre: tuple[int, int], alpha: float) -> str:
        region = buqo.Localized(distance_from(*centre) <= RADIUS)
        return self.estimate.test(region, alpha, solver=VERDICT_ALONE).verdict

    def strongest_spurious_peak(self) -> tuple[int, int]:
        """The MAP's brightest pixel whose region holds nothing of the true sources."""
        clear = distance_transform_edt(self.sky.sources == 0) > RADIUS
        row, column = np.unravel_index(np.where(clear, self.estimate.image.numpy(), -1).argmax(), SHAPE)
        return int(row), int(column)

    def false_claims(self, alpha: float) -> dict[str, bool]:
        """For each of the claims that this sky can put to the test, whether a false one was made."""
        source = distance_from(6, 7) <= 1.5
        bounds = self.estimate.flux_interval(source, alpha)
        false = {
            "Fixed region": self.verdict(SOURCE, alpha) == "rejected",
            "Strongest spurious peak": self.verdict(self.strongest_spurious_peak(), alpha) == "rejected",
            "Flux interval": not bounds.lower <= self.truth[source].sum() <= bounds.upper,
        }
        if self.sky.floor == 0:
            empty = buqo.Background(distance_transform_edt(self.truth == 0) > 1.5)
            false["Background"] = self.estimate.test(empty, alpha, solver=VERDICT_ALONE).verdict == "rejected"
        return false


def detections(sky: Sky, brightness: float, seeds: Iterable[int], alpha: float) -> Counts:
    return Counter(Trial(sky, brightness, seed).verdict(SOURCE, alpha) for seed in seeds)


def interval(count: int, total: int) -> tuple[float, float]:
    """Clopper and Pearson's two-sided 95 % interval, in per cent."""
    lower, upper = binomtest(count, total).proportion_ci(0.95, "exact")
    return 100 * lower, 100 * upper


def rate(count: int, total: int) -> str:
    return "{:.1f} % [{:.1f}, {:.1f}]".format(100 * count / total, *interval(count, total))


def draw(power: dict[str, dict[float, Counts]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.5, 3), layout="constrained")
    axes = figure.subplots()
    for (sky, curve), marker in zip(power.items(), "os", strict=True):
        shares = [100 * counts["rejected"] / counts.total() for counts in curve.values()]
        lower, upper = np.transpose([interval(each["rejected"], each.total()) for each in curve.values()])
        axes.plot(list(curve), shares, marker=marker, markersize=4, label=f"{sky} sky")
        axes.fill_between(list(curve), lower, upper, alpha=0.15)
    axes.set(xlabel="The source's signal-to-noise ratio, ‖Φs‖/σ", ylabel="Confirmed (%), with 95 % interval")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(path, dpi=110)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--trials", type=int, default=100, help="data sets without the source, for each sky")
    parser.add_argument("--power-trials", type=int, default=20, help="data sets for each brightness and sky")
    parser.add_argument("--brightnesses", type=float, nargs="+", default=BRIGHTNESSES, help="as ‖Φs‖/σ")
    parser.add_argument("--alpha", type=float, default=0.01)
    parser.add_argument("--seed", type=int, default=0, help="of the first data set")
    parser.add_argument("--figure", type=Path, help="where to draw the power")
    options = parser.parse_args(arguments)
    if min(options.trials, options.power_trials) < 1 or min(*options.brightnesses, options.seed) < 0:
        parser.error("the numbers of trials must be at least 1, and the seed and brightnesses at least 0")
    if not 0 < options.alpha < 1:
        parser.error("--alpha must be between 0 and 1")
    if options.figure and not options.figure.parent.is_dir():
        parser.error(f"--figure: there is no folder {options.figure.parent}")
    seeds, trials = itertools.count(options.seed), options.trials

    print(f"| False claims, of {trials} |", " | ".join(CLAIMS), "| Any [95 % interval] |")
    print("|---" * (2 + len(CLAIMS)) + "|", flush=True)
    for name, sky in SKIES.items():
        runs = [Trial(sky, 0, seed).false_claims(options.alpha) for seed in itertools.islice(seeds, trials)]
        tally = (str(sum(run[claim] for run in runs)) if claim in runs[0] else "–" for claim in CLAIMS)
        wrong = sum(any(run.values()) for run in runs)
        print(f"| {name} |", " | ".join(tally), f"| {rate(wrong, trials)} |", flush=True)

    print(f"\n| Confirmed, of {options.power_trials}, at a signal-to-noise ratio of |", end=" ")
    print(" | ".join(f"{brightness:g}" for brightness in options.brightnesses), "|")
    print("|---" * (1 + len(options.brightnesses)) + "|", flush=True)
    power: dict[str, dict[float, Counts]] = {}
    for name in ("empty", "diffuse"):
        power[name] = {
            each: detections(SKIES[name], each, itertools.islice(seeds, options.power_trials), options.alpha)
            for each in options.brightnesses
        }
        print(f"| {name} sky |", " | ".join(map(_confirmed, power[name].values())), "|", flush=True)
    if options.figure:
        draw(power, options.figure)


def _confirmed(counts: Counts) -> str:
    return str(counts["rejected"]) + (f" ({counts['undecided']} undecided)" if counts["undecided"] else "")


if __name__ == "__main__":
    main()
