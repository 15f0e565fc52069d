import gzip

import nibabel
import numpy as np
import PIL.Image
import pytest
from astropy.io import fits

from buqo_torch.core.errors import InputError
from buqo_torch.io.fits_cards import restoring_beam
from buqo_torch.io.fits_writer import write_fits
from buqo_torch.io.images import read_image, read_reconstruction
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.radio.grid import Grid
from buqo_torch.io.sky import Sky

PIXELS = np.arange(48.0).reshape(6, 8) - 5
CELL = 1e-3 / 3600
CENTRE = {"CRVAL1": 187.7, "CRVAL2": 12.4, "RADESYS": "FK5", "EQUINOX": 2000.0}
SKY = Grid(PIXELS.shape, np.radians(CELL), CENTRE).geometry


@pytest.fixture
def path(tmp_path):
    return tmp_path / "une image é.DAT"


def save(path, values):
    with path.open("wb") as file:
        np.save(file, values)
    return path


def cards_of(geometry):
    """To the digits that a FITS card holds."""
    return {
        key: f"{value:.10e}" if isinstance(value, float) else value
        for key, value in geometry.fits_header.items()
    }


def with_cards(path, pixels, **cards):
    fits.writeto(path, pixels, fits.Header(list((SKY.fits_header | cards).items())), overwrite=True)
    return path


@pytest.mark.parametrize("geometry", [Geometry(), SKY])
def test_fits_round_trip(path, geometry):
    write_fits(path, PIXELS, geometry)
    image = read_image(path)
    np.testing.assert_array_equal(image.pixels, PIXELS)
    assert cards_of(image.geometry) == cards_of(geometry)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_fits_extension_with_extra_axes_and_gzip(path, kind):
    cube = np.stack([PIXELS, 0 * PIXELS])[None].astype(np.int16)
    fits.HDUList([fits.PrimaryHDU(), kind(cube)]).writeto(path)
    path.write_bytes(gzip.compress(path.read_bytes()))
    image = read_image(path)
    np.testing.assert_array_equal(image.pixels, PIXELS)
    assert "first of the 2 planes" in image.notes[0]


@pytest.mark.parametrize(
    "cards",
    [
        {"CD1_1": 0.0, "CD2_2": 0.0},
        {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "PV1_1": 1.0, "PV1_2": 0.0, "PV2_1": 1.0},
        {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV", "PV1_1": 1.0, "PV2_1": 1.0},
        {"CRVAL1": None, "CRVAL2": None, "OBSRA": 187.7, "OBSDEC": 12.4},
    ],
)
def test_the_wcs_of_other_programs(path, cards):
    cards = {key: value for key, value in (SKY.fits_header | cards).items() if value is not None}
    fits.writeto(path, PIXELS, fits.Header(cards))
    corner = Sky(read_image(path).geometry).to_pixels(Sky(SKY).to_sky(np.array([[7, 5]])))
    np.testing.assert_allclose(corner, [[7, 5]], atol=1e-3)


@pytest.mark.parametrize(
    "cards", [{"CRVAL1": "12:30:48"}, {"CD1_1": 1.0, "CD2_1": 1.0, "CD1_2": 0.0, "CD2_2": 0.0}]
)
def test_a_broken_wcs_is_left_out(path, cards):
    assert "CTYPE1" not in read_image(with_cards(path, PIXELS, **cards)).geometry.fits_header


def test_fits_blanks_scaling_and_sloppy_cards(path):
    with_cards(
        path, PIXELS.astype(np.int16), BLANK=-5, XSCALE=2, CUNIT1="DEGREES", CRVAL2="12.4", OBJECT="zzzz"
    )
    path.write_bytes(path.read_bytes().replace(b"XSCALE", b"BSCALE").replace(b"'zzzz    '", b"'caf\xe9     "))
    image = read_image(path)
    np.testing.assert_array_equal(image.pixels, np.where(PIXELS == -5, 0, 2 * PIXELS))
    assert "1 blank" in image.notes[0]
    assert cards_of(image.geometry) == cards_of(SKY)


def test_fits_sky_axes_need_not_come_first(path):
    header = {"CTYPE1": "FREQ", "CTYPE2": "RA---TAN", "CTYPE3": "DEC--TAN", "CDELT2": -0.1, "CDELT3": 0.2}
    fits.writeto(path, np.stack([PIXELS, PIXELS + 1], -1), fits.Header(list(header.items())))
    image = read_image(path)
    np.testing.assert_array_equal(image.pixels, PIXELS)
    assert [image.geometry.fits_header[key] for key in ("CTYPE1", "CDELT2")] == ["RA---TAN", 0.2]


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (np.array([[0, 51], [255, 0]], np.uint8), [[0, 0.2], [1, 0]]),
        (np.array([[0, 13107], [65535, 1]], np.uint16), [[0, 0.2], [1, 1 / 65535]]),
        (np.array([[0, 1], [1, 0]], bool), [[0, 1], [1, 0]]),
        (np.array([[[255, 0, 0], [255] * 3]] * 2, np.uint8), [[0.299, 1]] * 2),
        (np.array([[[255, 255, 255, 0], [255] * 4]] * 2, np.uint8), [[0, 1]] * 2),
    ],
)
def test_png(path, stored, expected):
    PIL.Image.fromarray(stored).save(path, "PNG")
    np.testing.assert_allclose(read_image(path).pixels, expected)


