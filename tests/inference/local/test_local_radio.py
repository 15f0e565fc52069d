"""The local test on non-negative and signed real images."""

import json
import math

import numpy as np
import pytest
import torch
from local_scenes import Radio, blob, covers, distance, noise, seen
from stand_ins import OperationCounter

import buqo_torch as buqo
from buqo_torch.simulate import array_sampling

RADIO = Radio.gaussian(48)
BRIGHT, FAINT = RADIO.at_snr(blob(12, 34, side=48), 300), RADIO.at_snr(blob(33, 14, side=48), 12)


def disc(row, column, radius=5, side=48):
    return distance(row, column, side) <= radius


@pytest.fixture(scope="module")
def posterior():
    return RADIO.posterior(BRIGHT + FAINT)


def test_a_faint_source_is_detected_and_blank_sky_is_limited(posterior):
    bright, faint, blank = posterior.local_tests([disc(12, 34), disc(33, 14), disc(36, 38)])
    assert [each.outcome for each in (bright, faint, blank)] == ["detected", "detected", "not_detected"]
    assert all(covers(each, BRIGHT + FAINT) for each in (bright, faint, blank))
    assert faint.threshold < faint.significance < 14 and 4.5 < faint.threshold < 5.5
    assert bright.morphology == "compact" and bright.flux.estimate == pytest.approx(BRIGHT.sum(), rel=0.1)
    assert blank.contrast.lower < 0 < blank.contrast.upper and blank.flux.upper < 2 * FAINT.sum()
    assert faint.summary("Jy").startswith("detected at ") and faint.summary("Jy").endswith(" Jy")
    assert blank.summary().startswith("not detected; flux below ")
    assert float(blank.summary().split()[-1]) >= blank.flux.upper
    assert json.loads(json.dumps(faint.as_dict()))["contradicted"] is None


def test_the_map_finds_both_sources_and_nothing_else(posterior):
    found = posterior.significance_map()
    assert [tuple(mask.nonzero().double().mean(0).round().tolist()) for mask in found.candidates()] == [
        pytest.approx((12, 34), abs=1),
        pytest.approx((33, 14), abs=1),
    ]
    assert len(found.candidates(max_sources=1)) == 1
    assert found.significance.shape == (len(found.scales), 48, 48) and found.disagreement is None
    assert float(found.significance[0, 30:, 26:].std()) == pytest.approx(1, abs=0.35)


def test_a_fixed_region_has_a_lower_threshold_and_keeps_its_centre(posterior):
    looked, fixed = (posterior.local_test(disc(32, 15), fixed=each, resolution=2.0) for each in (False, True))
    assert 2.57 < fixed.threshold < 3.3 < looked.threshold
    assert fixed.centre == (32, 15) and fixed.resolution == looked.resolution == 2.0
    (among,) = posterior.local_tests([disc(32, 15)], fixed=True, resolution=2.0, regions=20)
    assert fixed.threshold < among.threshold < looked.threshold


def test_a_neighbours_contrast_is_not_taken_for_the_regions(posterior):
    beside = posterior.local_test(disc(12, 31, 1.5), resolution=2.5)
    assert beside.outcome == "undetermined" and "a neighbour" in beside.reason
    assert math.isnan(beside.significance) and covers(beside, BRIGHT + FAINT)


def test_a_flux_that_is_a_neighbours_says_so(posterior):
    own, beside = posterior.local_tests([disc(12, 34), disc(20, 34, 4)], resolution=2.5)
    assert not own.blended and beside.blended and "mostly from outside the region" in beside.summary()


def test_blank_sky_in_a_corner_is_not_detected_for_a_source_further_in():
    inner, cornered = (RADIO.posterior(RADIO.at_snr(blob(at, at, side=48), 1000)) for at in (8, 0))
    for resolution in (1.6, 2.0, 2.5):
        assert inner.local_test(disc(0, 0, 3), resolution=resolution).outcome != "detected"
    assert cornered.local_test(disc(0, 0, 3)).outcome == "detected"


