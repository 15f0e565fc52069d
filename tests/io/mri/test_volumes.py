"""All slices of a file as one volume, and where that lies in the patient."""

import nibabel
import numpy as np
import pytest

import buqo_torch as buqo
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.mri.reader import extent_of
from buqo_torch.io.mri.reconstruction import read_mri_reconstruction
from buqo_torch.io.viewers import write_nifti

# In LPS. The readout runs to the patient's left.
AXIAL = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
TURNED = nibabel.affines.from_matvec(nibabel.eulerangles.euler2mat(0.3, 0.2, 0.1) * [2, 1.5, 3], [9, -20, 5])


def body(lab):
    """Six planes, of which the first is air, and the coils' view of them."""
    image, maps, phase = lab.scene((24, 28))
    volume = image * np.array([0, 0.5, 1, 0.9, 0.8, 0.6])[:, None, None]
    return volume, (maps * phase)[:, None] * volume


def misfit(found, volume):
    """By the Fourier sums, term by term."""
    waves = [
        np.exp(-1j * np.outer(np.arange(n) - n // 2, k)) for n, k in zip(found.shape, found.k, strict=True)
    ]
    model = np.einsum("cdij,dm,im,jm->cm", found.coil_maps * volume, *waves, optimize="optimal")
    assert np.median(found.sigma) < 0.008 * np.sqrt(volume.size)
    return np.mean(np.abs((model - found.y) / found.sigma) ** 2) / 2


def volume_file(lab, seen, kept=lambda line, partition: True):
    kspace = lab.transform(seen, (1, 2, 3)) + lab.noise(seen.shape)
    lines = [
        {"data": kspace[:, z, y], "kspace_encode_step_1": y, "kspace_encode_step_2": z, **AXIAL}
        for z, y in np.ndindex(seen.shape[1:3])
        if kept(y, z)
    ]
    return lab.ismrmrd(lab.header(seen.shape[:0:-1]), [each | {"position": (10, 20, 30)} for each in lines])


@pytest.mark.parametrize("form", ["3-D", "bart", "stack"])
def test_the_true_volume_explains_all_slices(lab, form):
    volume, seen = body(lab)
    if form == "3-D":
        path = volume_file(lab, seen)
    elif form == "bart":
        path = lab.cfl((lab.transform(seen, (1, 2, 3)) + lab.noise(seen.shape)).transpose(2, 3, 1, 0))
    else:
        kspace, places = lab.transform(seen) + lab.noise(seen.shape), enumerate([1, 3, 5, 0, 2, 4])
        slices = [lab.lines(kspace[:, z], slice=n, position=(10, 20, 15 + 6 * z), **AXIAL) for n, z in places]
        path = lab.ismrmrd(lab.header((28, 24, 1)), [line for lines in slices for line in lines])
    found, extent = lab.read(path, slice="all"), extent_of(path)
    assert found.shape == extent.shape == volume.shape and extent.joint == (form != "stack")
    assert misfit(found, volume) < 1.15 and not found.warnings and found.geometry == extent.geometry
    assert extent.slices == ((3, 0, 4, 1, 5, 2) if form == "stack" else tuple(range(6)))
    assert found.geometry.oriented == (form != "bart")
    if form != "bart":
        assert found.geometry.voxel_size == pytest.approx((6 if form == "stack" else 5, 3, 2))
        assert np.allclose(found.geometry.affine @ np.array([12, 14, 0, 1]), [-10, -20, 15, 1])
    assert np.allclose(read_mri_reconstruction(lab.npy(7 * volume, "x.npy"), found)[0], volume, rtol=0.02)


def test_a_volume_that_is_undersampled_both_ways_is_split_along_the_readout(lab):
    volume, seen = (np.moveaxis(each, -3, -1).swapaxes(-3, -2) for each in body(lab))
    path = volume_file(lab, seen, lambda y, z: (y + z) % 2 == 0 or max(abs(y - 12), abs(z - 14)) < 8)
    found = lab.read(path, slice="all")
    assert misfit(found, body(lab)[0]) < 1.15 and found.geometry.voxel_size == pytest.approx((2, 3, 5))
    assert found.shape == volume.shape[::-1]


@pytest.mark.slow
def test_a_ball_that_is_too_faint_in_a_slice_is_detected_in_the_files_volume(lab):
    lab.sigma, (_, maps, _) = 0.05, lab.scene((32, 32), coils=8)
    offsets = np.indices((24, 32, 32)) - np.reshape([12, 16, 16], (3, 1, 1, 1))
    ball = np.linalg.norm(offsets, axis=0) <= 3
    seen = maps[:, None] * (np.abs(offsets[0]) < 11) * (np.hypot(*offsets[1:]) < 13) * (1 + 0.05 * ball)
    path = lab.npy(lab.transform(seen, (1, 2, 3)) + lab.noise(seen.shape))
    whole, one = (lab.read(path, slice=at, coil_axis=0, partition_axis=1) for at in ("all", 12))
    assert not whole.warnings and whole.posterior().local_test(ball).outcome == "detected"
    assert one.posterior().local_test(ball[12]).outcome != "detected"


def test_uneven_slices_have_no_affine(lab):
    kspace = lab.kspace()[1]
    slices = [lab.lines(kspace, slice=n, position=(0, 0, z), **AXIAL) for n, z in enumerate([0, 5, 20])]
    extent = extent_of(lab.ismrmrd(lab.header((40, 32, 1)), [line for lines in slices for line in lines]))
    assert extent.geometry.affine is None and "evenly" in extent.warnings[0]


def test_a_spot_on_the_patients_left_stays_there(lab):
    """The scene's bright spot lies at higher columns and lower rows: to the left, and in front."""
    found = lab.read(volume_file(lab, body(lab)[1]), slice="all")
    kspace = found.y.reshape(-1, *found.shape)
    image = np.linalg.norm(np.fft.fftshift(np.fft.ifftn(kspace, axes=(1, 2, 3)), (1, 2, 3)), axis=0)
    write_nifti(lab.folder / "map.nii", image, found.geometry, volume=True)
    viewed = nibabel.as_closest_canonical(nibabel.load(lab.folder / "map.nii"))
    peak = np.unravel_index(viewed.get_fdata().argmax(), viewed.shape)
    assert nibabel.affines.apply_affine(viewed.affine, peak) == pytest.approx([-18, -11, 25])
    nibabel.Nifti1Image(np.uint8(viewed.get_fdata() == viewed.get_fdata().max()), viewed.affine).to_filename(
        lab.folder / "mask.nii"
    )
    (region,) = buqo.read_regions(lab.folder / "mask.nii", found.shape, found.geometry, "mri")
    assert np.array_equal(region.mask, image == image.max())


def balls(affine, shape, centres, radius=7):
    """Labels (row, column, slice) of balls about these places in millimetres."""
    places = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    return sum(n * (np.linalg.norm(places - at, axis=-1) < radius) for n, at in enumerate(centres, 1))


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("pixel", [(1, 1, 1), (-0.7, 0.7, 2), (2.5, -2.5, 2.5)])
def test_masks_on_another_grid_are_placed_by_their_affine(tmp_path, pixel, plain):
    centres = nibabel.affines.apply_affine(TURNED, [[6, 8, 4], [15, 22, 5.3]])
    sides = np.ceil(70 / np.abs(pixel)).astype(int)
    theirs = nibabel.affines.from_matvec(np.diag(pixel), centres.mean(0) - sides * pixel / 2)
    labels = balls(theirs, sides, centres)
    nibabel.Nifti1Image(np.uint8(labels > 0 if plain else labels), theirs).to_filename(tmp_path / "a.nii")
    geometry, wanted = Geometry(affine=TURNED.tolist()), balls(TURNED, (24, 30, 10), centres)
    regions = sorted(buqo.read_regions(tmp_path / "a.nii", (10, 24, 30), geometry), key=lambda r: r.corner[1])
    assert len(regions) == 2
    for label, region in enumerate(regions, 1):
        true = np.moveaxis(wanted == label, 2, 0)
        assert (region.mask & true).sum() > 0.8 * (region.mask | true).sum()
    fifth = TURNED @ nibabel.affines.from_matvec(np.eye(3), [0, 0, 5])
    both = sum(
        r.mask for r in buqo.read_regions(tmp_path / "a.nii", (24, 30), Geometry(affine=fifth.tolist()))
    )
    assert (both & (wanted[..., 5] > 0)).sum() > 0.75 * (both | (wanted[..., 5] > 0)).sum()


def test_a_lesion_thinner_than_the_slice_keeps_its_outline_and_a_distant_one_is_named(tmp_path):
    labels = np.zeros((20, 20, 21), np.uint8)
    labels[4:10, 6:12, 11], labels[4:10, 6:12, 20] = 1, 2
    affine = nibabel.affines.from_matvec(np.diag([0.5, 0.5, 1]), [-0.25, -0.25, -10])
    nibabel.Nifti1Image(labels, affine).to_filename(tmp_path / "a.nii")
    thin, far = buqo.read_regions(
        tmp_path / "a.nii", (10, 10), Geometry(affine=np.diag([1, 1, 5, 1]).tolist())
    )
    assert thin.mask.sum() == thin.mask[2:5, 3:6].sum() == 9 and "another slice" in far.problem


@pytest.mark.parametrize(
    ("affine", "code", "ours", "cause"),
    [
        (np.eye(4), "aligned", TURNED, "states no position"),
        (TURNED * [2, 2, 1, 1], "mni", TURNED, "MNI"),
        (TURNED, "scanner", None, "no position in the scanner"),
    ],
)
def test_a_mask_that_cannot_be_placed_says_why(tmp_path, affine, code, ours, cause):
    file = nibabel.Nifti1Image(np.ones((5, 6, 7), np.uint8), affine)
    file.set_sform(affine, code)
    file.to_filename(tmp_path / "a.nii")
    for shape in ((24, 30), (10, 24, 30)):
        with pytest.raises(buqo.InputError, match=cause):
            buqo.read_regions(
                tmp_path / "a.nii", shape, Geometry(affine=ours if ours is None else ours.tolist())
            )
