"""The same work on stock parts: deepinv, torchkbnufft, ptwt and SigPy."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ptwt
import pywt
import torch
from torch import Tensor

import buqo_torch as buqo
from benchmarks.common import Data, Problems, StepClock, floor, seconds, simulated, timed
from buqo_torch.core.errors import import_extra
from buqo_torch.solvers.credible_projection import CredibleProjection

_ACCURACY = 1e-3
_CHECK_EVERY = 10
# The shares of a peer's step condition that go to the data and to the prior.
_DATA_SHARE, _PRIOR_SHARE = 0.8, 0.2
# Primal steps, in units of ε/√(N‖H‖), among which each peer gets its best.
_STEPS = (1.0, 3.0, 10.0)


def _stock_radio(data: Data) -> tuple[Any, float]:
    """deepinv's operator, and the factor that whitens it in our convention."""
    deepinv = import_extra("deepinv", "benchmark", "The benchmark's peer")
    physics = deepinv.physics.RadioInterferometry(data.shape, torch.from_numpy(data.k).float())
    return physics, 2 * math.sqrt(math.prod(data.shape)) / float(data.sigma)


def iteration(problems: Problems) -> Iterator[str]:
    data, clock = problems.radio("dense"), StepClock()
    physics, _ = _stock_radio(data)
    x = torch.rand(1, 1, *data.shape)

    def stock() -> Tensor:
        """The operators of one iteration of Algorithm 2, and the sort for its ℓ1 ball."""
        bands = ptwt.wavedec2(x, "db8", level=4, mode="zero")
        torch.cat([bands[0].flatten(), *(b.flatten() for level in bands[1:] for b in level)]).abs().sort()
        return physics.A_adjoint(physics.A(x)) + ptwt.waverec2(bands, "db8")

    estimate = data.posterior().map(monitor=clock)
    estimate.test(problems.structure("dense", "struct3", estimate), monitor=clock)
    projection = CredibleProjection(estimate._region(0.01))
    state, target = projection.start(), estimate.image.double()
    unit, slow = floor(data.shape[0]), seconds(stock, 10)
    yield f"The floor is {1e3 * unit:.2f} ms; a stock iteration is {slow / unit:.0f} floors"
    ours = {
        "test": clock["test"],
        "MAP": clock["map"],
        "Algorithm 2": seconds(lambda: projection.step(state, target)),
    }
    for name, each in ours.items():
        yield f"{name}: {each / unit:.1f} floors an iteration, {slow / each:.0f} times faster than stock"


class _Goal:
    """Within 0.1 % of the optimum, and of feasibility. A peer's checks against this are not timed."""

    def __init__(self, data: Data) -> None:
        self.estimate, self.ours = timed(lambda: data.posterior(check_noise=False).map())
        self.posterior = data.posterior(check_noise=False)
        self.optimum = self.posterior.map(tolerance=2e-5).objective
        self.norm_squared, self.epsilon = self.estimate._mode.spectrum.largest, self.estimate.epsilon
        self.unit_step = self.epsilon / math.sqrt(self.norm_squared * math.prod(data.shape))

    def reached(self, image: Tensor, residual: float) -> bool:
        value = float(self.posterior.prior.value(image))
        return abs(value / self.optimum - 1) <= _ACCURACY and residual <= self.epsilon * (1 + _ACCURACY)

    def race(self, step: Callable[[], object], done: Callable[[], bool], most: int) -> tuple[int, float]:
        """Iterations and seconds until ``done``, or until ``most`` iterations."""
        spent = 0.0
        for count in range(_CHECK_EVERY, most + 1, _CHECK_EVERY):
            began = time.perf_counter()
            for _ in range(_CHECK_EVERY):
                step()
            spent += time.perf_counter() - began
            if done():
                return count, spent
        return most, spent

    def report(self, peer: str, count: int, most: int, spent: float) -> Iterator[str]:
        error = self.estimate.objective / self.optimum - 1
        yield f"Ours, set-up included: {self.estimate.operator_calls} calls, {error:.3%} above the optimum"
        more = "" if count < most else "over "
        yield f"{peer}, without set-up: {more}{count} iterations, {more}{spent / self.ours:.1f} times as long"


