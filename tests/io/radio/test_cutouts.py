"""Wide fields, against visibilities summed directly from directions on the sphere."""

from functools import partial

import numpy as np
import pytest
import torch
from astropy.io import fits
from astropy.wcs import WCS
from radio_files import ARCSEC, CENTRE, LIGHT, ROWS, frequency_table, write_measurement_set, write_uvfits
from scipy.optimize import nnls

from buqo_torch.calibration import sky_model
from buqo_torch.core.errors import InputError
from buqo_torch.io.measurements import Shard
from buqo_torch.io.radio import assemble
from buqo_torch.io.radio.field import read_candidates, read_field
from buqo_torch.io.radio.options import RadioOptions
from buqo_torch.io.reader import read_measurements
from buqo_torch.io.regions import read_regions
from buqo_torch.io.sky import Sky

COUNT, HERTZ = 1500, 1.41e9
UVW = np.random.default_rng(1).normal(size=(3, COUNT)).clip(-3, 3) * 800
UVW = (UVW / HERTZ).astype(np.float32).astype(float) * HERTZ
CELL = {"cell_size": "20arcsec"}
CARDS = {
    "CTYPE1": "RA---SIN",
    "CTYPE2": "DEC--SIN",
    "CRVAL1": CENTRE[0],
    "CRVAL2": CENTRE[1],
    "EQUINOX": 2000.0,
}
CARDS |= {"CDELT1": -20 / 3600, "CDELT2": 20 / 3600, "CRPIX1": 257, "CRPIX2": 257, "BUNIT": "JY/PIXEL"}
SKY = {(400, 100): 0.02, (405, 93): 0.01, (120, 380): 1.0, (430, 110): 0.5}
"""Jy at rows and columns of a 512² image. The first two are neighbours."""


def place(row, column, cards=CARDS):
    return tuple(WCS(cards).wcs_pix2world([[column, row]], 0)[0])


def visibilities(sky, uvw=UVW, cards=CARDS):
    total = 0
    for pixel, flux in sky.items():
        (a, d), (a0, d0) = np.radians(place(*pixel, cards)), np.radians(CENTRE)
        east = np.cos(d) * np.sin(a - a0)
        north = np.sin(d) * np.cos(d0) - np.cos(d) * np.sin(d0) * np.cos(a - a0)
        total = total + flux * np.exp(
            2j * np.pi * np.tensordot([east, north, np.sqrt(1 - east**2 - north**2) - 1], uvw, 1)
        )
    return total


def observe(folder, y, sigma=1.0, uvw=UVW, width=1e3, seconds=None):
    data = np.stack([y.real, y.imag, np.full(y.size, sigma**-2)], -1).reshape(-1, 1, 1, 1, 3)
    given = dict(zip(("UU---SIN", "VV---SIN", "WW---SIN"), uvw / HERTZ, strict=True))
    given |= {"BASELINE": np.full(y.size, 258.0), "DATE": np.zeros(y.size)}
    given |= {"INTTIM": seconds and np.full(y.size, seconds)}
    header = {"CRPIX4": 1.0, "CDELT4": width}
    return write_uvfits(folder / "in.uvfits", data, 1, given, [], header)


def model_image(folder, sky, name="model.fits", **cards):
    image = np.zeros((1, 1, 512, 512), np.float32)
    for pixel, flux in sky.items():
        image[0, 0][pixel] = flux
    fits.writeto(folder / name, image, fits.Header(list((CARDS | cards).items())), overwrite=True)
    return folder / name


def read(path, shard=None, **options):
    return read_measurements(path, radio=RadioOptions(**{"shape": (32, 32), **CELL, **options}), shard=shard)


def predicted(found, sky):
    """From where the cut-out's own WCS puts the sources."""
    wcs, total = WCS(found.geometry.fits_header), 0
    for pixel, flux in sky.items():
        offset = wcs.wcs_world2pix([place(*pixel)], 0)[0, ::-1] - np.array(found.shape) // 2
        sag = 1 - np.sqrt(1 - np.radians(wcs.wcs.cdelt[1]) ** 2 * offset @ offset)
        total = total + flux * np.exp(-1j * offset @ found.k + 2j * np.pi * sag * found.w_term.get("w", 0))
    return total


NEAR = dict(list(SKY.items())[:2])


