"""Whose a contrast is, and what the assumptions of the bound may not override."""

import numpy as np
import pytest
import torch
from local_scenes import Radio, blob, covers, distance, noise, scan
from scipy import ndimage
from torch.overrides import TorchFunctionMode

import buqo_torch as buqo

ORGANS = (
    0.5 * (distance(24, 24, 48) < 20) + 0.5 * (distance(17, 17, 48) < 7) - 0.4 * (distance(31, 31, 48) < 6)
)


def single_coil(image, mask, sigma=0.02, seed=0):
    physics = buqo.MultiCoilMRI(np.ones((1, 48, 48)), mask=mask)
    y = physics.A(image).numpy()
    return buqo.Posterior(physics, y + 48 * sigma * noise(seed, *y.shape), 48 * sigma)


@pytest.mark.parametrize("radius", [2, 4])
def test_flat_patches_that_touch_an_edge_are_not_detected(radius):
    def is_flat(reach):
        disc = distance(reach, reach, 2 * reach + 1) <= reach
        return ndimage.maximum_filter(ORGANS, footprint=disc) == ndimage.minimum_filter(
            ORGANS, footprint=disc
        )

    centres = np.random.default_rng(0).permutation(np.argwhere(is_flat(radius) & ~is_flat(radius + 2)))[:30]
    masks = [distance(*centre, 48) <= radius for centre in centres]
    results = single_coil(ORGANS, np.ones((48, 48))).local_tests(masks, variant="mri")
    assert "detected" not in {each.outcome for each in results}


def test_the_inside_of_an_organ_is_not_detected_where_only_coarse_probes_are_measured():
    lines = np.tile(np.abs(np.arange(48) - 24) < 4, (48, 1))
    posterior = single_coil(0.5 * (distance(24, 24, 48) < 14), lines)
    inside, whole = posterior.local_tests([distance(24, 24, 48) <= radius for radius in (5, 16)])
    assert inside.contrast.lower > 0 and "filled in" in inside.reason and whole.outcome == "detected"


def test_a_lesion_beside_an_edge_is_detected_by_a_finer_probe():
    image = (np.indices((48, 48))[1] < 30) * (1 + 0.15 * blob(24, 24, 1.3, 48))
    posterior, region = single_coil(image, np.ones((48, 48)), 0.005), distance(24, 24, 48) <= 4
    chosen, coarse = posterior.local_test(region), posterior.local_test(region, resolution=3)
    assert chosen.outcome == "detected" and chosen.resolution < 3 and coarse.outcome == "undetermined"


@pytest.mark.parametrize("missing", [0, 2])
def test_without_the_centre_of_k_space_nothing_is_claimed(missing):
    image = 1 + 0.3 * ndimage.gaussian_filter(noise(0, 48, 48).real, 2)
    result = single_coil(image, distance(24, 24, 48) > missing).local_test(distance(20, 20, 48) <= 4)
    assert result.outcome == "undetermined" and "centre of k-space" in result.reason


class Masking:
    def __init__(self, kept):
        self.kept = torch.tensor(kept)

    def A(self, x):
        return x * self.kept

    A_adjoint = A


@pytest.mark.parametrize("lowest", [-1, 0])
def test_the_priors_bounds_replace_the_guess_of_the_images_size(lowest):
    image = 5000.0 * (distance(24, 24, 48) <= 1)
    y = torch.tensor((image == 0) * 0.02 * noise(0, 48, 48).real)
    posterior = buqo.Posterior(Masking(image == 0), y, 0.02, buqo.WaveletL1(bounds=(lowest, 5000)))
    results = posterior.local_tests([distance(24, column, 48) <= 3 for column in (28, 31, 44)], variant="mri")
    assert all(covers(each, image) for each in results) and results[-1].outcome == "not_detected"


def test_the_valleys_of_a_sky_without_its_zero_spacing_are_no_error():
    texture = ndimage.gaussian_filter(noise(3, 48, 48).real, 2, mode="wrap")
    sky = 0.5 + 0.1 * texture / texture.std() + 0.4 * blob(20, 26, 2, 48)
    k = np.indices((41, 41)).reshape(2, -1) - 20
    physics = buqo.RadioInterferometry(2 * np.pi / 48 * k[:, k.any(0)], (48, 48))
    y = physics.A(sky).numpy()
    result = buqo.Posterior(physics, y + noise(0, len(y)), 1.0).local_test(distance(20, 26, 48) <= 5)
    assert result.outcome == "detected" and result.excess < 1.7


@pytest.mark.parametrize("turn", [np.pi, 2.0])
def test_a_true_image_whose_phase_jumps_is_not_contradicted(turn):
    radius = distance(24.3, 23.6, 48)
    image = (radius < 20) * np.exp(1j * (0.7 + turn * (radius > 14))) + 1j * blob(3, 4, 1, 48)
    posterior = scan(image, step=1)
    masks = [distance(24, column, 48) <= 3 for column in range(2, 16, 2)]
    assert posterior.significance_map(image=image).disagreements() == []
    assert not any(each.contradicted for each in posterior.local_tests(masks, image=image))


def test_no_image_is_read_to_the_host():
    class Watch(TorchFunctionMode):
        largest = 0

        def __torch_function__(self, function, types, arguments=(), options=None):
            if getattr(function, "__name__", "") in ("numpy", "__array__", "cpu", "tolist"):
                self.largest = max(self.largest, arguments[0].numel())
            return function(*arguments, **(options or {}))

    posterior, image = scan(ORGANS), torch.tensor(ORGANS)
    with Watch() as watch:
        posterior.local_tests(posterior.significance_map().candidates(2), image=image)
    assert 0 < watch.largest < 200


def test_amplified_noise_in_unresolved_detail_does_not_hide_a_source():
    radio, centres = Radio.gaussian(64, spread=0.6), [(16, 16), (16, 46), (46, 16), (46, 46)]
    image = sum(radio.at_snr(blob(*each, side=64), 14) for each in centres)
    posterior, checkerboard = radio.posterior(image), torch.tensor(np.indices((64, 64)).sum(0) % 2 - 0.5)
    pilot = posterior._local.pilot
    pilot.images, pilot.finest = pilot.images + 10 * image.max() * checkerboard, [2.0]
    results = posterior.local_tests([distance(*each, 64) <= 6 for each in centres], resolution=2.5)
    assert [each.outcome for each in results] == ["detected"] * 4