def radio_map(problems: Problems) -> Iterator[str]:
    """deepinv's Chambolle-Pock iteration on its own operator, with our wavelets and its best step."""
    data = problems.radio("dense")
    deepinv = import_extra("deepinv", "benchmark", "The benchmark's peer")
    goal, (stock, gain) = _Goal(data), _stock_radio(data)
    wavelet, y = goal.posterior.prior.transform, torch.from_numpy(data.y / data.sigma).to(torch.complex64)
    # Both blocks of K are scaled so that one dual step serves them.
    data_scale, prior_scale = math.sqrt(_DATA_SHARE / goal.norm_squared), math.sqrt(_PRIOR_SHARE)

    def run(
        measure: Callable[[Tensor], Tensor], back: Callable[[Tensor], Tensor], step: float, most: int
    ) -> tuple[int, float]:
        def stacked(x: Tensor) -> Tensor:
            parts = torch.view_as_real(measure(x)) * data_scale, wavelet.analysis(x) * prior_scale
            return torch.cat([part.flatten() for part in parts])

        def unstacked(u: Tensor) -> Tensor:
            seen, coefficients = torch.view_as_complex(u[: 2 * len(y)].view(-1, 2)), u[2 * len(y) :]
            return (
                back(seen) * data_scale
                + wavelet.adjoint(coefficients.view(data.shape), data.shape) * prior_scale
            )

        class Constraints(deepinv.optim.DataFidelity):  # type: ignore[name-defined]
            def prox_conjugate(self, u: Tensor, *_: Any, gamma: float, **__: Any) -> Tensor:
                v = u[: 2 * len(y)] - gamma * data_scale * torch.view_as_real(y).flatten()
                v = v * (1 - gamma * data_scale * goal.epsilon / v.norm()).clamp_min(0)
                return torch.cat([v, u[2 * len(y) :].clamp(-1 / prior_scale, 1 / prior_scale)])

        class Positive(deepinv.optim.Prior):  # type: ignore[name-defined]
            def prox(self, x: Tensor, *_: Any, **__: Any) -> Tensor:
                return x.clamp_min(0)

        tau = step * goal.unit_step
        iterator, functions = deepinv.optim.CPIteration(has_cost=False), (Constraints(), Positive())
        parameters = {"K": stacked, "K_adjoint": unstacked, "stepsize": tau, "stepsize_dual": 1 / tau}
        parameters |= {"beta": 1.0, "lambda": 1.0, "g_param": None}
        start = (back(y) / goal.norm_squared).clamp_min(0)
        state = {"est": (start, start, torch.zeros_like(stacked(start)))}

        def advance() -> None:
            state.update(iterator(state, *functions, parameters, y, None))

        return goal.race(
            advance, lambda: goal.reached(state["est"][0], float((measure(state["est"][0]) - y).norm())), most
        )

    # Iterations are counted on our operator: the error of deepinv's own moves the optimum, which would count
    # against it. Its time for an iteration is then taken on its own.
    fast, weight, most = buqo.RadioInterferometry(data.k, data.shape), 1 / float(data.sigma), 1000
    best = None
    for step in _STEPS:
        count, _ = run(
            lambda x: (fast.A(x.double()) * weight).to(y.dtype),
            lambda v: (fast.A_adjoint(v.to(torch.complex128)) * weight).float(),
            step,
            best[0] if best else most,
        )
        best = min(best or (count, step), (count, step))
    assert best is not None
    sampled, spent = run(
        lambda x: stock.A(x[None, None].to(y.dtype)).flatten() * gain,
        lambda v: stock.A_adjoint(v[None, None])[0, 0] * gain,
        best[1],
        3 * _CHECK_EVERY,
    )
    yield from goal.report("deepinv", best[0], most, spent / sampled * best[0])


def mri_map(problems: Problems) -> Iterator[str]:
    """SigPy's primal-dual hybrid gradient on its own SENSE operator, with PyWavelets and its best step."""
    sigpy, sigpy_mri = (
        import_extra(name, "benchmark", "The benchmark's peer") for name in ("sigpy", "sigpy.mri")
    )
    shape = problems.brain.shape
    maps = simulated(problems.brain, 0.01, 1.0, coils=4).coil_maps
    assert maps is not None
    generator = np.random.default_rng(0)
    lines = (generator.random(shape[0]) < 0.2) | (abs(np.arange(shape[0]) - shape[0] // 2) < 12)
    mask, sigma = np.repeat(lines[:, None], shape[1], 1), 0.01 * math.sqrt(math.prod(shape))
    physics = buqo.MultiCoilMRI(maps, mask=mask)
    y = physics.A(problems.brain).numpy()
    y = y + sigma * generator.normal(size=(*y.shape, 2)) @ np.array([1, 1j])
    goal = _Goal(Data(physics.k.numpy(), y, sigma, (shape[0], shape[1]), maps))

    gain = math.sqrt(math.prod(shape)) / sigma
    sense = gain * sigpy_mri.linop.Sense(maps.astype(np.complex64), weights=mask.astype(np.float32))
    grid = np.zeros(maps.shape, np.complex64)
    grid[:, mask] = y / sigma
    layout = pywt.coeffs_to_array(pywt.wavedec2(problems.brain, "db8", "periodization", 4))[1]
    ball = sigpy.prox.Conj(sigpy.prox.L2Proj(grid.shape, goal.epsilon, y=grid))
    adjoint = sense.H

    def stacked(x: np.ndarray) -> np.ndarray:
        coefficients = pywt.coeffs_to_array(pywt.wavedec2(x, "db8", "periodization", 4))[0]
        return np.concatenate([sense(x.astype(np.complex64)), coefficients[None]])

    def unstacked(u: np.ndarray) -> np.ndarray:
        bands = pywt.array_to_coeffs(u[-1].real, layout, "wavedec2")
        return adjoint(u[:-1]).real + pywt.waverec2(bands, "db8", "periodization")

    def dual_prox(steps: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.concatenate([ball(float(steps[0, 0, 0]), u[:-1]), u[-1:].real.clip(-1, 1)])

    def run(step: float, most: int) -> tuple[int, float]:
        tau = step * goal.unit_step
        shares = [_DATA_SHARE / goal.norm_squared] * len(grid) + [_PRIOR_SHARE]
        x = (adjoint(grid).real / goal.norm_squared).clip(0).astype(np.float32)
        duals, steps = np.zeros_like(stacked(x)), np.array(shares, np.float32)[:, None, None] / tau
        solver = sigpy.alg.PrimalDualHybridGradient(
            dual_prox, lambda _, v: v.clip(0), stacked, unstacked, x, duals, tau, steps
        )
        return goal.race(
            solver.update,
            lambda: goal.reached(torch.from_numpy(x), float(np.linalg.norm(stacked(x)[:-1] - grid))),
            most,
        )

    most = 2000
    best = (most, math.inf)
    for step in _STEPS:
        found = run(step, best[0])
        best = found if found[0] < best[0] or best[1] == math.inf else best
    yield from goal.report("SigPy", best[0], most, best[1])