def test_a_halo_that_the_array_does_not_see_breaks_no_interval():
    radio = Radio(RADIO.k[:, np.hypot(*RADIO.k) > 0.3], 48)
    image = 8 * blob(24, 24, 0.5, 48) + blob(24, 24, 8, 48)
    assert covers(radio.posterior(image, loudness=0.0).local_test(disc(24, 24)), image)


def test_data_that_the_zero_image_fits_are_measured():
    for loudness in (1.0, 0.0):
        result = RADIO.posterior(np.zeros((48, 48)), loudness=loudness).local_test(disc(20, 20))
        assert result.outcome == "not_detected" and covers(result, np.zeros((48, 48)))


def test_a_dark_spot_counts_only_where_the_variant_says_so():
    image = -3 * FAINT
    posterior = RADIO.posterior(image, prior=buqo.WaveletL1(bounds=None))
    bright, either = (posterior.local_test(disc(33, 14, 3), variant=each) for each in ("radio", "mri"))
    assert bright.outcome == "not_detected" and either.outcome == "detected" and "dark" in either.summary()
    assert either.morphology == "compact" and covers(either, image) and "norm" in either.assumptions[0]


@pytest.mark.parametrize("angle", np.radians([0, 3, 22.5, 37]))
def test_a_step_a_ramp_and_a_ridge_are_never_compact(angle):
    rows, columns = np.indices((48, 48)) - 24
    across = rows * math.sin(angle) + columns * math.cos(angle)
    step, ramp, ridge = across > 0, 1 + across / 40, np.abs(across) < 1.2
    for image, expected in (step, "undetermined"), (ramp, "not_detected"), (ridge, "detected"):
        posterior = denoising(image)
        masks = [disc(24, 24), disc(26, 26, 2), *posterior.significance_map().candidates(4)]
        results = posterior.local_tests(masks, variant="mri") + posterior.local_tests(masks[:1], resolution=1)
        assert all(each.morphology != "compact" for each in results)
        assert results[0].outcome == expected and (image is not ridge or results[0].morphology == "extended")


def test_a_spot_invented_beside_an_edge_is_contradicted():
    step = 1.0 * (np.indices((48, 48))[1] > 20)
    result = denoising(step).local_test(
        disc(24, 25, 3), variant="mri", image=step + 0.1 * blob(24, 25, 1.5, 48)
    )
    assert result.outcome == "undetermined" and result.contradicted and "contradict" in result.summary()


def denoising(image, kept=1.0, **options):
    return buqo.Posterior(
        _Identity(kept), kept * torch.tensor(image + 0.01 * noise(0, 48, 48).real), 0.01, **options
    )


def test_neither_a_round_rim_nor_a_jog_of_the_grid_is_compact():
    rows, columns = np.indices((48, 48))
    rim = denoising(np.clip(20.5 - distance(24, 24, 48), 0, 1)).local_tests([disc(24, 40), disc(35, 35, 6)])
    jogs = denoising(1.0 + ((rows - 24) * 0.07 + columns > 24.1)).local_tests(
        [disc(row, column, 3) for row in (12, 18, 24, 30) for column in (20, 22, 26, 28)],
        variant="mri",
        fixed=True,
    )
    assert all(each.contrast.lower > 0 for each in rim)
    assert all(each.morphology != "compact" for each in rim + jogs)


def test_the_dark_ring_of_a_bright_spot_is_no_dark_structure():
    result = denoising(1 + 5 * blob(24, 24, 1.5, 48)).local_test(disc(24, 31, 2), variant="mri", resolution=2)
    assert result.outcome == "undetermined" and "a neighbour" in result.reason


