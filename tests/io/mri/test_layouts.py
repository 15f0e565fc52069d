"""The array layouts of public data sets, reference scans and other methods' images."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from buqo_torch.core.errors import InputError
from buqo_torch.io.mri.reconstruction import read_mri_reconstruction


def hdf5(lab, name="scan.h5", **arrays):
    with h5py.File(lab.folder / name, "w") as file:
        file.update(arrays)
    return lab.folder / name


def cine(lab):
    """(frames, slices, coils, rows, columns). Frame f of slice s is the image times (f + 1)(s + 1)/2."""
    image, maps, phase = lab.scene()
    clean = lab.transform(maps * image * phase) * np.outer([1, 2, 3], [0.5, 1])[..., None, None, None]
    return image, clean + lab.noise(clean.shape)


def test_frames_and_slices_together(lab):
    image, kspace = cine(lab)
    assert lab.explains(lab.read(hdf5(lab, kspace_full=kspace)), image)
    savemat(lab.folder / "cine.mat", {"kspace_sub04": kspace.T})
    assert lab.explains(lab.read(lab.folder / "cine.mat", slice=0, repetition=2), 1.5 * image.T)
    path = lab.npy(kspace.transpose(3, 1, 4, 0, 2))
    with pytest.raises(InputError, match=r"data\.coil_axis, and data\.slice_axis"):
        lab.read(path)
    assert lab.explains(lab.read(path, coil_axis=-1, slice_axis=1, repetition=1), 2 * image)


@pytest.mark.parametrize("coil_axis", [1, 2, 3])
def test_coils_anywhere_in_a_stack(lab, coil_axis):
    image, kspace = cine(lab)
    assert lab.explains(lab.read(hdf5(lab, kspace=np.moveaxis(kspace[0], 1, coil_axis))), image)
    assert lab.explains(lab.read(hdf5(lab, kspace=np.moveaxis(kspace[0, 1], 0, min(coil_axis, 2)))), image)


def test_slices_that_were_taken_for_coils_are_reported(lab):
    path = hdf5(lab, kspace=cine(lab)[1][0].swapaxes(0, 1))
    assert "data.coil_axis" in lab.read(path).warnings[0]


def test_a_stack_of_reconstructions_gives_the_slice_that_was_read(lab):
    image, kspace = cine(lab)
    path = hdf5(lab, kspace=kspace[:, 1], reconstruction_rss=[image, 2 * image, 3 * image])
    placed, told = read_mri_reconstruction(path, lab.read(path, slice=2))
    assert np.array_equal(placed, 3 * image) and not told.warnings


PARTS = {
    "first": lambda k: {"ksp": np.stack([k.real, k.imag])},
    "second": lambda k: {"ksp": np.stack([k.real, k.imag], 1)},
    "first, coils last": lambda k: {"ksp": np.moveaxis([k.real, k.imag], 1, -1)},
    "blocks": lambda k: {"ksp": np.concatenate([k.real, k.imag])},
    "interleaved": lambda k: {"kspace": np.moveaxis([2 * k, k], 1, -1).copy().view(float)},
    "two arrays": lambda k: {"kspace_real": k.real[None], "kspace_imag": k.imag[None]},
    "a group": lambda k: {"scan/re": k.real, "scan/im": k.imag},
    "records": lambda k: {"ksp": np.rec.fromarrays([k.real, k.imag], names="re,im")},
    "integers": lambda k: {"ksp": np.stack([k.real, k.imag], -1)},
}


@pytest.mark.parametrize("form", PARTS)
def test_real_and_imaginary_parts(lab, form):
    image, kspace = lab.kspace()
    arrays, scale = PARTS[form](kspace), 2000 if form == "integers" else 1
    arrays = {"ksp": np.rint(scale * arrays["ksp"]).astype(np.int16)} if scale > 1 else arrays
    found = lab.read(hdf5(lab, **arrays))
    lab.sigma *= scale
    assert lab.explains(found, scale * image)


@pytest.mark.parametrize("form", ["filled", "cropped", "named", "file", "unshifted"])
def test_a_separate_reference_scan(lab, form):
    image, kspace = lab.kspace()
    reference, rows = 2j * lab.kspace()[1], np.arange(32)[:, None]
    if form == "unshifted":
        kspace, reference = (each * (-1) ** (rows + np.arange(40)) for each in (kspace, reference))
    lines = reference * (np.abs(rows - 16) < 8) if form == "filled" else reference[:, 8:24, 8:32]
    arrays = {} if form == "file" else {"prescan" if form == "named" else "acs": lines}
    given = {"named": "prescan", "file": lab.npy(lines, "lines.npy")}.get(form)
    found = lab.read(hdf5(lab, ksp=kspace * (rows % 2 == 0), **arrays), reference=given)
    assert found.y.shape == (4, 16 * 40) and lab.explains(found, image)


def test_one_reference_scan_for_all_frames_and_one_that_does_not_fit(lab):
    image, kspace = cine(lab)
    path = hdf5(
        lab, kspace_full=kspace * (np.arange(40) % 2 == 0), calib=kspace[0, ..., 10:30], odd=kspace[0, 0, :2]
    )
    assert lab.explains(lab.read(path), image)
    with pytest.raises(InputError, match=r"Change data\.reference"):
        lab.read(path, reference="odd")


def test_a_reconstruction_cropped_to_the_header(lab):
    image, maps, phase = lab.scene((32, 32))
    kspace = lab.transform(np.pad(maps * image * phase, ((0, 0), (16, 16), (5, 5)))) + lab.noise((4, 64, 42))
    mask = (np.arange(42) % 2 == 1) | (np.abs(np.arange(42) - 21) < 7)
    found = lab.read(
        hdf5(lab, kspace=kspace[None] * mask, ismrmrd_header=lab.header((64, 42, 1), (32, 32, 1)))
    )
    whole = np.pad(image, ((0, 0), (5, 5)))
    placed, told = read_mri_reconstruction(hdf5(lab, "net.h5", reconstruction=image[None]), found)
    assert np.array_equal(placed, whole) and not told.warnings
    assert np.array_equal(told.validity[0], np.pad(np.ones((32, 32), bool), ((0, 0), (5, 5))))
    placed, told = read_mri_reconstruction(lab.npy(np.pad(whole, ((16, 16), (0, 0)))), found)
    assert np.array_equal(placed, whole) and told.validity is None
    with pytest.raises(InputError, match="own grid") as refusal:
        read_mri_reconstruction(lab.npy(image[::2, ::2]), found)
    assert "data.shape" not in str(refusal.value)


def test_a_reconstruction_keeps_its_phase_only_under_the_users_maps(lab):
    (image, kspace), (_, maps, phase) = lab.kspace(), lab.scene()
    path, theirs = lab.npy(kspace), image * phase
    estimated, given = lab.read(path), lab.read(path, coil_maps=lab.npy(maps, "maps.npy"), phase="none")
    for file in (lab.cfl(theirs, "image"), lab.npy(np.stack([theirs.real, theirs.imag]), "image.npy")):
        assert np.allclose(read_mri_reconstruction(file, estimated)[0], image, atol=1e-6)
        assert np.allclose(read_mri_reconstruction(file, given)[0], theirs, atol=1e-6)


def test_a_reconstruction_on_another_scale_or_upside_down_is_reported(lab):
    image, kspace = lab.kspace()
    found = lab.read(lab.npy(kspace))
    placed, told = read_mri_reconstruction(lab.npy(image / 300, "image.npy"), found)
    assert np.allclose(placed, image, rtol=0.01) and "another scale" in told.warnings[0]
    assert "flipped" in read_mri_reconstruction(lab.npy(image[::-1], "image.npy"), found)[1].warnings[0]
