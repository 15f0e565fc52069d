"""The paper's §5.3: the credible region C against a proximal Langevin chain, under the Gaussian likelihood.

    python scripts/compare_sampling.py --figure docs/figures/sampling.png

The posterior is exp(−U) on x ≥ 0, with U(x) = ‖Φx − y‖²/2σ² + λ‖Ψx‖₁, and
C = {x ≥ 0: U(x) ≤ U(x†) + N(1 + τ_α)}.
"""

import argparse
import itertools
import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import buqo_torch as buqo
from buqo_torch.priors.transform import Transform
from buqo_torch.simulate import simulate

SHAPE = (32, 32)
NOISE_VARIANCE = 0.25
SOURCE, RADIUS = (22, 21), 3.5
THINNING = 10
BATCHES = 10
# Beyond these, the samples say nothing about the posterior.
MOST_R_HAT, MOST_VIRIAL_ERROR = 1.05, 0.05


@dataclass(frozen=True)
class Potential:
    """U(x) = ½⟨x, gram(x)⟩ − ⟨dirty, x⟩ + constant + weight·‖Ψx‖₁, for an orthonormal Ψ.

    Images come in batches, (B, 1, H, W).
    """

    gram: Callable[[Tensor], Tensor]
    dirty: Tensor
    constant: float
    weight: float
    transform: Transform

    def value_and_virial(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """U(x) and ⟨x, ∇U(x)⟩. The second has mean N under exp(−U) on x ≥ 0, by integration by parts."""
        quadratic, linear = _sums(x * self.gram(x)), _sums(x * self.dirty)
        prior = self.weight * _sums(self.transform.analysis(x).abs())
        return quadratic / 2 - linear + self.constant + prior, quadratic - linear + prior

    def curvature(self, generator: torch.Generator) -> float:
        """L, the largest eigenvalue of ``gram``, by the power method."""
        x = torch.randn(self.dirty.shape, dtype=self.dirty.dtype, generator=generator)
        for _ in range(100):
            x = self.gram(x / x.norm())
        return float(x.norm())


def myula(potential: Potential, start: Tensor, step: float, generator: torch.Generator) -> Iterator[Tensor]:
    """x ← |x − δ∇U_γ(x) + √(2δ)·noise|, where U_γ has the ℓ1 norm's Moreau envelope; δ = step/L and γ = 4δ.

    Positivity is by reflection. A smoothed constraint would leave every sample with negative pixels, and so
    outside C; clipping, which is what deepinv's ULA offers, would put mass on the boundary that has none.
    """
    delta = step / potential.curvature(generator)
    x, transform, weight = start, potential.transform, potential.weight
    while True:
        slopes = (transform.analysis(x) / (4 * delta)).clamp(-weight, weight)
        gradient = potential.gram(x) - potential.dirty + transform.adjoint(slopes, x.shape)
        noise = torch.randn(x.shape, dtype=x.dtype, generator=generator)
        x = (x - delta * gradient + math.sqrt(2 * delta) * noise).abs()
        yield x


def standard_error(trace: np.ndarray) -> float:
    """Of the mean of (samples, chains), by batch means."""
    means = np.array([batch.mean(0) for batch in np.array_split(trace, BATCHES)])
    return float(means.std(ddof=1) / math.sqrt(means.size))


def effective_size(trace: np.ndarray) -> float:
    return float(trace.var() / standard_error(trace) ** 2)


def r_hat(trace: np.ndarray) -> float:
    """Gelman and Rubin's statistic on the halves of each chain: 1 where they all agree."""
    half = len(trace) // 2
    halves = np.hstack([trace[:half], trace[-half:]])
    return math.sqrt((half - 1) / half + halves.mean(0).var(ddof=1) / halves.var(0, ddof=1).mean())


@dataclass(frozen=True)
class Comparison:
    alpha: float
    result: buqo.Result
    interval: buqo.FluxInterval
    true_flux: float
    excess: np.ndarray
    """U(x) − U(x†) after the burn-in, as (samples, chains); so are ``virial``, over N, and ``flux``."""
    virial: np.ndarray
    flux: np.ndarray
    costs: dict[str, tuple[int, float]]
    """Operator calls and seconds."""

    @property
    def allowance(self) -> float:
        pixels = math.prod(SHAPE)
        return pixels * (1 + math.sqrt(16 * math.log(3 / self.alpha) / pixels))

    @property
    def trusted(self) -> bool:
        mixed = max(r_hat(self.excess), r_hat(self.flux)) < MOST_R_HAT
        return mixed and abs(self.virial.mean() - 1) < MOST_VIRIAL_ERROR


def compare(iterations: int, step: float, alpha: float, seed: int) -> Comparison:
    rows, columns = np.indices(SHAPE)
    sources = ((6, 7, 1.0, 1.0), (9, 16, 3.0, 0.3), (*SOURCE, 1.0, 0.5))
    sky = sum(
        peak * np.exp(-0.5 * (np.hypot(rows - row, columns - column) / width) ** 2)
        for row, column, width, peak in sources
    )
    mask = torch.from_numpy(np.hypot(rows - SOURCE[0], columns - SOURCE[1]) <= RADIUS)
    data = simulate(sky, ratio=1.0, noise_variance=NOISE_VARIANCE, seed=seed)
    physics, prior = buqo.RadioInterferometry(data.k, SHAPE), buqo.WaveletL1()

    # σ is known here, and the chain must have the same one.
    posterior = buqo.Posterior(physics, data.y, data.sigma, prior, likelihood="gaussian", check_noise=False)
    estimate = posterior.map()
    result = estimate.test(buqo.Localized(mask), alpha)
    began = time.perf_counter()
    interval = estimate.flux_interval(mask, alpha)
    costs = {
        "MAP": (estimate.operator_calls, estimate.seconds),
        "Test": (result.operator_calls, result.seconds),
        "Flux interval": (interval.operator_calls, time.perf_counter() - began),
    }

    began = time.perf_counter()
    potential = Potential(
        gram=lambda x: physics.A_adjoint_A(x) / NOISE_VARIANCE,
        dirty=physics.A_adjoint(data.y) / NOISE_VARIANCE,
        constant=float(np.linalg.norm(data.y)) ** 2 / (2 * NOISE_VARIANCE),
        weight=estimate.regularization,
        transform=prior.transform,
    )
    generator = torch.Generator().manual_seed(seed)
    # Starts far apart, so that chains which agree have forgotten them.
    noise = torch.rand(SHAPE, dtype=torch.float64, generator=generator)
    start = torch.stack([estimate.image, torch.zeros_like(noise), torch.ones_like(noise), noise])[:, None]
    kept = itertools.islice(myula(potential, start, step, generator), iterations // 5, iterations, THINNING)
    traces = [torch.stack([*potential.value_and_virial(x), _sums(x * mask)]) for x in kept]
    value, virial, flux = torch.stack(traces, 1).numpy()
    costs["MYULA"] = (len(start) * iterations, time.perf_counter() - began)
    true_flux = float(torch.as_tensor(sky)[mask].sum())
    excess = value - estimate.objective
    return Comparison(alpha, result, interval, true_flux, excess, virial / mask.numel(), flux, costs)


def report(found: Comparison) -> None:
    alpha, excess, virial, flux = found.alpha, found.excess, found.virial, found.flux
    pixels, level = math.prod(SHAPE), f"{100 * (1 - alpha):g} %"
    lower, upper = np.quantile(flux, [alpha / 2, 1 - alpha / 2])
    rows = {
        "Samples in C": f"{(excess <= found.allowance).sum()} of {excess.size}",
        "U − U(x†) at the edge of C": f"{found.allowance / pixels:.3f} N",
        f"U − U(x†) that holds {level} of the samples": f"{np.quantile(excess, 1 - alpha) / pixels:.3f} N",
        "U − U(x†) of the worst sample": f"{excess.max() / pixels:.3f} N",
        "The source's true flux": f"{found.true_flux:.2f}",
        f"Its {level} interval from the samples": f"[{lower:.2f}, {upper:.2f}]",
        "Its proved interval over C": f"[{found.interval.lower:.2f}, {found.interval.upper:.2f}]",
        "Its test": found.result.summary(),
        "Mean of ⟨x, ∇U⟩/N, which should be 1": f"{virial.mean():.3f} ± {standard_error(virial):.3f}",
        "R̂ of U, and of the flux": f"{r_hat(excess):.3f}, {r_hat(flux):.3f}",
        "Effective samples of each": f"{effective_size(excess):.0f}, {effective_size(flux):.0f}",
    }
    print("| Quantity | Value |\n|---|---|")
    for name, text in rows.items():
        print(f"| {name} | {text} |")
    print("\n| Step | Operator calls | Time, over that of the MAP and the test |\n|---|---|---|")
    unit = found.costs["MAP"][1] + found.costs["Test"][1]
    for name, (calls, seconds) in found.costs.items():
        print(f"| {name} | {calls:,} | {seconds / unit:.2f} |")


def draw(found: Comparison, path: Path) -> None:
    from matplotlib.figure import Figure

    pixels = math.prod(SHAPE)
    figure = Figure(figsize=(7.5, 2.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    panels = (
        (left, found.excess / pixels, (0, found.allowance / pixels), "(U(x) − U(x†)) / N"),
        (right, found.flux, (found.interval.lower, found.interval.upper), "The source's flux"),
    )
    for axes, samples, span, label in panels:
        axes.axvspan(*span, color="C1", alpha=0.2, label="range over C")
        axes.hist(samples.ravel(), 40, color="C0", label="MYULA samples")
        axes.set(xlabel=label, yticks=[])
        axes.spines[["top", "right", "left"]].set_visible(False)
    right.axvline(found.true_flux, color="black", linestyle="--", linewidth=1, label="truth")
    figure.legend(*right.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--iterations", type=int, default=25_000, help="of each of the four chains")
    parser.add_argument("--step", type=float, default=0.1, help="δL; the bias falls with it")
    parser.add_argument("--alpha", type=float, default=0.01)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--figure", type=Path, help="where to draw the samples")
    options = parser.parse_args(arguments)
    if options.iterations < 2 * THINNING * BATCHES or not 0 < options.step <= 1:
        parser.error(f"--iterations must be at least {2 * THINNING * BATCHES}, and --step in (0, 1]")
    if options.figure and not options.figure.parent.is_dir():
        parser.error(f"--figure: there is no folder {options.figure.parent}")
    try:
        found = compare(options.iterations, options.step, options.alpha, options.seed)
    except buqo.BuqoError as error:
        raise SystemExit(f"Error: {error}") from None
    report(found)
    if not found.trusted:
        raise SystemExit("Error: the chains fail their checks. Raise --iterations, or lower --step.")
    if options.figure:
        draw(found, options.figure)


def _sums(x: Tensor) -> Tensor:
    return x.flatten(1).sum(1)


if __name__ == "__main__":
    main()
