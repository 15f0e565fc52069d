import numpy as np
import pytest
import regions as oracle
from astropy import units
from astropy.wcs import WCS

from buqo_torch.core.errors import InputError
from buqo_torch.image import scales
from buqo_torch.io.ds9_writer import ds9_catalogue
from buqo_torch.io.images import read_image
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.radio.grid import Grid
from buqo_torch.io.regions import box_region, circle_region, parse_region, read_regions

SHAPE = (40, 50)
ROWS, COLUMNS = np.indices(SHAPE)


def sky(arcseconds=1.0, **cards):
    centre = {"CRVAL1": 187.5, "CRVAL2": -60.5, "RADESYS": "FK5", "EQUINOX": 2000.0}
    return Grid(SHAPE, np.radians(arcseconds / 3600), centre | cards).geometry


SKY = sky()
DISK = np.hypot(ROWS - 20, COLUMNS - 25) < 3.5


@pytest.fixture
def read(tmp_path):
    def read(text, geometry=SKY, encoding="utf-8"):
        (tmp_path / "mine.txt").write_bytes(text.encode(encoding))
        return read_regions(tmp_path / "mine.txt", SHAPE, geometry, "radio")

    return read


@pytest.mark.parametrize(
    "text",
    [
        "image;circle(26,21,3.5)",
        "physical\nCIRCLE 26 21 3.5",
        "circle(26,21,3.5) # color=red; a remark",
        'fk5;circle(187.5,-60.5,3.5")',
        'J2000; +circle( 12:30:00.0 , -60:30:00 , 3.5" )',
        "fk5\ncircle(12h30m00s,−60d30m00s,3.5″)",
        "wcs;circle(187.5d,-60.5d,3.5p)",
        'image;circle(26,21,3.5")',
        "image;annulus(26,21,0,2,3.5)",
        "#CRTFv0\ncircle[[25pix, 20pix], 3.5pix]",
        "#CRTFv0\ncircle [[12:30:00.0, -060.30.00.0], 3.5arcsec]",
        "circle[[187.5deg, -60.5deg], 3.5pix], coord=J2000, corr=[I, Q]",
        f"#CRTF\nglobal coord=J2000\n+circle[[{np.radians(187.5)}rad, -60d30m00s], 3500mas]",
    ],
)
def test_spellings_of_one_circle(read, text):
    (region,) = read(text)
    assert region.name == "mine"
    np.testing.assert_array_equal(region.mask, DISK)


@pytest.mark.parametrize("joint", [" & !", "-", "+", " "])
def test_shapes_joined_on_a_line_are_not_taken_for_the_first(read, joint):
    joined, plain = read(f"circle(26,21,9){joint}circle(26,21,2)\ncircle(26,21,3.5) text={{box(1)}}")
    assert "joins several shapes" in joined.problem
    np.testing.assert_array_equal(plain.mask, DISK)


@pytest.mark.parametrize("geometry", [SKY, sky(CROTA2=25.0), sky(RADESYS="FK4", EQUINOX=1950.0)])
@pytest.mark.parametrize("frame", ["icrs", "fk4"])
@pytest.mark.parametrize("kind", ["ds9", "crtf"])
def test_sky_shapes_match_the_regions_package(read, geometry, frame, kind):
    wcs = WCS(geometry.fits_header)
    centre = wcs.pixel_to_world(20.3, 24.4).transform_to(frame, merge_attributes=False)
    corners = wcs.pixel_to_world([3.2, 30.1, 55.7], [4.3, 33.6, 10.2]).transform_to(
        frame, merge_attributes=False
    )
    sizes = (21 * units.arcsec, 8 * units.arcsec)
    drawn = [
        oracle.EllipseSkyRegion(centre, *sizes, 30 * units.deg),
        oracle.RectangleSkyRegion(centre, *sizes, 30 * units.deg),
        oracle.CircleAnnulusSkyRegion(centre, *sizes[::-1]),
        oracle.PolygonSkyRegion(corners),
    ]
    options = {"coordsys": frame, "fmt": ".9f"} if kind == "crtf" else {}
    text = oracle.Regions(drawn).serialize(format=kind, **options)
    for ours, theirs in zip(read(text, geometry), drawn, strict=True):
        expected = theirs.to_pixel(wcs).contains(oracle.PixCoord(COLUMNS, ROWS))
        assert (ours.mask != expected).sum() <= 2 < expected.sum()


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize(
    "text", ['fk5;ellipse(187.5,-60.5,9",.3",135)', "ellipse[[187.5deg,-60.5deg],[9arcsec,.3arcsec],45deg]"]
)
def test_an_ellipse_points_to_the_north_east(read, text, mirrored):
    mask = read(text, sky(CDELT1=1 / 3600) if mirrored else SKY)[0].mask
    east = COLUMNS - 25 if mirrored else 25 - COLUMNS
    np.testing.assert_array_equal(mask, (east == ROWS - 20) & (abs(east) <= 6))


