"""The grid, sharding and the .mat layout."""

import tracemalloc

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from radio_files import (
    ARCSEC,
    GRID,
    LIGHT,
    ROWS,
    assert_point_source,
    baselines,
    cube,
    sky_visibilities,
    write_mat,
    write_measurement_set,
    write_uvfits,
)

from buqo_torch.core.errors import InputError
from buqo_torch.io.fits_writer import write_fits
from buqo_torch.io.matlab import load_variables
from buqo_torch.io.measurements import Shard
from buqo_torch.io.radio import source
from buqo_torch.io.radio.options import RadioOptions, format_angle, parse_angle
from buqo_torch.io.reader import read_measurements


def variables():
    u, v, w = baselines().T * 1.4e9 / LIGHT
    y = sky_visibilities(baselines(), 1.4e9)
    return {"y": y, "u": u, "v": v, "w": w, "nW": np.arange(1.0, ROWS + 1), "nWimag": [], "name": "sky"}


def read(tmp_path, version=5, changes=None, **options):
    content = {name: value for name, value in (variables() | (changes or {})).items() if value is not None}
    return read_measurements(
        write_mat(tmp_path / "data.MAT", content, version), radio=RadioOptions(**options)
    )


@pytest.mark.parametrize("version", [5, 7.3])
def test_mat(tmp_path, version):
    inverse = np.r_[0, -1, np.inf, np.arange(4.0, ROWS + 1)]
    measurements = read(tmp_path, version, {"nW": inverse[None]}, **GRID)
    assert_point_source(measurements, ROWS - 3, centre=(0, 0))
    np.testing.assert_allclose(measurements.sigma, 1 / inverse[3:])
    np.testing.assert_allclose(read(tmp_path, version, {"nW": 4.0, "w": None}).sigma, np.full(ROWS, 0.25))
    with pytest.raises(InputError, match="lacks nW"):
        read(tmp_path, version, {"nW": None})
    with pytest.raises(InputError, match="one length"):
        read(tmp_path, version, {"u": np.ones(7)})


@pytest.mark.parametrize("version", [5, 7.3])
def test_matlab_variables_keep_their_axes_and_complex_values(tmp_path, version):
    values = np.arange(24).reshape(2, 3, 4) * (1 - 2j)
    path = write_mat(tmp_path / "a.mat", {"values": values, "none": [], "text": "hello"}, version)
    loaded = load_variables(path)
    assert set(loaded) == {"values", "none"}
    assert loaded["none"].size == 0
    np.testing.assert_array_equal(loaded["values"], values)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match="truncated"):
        load_variables(path)


@pytest.mark.parametrize(
    ("text", "arcseconds"),
    [("0.2mas", 2e-4), ("2 µas", 2e-6), ("1e-1ARCSEC", 0.1), ('3"', 3), ("2arcmin", 120), (".5deg", 1800)],
)
def test_angles(text, arcseconds):
    assert parse_angle(text) == pytest.approx(arcseconds * ARCSEC)
    assert parse_angle(format_angle(arcseconds * ARCSEC)) == pytest.approx(arcseconds * ARCSEC)


@pytest.mark.parametrize(
    "option",
    [{"cell_size": value} for value in (0.2, "0.2", "1e5", "-1mas", "0mas", "1m", "1e999mas")]
    + [{"shape": value} for value in (256, (256,), (0, 4), (4.5, 4))]
    + [{"spectral_window": -1}, {"spectral_window": "0~3"}, {"channels": (4, 4)}, {"hands": "left"}],
)
def test_bad_options_name_their_key(option):
    with pytest.raises(InputError, match=f"data.{next(iter(option))}"):
        RadioOptions(**option)


@pytest.mark.parametrize("scale", [1e-3, 1, 1e5])
def test_defaults_follow_the_coverage(tmp_path, scale):
    turn, lengths = np.arange(5000), np.geomspace(1, 25, 5000) * 1e4 * scale
    lengths[:200] /= 1000  # Stations that share a site must not widen the field.
    changes = {"u": lengths * np.cos(turn), "v": lengths * np.sin(turn), "w": None, "y": 1j + turn, "nW": 3.0}
    measurements = read(tmp_path, changes=changes)
    assert measurements.y.size == 5000
    assert 0.9 * np.pi / 2 < np.hypot(*measurements.k).max() <= np.pi / 2
    assert measurements.shape == (256, 256)
    assert measurements.warnings == ()


