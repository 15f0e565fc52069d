import gzip
import tracemalloc

import nibabel
import numpy as np
import PIL.Image
import pytest

from buqo_torch.core.errors import InputError
from buqo_torch.io.fits_writer import write_fits
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.radio.grid import Grid
from buqo_torch.io.regions import read_regions

SHAPE = (12, 16)
LABELS = np.zeros(SHAPE, np.uint8)
LABELS[1:3, 2:7], LABELS[8:11, 12:14] = 2, 7
SKY = Grid(SHAPE, 1e-6, {"CRVAL1": 10.0, "CRVAL2": 50.0, "RADESYS": "ICRS"}).geometry
AFFINE = np.array([[0, -1.6, 3, 20], [2, 0, 0, -30], [0, 1.2, 4, 7], [0, 0, 0, 1]])
SCAN = Geometry(affine=AFFINE.tolist())


def write(path, values, kind):
    with path.open("wb") as file:
        if kind == "npy":
            np.save(file, values)
        elif kind == "png":
            PIL.Image.fromarray(values).save(file, "PNG")
        elif kind == "nifti":
            file.write(gzip.compress(nibabel.Nifti1Image(values, np.eye(4)).to_bytes()))
    if kind == "fits":
        write_fits(path, np.where(values, values, np.nan)[None, None], Geometry())
    return path


def assert_labels(regions):
    np.testing.assert_array_equal([region.mask for region in regions], [LABELS == 2, LABELS == 7])


@pytest.mark.parametrize("geometry", [Geometry(), SCAN])
@pytest.mark.parametrize("kind", ["npy", "png", "nifti", "fits"])
def test_masks_and_labels(tmp_path, kind, geometry):
    regions = read_regions(write(tmp_path / "lésions.NII.GZ", LABELS, kind), SHAPE, geometry, "mri")
    assert [region.name for region in regions] == ["lésions_2", "lésions_7"]
    assert_labels(regions)
    (region,) = read_regions(
        write(tmp_path / "a.mask.npy", LABELS.clip(0, 1) * 255, kind), SHAPE, geometry, "mri"
    )
    assert (region.name, region.problem, region.mask.dtype) == ("a", None, bool)
    np.testing.assert_array_equal(region.mask, LABELS > 0)


def test_a_stack_of_masks(tmp_path):
    assert_labels(read_regions(write(tmp_path / "a", np.stack([LABELS == 2, LABELS == 7]), "npy"), SHAPE))


def test_a_png_over_a_sky_has_north_on_top(tmp_path):
    assert_labels(read_regions(write(tmp_path / "a", LABELS[::-1], "png"), SHAPE, SKY))


@pytest.mark.parametrize(
    ("background", "colours", "names"),
    [
        ((0, 0, 0), [(0, 0, 255), (255, 0, 0)], ["a_0000ff", "a_ff0000"]),
        ((255, 255, 255, 0), [(0, 255, 0, 128), (0, 0, 0, 128)], ["a_00ff00", "a_000000"]),
    ],
)
def test_each_colour_is_a_region(tmp_path, background, colours, names):
    picture = np.full((*SHAPE, len(background)), background, np.uint8)
    picture[LABELS == 2], picture[LABELS == 7] = colours
    regions = read_regions(write(tmp_path / "a.png", picture, "png"), SHAPE)
    assert [region.name for region in regions] == names
    assert_labels(regions)


def test_palette_entries_are_labels(tmp_path):
    picture = PIL.Image.fromarray(LABELS)
    picture.putpalette([255] * 3 + [9, 200, 9] * 7)
    picture.save(tmp_path / "a.png")
    assert_labels(read_regions(tmp_path / "a.png", SHAPE))


def test_a_soft_edge_is_cut_at_half(tmp_path):
    radius = np.hypot(*np.ogrid[-5.3:6, -7.1:8])
    soft = (255 * (4.5 - radius).clip(0, 1)).round().astype(np.uint8)
    (region,) = read_regions(write(tmp_path / "a", soft, "png"), SHAPE)
    np.testing.assert_array_equal(region.mask, radius < 4)


@pytest.mark.parametrize("geometry", [SCAN, Geometry()])
@pytest.mark.parametrize("orientation", [[[0, -1], [1, 1], [2, 1]], [[2, 1], [0, -1], [1, -1]]])
def test_nifti_saved_in_another_orientation(tmp_path, orientation, geometry):
    volume = nibabel.Nifti1Image(LABELS[..., None], np.array(geometry.affine or np.eye(4)))
    volume.as_reoriented(np.array(orientation)).to_filename(tmp_path / "a.nii")
    assert_labels(read_regions(tmp_path / "a.nii", SHAPE, geometry, "mri"))


def test_nifti_volume_gives_the_scanned_slice(tmp_path):
    volume = np.stack([LABELS * 0 + 9, LABELS * 0, LABELS], -1)[1:]
    affine = AFFINE @ nibabel.affines.from_matvec(np.eye(3), [1, 0, -2])
    nibabel.Nifti1Image(volume, affine).to_filename(tmp_path / "a.nii")
    *regions, elsewhere = read_regions(tmp_path / "a.nii", SHAPE, SCAN, "mri")
    assert_labels(regions)
    assert "another slice" in elsewhere.problem
    nibabel.Nifti1Image(LABELS, AFFINE * [2, 2, 1, 1]).to_filename(tmp_path / "a.nii")
    with pytest.raises(InputError, match=r"another grid.*no position in the scanner"):
        read_regions(tmp_path / "a.nii", SHAPE, Geometry(affine=SCAN.affine, in_scanner=False), "mri")


def test_a_fits_mask_follows_its_wcs(tmp_path):
    cards = SKY.fits_header | {"CDELT1": -SKY.fits_header["CDELT1"], "CRPIX1": 11.0, "CRPIX2": 10.0}
    write_fits(tmp_path / "a", np.pad(LABELS[:, ::-1], 3), Geometry(cards))
    assert_labels(read_regions(tmp_path / "a", SHAPE, SKY))


def test_what_is_not_a_mask(tmp_path):
    assert "empty" in read_regions(write(tmp_path / "a", 0 * LABELS, "npy"), SHAPE)[0].problem
    noise = np.random.default_rng(0).random(SHAPE)
    for values, kind, message in (
        (LABELS.T, "npy", r"shape \(16, 12\).*transposed"),
        (LABELS[1:], "nifti", r"shape \(11, 16\)"),
        (noise, "npy", "not a mask"),
        ((255 * noise).astype(np.uint8), "png", "not a mask"),
    ):
        with pytest.raises(InputError, match=message):
            read_regions(write(tmp_path / "a", values, kind), SHAPE)


def test_many_regions_take_little_memory(tmp_path):
    labels = np.zeros((512, 512), np.uint16)
    labels[::16, ::16] = np.arange(1, 1025).reshape(32, 32)
    read_regions(write(tmp_path / "a", LABELS, "npy"), SHAPE)
    tracemalloc.start()
    regions = read_regions(write(tmp_path / "a", labels, "npy"), labels.shape)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 64 * labels.size
    np.testing.assert_array_equal(regions[700].mask, labels == 701)
