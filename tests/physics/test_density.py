"""The sampling's density, and the long step, against dense algebra."""

import numpy as np
import pytest
import torch
from local_scenes import Radio

import buqo_torch as buqo
from buqo_torch.physics.density import filtered, long_step, middle_point, sampling_density
from buqo_torch.physics.misfit import Misfit
from buqo_torch.physics.observation import Observation

SIDE = 20


def misfit_of(physics, support=None):
    observation = Observation(physics, physics.A(np.ones((SIDE, SIDE))), 1.0)
    return Misfit(observation, torch.float64, support=support)


def test_the_density_peaks_at_a_measured_frequency_and_has_the_mean_eigenvalue():
    k = 2 * np.pi / SIDE * np.array([[3.1] * 5, [5.8] * 5])
    misfit = misfit_of(buqo.RadioInterferometry(k, (SIDE, SIDE)))
    beam = misfit.gram(middle_point(misfit.noise()))
    density = sampling_density(beam)
    assert np.unravel_index(int(density.argmax()), density.shape) == (3, 6)
    assert float(filtered(middle_point(beam), density).max()) == pytest.approx(5, rel=0.01)


@pytest.mark.parametrize("confined", [False, True])
@pytest.mark.parametrize(("ratio", "spread"), [(2.0, 0.8), (0.3, 0.5), (5.0, 0.3)])
def test_the_long_step_is_stable_whichever_pixels_move(ratio, spread, confined):
    radio, rng = Radio.gaussian(SIDE, ratio, spread), np.random.default_rng(0)
    inside = np.indices((SIDE, SIDE)).sum(0) < (25 if confined else 99)
    support = torch.from_numpy(inside) if confined else None
    misfit = misfit_of(radio.physics, support)
    step = long_step(misfit, support)
    gram = (radio.matrix.conj().T @ radio.matrix).real * misfit.unit**2
    taken = filtered(torch.eye(SIDE**2).double().view(-1, SIDE, SIDE), step.taken_back).flatten(1).numpy()
    assert step.gain > 1.5
    for share in (0.1, 0.3, 0.5, 0.7, 1.0):
        free = np.ix_(*[np.flatnonzero(inside.ravel() & (rng.random(SIDE**2) < share))] * 2)
        metric = step.gain * (np.eye(SIDE**2) - taken)[free]
        assert np.linalg.eigvalsh(metric).min() > 0
        assert np.linalg.eigvals(metric @ gram[free]).real.max() < 1.05


def test_even_sampling_gets_no_long_step():
    physics = buqo.MultiCoilMRI(np.ones((1, SIDE, SIDE)), mask=np.ones((SIDE, SIDE)))
    assert long_step(misfit_of(physics), None) is None
