"""The proof, against dense algebra and CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from local_scenes import Radio, answered, blob

import buqo_torch as buqo
from buqo_torch.inference.local.bounds import Question
from buqo_torch.inference.local.probes import contrast_at
from buqo_torch.inference.local.tuning import TUNING

SIDE = 14


def measured(radio, image, prior, **options):
    """The contrast at one place from data without noise, with its weights, design and pilot."""
    tester = radio.posterior(image, prior=prior, loudness=0.0, **options)._local
    pilot = tester.pilot
    weights = pilot.system.in_gauge(contrast_at((6, 8), 1.6, pilot.system.grid, pilot.system.device))
    # At this threshold a majorant's noise is not allowed for, which data without noise do not need.
    found, design = answered(pilot, Question(0, weights, 1.6, -TUNING.majorant_margin, 1.0))
    return found, weights.on(np.s_[0:SIDE, 0:SIDE]).numpy().ravel(), design.numpy().ravel(), pilot


@pytest.mark.parametrize("stop", [1, 2, 5, 12, 60])
@pytest.mark.parametrize("kind", ["positive", "support", "signed"])
def test_no_image_with_these_data_is_further_from_the_estimate_than_the_bias(kind, stop, tuned):
    tuned(stops=(stop, stop + 1), majorant_stops=(stop,))
    radio = Radio.gaussian(SIDE, ratio=0.3, seed=stop)
    image = 30 * blob(9, 4, 1.0, SIDE) + 3 * blob(6, 8, 1.5, SIDE) + 0.5
    support = np.indices((SIDE, SIDE))[0] > 2 if kind == "support" else np.ones((SIDE, SIDE), bool)
    image = image * support
    prior = buqo.WaveletL1(bounds=None if kind == "signed" else (0, None), support=support)
    found, weights, _, pilot = measured(radio, image, prior)

    # The same data, through an orthonormal basis of what they measure.
    basis = np.linalg.svd(np.vstack([radio.matrix.real, radio.matrix.imag]), full_matrices=False)[2]
    x = cp.Variable(SIDE**2)
    assumed = [cp.norm(x) <= pilot.limits[0]] if kind == "signed" else [x >= 0, cp.sum(x) <= pilot.limits[0]]
    alike = [basis @ x == basis @ image.ravel(), cp.multiply(~support.ravel(), x) == 0, *assumed]
    solver = cp.CLARABEL if kind == "signed" else cp.SCIPY
    extremes = [cp.Problem(goal(weights @ x), alike).solve(solver) for goal in (cp.Minimize, cp.Maximize)]
    assert extremes[0] <= weights @ image.ravel() <= extremes[1]
    assert max(abs(found.estimate - each) for each in extremes) <= found.bias


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_the_estimate_noise_and_defect_are_those_of_the_dense_matrix(precision):
    radio, image = Radio.gaussian(SIDE), 5 * blob(6, 8, 1.5, SIDE)
    found, weights, design, pilot = measured(radio, image, buqo.WaveletL1(bounds=None), precision=precision)
    dual = radio.matrix @ design / pilot.system.mean_eigenvalue
    defect = np.linalg.norm((radio.matrix.conj().T @ dual).real - weights)
    assert found.estimate == pytest.approx(np.vdot(dual, radio.matrix @ image.ravel()).real, rel=1e-7)
    assert found.noise == pytest.approx(np.linalg.norm(dual), rel=1e-7)
    assert found.bias == pytest.approx(defect * pilot.limits[0], rel=1e-3)
    assert pilot.limits[0] > 2 * np.linalg.norm(image)


def test_a_projection_is_solved_without_a_step_into_its_kernel():
    """One step solves it, and what is left after that is rounding error."""
    mask = np.tile(np.abs(np.arange(32) - 16) < 6, (32, 1))
    physics = buqo.MultiCoilMRI(np.ones((1, 32, 32)), mask=mask)
    for precision in ("float32", "float64"):
        posterior = buqo.Posterior(physics, physics.A(blob(15, 15, 3)), 1.0, precision=precision)
        result = posterior.local_test(blob(15, 15, 3) > 0.2, resolution=3.0)
        spectrum = np.fft.fftshift(np.fft.fft2(result.contrast_weights.numpy()))
        assert result.contrast.noise == pytest.approx(np.linalg.norm(spectrum[mask]) / 32**2, rel=1e-3)
