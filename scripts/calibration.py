"""How often the test confirms a source that is not there, and how bright a real one must be.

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

import numpy as np
import torch
from scipy.stats import binomtest

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import buqo_torch as buqo
from buqo_torch.simulate import simulate

SHAPE = (32, 32)
NOISE_VARIANCE = 0.01
SOURCE, RADIUS = (22, 21), 3.5
FLOORS = {"empty": 0.0, "diffuse": 0.02}
"""The uniform emission under each sky. Where there is some, positivity does not hold the noise down."""
BRIGHTNESSES = (10, 15, 20, 25, 30, 35, 40, 50)
OUTCOMES = ("rejected", "undecided", "not_rejected", "no_structure")

Counts = Counter[str]


def distance_from(row: float, column: float) -> np.ndarray:
    rows, columns = np.indices(SHAPE)
    return np.hypot(rows - row, columns - column)


def blob(row: float, column: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * (distance_from(row, column) / width) ** 2)


FIELD = blob(6, 7, 1.0) + 0.3 * blob(7, 13, 1.5)
"""Two sources that every sky has, away from the tested region."""


class Trial:
    """One simulated data set, with a source of signal-to-noise ratio ‖Φs‖/σ = ``brightness`` at SOURCE."""

    def __init__(self, floor: float, brightness: float, seed: int) -> None:
        data = simulate(floor + FIELD, ratio=1.0, noise_variance=NOISE_VARIANCE, seed=seed)
        physics = buqo.RadioInterferometry(data.k, SHAPE)
        source = blob(*SOURCE, 1.0)
        signal = physics.A(source).numpy()
        peak = brightness * data.sigma / np.linalg.norm(signal)
        y = data.y + peak * signal
        self.truth = floor + FIELD + peak * source
        self.true_residual = float(np.linalg.norm(physics.A(self.truth).numpy() - y)) / data.sigma
        self.estimate = buqo.Posterior(physics, y, data.sigma).map()

    def outcome(self, centre: tuple[int, int], alpha: float) -> str:
        region = buqo.Localized(distance_from(*centre) <= RADIUS)
        try:
            # At this tolerance the solver stops as soon as the verdict is proved.
            solver = buqo.make_solver("certified", tolerance=1.0)
            return self.estimate.test(region, alpha, solver=solver).verdict
        except buqo.NoStructureError:
            return "no_structure"

    def strongest_spurious_peak(self) -> tuple[int, int]:
        """The MAP's brightest pixel whose region holds nothing of the true sources."""
        clear = np.ones(SHAPE, dtype=bool)
        for row, column in np.argwhere(FIELD > 1e-4):
            clear &= distance_from(row, column) > RADIUS
        row, column = np.unravel_index(np.where(clear, self.estimate.image.numpy(), -1).argmax(), SHAPE)
        return int(row), int(column)

    def truth_is_credible(self, alpha: float) -> bool:
        pixels, estimate = self.truth.size, self.estimate
        allowance = pixels * (1 + math.sqrt(16 * math.log(3 / alpha) / pixels))
        value = float(buqo.WaveletL1().value(torch.from_numpy(self.truth)))
        limit = estimate.objective + allowance / estimate.regularization
        return self.true_residual <= estimate.epsilon and value <= limit


def false_alarms(floor: float, seeds: Iterable[int], alpha: float) -> tuple[dict[str, Counts], int]:
    """The outcomes for each way to choose the region, and the number of data sets whose C holds the truth."""
    fixed: Counts = Counter()
    chosen: Counts = Counter()
    covered = 0
    for seed in seeds:
        trial = Trial(floor, 0.0, seed)
        fixed[trial.outcome(SOURCE, alpha)] += 1
        chosen[trial.outcome(trial.strongest_spurious_peak(), alpha)] += 1
        covered += trial.truth_is_credible(alpha)
    return {"fixed beforehand": fixed, "strongest spurious peak": chosen}, covered


def detections(floor: float, brightness: float, seeds: Iterable[int], alpha: float) -> Counts:
    return Counter(Trial(floor, brightness, seed).outcome(SOURCE, alpha) for seed in seeds)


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
    parser.add_argument("--trials", type=int, default=200, help="data sets without the source, for each sky")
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

    print("| Sky | Region | Rejected | Undecided | Not rejected | No structure | Rate [95 % interval] |")
    print("|---" * 7 + "|", flush=True)
    coverage = {}
    for sky, floor in FLOORS.items():
        by_region, coverage[sky] = false_alarms(floor, itertools.islice(seeds, trials), options.alpha)
        for region, counts in by_region.items():
            tally = " | ".join(str(counts[outcome]) for outcome in OUTCOMES)
            print(f"| {sky} | {region} | {tally} | {rate(counts['rejected'], trials)} |", flush=True)
    print()
    for sky, covered in coverage.items():
        print(f"C holds the true {sky} sky in {covered} of {trials} data sets: {rate(covered, trials)}.")

    print(f"\n| Confirmed, of {options.power_trials}, at a signal-to-noise ratio of |", end=" ")
    print(" | ".join(f"{brightness:g}" for brightness in options.brightnesses), "|")
    print("|---" * (1 + len(options.brightnesses)) + "|", flush=True)
    power: dict[str, dict[float, Counts]] = {}
    for sky, floor in FLOORS.items():
        power[sky] = {
            each: detections(floor, each, itertools.islice(seeds, options.power_trials), options.alpha)
            for each in options.brightnesses
        }
        print(f"| {sky} sky |", " | ".join(map(_confirmed, power[sky].values())), "|", flush=True)
    if options.figure:
        draw(power, options.figure)


def _confirmed(counts: Counts) -> str:
    return str(counts["rejected"]) + (f" ({counts['undecided']} undecided)" if counts["undecided"] else "")


if __name__ == "__main__":
    main()
