"""Measures the local test: its sensitivity, its false claims, and what model errors get through.

python scripts/local_calibration.py                  # every section, in about 20 minutes
python scripts/local_calibration.py sensitivity --sky W28_256.fits
python scripts/local_calibration.py false_claims --repeats 500
"""

import argparse
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import buqo_torch as buqo
from buqo_torch.io.images import read_image
from buqo_torch.simulate import (
    array_baselines,
    array_sampling,
    coil_maps,
    gaussian_sampling,
    supernova_remnant,
)

Row = tuple[Any, ...]
Generator = np.random.Generator
SNRS = (8, 10, 12)
DISHES = np.triu_indices(27, 1)


def distance(centre: Any, side: int) -> np.ndarray:
    return np.hypot(*(np.indices((side, side)) - np.asarray(centre)[:, None, None]))


def noise(rng: Generator, *shape: int) -> np.ndarray:
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def source(physics: Any, centre: Any, width: float, snr: float) -> np.ndarray:
    """A Gaussian, or a point, at ``snr`` standard deviations of its matched filter under unit noise."""
    image = np.exp(-(distance(centre, physics.shape[0]) ** 2) / (2 * max(width, 1e-3) ** 2))
    return image * snr / float(physics.A(image).norm())


def true_values(result: buqo.LocalResult, image: np.ndarray) -> Iterator[tuple[buqo.Interval, float]]:
    top, bottom, left, right = result.window
    for interval, weights in (result.contrast, result.contrast_weights), (result.flux, result.flux_weights):
        yield interval, float(np.vdot(weights.numpy(), image[top:bottom, left:right]).real)