def test_missing_pixels_block_only_their_own_surroundings_and_a_bound_tames_one():
    image, dead = 0.3 + 0.4 * blob(10, 10, 1.5, 48), torch.tensor(~disc(13, 14, 0)).double()
    holed = denoising(image, torch.tensor(~disc(26, 26, 8)).double()).local_test(disc(10, 10, 4))
    bounded = denoising(image, dead, prior=buqo.WaveletL1(bounds=(0, 1))).local_test(disc(10, 10, 4))
    assert all(each.outcome == "detected" and covers(each, image) for each in (holed, bounded))


class _Identity:
    def __init__(self, kept=1.0):
        self.kept = kept

    def A(self, x):
        return x * self.kept

    def A_adjoint(self, y):
        return y * self.kept


@pytest.mark.parametrize("bounds", [(0, None), None])
def test_what_the_data_do_not_measure_is_undetermined(bounds):
    kept, image = torch.tensor(~disc(24, 24, 9)).double(), 1 + 50 * blob(24, 24, side=48)
    y = kept * torch.tensor(image + 0.01 * noise(0, 48, 48).real)
    result = buqo.Posterior(_Identity(kept), y, 0.01, buqo.WaveletL1(bounds=bounds)).local_test(
        disc(24, 24, 4)
    )
    assert result.outcome == "undetermined" and "do not measure" in result.reason and "Try" in result.reason
    assert math.isnan(result.contrast.estimate) and math.isnan(result.flux.estimate) and covers(result, image)


def test_a_support_lets_a_sparse_array_measure():
    radio, support = Radio.gaussian(48, ratio=0.04), disc(24, 24, 7) | disc(10, 38, 4)
    image = radio.at_snr(blob(24, 24, side=48), 60) * support
    assert radio.posterior(image).local_test(disc(10, 38, 4)).outcome == "undetermined"
    confined = radio.posterior(image, prior=buqo.WaveletL1(support=support))
    source, blank, outside = confined.local_tests([disc(24, 24), disc(10, 38, 4), disc(40, 8)])
    assert (source.outcome, blank.outcome, outside.outcome) == ("detected", "not_detected", "undetermined")
    assert covers(source, image) and covers(blank, image) and "outside the support" in outside.reason
    assert any("support" in each for each in source.assumptions)
    assert not confined.significance_map().significance[:, ~support].any()


def test_where_the_model_is_known_to_fail_nothing_is_claimed():
    posterior = RADIO.posterior(BRIGHT)
    posterior._observation.validity = torch.tensor(disc(24, 24, 10)), "the w-term is too large here"
    assert posterior.local_test(disc(12, 34)).reason == "the w-term is too large here"
    assert posterior.significance_map().candidates() == []


def test_an_understated_sigma_widens_the_intervals():
    honest, understated = (RADIO.posterior(FAINT, loudness=each).local_test(disc(10, 36)) for each in (1, 2))
    assert honest.excess < 1.15 and 1.8 < understated.excess < 2.7
    assert understated.outcome == "not_detected"


def test_data_that_no_image_explains_are_undetermined():
    y = 30 * noise(0, RADIO.k.shape[1])
    assert "no image explains" in buqo.Posterior(RADIO.physics, y, 1.0).local_test(disc(20, 20)).reason


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "diffuse"), [(0, 0), (1, 0), (2, 0), (0, 0.01), (1, 0.01)])
def test_gain_errors_beside_a_bright_source_detect_no_blank_sky(seed, diffuse):
    radio = Radio(array_sampling(40, reach=2.5), 96)
    image = radio.at_snr(distance(45, 50, 96) == 0, 3000) + radio.at_snr(blob(74, 20, 1.0, 96), 25)
    gains, (first, second) = 1 + 0.03 * noise(seed, 27), np.triu_indices(27, 1)
    y = radio.measure(image + diffuse) * np.tile(gains[first] * gains[second].conj(), 40) + noise(9, 40 * 351)
    posterior = buqo.Posterior(radio.physics, y, 1.0)
    significance = posterior.significance_map().significance[:2].amax(0).numpy()
    significance[disc(45, 50, 12, 96) | disc(74, 20, 10, 96)] = 0
    worst = np.unravel_index(significance.argmax(), significance.shape)
    blank, source = posterior.local_tests([disc(*worst, 4, 96), disc(74, 20, 5, 96)])
    assert (blank.outcome, source.outcome) == ("not_detected", "detected") and blank.excess > 1.3