def test_the_centre_moves_exactly(tmp_path):
    path = observe(tmp_path, visibilities(SKY))
    found = read(path, centre=place(400, 100), w_term=True)
    np.testing.assert_allclose(found.y, predicted(found, SKY), atol=1e-6)
    assert found.field_pixels == (2 * 156) ** 2
    np.testing.assert_allclose(place(16, 16, found.geometry.fits_header), place(400, 100))
    same = [
        read(path, centre=each).y
        for each in ((150.25, -30.5), ("10:01:00", "-30:30:00"), "10h01m00s -30d30m")
    ]
    np.testing.assert_allclose(same[1:], same[:1] * 2, atol=1e-9)
    with pytest.raises(InputError, match="far from the phase centre"):
        read(path, centre=(10.0, -30.0))


def test_the_physics_takes_the_w_term_and_the_primary_beam(tmp_path):
    uvw = UVW * [[1], [1], [64]]
    beam = 1 - np.indices((8, 8)).sum(0) / 20
    coarse = CARDS | {"CDELT1": -100 / 3600, "CDELT2": 100 / 3600, "CRPIX1": 5, "CRPIX2": 5}
    fits.writeto(tmp_path / "beam.fits", beam, fits.Header(list(coarse.items())))
    apparent = 1 - (8 + (10 - 13) / 5) / 20
    path = observe(tmp_path, visibilities({(266, 243): 2 * apparent}, uvw), uvw=uvw)
    found = read(path, shape=(40, 40), primary_beam=tmp_path / "beam.fits")
    physics, y = found.physics(), torch.tensor(found.y)
    image = torch.zeros(40, 40, dtype=torch.float64)
    image[30, 7] = 2
    np.testing.assert_allclose(physics.A(image), y, atol=1e-4)
    assert found.validity[0][30, 7] and not found.validity[0][39, 39]


@pytest.mark.parametrize("gridded", [False, True])
@pytest.mark.parametrize("tangent", [{}, {"CRVAL1": 150.3, "CRVAL2": -29.8}])
def test_a_model_image_is_subtracted_outside_the_cut_out(tmp_path, monkeypatch, gridded, tangent):
    if gridded:
        pytest.importorskip("ducc0")
        monkeypatch.setattr(sky_model.Components, "direct", (0, 0))
    cards = CARDS | tangent
    (tmp_path / "near").mkdir()
    options = {"centre": place(400, 100, cards)}
    near = read(observe(tmp_path / "near", visibilities(NEAR, cards=cards)), **options)
    path = observe(tmp_path, visibilities(SKY, cards=cards))
    options |= {"subtract": model_image(tmp_path, SKY, **tangent), "cell_size": None}
    np.testing.assert_allclose(read(path, **options).y, near.y, atol=1e-6)
    shards = [read(path, Shard(index, 2), **options).y for index in range(2)]
    np.testing.assert_allclose(np.concatenate(shards), near.y, atol=1e-6)


def test_images_that_are_no_model_are_refused(tmp_path):
    path, model = observe(tmp_path, visibilities(SKY)), tmp_path / "image.fits"
    fits.writeto(model, np.random.default_rng(0).normal(size=(9, 9)), fits.Header(list(CARDS.items())))
    for subtract, message in (
        (model, "restored"),
        (model_image(tmp_path, SKY, CRVAL1=10.0), "another part of the sky"),
        ("MODEL_DATA", "only a Measurement Set"),
        (tmp_path / "none.fits", "does not exist"),
    ):
        with pytest.raises(InputError, match=message):
            read(path, subtract=subtract)


@pytest.mark.parametrize(("cell_size", "fitted"), [("20arcsec", 0), ("17arcsec", 48)])
def test_what_a_model_column_has_inside_the_cut_out_stays(tmp_path, monkeypatch, cell_size, fitted):
    monkeypatch.setattr(sky_model.PointFit, "most", fitted)
    pytest.importorskip("ducc0")
    monkeypatch.setattr(assemble, "components_of", partial(sky_model.components_of, sides=(128, 512)))
    metres = np.random.default_rng(2).normal(size=(2 * ROWS, 3)).clip(-3, 3) * [160, 160, 20]

    def edit(main):
        for row in range(2 * ROWS):
            hertz = np.array([1.51e9, 1.50e9] if row % 2 else [1.40e9, 1.41e9, 1.42e9])
            values = np.outer(visibilities(SKY, np.outer(metres[row], hertz) / LIGHT), [1, 0, 0, 1])
            for name, value in {"UVW": metres[row], "DATA": values, "CORRECTED_DATA": values}.items():
                main.putcell(name, row, value)
            main.putcell("WEIGHT", row, np.full(4, 1e3))

    path = write_measurement_set(tmp_path / "a.ms", edit=edit)
    options = {"column": "DATA", "subtract": "CORRECTED_DATA", "w_term": True, "cell_size": cell_size}
    found = read(path, centre=place(400, 100), **options)
    noise = (found.sigma**-2).sum() ** -0.5
    assert abs(found.y.real.mean() - predicted(found, NEAR).real.mean()) < noise
    assert np.abs(found.y - predicted(found, NEAR)).std() < 5 * noise
    with pytest.raises(InputError, match=r"no column MODEL_DATA. Set data.subtract"):
        read(path, subtract="MODEL_DATA")


