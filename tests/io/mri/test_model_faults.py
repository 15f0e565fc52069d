"""Scans that one image under one set of maps does not explain, and slices that are not what they seem."""

import h5py
import numpy as np
import pytest

import buqo_torch as buqo
from buqo_torch.io.mri.reconstruction import read_mri_reconstruction

CYCLES = np.arange(48) - 24
HALF = (CYCLES % 2 == 0) | (np.abs(CYCLES) < 8)
AXIAL = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}


@pytest.mark.parametrize("virtual_coils", [None, 3, 1])
def test_compression_does_not_shade_the_image(lab, virtual_coils):
    image, maps, phase = lab.scene((40, 40), coils=12)
    maps = maps**3 / np.linalg.norm(maps**3, axis=0)
    levels = np.where(np.arange(12) % 5 == 3, 3, 0.2)[:, None]
    kspace = lab.transform(maps * image * phase) + levels[..., None] * lab.noise(maps.shape)
    scan = buqo.calibrate_mri(kspace, noise=levels * lab.noise((12, 3000)), virtual_coils=virtual_coils)
    ratio = (scan.physics.A_adjoint(scan.y) / scan.physics.A_adjoint(scan.physics.A(image))).numpy()
    assert len(scan.y) < 12 and np.quantile(np.abs(ratio[image > 0.4] - 1), 0.95) < 0.02


def test_two_sets_of_maps_add_up_to_the_root_sum_of_squares(lab):
    image, maps, phase = lab.scene((48, 64), coils=8)
    wide = maps * (image > 0.1) * (1 + lab.random.random(image.shape)) * phase
    folded = wide[..., 16:48] + np.concatenate([wide[..., 48:], wide[..., :16]], -1)
    levels = np.linspace(0.3, 2, 8)[:, None]
    kspace = lab.transform(folded) + levels[..., None] * lab.noise(folded.shape)
    found = buqo.calibrate_mri(kspace, noise=levels * lab.noise((8, 3000))).posterior().map().image.numpy()
    error = np.linalg.norm(found, axis=0) - np.linalg.norm(folded, axis=0)
    assert len(found) == 2 and np.linalg.norm(error) < 0.02 * np.linalg.norm(folded)


def moved(lab, down=0.0, across=0.0, turn=0.0):
    image, maps, phase = lab.scene((48, 48), coils=8)
    kspace = lab.transform(maps * (image > 0.2) * phase)
    change = np.exp(1j * turn - 2j * np.pi * (down * CYCLES[:, None] + across * CYCLES) / 48)
    return (np.where(CYCLES % 8 == 2, kspace * change, kspace) + 3 * lab.noise(kspace.shape)) * HALF


@pytest.mark.parametrize("motion", [{"across": 1}, {"down": 1.5}, {"turn": 0.3}])
@pytest.mark.parametrize("transposed", [False, True])
def test_lines_that_moved_are_reported(lab, motion, transposed):
    kspace = moved(lab, **motion)
    scan = buqo.calibrate_mri(kspace.swapaxes(1, 2) if transposed else kspace)
    assert any("disagree with the rest" in warning for warning in scan.warnings)


def test_strong_motion_withholds_verdicts_until_the_user_states_sigma(lab):
    kspace, disc = moved(lab, across=2), np.hypot(CYCLES[:, None], CYCLES - 14) < 3
    scan = buqo.calibrate_mri(kspace)
    assert not scan.validity[0].any() and "motion" in scan.posterior().local_test(disc).summary()
    assert buqo.calibrate_mri(kspace, sigma=3 * lab.sigma).validity is None
    assert not buqo.calibrate_mri(moved(lab)).warnings


@pytest.mark.parametrize("signal", [0, 0.01])
def test_air_is_not_taken_for_motion(lab, signal):
    image, maps, _ = lab.scene((32, 32), coils=8)
    assert not buqo.calibrate_mri(lab.transform(signal * maps * image) + lab.noise(maps.shape)).warnings


@pytest.mark.parametrize("places", [[0, 2, 4, 1, 3], [1, 3, 0, 2, 4]])
def test_interleaved_slices_are_counted_by_position(lab, places):
    image, kspace = lab.kspace()
    lines = [
        line
        for counter, place in enumerate(places)
        for line in lab.lines(kspace, slice=counter, position=(0, 0, 6 * place), **AXIAL)
    ]
    path = lab.ismrmrd(lab.header((40, 32, 1)), lines)
    assert lab.read(path).geometry.affine[2][3] == 12
    found = lab.read(path, slice=1)
    stack = lab.npy(np.stack([image * (1 + place / 100) for place in range(5)]), "stack.npy")
    plane, found = read_mri_reconstruction(stack, found)
    assert plane == pytest.approx(image * (1 + places[1] / 100)) and "anatomical" in found.warnings[0]


def test_slices_that_share_a_counter_are_reported(lab):
    lines = [line for z in (0, 6) for line in lab.lines(lab.kspace()[1], position=(0, 0, z), **AXIAL)]
    assert "6 mm apart" in lab.read(lab.ismrmrd(lab.header((40, 32, 1)), lines)).warnings[0]


@pytest.mark.parametrize("form", ["field", "parameter", "fastMRI"])
def test_simultaneous_slices_are_refused(lab, form):
    field = "<parallelImaging><multiband><multiband_factor>3</multiband_factor></multiband></parallelImaging>"
    named = "<userParameterLong><name>MultiBandFactor</name><value>3</value></userParameterLong>"
    stated = (
        {"system": f"<userParameters>{named}</userParameters>"} if form == "parameter" else {"extra": field}
    )
    kspace = lab.kspace()[1]
    path = lab.ismrmrd(lab.header((40, 32, 1), **stated), lab.lines(kspace))
    if form == "fastMRI":
        with h5py.File(path, "w") as file:
            file["kspace"], file["ismrmrd_header"] = kspace[None], lab.header((32, 40, 1), **stated)
    with pytest.raises(buqo.InputError, match="multiband factor 3"):
        lab.read(path)
    assert "multi-slice" in lab.read(path, trajectory="cartesian").warnings[0]
