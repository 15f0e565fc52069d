"""The local test on complex images."""

import numpy as np
import pytest
import torch
from local_scenes import blob, coils, covers, distance, noise, scan

import buqo_torch as buqo

ROWS, COLUMNS = np.indices((48, 48)) - 24
PHASE = np.exp(1j * (1 + ROWS / 12 + (COLUMNS / 24) ** 2))
SPOT = distance(22, 26, 48) <= 3
REGION = distance(22, 26, 48) <= 4


@pytest.mark.parametrize("contrast", [0.1, -0.1])
def test_a_lesion_of_a_tenth_is_detected_under_a_phase_that_the_maps_lack(contrast):
    image = (1 + contrast * SPOT) * PHASE
    result = scan(image).local_test(REGION, variant="mri")
    assert result.outcome == "detected" and result.morphology == "compact" and covers(result, image)
    assert 0.3 < result.contrast.estimate / contrast < 0.7 and "contrast" in result.summary()


def test_a_phase_alone_is_no_structure():
    assert scan(PHASE).local_test(REGION, variant="mri").outcome == "not_detected"
    spot = scan(np.exp(2.5j * blob(22, 26, 1.4, 48))).local_test(
        REGION, variant="mri", image=np.ones((48, 48))
    )
    assert spot.outcome == "undetermined" and "phase" in spot.reason and not spot.contradicted


def test_an_honest_magnitude_does_not_disagree_where_the_phase_turns():
    found = scan(np.exp(2.5j * blob(22, 26, 1.4, 48)), sigma=0.005).significance_map(image=np.ones((48, 48)))
    assert found.significance.abs().max() > 50 and found.disagreements() == []


def test_a_reconstruction_may_be_a_magnitude_complex_or_two_channels():
    image = (1 + 0.2 * SPOT) * PHASE
    posterior = scan(image)
    for shown in (np.abs(image), image, 1j * image, np.stack([image.real, image.imag])[None]):
        assert posterior.local_test(REGION, variant="mri", image=shown).agreement == "supported"
    assert posterior.local_test(REGION, variant="mri", image=PHASE).agreement == "contradicted"


def test_wrong_coil_maps_widen_the_noise_and_raise_no_false_spot():
    body = (np.hypot(ROWS, COLUMNS) < 21) * 1.0
    error = 0.1 * sum(
        noise(seed, 4, 1, 1) * blob(*centre, 4, 48) for seed, centre in enumerate([(20, 8), (30, 12)])
    )
    posterior = scan(body, sigma=0.002, true_maps=coils(48) * (1 + error))
    ghosts = posterior.local_tests(
        [distance(row, column + 24, 48) <= 3 for row, column in [(20, 8), (30, 12)]],
        variant="mri",
        resolution=1.5,
        image=body,
    )
    assert all(each.excess > 3 and not each.contradicted for each in ghosts)


def test_the_intervals_hold_where_the_phase_is_only_noise():
    for seed in range(3):
        results = scan(np.zeros((48, 48)), seed=seed).local_tests(
            [REGION, distance(24, 24, 48) < 18], variant="mri"
        )
        assert all(each.outcome == "not_detected" and covers(each, np.zeros((48, 48))) for each in results)


def test_a_large_region_of_air_gathers_no_flux_from_the_phase_of_its_noise():
    region = distance(24, 24, 48) <= 20
    results = [
        scan(np.zeros((48, 48)), seed=seed).local_test(region, fixed=True, resolution=2) for seed in range(4)
    ]
    assert all(each.flux.lower < 0 for each in results)


def test_only_the_first_of_two_sets_of_maps_is_asked_about():
    maps = np.stack([coils(48), np.roll(coils(48), 1, 0) * (COLUMNS > 15)])
    images = np.stack([1 + 0.2 * SPOT, 3 * blob(22, 44, 2, 48)])
    physics = buqo.MultiCoilMRI(maps, mask=np.ones((48, 48)))
    y = physics.A(images).numpy()
    posterior = buqo.Posterior(physics, y + noise(0, *y.shape), 1.0)
    first, second = posterior.local_tests([REGION, distance(22, 44, 48) <= 3], variant="mri")
    assert (first.outcome, second.outcome) == ("detected", "not_detected") and covers(first, images[0])


def test_deepinvs_two_channels_are_one_complex_image():
    deepinv = pytest.importorskip("deepinv")
    image = (1 + 0.1 * SPOT) * PHASE
    mask = torch.tensor(np.tile(np.arange(48) % 2 == 0, (1, 1, 48, 1))).float()
    physics = deepinv.physics.MultiCoilMRI(mask, torch.tensor(coils(48)[None]).cfloat(), img_size=(48, 48))
    y = physics.A(torch.tensor(np.stack([image.real, image.imag])[None]).float())
    y = y + 0.02 * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
    with torch.inference_mode(), torch.autocast("cpu"):
        result = buqo.Posterior(physics, y, 0.02).local_test(REGION, variant="mri")
    assert result.outcome == "detected" and covers(result, image)


def test_a_rough_phase_in_the_maps_changes_nothing():
    """Readers fold the image's phase into the maps, pixel by pixel."""
    maps, rough = coils(48, 2), np.exp(0.5j * noise(3, 48, 48).real)
    mask = np.tile((np.arange(48) % 3 == 0) | (np.abs(np.arange(48) - 24) < 13), (48, 1))
    image = 1 + 0.3 * SPOT
    y = buqo.MultiCoilMRI(maps, mask=mask).A(image).numpy()
    y = y + noise(0, *y.shape)
    smooth, folded = (
        buqo.Posterior(buqo.MultiCoilMRI(each, mask=mask), y, 1.0).local_test(REGION)
        for each in (maps, maps * rough)
    )
    assert folded.outcome == "detected" and covers(folded, image / rough)
    assert folded.significance == pytest.approx(smooth.significance, rel=0.1)