@pytest.mark.parametrize(("width", "seconds"), [(3e7, None), (1e3, 300.0)])
def test_smearing_withholds_where_it_takes_a_tenth_of_a_peak(tmp_path, width, seconds):
    path = observe(tmp_path, visibilities(SKY), width=width, seconds=seconds)
    found = read(path, shape=(512, 512), w_term=False, reader_version=None, smearing=None)
    assert "smear" in found.validity[1]
    far, near = (read(path, centre=place(256, column)) for column in (60, 200))
    assert near.validity is None and not far.validity[0].any()
    assert read(path, centre=place(256, 60), smearing=False).validity is None
    if not seconds:
        edge = read(path, centre=place(256, 106)).validity[0][16]
        offset = (150 + 16 - np.argmax(edge)) * 20 * ARCSEC
        assert np.sinc(UVW[0] * offset * width / HERTZ).mean() == pytest.approx(0.9, abs=0.015)


def test_without_the_w_term_no_ghost_falls_where_verdicts_are_given(tmp_path):
    """In a snapshot at a low elevation, a source in the corner appears near the centre."""
    uvw = np.stack([UVW[0], UVW[1], 3 * (UVW[0] + UVW[1])]) / 400
    found = read(observe(tmp_path, np.ones(COUNT, complex), uvw=uvw), cell_size="1.2deg", w_term=False)
    ghost = 16 * (1 - 3 * np.radians(1.2) * 16)
    assert abs(ghost) < 1
    assert not found.validity[0].any()


def test_a_spectral_index_is_divided_out(tmp_path):
    hertz = np.array([[1.40e9, 1.41e9, 1.42e9], [2.40e9, 2.41e9, 2.42e9]])
    data = np.zeros((ROWS, 2, 3, 1, 3))
    data[..., 0, 0], data[..., 2] = 2 * (hertz / 1.91e9) ** -0.7, 1e-2
    path = write_uvfits(tmp_path / "a", data, 1, tables=[frequency_table(offsets=((0, 1e9),))])
    found = read_measurements(path, radio=RadioOptions(spectral_index=-0.7, shape=(16, 16)))
    np.testing.assert_allclose(found.y, 2, rtol=1e-6)
    np.testing.assert_allclose(found.sigma[:6], 10 * (hertz.ravel() / 1.91e9) ** 0.7, rtol=1e-6)
    assert not found.warnings


def best_positive_fit(found):
    pixels = np.indices(found.shape).reshape(2, -1) - np.array(found.shape)[:, None] // 2
    matrix = np.exp(-1j * found.k.T @ pixels) / found.sigma[:, None]
    data = found.y / found.sigma
    image, misfit = nnls(np.vstack([matrix.real, matrix.imag]), np.r_[data.real, data.imag], maxiter=10**5)
    return image.reshape(found.shape), misfit**2 / (2 * data.size)


def test_points_between_pixels_do_not_inflate_sigma(tmp_path):
    sigma = 1e-4 * np.sqrt(COUNT)
    noise = sigma * np.random.default_rng(3).normal(size=(COUNT, 2)) @ [1, 1j]
    sky = {(259.5, 251.4): 1.0, (252.3, 260.5): 0.3, (260.2, 259.7): 0.003}
    path = observe(tmp_path, visibilities(sky) + noise, sigma)
    assert best_positive_fit(read(path, shape=(16, 16), reader_version=1))[1] > 10
    found = read(path, shape=(16, 16))
    image, misfit = best_positive_fit(found)
    assert misfit < 1.05
    point = image[9:14, 1:6]
    assert point.sum() == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose((np.indices((5, 5)) * point).sum((1, 2)), [2.5, 2.4], atol=0.01)
    shards = [read(path, Shard(index, 2), shape=(16, 16)).y for index in range(2)]
    np.testing.assert_allclose(np.concatenate(shards), found.y, atol=1e-12)