def test_png_palette(path):
    picture = PIL.Image.fromarray(np.eye(2, dtype=np.uint8))
    picture.putpalette([255, 255, 255, 51, 51, 51])
    picture.save(path, "PNG")
    np.testing.assert_allclose(read_image(path).pixels, [[0.2, 1], [1, 0.2]])


def test_nifti_volume_gives_its_middle_slice_in_place(path):
    affine = np.diag([2.0, 3, 4, 1])
    path.write_bytes(nibabel.Nifti2Image(np.stack([0 * PIXELS, PIXELS, 0 * PIXELS]), affine).to_bytes())
    image = read_image(path)
    np.testing.assert_array_equal(image.pixels, PIXELS)
    np.testing.assert_allclose(image.geometry.affine @ np.array([4, 5, 0, 1]), affine @ [1, 4, 5, 1])


def test_numpy(path):
    np.testing.assert_array_equal(read_image(save(path, PIXELS[None])).pixels, PIXELS)
    np.testing.assert_array_equal(read_image(save(path, 1j * PIXELS)).pixels, abs(PIXELS))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.array([[{}]]), "pickled"),
        (np.ones(5), "not an image"),
        (np.full((2, 2), "a"), "array of numbers"),
        (np.ones((2, 3, 4)), "one 2-D image"),
        (PIXELS * np.nan, "blank"),
    ],
)
def test_arrays_that_are_not_images(path, values, message):
    with pytest.raises(InputError, match=message):
        read_image(save(path, values))


@pytest.mark.parametrize("kind", ["fits", "npy", "png", "nifti"])
def test_truncated(path, kind):
    noise = np.random.default_rng(0).integers(0, 255, (100, 100), np.uint8)
    {
        "fits": lambda: fits.writeto(path, noise),
        "npy": lambda: save(path, noise),
        "png": lambda: PIL.Image.fromarray(noise).save(path, "PNG"),
        "nifti": lambda: path.write_bytes(nibabel.Nifti1Image(noise, np.eye(4)).to_bytes()),
    }[kind]()
    path.write_bytes(path.read_bytes()[:6000])
    with pytest.raises(InputError, match="truncated"):
        read_image(path)


def test_size_is_checked_before_allocating(path):
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**7,) * 2}
        )
    with pytest.raises(InputError, match="GB"):
        read_image(path)


def test_a_reconstruction_is_flipped_into_agreement(path):
    for pixels, cards in (
        (PIXELS[:, ::-1], {"CDELT1": CELL, "CRPIX1": 4.0}),
        (PIXELS[::-1], {"CDELT2": -CELL, "CRPIX2": 3.0}),
        (PIXELS, {"RADESYS": "ICRS"}),
    ):
        np.testing.assert_array_equal(
            read_reconstruction(with_cards(path, pixels, **cards), (6, 8), SKY), PIXELS
        )
    np.testing.assert_array_equal(read_reconstruction(save(path, PIXELS[None, None]), (6, 8), SKY), PIXELS)


@pytest.mark.parametrize(
    ("pixels", "cards", "message"),
    [
        (PIXELS, {"CRPIX1": 4.5}, r"another grid.*\[3, 4\] falls at its \[3.00, 3.50\]"),
        (PIXELS, {"CDELT1": -2 * CELL, "CDELT2": 2 * CELL}, "another grid"),
        (PIXELS, {"CRVAL1": 7.7}, "another part of the sky"),
        (PIXELS, {"CRPIX1": 40.0}, "another grid"),
        (np.stack([PIXELS, 2 * PIXELS]), {}, "planes differ"),
        (PIXELS, {"BUNIT": "Jy/beam"}, "BMAJ"),
    ],
)
def test_a_reconstruction_that_does_not_match_is_refused(path, pixels, cards, message):
    with pytest.raises(InputError, match=message):
        read_reconstruction(with_cards(path, pixels, **cards), (6, 8), SKY)


def test_a_clean_image_may_have_any_size_on_the_lattice(path):
    def read(pixels, **cards):
        return read_reconstruction(with_cards(path, pixels, **cards), (6, 8), SKY)

    np.testing.assert_array_equal(read(np.pad(PIXELS, 3, "edge"), CRPIX1=8.0, CRPIX2=7.0), PIXELS)
    np.testing.assert_array_equal(
        read(PIXELS[1:-1, 1:-1], CRPIX1=4.0, CRPIX2=3.0), np.pad(PIXELS[1:-1, 1:-1], 1)
    )
    # AIPS and DIFMAP put the centre one column further left.
    np.testing.assert_array_equal(read(PIXELS, CRPIX1=4.0), np.pad(PIXELS[:, :-1], [(0, 0), (1, 0)]))


