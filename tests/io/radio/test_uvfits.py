import gzip

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from radio_files import (
    BANDS,
    GRID,
    LIGHT,
    ROWS,
    assert_point_source,
    baselines,
    cube,
    frequency_table,
    table,
    write_uvfits,
)

from buqo_torch.core.errors import InputError
from buqo_torch.io.radio.options import RadioOptions
from buqo_torch.io.reader import read_measurements

ALL = ROWS * BANDS.size


@pytest.fixture
def path(tmp_path):
    return tmp_path / "mes données, v=2.UVF"


def read(path, **options):
    return read_measurements(path, radio=RadioOptions(**(GRID | options)))


@pytest.mark.parametrize(
    "order", [None, ("FREQ", "IF", "STOKES", "COMPLEX"), ("STOKES", "IF", "FREQ", "COMPLEX")]
)
def test_every_channel_of_every_if_in_any_axis_order(path, order):
    measurements = read(write_uvfits(path, order=order))
    assert_point_source(measurements, ALL)
    np.testing.assert_allclose(measurements.sigma, 8**-0.5)
    assert measurements.warnings == ()


def test_gzip(path):
    path.write_bytes(gzip.compress(write_uvfits(path).read_bytes()))
    assert_point_source(read(path), ALL)


def test_windows_and_channels(path):
    measurements = read(write_uvfits(path), spectral_window=1, channels=(1, 3))
    assert_point_source(measurements, 2 * ROWS)
    expected = np.outer(baselines()[:, 0], BANDS[1, 1:]).ravel() / LIGHT * 2 * np.pi * np.radians(1 / 3600)
    np.testing.assert_allclose(measurements.k[1], expected, rtol=1e-6)
    with pytest.raises(InputError, match=r"spectral_window=2.*0, 1"):
        read(path, spectral_window=2)
    with pytest.raises(InputError, match="3 channels"):
        read(path, channels=(3, 5))


@pytest.mark.parametrize(("widths", "guessed"), [((1e7, -1e7), False), ((1e7, 1e7), True)])
def test_a_lower_sideband_runs_downwards(path, widths, guessed):
    data = cube(np.stack([BANDS[0], BANDS[1, ::-1]]))
    measurements = read(write_uvfits(path, data, tables=[frequency_table(widths, (1, -1))]))
    assert_point_source(measurements, ALL)
    assert any("is a guess" in warning for warning in measurements.warnings) == guessed


@pytest.mark.parametrize(("stokes", "gain"), [(-5, 2), (1, 1)])
def test_hands_that_the_file_says_sum_to_stokes_i(path, stokes, gain):
    data = cube() / [gain, gain, 1]
    measurements = read(write_uvfits(path, data, stokes=stokes, header={"POLCONV": "sum"}))
    assert_point_source(measurements, ALL)
    np.testing.assert_allclose(measurements.sigma, 0.5 * gain**0.5)
    assert measurements.warnings == ()


@pytest.mark.parametrize(("noise", "factor"), [(0.5, None), (2, None), (0.125, 4)])
def test_weights_that_overstate_the_noise_are_pointed_out(path, noise, factor):
    data = cube()
    data[..., :2] += np.random.default_rng(0).normal(0, noise, data[..., :2].shape)
    warnings = read(write_uvfits(path, data)).warnings
    stated = [float(warning.split("about ")[1].split()[0]) for warning in warnings]
    assert stated == ([pytest.approx(factor, rel=0.1)] if factor else [])


def test_each_row_has_its_own_frequency_setup(path):
    data = cube()
    data[1::2] = cube(BANDS + 2e7)[1::2]
    tables = [frequency_table(offsets=((0, 1e8), (2e7, 1.2e8)))]
    write_uvfits(path, data, parameters={"FREQSEL": 1.0 + np.arange(ROWS) % 2}, tables=tables)
    assert_point_source(read(path), ALL)