def test_a_galactic_angle_counts_from_the_galactic_axes(read):
    positions = WCS(SKY.fits_header).pixel_to_world(COLUMNS, ROWS).galactic
    centre = positions[22, 21]
    distance = centre.separation(positions).arcsec
    turn = centre.position_angle(positions).rad - np.radians(30 - 90)
    expected = np.hypot(distance * np.cos(turn) / 15.2, distance * np.sin(turn) / 4.1) < 1
    (region,) = read(f'galactic;ellipse({centre.l.deg},{centre.b.deg},15.2",4.1",30)')
    np.testing.assert_array_equal(region.mask, expected)


def test_boxes(read):
    corners = WCS(SKY.fits_header).wcs_pix2world([[10, 4], [14, 6]], 0)
    for text in (
        "image;box(13,6,5,3)",
        "image;box(13,6,3,5,90)",
        "box[[10pix,4pix],[14pix,6pix]]",
        "centerbox[[12pix,5pix],[5pix,3pix]]",
        "box[[{:.8f}deg,{:.8f}deg],[{:.8f}deg,{:.8f}deg]] coord=J2000".format(*corners.ravel()),
    ):
        np.testing.assert_array_equal(read(text)[0].mask, box_region((4, 7, 10, 15), SHAPE).mask)
    assert read("image;box(13,16,3,3,5,5,9,7,0)")[0].mask.sum() == 63 - 9


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ("point(3,4) # point=x", "point has no area"),
        ("boxcircle point 3 4", "point has no area"),
        ("# text(3,4) text={note}", "text has no area"),
        ("# vector(3,4,5,6) vector=1", "vector has no area"),
        ("panda(9,9,0,90,1,2,5,1)", "not supported"),
        ("circle(300,4,5)", "off the image"),
        ("circle(3.5,4.5,0.1)", "no pixel"),
        ("circle(3,4,0)", "no pixel"),
        ("circle(3,4,-2)", "negative"),
        ("circle(3,4)", "2 numbers"),
        ("circle(3,4,nan)", "not a number"),
        ("circle(3,4,5", "truncated"),
        ("blob(1,2,3)", "not a DS9 shape"),
        ("fk5;circle(7.5,60.5,1)", "off the image"),
        ("fk5;circle(100,100,1)", "latitude"),
        ("detector;circle(3,4,5)", "detector"),
    ],
)
def test_one_bad_entry_is_reported_and_stops_nothing(read, line, problem):
    bad, good = read(f"image\n{line}\n# circle(1,1,1)\nimage;circle(26,21,3.5)")
    assert bad.mask is None
    assert problem in bad.problem
    np.testing.assert_array_equal(good.mask, DISK)


def test_crtf_entries_without_an_area(read):
    found = read(
        "#CRTFv0\nann circle[[5pix,5pix],3pix]\ntext[[5pix,5pix],'a, b']\ncircle[[5,5],3]\n"
        "circle[[1deg,1deg],1deg] coord=AZEL\ncircle[[5pix,5pix],3pix] label='a, b=c', color=red"
    )
    for region, problem in zip(found, ["annotation", "no area", "unit", "AZEL"], strict=False):
        assert problem in region.problem
    assert (found[4].name, found[4].problem) == ("a, b=c", None)


def test_exclusions(read):
    hole = (ROWS == 20) & (COLUMNS == 25)
    cut, kept, gone = read("image;-circle(26,21,0.5);circle(26,21,3.5);box(26,21,1,1)")
    np.testing.assert_array_equal(kept.mask, DISK & ~hole)
    assert "exclusion" in cut.problem
    assert "exclusions cover" in gone.problem
    disk = "circle[[25pix,20pix],3.5pix]"
    before, _, after = read(f"{disk}\n-circle[[25pix,20pix],0.5pix]\n{disk}")
    np.testing.assert_array_equal([before.mask, after.mask], [DISK & ~hole, DISK])


