"""Scans that break an assumption of the reader. The true image must still fit, or the user be told."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import buqo_torch as buqo
from buqo_torch.core.errors import InputError

ROWS, COLUMNS = np.indices((64, 64)) - 32


def said(measurements, words):
    return any(words in line for line in (*measurements.notes, *measurements.warnings))


def every(step, centre=6):
    return (ROWS % step == 0) | (np.abs(ROWS) <= centre)


def fat_beside_water(lab, coils):
    """A smooth magnitude, whose phase jumps around a ring."""
    image, maps, phase = lab.scene((64, 64), coils)
    fat = np.exp(2j * (np.hypot(ROWS, COLUMNS) > 17))
    return image, lab.transform(maps * image * phase * fat) + lab.noise(maps.shape)


@pytest.mark.parametrize(("coils", "step"), [(8, 4), (1, 2)])
def test_sigma_allows_for_a_phase_that_the_sampling_does_not_determine(lab, coils, step):
    image, kspace = fat_beside_water(lab, coils)
    measurements = lab.read(lab.npy(kspace * every(step)), sigma=lab.sigma)
    assert lab.misfit(measurements, image) < 1.1
    assert measurements.sigma / measurements.phase_allowance == pytest.approx(64 * lab.sigma)
    assert "phase uncertain" in measurements.warnings[-1]


def test_a_phase_jump_costs_nothing_where_the_coils_determine_it(lab):
    image, kspace = fat_beside_water(lab, 8)
    assert lab.explains(lab.read(lab.npy(kspace * every(2)), sigma=lab.sigma), image)


def test_a_smooth_phase_costs_nothing(lab):
    _, kspace = lab.kspace((64, 64), coils=8)
    assert lab.read(lab.npy(kspace * every(3)), sigma=lab.sigma).sigma == pytest.approx(64 * lab.sigma)


@pytest.mark.slow
def test_the_aliasing_of_a_phase_jump_is_not_confirmed(lab):
    image, kspace = fat_beside_water(lab, 8)
    measurements = lab.read(lab.npy(kspace * every(4)), sigma=lab.sigma)
    physics = buqo.MultiCoilMRI(measurements.coil_maps, k=measurements.k)
    estimate = buqo.Posterior(physics, measurements.y, measurements.sigma).map()
    error = np.abs(estimate.image.numpy() - image) * (np.hypot(ROWS, COLUMNS + 4) < 6)
    row, column = ROWS.flat[error.argmax()], COLUMNS.flat[error.argmax()]
    alias = buqo.Localized(np.hypot(ROWS - row, COLUMNS - column) < 4, variant="mri")
    assert estimate.test(alias).verdict == "not_rejected"


def test_the_phase_of_one_coil_does_not_hide_too_small_a_sigma(lab):
    measurements = lab.read(lab.npy(lab.kspace((64, 64), coils=1)[1]), sigma=lab.sigma / 2)
    physics = buqo.MultiCoilMRI(measurements.coil_maps, k=measurements.k)
    assert buqo.Posterior(physics, measurements.y, measurements.sigma).map().noise_scale > 1.8


def test_a_detailed_phase_does_not_hide_too_small_a_sigma(lab):
    image, kspace = fat_beside_water(lab, 2)
    maps = lab.npy(lab.scene((64, 64), 2)[1], "maps.npy")
    measurements = lab.read(lab.npy(kspace), sigma=0.7 * lab.sigma, coil_maps=maps)
    assert lab.explains(measurements, image) and said(measurements, "would hide")


@pytest.mark.parametrize(("coils", "first_line"), [(1, -32), (1, -16), (4, -32)])
def test_the_noise_of_a_filtered_kspace_is_not_taken_from_its_edge(lab, coils, first_line):
    window = np.outer(*[np.hamming(65)[:64]] * 2) * (first_line <= ROWS)
    measurements = lab.read(lab.npy(lab.kspace((64, 64), coils)[1] * window))
    mean = lab.sigma * np.sqrt(np.mean(window[window > 0] ** 2))
    assert 0.95 < measurements.sigma.min() / 64 / mean < 1.3
    assert "filtered" in measurements.warnings[0]


@pytest.mark.parametrize("sigma", [None, 1e-6])
def test_a_sharp_object_without_noise_keeps_the_centre_of_its_kspace(lab, sigma):
    _, maps, phase = lab.scene((64, 64), coils=8)
    image = 1 / (1 + np.exp(2 * (np.hypot(ROWS, 1.2 * COLUMNS) - 24)))
    options = {} if sigma is None else {"noise": lab.npy(lab.noise((8, 999)) * sigma / lab.sigma, "n.npy")}
    measurements = lab.read(lab.npy(lab.transform(maps * image * phase)), **options)
    model = lab.direct(measurements.coil_maps * image, measurements.k)
    assert np.linalg.norm(model - measurements.y) < 0.01 * np.linalg.norm(measurements.y)
    assert lab.misfit(measurements, image) < 1


def test_a_wrong_trajectory_is_reported(lab):
    path = lab.npy(lab.along(lab.spokes(111.25, delay=1.0))[1])
    measurements = lab.read(path, trajectory=lab.npy(lab.spokes(111.25), "spokes.npy"))
    assert said(measurements, "Check the trajectory")


def test_a_spike_is_reported(lab):
    _, kspace = lab.kspace()
    kspace[:, 5, 9] += 1
    assert "spike(s), the first at [5, 9]" in lab.read(lab.npy(kspace)).warnings[0]


def test_a_complex_image_in_a_wide_margin_is_not_taken_for_kspace(lab):
    image, _, phase = lab.scene((64, 64))
    with pytest.raises(InputError, match="held images"):
        lab.read(lab.npy(np.pad(image * phase, 24) + lab.noise((112, 112))))


def test_masks_beside_a_square_kspace(lab):
    image, kspace = lab.kspace((64, 64))
    lines, path = every(2)[:, 0], lab.folder / "scan.npz"
    for stored, mask in ((kspace * every(2), lines), (kspace, lines[:, None])):
        np.savez(path, kspace=stored, mask=mask)
        rows = np.unique(lab.read(path).k[0]) * 32 / np.pi
        assert rows == pytest.approx(np.flatnonzero(lines) - 32)
    np.savez(path, kspace=kspace, mask=image > 0.1)
    measurements = lab.read(path)
    assert measurements.y.shape == (4, 64 * 64) and "outline" in measurements.warnings[0]


def test_coils_that_may_be_slices_are_reported(lab):
    with h5py.File(path := lab.folder / "scan.h5", "w") as file:
        file["kspace"] = lab.kspace()[1]
    assert "data.coil_axis=0" in lab.read(path).warnings[0]
    assert not lab.read(path, coil_axis=0).warnings


def test_a_matlab_struct_is_named_as_the_cause(lab):
    savemat(path := lab.folder / "scan.mat", {"scan": {"kspace": lab.kspace()[1]}})
    with pytest.raises(InputError, match="Structs"):
        lab.read(path)


def test_interleaved_frames_that_the_header_does_not_declare_and_an_empty_noise_scan(lab):
    image, kspace = lab.kspace()
    lines = [line for frame in (0, 1) for line in lab.lines(kspace, range(frame, 32, 2), repetition=frame)]
    noise = {"data": np.zeros((4, 40)), "flags": [19]}
    measurements = lab.read(lab.ismrmrd(lab.header((40, 32, 1)), [noise, *lines]))
    assert measurements.y.shape == (4, 16 * 40) and lab.explains(measurements, image)