@pytest.mark.parametrize("stokes", [-1, -5])
def test_polarisation_cancels_whatever_the_weights(path, stokes):
    data = cube()
    data[..., 0, 0] += 0.5
    data[..., 1, 0] -= 0.5
    data[..., 1, 2] = 1
    measurements = read(write_uvfits(path, data, stokes=stokes))
    assert_point_source(measurements, ALL)
    np.testing.assert_allclose(measurements.sigma, np.sqrt(1 / 4 + 1) / 2)


@pytest.mark.parametrize(("stokes", "warned"), [(1, False), (-2, True)])
def test_stokes_i_or_one_hand_alone(path, stokes, warned):
    measurements = read(write_uvfits(path, cube()[..., :1, :], stokes=stokes))
    assert_point_source(measurements, ALL)
    np.testing.assert_allclose(measurements.sigma, 0.5)
    assert any("only LL" in warning for warning in measurements.warnings) == warned


def test_bad_data_are_dropped_and_counted(path):
    data, codes, u = cube(), np.full(ROWS, 258.01), baselines()[:, 0] / LIGHT
    for row, weight in enumerate((0, -1, np.nan, np.inf)):
        data[row, 0, 0, :2] = 99, 99, weight
    data[4, 0, 0, :2, 0] = np.nan
    data[5, 0, 0, 1] = 99, 99, 0
    data[6, ..., 2:, 2] = np.inf
    codes[7], codes[8], codes[9], u[10] = 3 * 257, 65536 + 2049 * 300, 65536 + 2048 + 257, np.nan
    write_uvfits(path, data, parameters={"BASELINE": codes, "UU---SIN": u})
    measurements = read(path)
    assert_point_source(measurements, ALL - 6 - 3 * 6)
    assert "12 autocorrelations" in " ".join(measurements.notes)
    either = read(path, hands="any")
    assert_point_source(either, ALL - 5 - 3 * 6)
    assert np.isclose(either.sigma, 0.5).sum() == 1


def test_dropouts_are_not_measurements(path):
    data = cube()
    data[0, ..., :2] = data[1, ..., 1, :2] = 0
    measurements = read(write_uvfits(path, data))
    assert_point_source(measurements, ALL - 12)
    assert "6 that are exactly zero; 6 with only one good" in " ".join(measurements.notes)


@pytest.mark.parametrize(
    "change",
    [
        {"header": {"CDELT3": 1.0}},
        {"header": {"CDELT3": 1.0}, "stokes": -5},
        {"header": {"CDELT3": 1.0}, "stokes": -4, "data": cube()[..., ::-1, :]},
        {"header": {"CRVAL4": 1410.0, "CDELT4": 10.0, "CUNIT4": "MHz"}},
        {"parameters": {"BASELINE": np.zeros(ROWS)}},
        {
            "parameters": {"SOURCE": np.ones(ROWS)},
            "tables": [frequency_table(), table("AIPS SU", RAEPO=("1D", [0]), DECEPO=("1D", [0]))],
        },
    ],
)
def test_the_habits_of_simple_writers(path, change):
    measurements = read(write_uvfits(path, **change))
    assert_point_source(measurements, ALL)
    assert measurements.warnings == ()


def test_a_phase_centre_off_the_sky(path):
    measurements = read(write_uvfits(path, header={"CRVAL7": 120.0}))
    assert_point_source(measurements, ALL, centre=(0, 0))
    assert "no place on the sky" in measurements.warnings[0]


def test_antenna_parameters_and_scaled_baselines(path):
    u = baselines()[:, 0] / LIGHT
    parameters = {
        "UU---SIN": u * 1e9,
        "BASELINE": None,
        "ANTENNA1": np.ones(ROWS),
        "ANTENNA2": 1.0 + np.arange(ROWS),
    }
    assert_point_source(read(write_uvfits(path, parameters=parameters, header={"PSCAL1": 1e-9})), ALL - 6)