def test_a_composite_is_one_region(read):
    both, other = read(
        "image\n# composite(5,5,0) || composite=1 text={pair}\ncircle(26,21,3.5) || # color=red\n"
        "point(1,1) ||\nbox(3,3,3,3,0)\ncircle(9,9,2)"
    )
    assert (both.name, both.mask.sum(), other.mask.sum()) == ("pair", DISK.sum() + 9, 9)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_names_and_encodings(read, encoding, end):
    names = ["{nœud; #1}", '"a"', "{a}", "'a_2'", "{}"]
    found = read(end.join(["image", *(f"circle(26,21,3.5) # text={name}" for name in names)]), SKY, encoding)
    assert [region.name for region in found] == ["nœud; #1", "a", "a_3", "a_2", "mine_5"]
    np.testing.assert_array_equal([region.mask for region in found], [DISK] * 5)


def test_files_without_usable_regions(read):
    assert "image has none" in read('fk5;circle(1,2,3")', Geometry())[0].problem
    with pytest.raises(InputError, match="holds no regions"):
        read("# Region file format: DS9 version 4.1\nfk5\n")
    with pytest.raises(InputError, match="corrupt"):
        read("image;circle(1,2,3)\n\0\0")
    with pytest.raises(InputError, match="nor a DS9 or CRTF"):
        read("x,y\n1,2\n")


def test_typed_regions():
    np.testing.assert_array_equal(circle_region((20, 25), 3.5, scales.Grid.of(SHAPE)).mask, DISK)
    assert circle_region((0, 0), 1, scales.Grid.of(SHAPE)).mask.sum() == 3
    np.testing.assert_array_equal(box_region((0, 2, 48, 60), SHAPE).mask, (ROWS < 2) & (COLUMNS >= 48))
    for region in (box_region((40, 45, 0, 5), SHAPE), circle_region((90, 0), 2, scales.Grid.of(SHAPE))):
        assert "off the image" in region.problem
    for text in (
        "circle 12:30:00 -60:30:00 3.5arcsec",
        'circle(187.5,-60.5,3.5")',
        "image circle 26 21 3.5",
        "circle(26,21,3.5)",
        "circle[[25pix,20pix],3.5pix]",
    ):
        np.testing.assert_array_equal(read_regions(text, SHAPE, SKY)[0].mask, DISK)


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: box_region((5, 5, 0, 3), SHAPE),
        lambda: parse_region("circle(1,2)", SHAPE, SKY),
        lambda: parse_region("circle(1,2,3);circle(4,5,6)", SHAPE, SKY),
        lambda: parse_region('circle(20,20,3")', SHAPE, sky(CRVAL1=20.0, CRVAL2=20.0)),
    ],
)
def test_bad_typed_regions(attempt):
    with pytest.raises(InputError):
        attempt()


@pytest.mark.parametrize(
    "geometry", [Geometry(), SKY, sky(2e-6), sky(60, CRVAL1=0.0), sky(RADESYS="FK5", EQUINOX=1987.7)]
)
def test_a_catalogue_reads_back_to_its_masks(read, geometry):
    ring = DISK ^ (np.hypot(ROWS - 20, COLUMNS - 25) < 2.5) ^ ((ROWS == 20) & (COLUMNS == 25))
    masks = [DISK, ring, np.random.default_rng(0).random(SHAPE) < np.where(ROWS < 12, 0.6, 0)]
    names = ["core", "a} ; circle(1,1,9)\n# {b", "nœud"]
    found = read(ds9_catalogue(zip(names, masks, ["red", "#00ff00", "}"], strict=True), geometry), geometry)
    assert [region.name for region in found] == ["core", "a) , circle(1,1,9) # (b", "nœud"]
    np.testing.assert_array_equal([region.mask for region in found], masks)


def test_the_regions_package_reads_a_catalogue():
    (region,) = oracle.Regions.parse(ds9_catalogue([("core", DISK, "red")], SKY), format="ds9")
    assert region.meta["text"] == "core"
    np.testing.assert_array_equal(region.to_pixel(WCS(SKY.fits_header)).to_mask().to_image(SHAPE), DISK)


def test_real_region_files(shared):
    image, folder = read_image(shared / "data/sky/pybdsf_ch0_I.fits"), shared / "data/regions"
    found = read_regions(folder / "pybdsf_srl.ds9.reg", (129, 129), image.geometry)
    wcs = WCS(image.geometry.fits_header)
    for ours, theirs in zip(found, oracle.Regions.read(folder / "pybdsf_srl.ds9.reg"), strict=True):
        assert (ours.mask != theirs.to_pixel(wcs).to_mask().to_image((129, 129))).sum() <= 1
    assert any(region.mask[50, 94] for region in found)
    for name, count, areas in (("ds9.image.reg", 16, 5), ("ds9.fk5.reg", 16, 0), ("CRTF_CARTA.crtf", 2, 0)):
        found = read_regions(folder / name, (700, 700), image.geometry)
        assert (len(found), sum(region.problem is None for region in found)) == (count, areas)