@pytest.mark.parametrize("kept_in", ["header", "history", "table"])
def test_a_restored_point_without_its_beam_weighs_as_a_point(path, kept_in):
    north, west = np.indices((48, 48)) - 24
    along, across = north * 0.8 - west * 0.6, north * 0.6 + west * 0.8
    beam = {"BMAJ": 6 * CELL, "BMIN": 3 * CELL, "BPA": np.degrees(np.arctan(0.75))}
    cards = (
        beam
        if kept_in == "header"
        else {"HISTORY": "AIPS   CLEAN " + " ".join(f"{k}= {v:.4E}" for k, v in beam.items())}
    )
    with_cards(path, 0.5 ** ((along / 3) ** 2 + (across / 1.5) ** 2), BUNIT="JY/BEAM", **cards)
    if kept_in == "table":
        with_cards(path, fits.getdata(path), BUNIT="Jy/beam")
        sizes = {"BMAJ": 6e-3, "BMIN": 3e-3, "BPA": beam["BPA"]}
        columns = [fits.Column(name, "E", array=[value]) for name, value in sizes.items()]
        table = fits.BinTableHDU.from_columns(columns, name="BEAMS")
        fits.append(path, table.data, table.header)
    weights = np.exp(-(north**2 + west**2) / (2 * 2.5**2))
    blurred, sharp = (read_reconstruction(path, (48, 48), SKY, each) for each in (False, True))
    assert (weights * blurred).sum() < 0.7
    assert (weights * sharp).sum() == pytest.approx(1, abs=0.01)


def test_a_restored_image_is_interpolated_onto_a_cut_out(path):
    rows, columns = np.ogrid[-3:61, -4:60]
    beam = 0.5 ** (((rows - 40.3) / 2) ** 2 + ((columns - 30.6) / 2) ** 2)
    cut = Grid((16, 16), np.radians(CELL), CENTRE).moved(*Sky(SKY).to_sky([[34.6, 43.3]])[0])
    with_cards(path, beam, BUNIT="Jy/beam", BMAJ=4 * CELL, BMIN=4 * CELL)
    found = read_reconstruction(path, cut.shape, cut.geometry)
    np.testing.assert_allclose(
        found / found[8, 8], 0.5 ** ((np.indices((16, 16)) - 8) ** 2 / 4).sum(0), atol=3e-3
    )
    assert found.sum() == pytest.approx(1, 1e-3)


@pytest.mark.parametrize(
    ("cards", "flux"),
    [
        ({"BUNIT": "JY/BEAM", "HISTORY": "CONVL BMAJ=   0.0060 BMIN=   0.0040 BPA=   0.0/Output beam"}, 1),
        ({"BUNIT": "Jy/beam", "HISTORY": "restoration: 0.006 by 0.004 (arcsec) at pa 0 (deg)"}, 1),
        ({"BUNIT": "JY/BEAM", "BMAJ": 6 * CELL, "BMIN": 4 * CELL}, 1),
        ({"BUNIT": "mJy beam-1", "BMAJ": 6 * CELL, "BMIN": 4 * CELL}, 1e-3),
        (
            {
                "BUNIT": "JY/BEAM",
                "HISTORY": f"AIPS   CLEAN BMAJ=  {6 * CELL:.4E} BMIN=  {4 * CELL:.4E} BPA= 0",
            },
            1,
        ),
    ],
)
def test_a_restored_point_source_sums_to_its_flux(path, cards, flux):
    rows, columns = np.ogrid[-16:16, -16:16]
    beam = 0.5 ** ((rows / 3) ** 2 + (columns / 2) ** 2)
    assert read_reconstruction(with_cards(path, beam, **cards), (32, 32), SKY).sum() == pytest.approx(
        flux, 1e-4
    )


@pytest.mark.parametrize(
    ("name", "shape", "system"),
    [("W28_256", (256, 256), None), ("M31", (256, 256), "FK5"), ("3c288", (257, 256), "FK4")],
)
def test_real_skies(shared, tmp_path, name, shape, system):
    image = read_image(shared / f"data/sky/{name}.fits")
    assert (image.pixels.shape, image.geometry.fits_header.get("RADESYS")) == (shape, system)
    write_fits(tmp_path / "copy.fits", image.pixels, image.geometry)
    assert read_image(tmp_path / "copy.fits").geometry == image.geometry


@pytest.mark.parametrize(
    "lines",
    [
        [
            "PUTHEAD BMIN = 0.0 / old",
            "PUTHEAD BMIN = 2D-3 / new",
            "PUTHEAD BMAJ = 3E-3 / new",
            "PUTHEAD BPA=9",
        ],
        ["AIPS CLEAN BMAJ= 1E-3 BMIN= 2E-3 BPA= 9", "PUTHEAD BMAJ= 3E-3 / New", "PUTHEAD BMAJ= 1E-3 / Old"],
        ["IMAGR BMAJ= 5.0 BMIN= 5.0", "BMAJ = 0.003", "BMIN = 0.002", "BPA = 9"],
    ],
)
def test_the_latest_value_of_each_of_a_beams_keywords_counts(lines):
    assert restoring_beam({"HISTORY": lines}) == (0.003, 0.002, 9)