def test_scaled_integers(path):
    write_uvfits(path)
    with fits.open(path) as units:
        header, start, after = (
            units[0].header.copy(),
            units[0].fileinfo()["datLoc"],
            units[1].fileinfo()["hdrLoc"],
        )
    rows = np.fromfile(path, ">f4", ROWS * 77, offset=start).reshape(ROWS, 77).astype(float)
    scales = [1e-13, 1e-13, 1e-13, 1, 1e-6] + [1e-6] * 72
    header.update({"BITPIX": 32, "BSCALE": 1e-6} | {f"PSCAL{n + 1}": scales[n] for n in range(5)})
    stored = (rows / scales).round().astype(">i4").tobytes()
    path.write_bytes(
        header.tostring().encode() + stored.ljust(after - start, b"\0") + path.read_bytes()[after:]
    )
    assert_point_source(read(path), ALL)


def test_several_sources(path):
    columns = {"ID. NO.": ("1J", [1, 2]), "SOURCE": ("16A", ["3C286", "Target"]), "EPOCH": ("1D", [1950] * 2)}
    sources = table("AIPS SU", **columns, RAEPO=("1D", [10, -20]), DECEPO=("1D", [5, 60]))
    data = cube()
    data[:20, ..., 0] = 99
    parameters = {"SOURCE": 1.0 + (np.arange(ROWS) >= 20)}
    write_uvfits(path, data, parameters=parameters, tables=[frequency_table(), sources])
    with pytest.raises(InputError, match=r"1 \(3C286\), 2 \(Target\).*data.field"):
        read(path)
    with pytest.raises(InputError, match=r"no data for data\.field=other"):
        read(path, field="other")
    for field in (2, "target"):
        measurements = read(path, field=field)
        assert_point_source(measurements, 40 * 6, centre=(340, 60))
        assert measurements.geometry.fits_header["RADESYS"] == "FK4"


def test_icrs_sources_have_no_equinox(path):
    columns = {"ID. NO.": ("1J", [1]), "EPOCH": ("1D", [1950]), "RAEPO": ("1D", [1]), "DECEPO": ("1D", [5])}
    tables = [frequency_table(), table("AIPS SU", **columns)]
    write_uvfits(path, parameters={"SOURCE": np.ones(ROWS)}, tables=tables, header={"RADESYS": "icrs"})
    assert read(path).geometry.fits_header["RADESYS"] == "ICRS"


def test_flag_table(path):
    data, codes = cube(), np.full(ROWS, 258.0)
    codes[30:40], codes[40:45] = 2 * 256 + 5, 3 * 256 + 5
    data[10:13, ..., 0] = data[30:40, 1, 1:, :, 0] = 99
    columns = {
        "SOURCE": ("1J", [0, 1, 0]),
        "SUBARRAY": ("1J", [0, 1, 0]),
        "ANTS": ("2J", [[0, 0], [2, 5], [0, 0]]),
        "TIME RANGE": ("2E", [[0.10, 0.12], [0, 999], [0, 999]]),
        "IFS": ("2J", [[1, 0], [2, 2], [1, 2]]),
        "CHANS": ("2J", [[0, 0], [2, 3], [1, 0]]),
        "PFLAGS": ("4X", np.array([[1, 1, 1, 1], [1, 1, 0, 0], [0, 0, 1, 1]], bool)),
    }
    tables = [frequency_table(), table("AIPS FG", **columns), table("AIPS CL", TIME=("1D", [0]))]
    measurements = read(write_uvfits(path, data, parameters={"BASELINE": codes}, tables=tables))
    assert_point_source(measurements, ALL - 18 - 20)
    assert "(CL) are not applied" in measurements.warnings[0]