@pytest.mark.parametrize("scale", [1e-9, 1e12])
def test_the_units_of_the_data_do_not_matter(scale, posterior):
    y = (RADIO.measure(BRIGHT + FAINT) + noise(1, RADIO.k.shape[1])) * scale
    scaled = buqo.Posterior(RADIO.physics, y, scale, precision="float32").local_test(disc(33, 14))
    usual = posterior.local_test(disc(33, 14))
    assert scaled.significance == pytest.approx(usual.significance, abs=0.2)
    assert scaled.flux.estimate / scale == pytest.approx(usual.flux.estimate, abs=0.2 * usual.flux.noise)


def test_sixteen_regions_take_few_more_operations_than_one_and_get_the_same_answers(posterior):
    masks = [disc(33, 14), *(disc(row, column) for row in (6, 18, 30) for column in (6, 15, 24, 33, 42))]
    posterior.local_tests(masks)
    with OperationCounter() as one:
        posterior.local_test(masks[0])
    with OperationCounter() as all_:
        together = posterior.local_tests(masks)
    assert all_.count <= 3 * one.count
    for mask, result in list(zip(masks, together, strict=True))[::5]:
        alone = posterior.local_test(mask)
        assert (alone.outcome, alone.centre, alone.operator_calls) == (
            result.outcome,
            result.centre,
            result.operator_calls,
        )
        assert alone.contrast.lower == pytest.approx(result.contrast.lower, abs=1e-3 * alone.contrast.noise)


def test_a_reconstruction_is_supported_contradicted_or_unmeasured(posterior):
    truth, invented = BRIGHT + FAINT, RADIO.at_snr(blob(36, 38, side=48), 20)
    masks = [disc(33, 14), disc(36, 38)]

    def agreements(image):
        return [each.agreement for each in posterior.local_tests(masks, image=image)]

    assert agreements(truth) == ["supported", "unmeasured"]
    assert agreements(truth + 0.1 * invented) == ["supported", "unmeasured"]
    assert agreements(BRIGHT + invented) == ["contradicted", "contradicted"]
    result = posterior.local_test(masks[1], image=BRIGHT + invented)
    assert result.contradicted and result.shown_contrast == pytest.approx(
        seen(result, result.contrast_weights, BRIGHT + invented)
    )
    found = posterior.significance_map(image=BRIGHT + invented)
    assert found.disagreement[1, 36, 38] > 10 and found.disagreement[1, 33, 14] < -5
    assert [(bool(each[36, 38]), bool(each[33, 14])) for each in found.disagreements()] == [
        (True, False),
        (False, True),
    ]
    assert posterior.significance_map(image=truth).disagreements() == []


def test_a_monitor_may_stop_it_and_the_next_call_is_whole():
    def stop(progress):
        raise KeyboardInterrupt(progress.stage)

    posterior = RADIO.posterior(FAINT)
    with pytest.raises(KeyboardInterrupt, match="local"):
        posterior.local_tests([disc(33, 14)], monitor=stop)
    assert posterior.local_test(disc(33, 14)).outcome == "detected"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 99}, "alpha"),
        ({"variant": "dark"}, "variant"),
        ({"resolution": 0.1}, "half a pixel"),
        ({"image": np.ones((8, 8))}, "shape"),
        ({"image": 1j * BRIGHT}, "complex"),
        ({"mask": np.zeros((48, 48))}, "empty"),
    ],
)
def test_bad_arguments_are_named(options, message, posterior):
    with pytest.raises(buqo.InputError, match=message):
        posterior.local_test(**{"mask": disc(33, 14), **options})
