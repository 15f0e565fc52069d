"""Questions of one's own, changes between scans, and channels."""

import numpy as np
import pytest
import torch
from local_scenes import Radio, blob, distance, noise, scan

import buqo_torch as buqo

ROWS = np.indices((24, 24))[0]
INSIDE, AROUND = (
    each / each.sum() for each in (distance(10, 13, 24) <= 3, abs(distance(10, 13, 24) - 6) < 1)
)
TISSUE = 1 + 0.3 * blob(10, 13, 2, 24)


class Gain:
    def __init__(self, gains):
        self.gains = torch.tensor(gains)

    def A(self, x):
        return x * self.gains

    A_adjoint = A


def frames(image, gains=1.0, seed=0, **options):
    y = torch.tensor(gains * image + 0.05 * noise(seed, *image.shape).real)[None]
    return buqo.Posterior(Gain(gains), y, 0.05, **options)


def test_under_full_sampling_it_is_the_weighted_sum_of_the_data():
    posterior = frames(TISSUE[None])
    found = posterior.measure(INSIDE - AROUND, 0.05)
    assert found.estimate == pytest.approx(np.vdot(INSIDE - AROUND, TISSUE + 0.05 * noise(0, 24, 24).real))
    assert found.noise == pytest.approx(0.05 * np.linalg.norm(INSIDE - AROUND), rel=0.01)
    assert 1.96 < (found.upper - found.estimate) / found.noise < 2.7 and found.basis == "data"
    assert isinstance(found, buqo.Interval) and "prove" in found.summary()


@pytest.mark.parametrize("draws", [6, pytest.param(80, marks=pytest.mark.slow)])
def test_measures_and_changes_hold_at_their_rate_and_no_wider(draws):
    phase, errors = np.exp(1j * ROWS / 15), []
    for seed in range(draws):
        before, after = scan(phase, seed=2 * seed), scan(TISSUE * phase * 1j, seed=2 * seed + 1)
        for found, truth in (
            (before.measure(INSIDE, 0.2), np.vdot(INSIDE, phase).real),
            (after.measure(1j * INSIDE * phase, 0.2), np.vdot(INSIDE, TISSUE)),
            (after.change(before, INSIDE, 0.2, in_phase=True), np.vdot(INSIDE, TISSUE - 1)),
        ):
            errors.append([(found.estimate - truth) / found.noise, not found.lower < truth < found.upper])
    scatter, misses = np.sqrt(np.square(errors).mean(0)[0]), np.mean(errors, 0)[1]
    assert misses <= 0.2 and abs(scatter - 1) < 2 / np.sqrt(draws)


@pytest.mark.parametrize("side", [24, 96])
def test_a_sharp_box_on_a_radio_sky_is_bounded_at_an_edge_too(side):
    radio, box = Radio.gaussian(side, ratio=1.5), np.zeros((side, side))
    image, box[:9, 4:14] = radio.at_snr(blob(4, 9, side=side), 200), 1
    found = radio.posterior(image).measure(box)
    assert 0.5 * image.sum() < found.lower < np.vdot(box, image) < found.upper < 1.5 * image.sum()


def test_what_the_data_miss_has_no_interval_unless_the_prior_bounds_it():
    image, kept = 50 * TISSUE[None] * (INSIDE > 0), 1.0 * (distance(10, 13, 24) > 2)
    assert "do not measure" in frames(image, kept).measure(INSIDE).reason
    found = frames(image, kept, prior=buqo.WaveletL1(bounds=(0, 70))).measure(INSIDE)
    assert -70 < found.lower < np.vdot(INSIDE, image) < found.upper < 140


def test_two_frames_are_compared_and_a_structure_is_tested_in_its_own():
    spot, region = 0.15 * blob(10, 13, 1.5, 24), distance(10, 13, 24) <= 4
    image = 1 + np.stack([spot, -spot, 0 * spot])
    posterior, weights = frames(image), np.stack([INSIDE, -INSIDE, 0 * INSIDE])
    found = posterior.measure(weights)
    assert 0 < found.lower < np.vdot(weights, image) < found.upper
    first, second, third, summed = posterior.local_tests(
        [*(np.eye(3)[:, :, None, None] * region), region], variant="mri", image=image
    )
    assert first.contrast.lower > 0 > second.contrast.upper and first.agreement == "supported"
    assert [each.outcome for each in (second, third, summed)] == ["detected", "not_detected", "not_detected"]
    assert first.threshold > summed.threshold and not first.contrast_weights[1:].any()


@pytest.mark.parametrize(
    ("weights", "message"), [(INSIDE[1:], "shape"), (0 * INSIDE, "zero"), (np.nan * INSIDE, "NaN")]
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(buqo.InputError, match=message):
        frames(TISSUE[None]).measure(weights)


def test_a_change_needs_one_grid():
    with pytest.raises(buqo.InputError, match="one grid"):
        frames(TISSUE[None]).change(frames(TISSUE[None, 1:]), INSIDE)