def test_baselines_outside_the_grid_are_dropped_with_a_warning(tmp_path):
    given = variables()
    inside = np.maximum(abs(given["u"]), abs(given["v"])) * 3 * ARCSEC <= 0.5
    measurements = read(tmp_path, cell_size="3arcsec")
    np.testing.assert_allclose(measurements.y, given["y"][inside])
    assert f"{ROWS - inside.sum()} of the {ROWS}" in measurements.warnings[0]
    with pytest.raises(InputError, match=r"every baseline.*outside the grid"):
        read(tmp_path, cell_size="1deg")


def test_w_term(tmp_path):
    # At the corner of 32×40 arcseconds, π w θ² is 0.1 for w = 2.06e6.
    assert not read(tmp_path, changes={"w": np.full(ROWS, 2.0e6), "nW": 3.0}, **GRID).w_term
    wide = {"w": np.full(ROWS, -2.2e6), "nW": 3.0}
    assert read(tmp_path, changes=wide, **GRID).w_term
    for options in ({"w_term": False}, {"reader_version": 1}):
        flat = read(tmp_path, changes=wide, **GRID, **options)
        assert not flat.w_term
        assert "w-term" in flat.warnings[0]
        assert flat.validity[0][16, 20] and not flat.validity[0][0, 0]


@pytest.mark.parametrize("options", [{}, {"cell_size": "5deg"}])
def test_the_default_grid_stays_above_the_horizon(tmp_path, options):
    compact = {name: variables()[name] / 2e4 for name in "uv"} | {"nW": 3.0}
    found = read(tmp_path, changes=compact, **options)
    assert found.y.size == ROWS
    assert np.radians(found.geometry.fits_header["CDELT2"]) * np.hypot(*found.shape) / 2 < 1


def test_suspect_settings_are_pointed_out(tmp_path):
    assert "unit of data.cell_size" in read(tmp_path, cell_size="1mas", shape=(64, 64)).warnings[0]
    assert "data.field does not apply" in read(tmp_path, field=2).warnings[0]
    assert "Every weight is 1" in read(tmp_path, changes={"nW": 1.0}).warnings[0]
    with pytest.raises(InputError, match="GB of memory"):
        read(tmp_path, shape=(10**6, 10**6))


def test_the_written_image_has_east_to_the_left(tmp_path):
    options = RadioOptions(shape=(31, 40), cell_size="1arcsec")
    measurements = read_measurements(write_uvfits(tmp_path / "a"), radio=options)
    image = np.arange(31 * 40.0).reshape(31, 40)
    write_fits(tmp_path / "map.fits", image, measurements.geometry)
    pixels, header = fits.getdata(tmp_path / "map.fits", header=True)
    np.testing.assert_array_equal(pixels, image)
    assert (header["BUNIT"], header["RADESYS"], header["EQUINOX"]) == ("JY/PIXEL", "FK5", 2000)
    centre, left, above = WCS(header).wcs_pix2world([[20, 15], [19, 15], [20, 16]], 0)
    np.testing.assert_allclose(centre, (150, -30))
    assert left[0] > 150
    assert above[1] == pytest.approx(-30 + 1 / 3600, abs=1e-9)


@pytest.mark.parametrize("cell_size", [None, "3arcsec"])
@pytest.mark.parametrize("kind", ["uvfits", "ms", "mat"])
def test_shards_divide_the_data_and_share_the_grid(tmp_path, monkeypatch, kind, cell_size):
    data = cube()
    data[:25, ..., 2] = 0
    path = {
        "uvfits": lambda path: write_uvfits(path, data),
        "ms": write_measurement_set,
        "mat": lambda path: write_mat(path, variables(), 7.3),
    }[kind](tmp_path / "data")
    options = RadioOptions(cell_size=cell_size)
    whole = read_measurements(path, radio=options)
    monkeypatch.setattr(source.Source, "values_at_once", 100)
    shards = [read_measurements(path, radio=options, shard=Shard(index, 3)) for index in range(3)]
    assert np.ptp([shard.y.size for shard in shards]) <= 1
    for shard in shards:
        assert (shard.shape, shard.geometry, shard.notes) == (whole.shape, whole.geometry, whole.notes)

    def rows(parts):
        return sorted(row for part in parts for row in zip(*part.k, part.y.real, part.sigma, strict=True))

    assert rows(shards) == rows([whole])


def test_a_shard_never_holds_the_whole_file(tmp_path, monkeypatch):
    u = np.linspace(1, 1e5, 200_000)
    path = write_mat(tmp_path / "a.mat", {"y": u * 1j, "u": u, "v": u, "nW": 0.1 / u}, 7.3)
    monkeypatch.setattr(source.Source, "values_at_once", 2**14)
    read_measurements(path, shard=Shard(0, 1000))
    tracemalloc.start()
    read_measurements(path, shard=Shard(3, 10))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 3
