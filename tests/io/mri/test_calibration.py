"""Noise, coil maps and phase."""

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_limits

from buqo_torch.calibration import calibrate_mri
from buqo_torch.core.errors import InputError


def correlated(lab, shape):
    mixing = np.array([[1, 0, 0, 0], [0.8j, 0.7, 0, 0], [0.3, -1, 2, 0], [0, 0.2j, 0, 0.4]])
    return np.tensordot(mixing, lab.noise((4, *shape)), 1)


@pytest.mark.parametrize("scanned", [True, False])
def test_correlated_noise_comes_out_white_and_the_image_unshaded(lab, scanned):
    image, maps, phase = lab.scene((96, 80))
    path = lab.npy(lab.transform(maps * image * phase) + correlated(lab, image.shape))
    measurements = lab.read(path, noise=lab.npy(correlated(lab, (3000,)).T, "noise.npy") if scanned else None)
    model = lab.transform(measurements.coil_maps * image).reshape(4, -1) * np.sqrt(image.size)
    variances = np.linalg.eigvalsh(np.cov((measurements.y - model) / measurements.sigma)) / 2
    assert variances.min() > 0.65 and variances.max() < 1.15


@pytest.mark.parametrize("seed", range(5))
def test_the_estimated_noise_errs_upwards(lab, seed):
    lab.random = np.random.default_rng(seed)
    image, kspace = lab.kspace((48, 40))
    assert 1 < lab.read(lab.npy(kspace)).sigma.min() / np.sqrt(image.size) / lab.sigma < 1.2


def test_noise_is_found_beside_an_object_whose_kspace_is_nowhere_quiet(lab):
    image, maps, _ = lab.scene()
    speckled = np.pad(maps * image * lab.random.random(image.shape), ((0, 0), (0, 0), (20, 20)))
    kspace = (lab.transform(speckled) + lab.noise(speckled.shape)) * (np.arange(32)[:, None] > 2)
    found = lab.read(lab.npy(kspace), oversampling=2)
    assert 1 < found.sigma.min() / found.phase_allowance / np.sqrt(image.size) / lab.sigma < 1.25


def test_data_without_noise(lab):
    image, maps, phase = lab.scene()
    measurements = lab.read(lab.npy(lab.transform(maps * image * phase)))
    model = lab.transform(measurements.coil_maps * image).reshape(4, -1) * np.sqrt(image.size)
    assert np.linalg.norm(model - measurements.y) < 0.005 * np.linalg.norm(measurements.y)
    assert measurements.sigma.min() > 0


def test_sigma_grows_only_where_the_model_misses(lab):
    image, kspace = lab.kspace((48, 40))
    near = np.hypot(*(np.indices(image.shape) - [[[24]], [[20]]])) < 4
    kspace[:, near] += 8 * lab.noise((4, near.sum()))
    maps = lab.npy(lab.scene((48, 40))[1], "maps.npy")
    sigma = lab.read(lab.npy(kspace), coil_maps=maps).sigma[0] / np.sqrt(image.size) / lab.sigma
    assert np.median(sigma[near.ravel()]) > 6 and np.median(sigma[~near.ravel()]) < 1.2
    assert lab.read(lab.npy(kspace), coil_maps=maps, sigma=0.1).sigma == pytest.approx(
        0.1 * np.sqrt(image.size)
    )


def test_espirit_finds_the_maps_and_leaves_no_pixel_unobserved(lab):
    image, kspace = lab.kspace((48, 40))
    _, maps, phase = lab.scene((48, 40))
    found = lab.read(lab.npy(kspace), sigma=lab.sigma).coil_maps
    assert np.linalg.norm(found - maps * phase, axis=0)[image > 0.3].max() < 0.03
    assert np.allclose(np.linalg.norm(found, axis=0), 1)


def test_given_maps_and_sigma_pass_through_unchanged(lab):
    image, kspace = lab.kspace()
    maps = 3 * lab.scene()[1]
    measurements = lab.read(lab.npy(kspace), coil_maps=lab.npy(maps, "maps.npy"), sigma=0.1, phase="none")
    assert np.allclose(measurements.coil_maps, maps)
    assert np.allclose(measurements.y, kspace.reshape(4, -1) * np.sqrt(image.size))