def test_a_resolved_source_is_left_as_it_is(tmp_path):
    y = visibilities({(259.5, 251.4): 1.0}) * np.exp(-2 * (np.pi * 20 * ARCSEC) ** 2 * (UVW[:2] ** 2).sum(0))
    np.testing.assert_allclose(read(observe(tmp_path, y, 0.004)).y, y, atol=1e-6)


def test_vlbi_positions_called_j2000_are_icrs(tmp_path):
    found = read(observe(tmp_path, np.ones(COUNT, complex), uvw=UVW * 1e5), cell_size="0.2mas")
    np.testing.assert_allclose(
        WCS(found.geometry.fits_header).pixel_to_world(16, 16).icrs.ra.deg, 150, rtol=1e-13
    )
    np.testing.assert_allclose(Sky(found.geometry).to_sky([[16, 16]], "icrs")[0], CENTRE, rtol=1e-13)
    for frame in ("fk5", "icrs"):
        (region,) = read_regions(f"{frame} circle 150 -30 0.1mas", found.shape, found.geometry)
        assert np.argwhere(region.mask).tolist() == [[16, 16]]


@pytest.mark.parametrize("averaged", [False, True])
@pytest.mark.parametrize("kind", ["csv", "pixels", "mask", "image"])
def test_each_candidate_gets_its_cut_out(tmp_path, monkeypatch, kind, averaged):
    if averaged:
        monkeypatch.setattr(assemble.Imager, "worth_averaging", 0)
    options = RadioOptions(subtract=model_image(tmp_path, SKY), shape=(32, 32), w_term=True)
    field = read_field(observe(tmp_path, visibilities(SKY)), options)
    listed, (rows, columns) = tmp_path / "list", np.indices((512, 512))
    squared = (rows - 400) ** 2 + (columns - 100) ** 2
    if kind in ("csv", "pixels"):
        listed.write_text(
            "ra,dec\n{},{}\n".format(*place(400, 100)) if kind == "csv" else "circle(101,401,4)"
        )
    else:
        image = np.exp(-squared / 2) if kind == "image" else 1.0 * (squared <= 16)
        fits.writeto(listed, image, fits.Header(list(CARDS.items())))
    (candidate,) = read_candidates(listed, field)
    assert (candidate["ra_deg"], candidate["dec_deg"]) == pytest.approx(place(400, 100), abs=2e-3)
    found, mask = field.cutout(candidate)
    np.testing.assert_allclose(np.argwhere(mask).mean(0), np.array(found.shape) // 2, atol=0.3)
    np.testing.assert_allclose(found.y, predicted(found, NEAR), atol=1e-6)
    assert (found.sigma**-2).sum() == pytest.approx(COUNT)
    assert (found.y.size < COUNT) == averaged
    assert field.pixels == 512**2


def test_averaging_keeps_a_source_that_the_model_lacks(tmp_path, monkeypatch):
    monkeypatch.setattr(assemble.Imager, "worth_averaging", 0)
    options = RadioOptions(subtract=model_image(tmp_path, {(120, 380): 1.0}), shape=(32, 32))
    field = read_field(observe(tmp_path, visibilities({(120, 380): 1.0, (405, 93): 1.0})), options)
    (tmp_path / "list").write_text("circle(101,401,4)")
    found, _ = field.cutout(*read_candidates(tmp_path / "list", field))
    np.testing.assert_allclose(found.y, predicted(found, {(405, 93): 1.0}), atol=0.02)


def test_errors_that_last_widen_the_noise_and_what_the_model_lacks_does_not(tmp_path):
    generator, repeats = np.random.default_rng(4), 4
    uvw = np.tile(UVW, repeats)
    noise = 0.02 * generator.normal(size=(uvw.shape[1], 2)) @ [1, 1j]
    options = {"centre": place(400, 100), "subtract": model_image(tmp_path, {(120, 380): 1.0})}
    for error in (0.0, 0.03):
        gains = 1 + error * np.tile(generator.normal(size=(COUNT, 2)) @ [1, 1j], repeats)
        y = gains * visibilities({(120, 380): 1.0}, uvw) + visibilities({(402, 101): 0.05}, uvw) + noise
        (tmp_path / "in.uvfits").unlink(missing_ok=True)
        found = read(observe(tmp_path, y, 0.02, uvw), **options)
        left = (found.y - predicted(found, {(402, 101): 0.05})) / found.sigma
        assert np.mean(np.abs(left) ** 2) / 2 == pytest.approx(1, abs=0.15 if error else 0.05)
        assert (found.y.size == y.size) == (error == 0)
