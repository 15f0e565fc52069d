"""The local test on volumes."""

import numpy as np
import pytest
import torch
from local_scenes import coils, noise

import buqo_torch as buqo
from buqo_torch.inference.local.resolving import Resolving

SHAPE, CENTRE = (26, 24, 24), (13, 11, 14)


def radius(centre=CENTRE, voxel=(1, 1, 1), shape=SHAPE):
    return np.linalg.norm((np.indices(shape).T - centre) * voxel, axis=-1).T


def scanned(image, sigma, voxel=None):
    """Every other column, with ``sigma`` the noise of a voxel under full sampling."""
    maps = np.broadcast_to(coils(24)[:, None], (4, *image.shape)) if image.ndim == 3 else coils(24)
    mask = np.broadcast_to(np.arange(24) % 2 == 0, image.shape)
    physics, sigma = (
        buqo.MultiCoilMRI(maps, mask=mask, complex_images=True, voxel_size=voxel),
        sigma * image.size**0.5,
    )
    y = physics.A(image).numpy()
    return buqo.Posterior(physics, y + sigma * noise(1, *y.shape), sigma)


def holds(result, image):
    box = tuple(map(slice, result.window[::2], result.window[1::2]))
    pairs = (result.contrast, result.contrast_weights), (result.flux, result.flux_weights)
    return all(
        each.lower <= np.vdot(weights.numpy(), image[box]).real <= each.upper for each, weights in pairs
    )


def test_a_ball_that_is_too_faint_in_any_slice_is_detected_in_the_volume():
    image, region = (1 + 0.09 * (radius() <= 4)) * np.exp(0.4j), radius() <= 5
    assert scanned(image[13], 0.1).local_test(region[13]).outcome == "not_detected"
    posterior = scanned(image, 0.1)
    ball, flat = posterior.local_tests([region, radius((5, 18, 5)) <= 3])
    assert (
        (ball.outcome, flat.outcome) == ("detected", "not_detected")
        and holds(ball, image)
        and holds(flat, image)
    )
    (found,) = posterior.significance_map().candidates()
    assert found[CENTRE] and radius()[ball.centre] <= 2
    mean = posterior.measure(torch.tensor(region / region.sum()), in_phase=True)
    assert mean.lower < np.abs(image[region]).mean() < mean.upper < 1.1


def test_probes_follow_the_voxels_size():
    voxel, shape = (3.0, 1.0, 1.0), (11, 24, 24)
    distance = radius((5, 11, 14), voxel, shape)
    result = scanned(1 + 0.3 * (distance <= 4) + 0j, 0.02, voxel).local_test(distance <= 5, resolution=2.0)
    weights, (depth, row, column) = (
        result.contrast_weights.abs().numpy(),
        np.subtract(result.centre, result.window[::2]),
    )
    assert result.outcome == "detected"
    assert weights[depth + 1, row, column] == pytest.approx(weights[depth, row + 3, column], rel=0.02)


def test_a_slab_gives_the_answer_of_the_whole_volume(monkeypatch):
    image, region = 1 + 0.3 * (radius((4, 11, 14)) <= 2) + 0j, radius((4, 11, 14)) <= 3
    in_slab = scanned(image, 0.05).local_test(region, resolution=1.0)
    monkeypatch.setattr(Resolving, "splits", False)
    whole = scanned(image, 0.05).local_test(region, resolution=1.0)
    assert in_slab.window[1] < SHAPE[0] and in_slab.outcome == "detected"
    assert in_slab.contrast.lower == pytest.approx(whole.contrast.lower, abs=0.01 * whole.contrast.noise)