@pytest.mark.parametrize("form", ["last", "transposed", "bart", "beside", "oversampled"])
def test_given_maps_get_the_phase(lab, form):
    image, kspace = lab.kspace((32, 32), padding=16)
    maps, path = 2 * lab.scene((32, 32))[1], lab.npy(np.roll(kspace, 3, 1))
    if form == "beside":
        np.savez(path := lab.folder / "both.npz", ksp=kspace, sens=maps)
    given = {
        "last": lambda: lab.npy(maps.transpose(1, 2, 0), "maps.npy"),
        "transposed": lambda: lab.npy(maps.T, "maps.npy"),
        "bart": lambda: lab.cfl(np.stack([maps, maps[::-1]], -1).transpose(1, 2, 0, 3)[:, :, None], "maps"),
        "beside": lambda: None,
        "oversampled": lambda: lab.npy(np.pad(maps, ((0, 0), (0, 0), (16, 16))), "maps.npy"),
    }[form]()
    measurements = lab.read(path, coil_maps=given, oversampling=2)
    assert lab.explains(measurements, image / 2) and not measurements.warnings


def test_wrong_maps_are_reported(lab):
    path, maps = lab.npy(lab.kspace()[1]), lab.scene()[1]
    assert "explain only" in lab.read(path, coil_maps=lab.npy(maps[[1, 0, 3, 2]], "maps.npy")).warnings[0]
    with pytest.raises(InputError, match="4 coils and an image of 32×40"):
        lab.read(path, coil_maps=lab.npy(maps[:3], "maps.npy"))


def test_the_phase_is_only_as_detailed_as_the_data_need(lab):
    image, maps, phase = lab.scene()
    for jump, words in ((0, "over 1 pixel"), (2.5, "pixel by pixel")):
        rough = phase * np.exp(1j * jump * (np.arange(40) > 24))
        path = lab.npy(lab.transform(maps * image * rough) + lab.noise(maps.shape))
        measurements = lab.read(path, coil_maps=lab.npy(maps, "maps.npy"), sigma=lab.sigma)
        assert lab.explains(measurements, image)
        assert any(words in note for note in measurements.notes)


def test_compression_keeps_the_likelihood(lab):
    image, kspace = lab.kspace(coils=12)
    maps = lab.npy(lab.scene(coils=12)[1], "maps.npy")
    for wanted, coils, given in ((None, 8, None), (3, 3, maps), (12, 12, None)):
        measurements = lab.read(lab.npy(kspace), virtual_coils=wanted, coil_maps=given, sigma=lab.sigma)
        assert len(measurements.y) == coils
        assert 0.9 < lab.misfit(measurements, image) < 1.1


def test_dead_and_duplicated_coils_do_not_count_as_measurements(lab):
    image, kspace = lab.kspace()
    measurements = lab.read(lab.npy(np.concatenate([kspace, 0 * kspace[:1], kspace]) / np.sqrt(2)))
    assert len(measurements.y) == 4
    assert lab.explains(measurements, image)


def test_unusable_noise_scans(lab):
    path = lab.npy(lab.kspace()[1])
    for noise, message in ((lab.noise((4, 9)), "needs 16"), (lab.noise((3, 99)), "axis for the 4 coils")):
        with pytest.raises(InputError, match=message):
            lab.read(path, noise=lab.npy(noise, "noise.npy"))


@pytest.mark.slow
def test_a_file_reads_to_the_same_bits_on_any_number_of_threads(lab):
    path, before, read = lab.npy(lab.kspace((192, 176))[1]), torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            with threadpool_limits(threads, "blas"):
                read.append(lab.read(path))
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    assert np.array_equal(read[0].coil_maps, read[1].coil_maps) and np.array_equal(read[0].y, read[1].y)


@pytest.mark.parametrize("coils", [1, 4])
@pytest.mark.parametrize("filling", ["single", "double", "half", "constant"])
@pytest.mark.parametrize("pattern", ["lines", "points"])
def test_round_off_is_not_read_as_measured(lab, coils, filling, pattern):
    _, kspace = lab.kspace(coils=coils)
    rows, columns = np.indices((32, 40)) - np.array([16, 20])[:, None, None]
    mask = rows % 3 == 0 if pattern == "lines" else lab.random.random(rows.shape) < 0.3
    mask |= (np.abs(rows) < 6) & ((np.abs(columns) < 6) | (pattern == "lines"))
    images = np.fft.ifft2(kspace * mask)
    if filling == "half":
        images = images.view(float).astype(np.float16).astype(float).view(complex)
    stored = np.fft.fft2(images.astype(np.complex64) if filling == "single" else images)
    stored = np.where(mask, kspace, 1e-9) if filling == "constant" else stored
    found = lab.read(lab.npy(stored), sigma=lab.sigma)
    cycles = np.rint(found.k * [[32], [40]] / (2 * np.pi)).astype(int)
    assert mask[cycles[0] + 16, cycles[1] + 20].all() and cycles.shape[1] >= 0.99 * mask.sum()