def sensitivity(options: argparse.Namespace) -> Iterator[Row]:
    """How many of the sources planted on empty sky are detected."""
    yield "Sky", "Source's width", *(f"Of {options.sources} at {snr}σ" for snr in SNRS), "Threshold"
    rng, side = np.random.default_rng(0), options.side
    skies = [(f"Remnant, {side}²", *_remnant(options))]
    for each in (side // 2, side):
        array = buqo.RadioInterferometry(array_sampling(240, hours=8), (each, each))
        snrs = np.geomspace(10, 1000, max(each**2 // 2048, 2))
        points = np.sum([source(array, rng.integers(8, each - 8, 2), 0, snr) for snr in snrs], 0)
        skies.append((f"27 dishes, {each}²", array, points))
    for name, physics, sky in skies:
        for width in (0, 1.5):
            runs = [_planted(rng, physics, sky, width, snr, options.sources) for snr in SNRS]
            counts = [sum(each.outcome == "detected" for each in results) for results in runs]
            yield name, width, *counts, f"{runs[0][0].threshold:.1f}"


def papers_test(options: argparse.Namespace) -> Iterator[Row]:
    """How many sources of width 1.5 on the remnant's empty sky the paper's test confirms."""
    yield "Source", "Confirmed"
    rng, (physics, sky) = np.random.default_rng(0), _remnant(options)
    for snr in (100, 140, 170, 200):
        centres = _empty_places(rng, physics, sky)[:6]
        y = physics.A(sky + sum(source(physics, centre, 1.5, snr) for centre in centres)).numpy()
        estimate = buqo.Posterior(physics, y + noise(rng, len(y)), 1.0).map()
        solver = buqo.make_solver("certified", tolerance=1, max_iterations=1000)
        tests = [
            estimate.test(buqo.Localized(distance(each, len(sky)) <= 6), solver=solver) for each in centres
        ]
        yield f"{snr}σ", f"{sum(each.verdict == 'rejected' for each in tests)} of {len(tests)}"


def _remnant(options: argparse.Namespace) -> tuple[Any, np.ndarray]:
    """The paper's dense sampling, and its sky in units of the noise."""
    sky, side = (
        np.asarray(read_image(options.sky).pixels if options.sky else supernova_remnant(), float),
        options.side,
    )
    physics = buqo.RadioInterferometry(gaussian_sampling(side**2), (side, side))
    return physics, sky[:: len(sky) // side, :: len(sky) // side] / 0.1


def _planted(
    rng: Generator, physics: Any, sky: np.ndarray, width: float, snr: float, count: int
) -> list[buqo.LocalResult]:
    results: list[buqo.LocalResult] = []
    while len(results) < count:
        centres = _empty_places(rng, physics, sky)[: count - len(results)]
        image = sky + sum(source(physics, centre, width, snr) for centre in centres)
        y = physics.A(image).numpy() + noise(rng, physics.k.shape[1])
        masks = [distance(centre, len(sky)) <= 6 for centre in centres]
        results += buqo.Posterior(physics, y, 1.0).local_tests(masks)
    return results


def _empty_places(rng: Generator, physics: Any, sky: np.ndarray) -> list[np.ndarray]:
    """Places well apart, where the sky's own contrast is below half a standard deviation."""
    unit = source(physics, np.array(sky.shape) // 2, 2.0, 1)
    own, least = (
        np.abs(ndimage.gaussian_filter(each, 2.5) - ndimage.gaussian_filter(each, 5)) for each in (sky, unit)
    )
    empty = (ndimage.maximum_filter(own, 5) < least.max() / 2) & np.pad(
        np.ones(np.subtract(sky.shape, 24), bool), 12
    )
    places: list[np.ndarray] = []
    for place in rng.permutation(np.argwhere(empty))[:2000]:
        if all(math.dist(place, other) > 22 for other in places):
            places.append(place)
    if not places:
        raise SystemExit("The sky has no empty place for a source. Use a larger --side.")
    return places


def false_claims(options: argparse.Namespace) -> Iterator[Row]:
    """Whole searches under a right model, with a disc and a traced outline on the noise's highest peak."""
    yield (
        "Data",
        "Data sets",
        "Intervals",
        "Sets with a miss",
        "Sets with a false detection",
        "Nearest to a miss",
    )
    for name, draw, repeats in ("radio", _radio, options.repeats), ("MRI", _mri, -(-options.repeats // 2)):
        intervals, missed, false, nearest = 0, 0, 0, 0.0
        for seed in range(repeats):
            posterior, image, blank = draw(np.random.default_rng(seed))
            found = posterior.significance_map()
            height = found.significance[0].numpy()
            peak = np.unravel_index(np.where(blank, height, -np.inf).argmax(), height.shape)
            labels = ndimage.label((height > 0.5) & blank)[0]
            masks: list[Any] = [
                *found.candidates(dark=name == "MRI"),
                distance(peak, 32) <= 3,
                labels == labels[peak],
            ]
            results = posterior.local_tests(masks, variant="mri" if name == "MRI" else "radio")
            pairs = [pair for each in results for pair in true_values(each, image) if pair[0].noise > 0]
            errors = [abs(true - each.estimate) / (each.upper - each.estimate) for each, true in pairs]
            intervals, nearest, missed = (
                intervals + len(errors),
                max(nearest, *errors),
                missed + (max(errors) > 1),
            )
            false += any(each.outcome == "detected" and blank[each.centre] for each in results)
        yield name, repeats, intervals, missed, false, f"{nearest:.0%} of its reach"


def _radio(rng: Generator) -> tuple[buqo.Posterior, np.ndarray, np.ndarray]:
    k = gaussian_sampling(int(rng.integers(700, 2500)), int(rng.integers(2**31)))
    physics, centre = buqo.RadioInterferometry(k, (32, 32)), rng.integers(4, 28, 2)
    image = source(physics, centre, rng.uniform(0, 1.5), rng.choice([0, 5, 30, 300]))
    y = physics.A(image).numpy() + noise(rng, k.shape[1])
    return buqo.Posterior(physics, y, 1.0), image, distance(centre, 32) > 8


def _mri(rng: Generator) -> tuple[buqo.Posterior, np.ndarray, np.ndarray]:
    """A flat body, or none, under a phase that the coil maps lack."""
    mask = np.tile(np.arange(32) % 2 == 0, (32, 1))
    physics = buqo.MultiCoilMRI(coil_maps((32, 32), 4), mask=mask, complex_images=True)
    phase = np.tensordot(rng.normal(0, 0.03, 2), np.indices((32, 32)), 1) + rng.uniform(0, 6)
    image = rng.choice([0, 0.02, 0.1, 1]) * np.exp(1j * phase)
    y = physics.A(image).numpy()
    return buqo.Posterior(physics, y + noise(rng, *y.shape), 1.0), image, np.ones((32, 32), bool)


def model_errors(options: argparse.Namespace) -> Iterator[Row]:
    """Searches under a wrong model. A false detection is one where the truth has no such contrast."""
    yield "Error", "Data sets", "With a false detection", "With the true source detected", "Median excess"
    cases: dict[str, Callable[[Generator], Any]] = {
        f"Gains off by {error:.0%}, beside {peak:,}σ": lambda rng, e=error, p=peak: _field(rng, p, gains=e)  # type: ignore[misc]
        for error, peak in ((0.01, 1000), (0.01, 10000), (0.03, 3000), (0.1, 1000), (0.1, 10000))
    }
    cases |= {
        "Gains off by 3%, beside 3,000σ, on a diffuse sky": lambda rng: _field(
            rng, 3000, gains=0.03, floor=30
        ),
        "300σ outside the field": lambda rng: _field(rng, 300, centre=(-12, 60)),
        "10,000σ between pixels": lambda rng: _field(rng, 10000, centre=(60.5, 66.4)),
        "1,000σ under a w-term of 1 radian": lambda rng: _field(rng, 1000, w_phase=1.0),
        "σ understated 1.5 times": lambda rng: _field(rng, 100, loudness=1.5),
        "Coil maps off by 5%": lambda rng: _scan(rng, map_error=0.05),
        "A folded rim": lambda rng: _scan(rng, folded=True),
    }
    for name, draw in cases.items():
        false, found, excesses = 0, 0, []
        for seed in range(options.trials):
            posterior, image, known, variant = draw(np.random.default_rng(seed))
            masks = posterior.significance_map().candidates(
                12,
                dark=variant == "mri",
            )
            planted, *results = posterior.local_tests([known, *masks], variant=variant)
            false += any(_is_false(each, image) for each in results)
            found += planted.outcome == "detected"
            excesses.append(planted.excess)
        yield name, options.trials, false, found, f"{np.median(excesses):.1f}"


def _is_false(result: buqo.LocalResult, image: np.ndarray) -> bool:
    interval, true = next(true_values(result, image))
    return result.outcome == "detected" and true / interval.estimate < 0.2


def _field(
    rng: Generator,
    peak: float,
    centre: tuple[float, float] = (60, 66),
    gains: float = 0,
    w_phase: float = 0,
    loudness: float = 1,
    floor: float = 0,
) -> tuple[buqo.Posterior, np.ndarray, np.ndarray, str]:
    """A bright point and a source of 25σ, seen by 27 dishes. ``floor`` is a flat sky, in σ for each beam."""
    times, side = 60, 128
    k, w = array_sampling(times, reach=2.5), array_baselines(times)[2]
    physics, unit = buqo.RadioInterferometry(k, (side, side)), 1 / math.sqrt(k.shape[1])
    image = source(physics, (95, 30), 1.0, 25) + floor * unit / 25
    bright = peak * unit * np.exp(-1j * (np.subtract(centre, side // 2) @ k + w_phase * w / np.abs(w).max()))
    gain = 1 + gains * noise(rng, 27)
    y = (physics.A(image).numpy() + bright) * np.tile(gain[DISHES[0]] * gain[DISHES[1]].conj(), times)
    image = image + peak * unit * (distance(np.round(centre), side) == 0)
    posterior = buqo.Posterior(physics, y + loudness * noise(rng, len(y)), 1.0)
    return posterior, image, distance((95, 30), side) <= 5, "radio"


def _scan(
    rng: Generator, map_error: float = 0, folded: bool = False
) -> tuple[buqo.Posterior, np.ndarray, np.ndarray, str]:
    """Every other line of a flat head, at an SNR of 100, with a lesion of 20 %."""
    side, lesion = 64, distance((30, 34), 64) <= 3
    maps, mask = np.asarray(coil_maps((side, side), 8)), np.tile(np.arange(side) % 2 == 0, (side, 1))
    image = (distance((32, 32), side) < 26) * (1 + 0.2 * lesion)
    wobble = ndimage.gaussian_filter(noise(rng, *maps.shape), (0, 5, 5))
    seen = maps * (1 + map_error * wobble / wobble.std()) * image
    if folded:  # scalp from beyond the right edge, which the coils on that side see
        scalp = 1.5 * (np.abs(distance((32, -20), side) - 24) < 1.5)
        seen, image = seen + maps[..., ::-1] * scalp, image + scalp
    y = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(seen, (1, 2))), (1, 2))[:, mask]
    sigma = 0.01 * side * float(np.linalg.norm(maps, axis=0).mean())
    posterior = buqo.Posterior(buqo.MultiCoilMRI(maps, mask=mask), y + sigma * noise(rng, *y.shape), sigma)
    return posterior, image, distance((30, 34), side) <= 4, "mri"


SECTIONS = {each.__name__: each for each in (sensitivity, papers_test, false_claims, model_errors)}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    parser.add_argument("--sky", type=Path, help="a square image of peak 1; by default the built-in remnant")
    parser.add_argument("--side", type=int, default=256, help="of the images in `sensitivity`")
    parser.add_argument("--sources", type=int, default=20, help="for each cell of `sensitivity`")
    parser.add_argument("--repeats", type=int, default=500, help="radio data sets in `false_claims`")
    parser.add_argument("--trials", type=int, default=10, help="data sets for each row of `model_errors`")
    options = parser.parse_args(arguments)
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()}; choose from {', '.join(SECTIONS)}")
    for name in options.sections or SECTIONS:
        for number, row in enumerate(SECTIONS[name](options)):
            print("\n" * (number == 0) + "| " + " | ".join(map(str, row)) + " |", flush=True)
            if number == 0:
                print("|---" * len(row) + "|")


if __name__ == "__main__":
    main()