def test_east_west_arrays_keep_their_projection(path):
    path.write_bytes(write_uvfits(path).read_bytes().replace(b"---SIN", b"---NCP"))
    cards = read(path).geometry.fits_header
    aips = {key: value for key, value in cards.items() if not key.startswith("PV")}
    aips |= {"CTYPE1": "RA---NCP", "CTYPE2": "DEC--NCP"}
    np.testing.assert_allclose(
        *(WCS(each, fix=False).wcs_pix2world([[3000, 4000]], 0) for each in (cards, aips))
    )


def test_no_weights(path):
    measurements = read(write_uvfits(path, cube()[..., :2]))
    assert_point_source(measurements, ALL)
    assert "no weights" in measurements.warnings[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": cube() * [1, 1, -1]}, "fully flagged"),
        ({"data": cube()[..., 2:, :], "stokes": -3}, "only the cross-hands.*RL, LR"),
        ({"data": cube() * [[1], [0], [1], [1]]}, "data.hands=any"),
        ({"parameters": {"BASELINE": np.full(ROWS, 257.0)}}, "360 autocorrelations"),
        ({"header": {"PSCAL1": 1.4e9}}, "its unit is wrong"),
        ({"tables": []}, "no FQ table"),
        ({"header": {"CRVAL4": 0.0}}, "frequency"),
    ],
)
def test_unusable_files_name_the_cause(path, change, message):
    with pytest.raises(InputError, match=message):
        read(write_uvfits(path, **change))


@pytest.mark.parametrize("kept", [100, 3000, 9000, -5000, -2870, -100])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_truncated(path, kept, pack):
    path.write_bytes(pack(write_uvfits(path).read_bytes()[:kept]))
    with pytest.raises(InputError, match="truncated") as error:
        read(path)
    assert path.name in str(error.value)


def test_the_last_padding_may_be_left_out(path):
    path.write_bytes(write_uvfits(path).read_bytes()[: 36 - 2880])
    assert_point_source(read(path), ALL)


def test_eht_matches_the_collaborations_csv(shared):
    measurements = read(shared / "data/radio/eht_m87_101_lo.uvfits", cell_size="2uas")
    u, v, amplitude, phase, sigma = np.loadtxt(
        shared / "data/radio/eht_m87_101_lo.csv", delimiter=",", usecols=range(3, 8), unpack=True
    )
    wavelengths = measurements.k / (2 * np.pi * np.radians(2e-6 / 3600))
    np.testing.assert_allclose(wavelengths, [-v, u], rtol=1e-6)
    np.testing.assert_allclose(measurements.y, amplitude * np.exp(1j * np.radians(phase)), atol=1e-5)
    np.testing.assert_allclose(measurements.sigma, sigma, rtol=1e-5)


def test_the_jet_of_m87_lies_at_286_degrees(shared):
    measurements = read(shared / "data/radio/mojave.uvfits", shape=(128, 128), cell_size="0.2mas")
    assert measurements.y.size == 5946
    down, across = np.exp(1j * measurements.k[:, None] * np.arange(-128, 128)[:, None])
    weights = measurements.sigma**-2 / np.sum(measurements.sigma**-2)
    beam, dirty = ((down * values @ across.T).real for values in (weights, weights * measurements.y))
    residual, model = dirty[64:192, 64:192], np.zeros((128, 128))
    for _ in range(1000):  # Högbom's CLEAN
        row, column = np.unravel_index(residual.argmax(), residual.shape)
        flux = 0.1 * residual[row, column]
        model[row, column] += flux
        residual = residual - flux * beam[128 - row : 256 - row, 128 - column : 256 - column]
    rows, columns = np.indices(model.shape)
    jet = model * (np.hypot(rows - 64, columns - 64) > 10)
    wcs = WCS(measurements.geometry.fits_header)
    angles = wcs.pixel_to_world(64, 64).position_angle(wcs.pixel_to_world(columns, rows)).deg.ravel()
    order = angles.argsort()
    median = angles[order][np.searchsorted(jet.ravel()[order].cumsum(), jet.sum() / 2)]
    assert abs(median - 286) < 5