def test_the_noise_of_clean_scattered_samples_does_not_depend_on_the_image(lab):
    lab.sigma = 0.001
    image, maps, phase = lab.scene((64, 64), coils=8)
    rows, columns = np.indices(image.shape) - 32
    image = image * (1 + lab.random.random(image.shape))
    mask = (lab.random.random(image.shape) < 0.3) | (np.maximum(np.abs(rows), np.abs(columns)) <= 12)
    noise = lab.noise(maps.shape)
    for lesion in (0, 2):
        clean = lab.transform(maps * phase * (image + lesion * (np.hypot(rows, columns - 9) < 3)))
        found = lab.read(lab.npy((clean + noise) * mask))
        assert 0.97 < np.median(found.sigma) / found.phase_allowance / 64 / lab.sigma < 1.2


@pytest.mark.parametrize("coils", [1, 4])
def test_an_overstated_noise_is_reported(lab, coils):
    path = lab.npy(lab.kspace(coils=coils)[1])
    scanned = lab.read(path, noise=lab.npy(2 * lab.noise((coils, 999)), "noise.npy"))
    assert "at most 0.5" in scanned.warnings[0] or "at most 0.4" in scanned.warnings[0]
    assert "data.sigma says" in lab.read(path, sigma=2 * lab.sigma).warnings[0]


def test_an_object_that_folds_over_gets_two_sets_of_maps(lab):
    image, maps, phase = lab.scene((48, 64), coils=8)
    wide = maps * (image > 0.1) * (1 + lab.random.random(image.shape)) * phase
    folded = wide[..., 16:48] + np.concatenate([wide[..., 48:], wide[..., :16]], -1)
    path = lab.npy(lab.transform(folded) + lab.noise(folded.shape))
    found, single = lab.read(path), lab.read(path, map_sets=1)
    assert "field of view" in found.warnings[0] and "field of view" in single.warnings[0]
    assert found.coil_maps.shape == (2, 8, 48, 32) and single.coil_maps.shape == (8, 48, 32)
    assert found.sigma.max() < 1.25 * lab.sigma * np.sqrt(48 * 32) < single.sigma.max() / 2
    given = lab.read(path, coil_maps=lab.cfl(found.coil_maps.transpose(2, 3, 1, 0)[:, :, None]), map_sets=2)
    assert np.allclose(abs(given.coil_maps).sum(1) > 0, abs(found.coil_maps).sum(1) > 0)
    holds = found.validity[0]
    assert holds[:, 13:19].all() and not holds[20:28, :3].any() and not holds[20:28, -3:].any()


@pytest.mark.parametrize("radial", [False, True])
def test_calibration_from_tensors(lab, radial):
    if radial:
        cycles = lab.spokes(111.246)
        image, values = lab.along(cycles)
        k = torch.from_numpy(cycles.reshape(2, -1) * np.pi / 16)
        scan = calibrate_mri(torch.from_numpy(values).flatten(1), k=k, shape=(32, 32), sigma=lab.sigma)
    else:
        image, kspace = lab.kspace()
        scan = calibrate_mri(torch.from_numpy(kspace * (np.arange(40) % 2 == 0)), reference=kspace[:, 4:-4])
    residual = (scan.physics.A(image) - scan.y) / scan.sigma
    assert 0.7 < residual.abs().square().mean() / 2 < 1.15
    assert np.linalg.norm(scan.posterior().map().image.numpy() - image) < 0.05 * np.linalg.norm(image)


def test_calibration_from_tensors_names_its_arguments(lab):
    kspace = lab.kspace()[1]
    with pytest.raises(InputError, match="as reference, or coil_maps"):
        calibrate_mri(kspace * (np.arange(40) % 2 == 0))
    with pytest.raises(InputError, match=r"noise must be complex, of shape \(4, n\)"):
        calibrate_mri(kspace, noise=lab.noise((3, 99)))
