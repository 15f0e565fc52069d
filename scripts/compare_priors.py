"""Puts the learned prior beside the wavelets. docs/explanation/learned-prior.md has the figures.

python scripts/compare_priors.py quality --data FOLDER  # the public skies; without them, the built-in ones
python scripts/compare_priors.py bright tests faintest false
"""

import argparse
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np
from benchmarks.common import Problems, disk, simulated

import buqo_torch as buqo
from buqo_torch.io.images import read_image
from buqo_torch.simulate import brain_phantom, supernova_remnant

VERDICT_ALONE = buqo.make_solver("certified", tolerance=1, max_iterations=2000)


def priors(arguments: argparse.Namespace) -> dict[str, buqo.Prior]:
    return {"db8": buqo.WaveletL1(), "ridge": buqo.read_ridge(arguments.weights)}


def scenes(problems: Problems) -> Iterator[tuple[str, np.ndarray, dict[str, Any]]]:
    mri = {"sampling": "radial", "coils": 4, "ratio": 0.25, "variance": 1.0}
    if not problems.public:
        yield "remnant", supernova_remnant((64, 64)), {"ratio": 1, "variance": 0.01}
        yield "phantom", brain_phantom((64, 64)), mri
        return
    for ratio, variance in ((1, 0.01), (0.5, 0.03)):
        for name in ("W28_256", "M31", "3c288"):
            sky = read_image(problems.file(f"data/sky/{name}.fits")).pixels.clip(0)
            yield f"{name} ({ratio}, {variance})", sky / sky.max(), {"ratio": ratio, "variance": variance}
    yield "brain, radial MRI", problems.brain / problems.brain.max(), mri


def quality(arguments: argparse.Namespace) -> None:
    for scene, truth, options in scenes(Problems(arguments.data)):
        data = simulated(truth, **options)
        for name, prior in priors(arguments).items():
            began, estimate = time.process_time(), data.posterior(prior=prior).map()
            snr = 20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(estimate.image.numpy() - truth))
            cost = f"{estimate.operator_calls} calls, {time.process_time() - began:.1f} s"
            print(f"{scene}, {name}: {snr:.2f} dB, {cost}", *estimate.warnings, flush=True)


def bright(arguments: argparse.Namespace) -> None:
    """The MAP's cost as the built-in sky's peak rises against one pixel's noise."""
    for peak in (1e3, 1e4, 1e5):
        truth = supernova_remnant((64, 64)) * peak * 0.1 / (0.5 * 64**2) ** 0.5
        for name, prior in priors(arguments).items():
            estimate = simulated(truth, 0.5, 0.01).posterior(prior=prior).map()
            print(f"Peak {peak:g}, {name}: {estimate.operator_calls} calls", *estimate.warnings, flush=True)


def tests(arguments: argparse.Namespace) -> None:
    """The paper's structures, on its dense data."""
    problems = Problems(arguments.data)
    for name, prior in priors(arguments).items():
        estimate = problems.radio("dense").posterior(prior=prior).map()
        for structure in ("struct1", "struct2", "struct3", "background"):
            began, result = (
                time.process_time(),
                estimate.test(problems.structure("dense", structure, estimate)),
            )
            cost = f"{result.operator_calls} calls, {time.process_time() - began:.1f} s"
            bracket = f"[{result.rho_lower:.3f}, {result.rho_upper:.3f}]"
            print(f"{structure}, {name}: {result.verdict} {bracket}, {cost}", flush=True)


def small_sky(source: float = 0.0) -> np.ndarray:
    """The built-in sky on 48×48 pixels, cleared about row 40 and column 8 for a source of this peak."""
    squares = (np.arange(48)[:, None] - 40) ** 2 + (np.arange(48) - 8) ** 2
    return supernova_remnant((48, 48)) * (squares > 8**2) + source * np.exp(-squares / 2)


def faintest(arguments: argparse.Namespace) -> None:
    """By bisection of the peak, in units of one pixel's noise."""
    region, noise = buqo.Localized(disk((48, 48), 40, 8, 3)), 0.1 / 48
    for name, prior in priors(arguments).items():
        peaks = []
        for seed in range(arguments.draws // 5 or 1):
            low, high = 2.0, 64.0
            while high > 1.06 * low:
                peak = (low * high) ** 0.5
                estimate = simulated(small_sky(peak * noise), 1, 0.01, seed=seed).posterior(prior=prior).map()
                confirmed = estimate.test(region, solver=VERDICT_ALONE).verdict == "rejected"
                low, high = (low, peak) if confirmed else (peak, high)
            peaks.append(round(high, 1))
        print(f"Faintest peak confirmed, {name}: {peaks}", flush=True)


def false(arguments: argparse.Namespace) -> None:
    """Empty sky beside sources, and flat tissue. Each is tested as it is, and with an invented source."""
    tissue = np.where(disk((48, 48), 24, 24, 20), 0.3, 0) + 0.4 * disk((48, 48), 16, 16, 5)
    cases: list[Any] = [(small_sky(), (40, 8), "radio"), (tissue, (30, 28), "mri")]
    for name, prior in priors(arguments).items():
        verdicts = []
        for seed in range(arguments.draws):
            for truth, (row, column), variant in cases:
                data = simulated(truth, (1, 0.3)[seed % 2], 0.01, seed=seed)
                likelihood = "gaussian" if seed % 4 > 1 else "bounded"
                estimate = data.posterior(prior=prior, likelihood=likelihood).map()
                region = buqo.Localized(disk((48, 48), row, column, 3), variant)
                for image in (None, estimate.image.numpy() + 0.1 * disk((48, 48), row, column, 1.5)):
                    verdicts.append(estimate.test(region, solver=VERDICT_ALONE, image=image).verdict)
        counts = f"{verdicts.count('rejected')} confirmed and {verdicts.count('undecided')} undecided"
        print(f"Absent structures, {name}: {counts} of {len(verdicts)}", flush=True)


SECTIONS = {section.__name__: section for section in (quality, bright, tests, faintest, false)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="+", choices=SECTIONS)
    parser.add_argument("--data", type=Path, default=Path("shared"), help="the folder of public test data")
    parser.add_argument("--weights", help="of the ridge prior; by default those in the package")
    parser.add_argument("--draws", type=int, default=16, help="of the noise")
    arguments = parser.parse_args()
    for section in arguments.sections:
        SECTIONS[section](arguments)


if __name__ == "__main__":
    main()
