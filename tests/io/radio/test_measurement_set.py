import shutil
from functools import partial

import numpy as np
import pytest
from radio_files import GRID, ROWS, assert_point_source, write_measurement_set

from buqo_torch.calibration.sky_model import components_of
from buqo_torch.core.errors import InputError
from buqo_torch.io.radio.options import RadioOptions
from buqo_torch.io.reader import read_measurements

tables = pytest.importorskip("casacore.tables")
ALL = 5 * ROWS


@pytest.fixture
def path(tmp_path):
    return tmp_path / "mes données.MS"


def read(path, **options):
    return read_measurements(path, radio=RadioOptions(**(GRID | options)))


def each_row(main, column, value):
    for row in range(main.nrows()):
        main.putcell(column, row, value(main.getcell("DATA", row)))


@pytest.mark.parametrize("correlations", [(9, 10, 11, 12), (5, 6, 7, 8), (8, 5)])
def test_windows_of_different_widths(path, correlations):
    write_measurement_set(path, correlations)
    measurements = read(path)
    assert_point_source(measurements, ALL)
    np.testing.assert_allclose(measurements.sigma, 8**-0.5)
    assert_point_source(read(path, spectral_window=1), 2 * ROWS)
    assert_point_source(read(path, channels=(1, 3)), 3 * ROWS)


def test_the_set_is_left_untouched(path):
    def state():
        return {
            file: (file.read_bytes(), file.stat().st_mtime_ns) for file in path.rglob("*") if file.is_file()
        }

    write_measurement_set(path)
    before = state()
    read(path)
    assert state() == before
    for lock in path.rglob("table.lock"):
        lock.unlink()
    before = state()
    with pytest.raises(InputError, match=r"table\.lock"):
        read(path)
    assert state() == before


@pytest.mark.parametrize("kind", ["tar", "gztar", "bztar", "zip"])
def test_archives(path, tmp_path, kind):
    write_measurement_set(path)
    assert_point_source(read(shutil.make_archive(tmp_path / "packed", kind, tmp_path, path.name)), ALL)


def test_a_selection_and_a_multi_ms_use_the_subtables_that_they_name(path, tmp_path):
    write_measurement_set(path)
    with tables.table(str(path), ack=False) as main:
        main.query("DATA_DESC_ID == 0", name=str(tmp_path / "selection")).close()
    assert_point_source(read(tmp_path / "selection"), 2 * ROWS)
    shutil.copytree(path, tmp_path / "second")
    multi = tmp_path / "folder/multi"
    multi.parent.mkdir()
    with tables.table([str(path), str(tmp_path / "second")], ack=False) as joined:
        joined.rename(str(multi))
    assert_point_source(read(multi), 2 * ALL)


def test_hands_that_the_set_says_sum_to_stokes_i(path):
    def edit(main):
        each_row(main, "DATA", lambda data: data / 2)
        main.putkeyword("pyuvdata_polconv", "sum")

    measurements = read(write_measurement_set(path, edit=edit))
    assert_point_source(measurements, ALL)
    np.testing.assert_allclose(measurements.sigma, 0.5**0.5)


def test_a_moving_field_is_pointed_out(path):
    write_measurement_set(path)
    with tables.table(str(path / "FIELD"), readonly=False, ack=False) as fields:
        fields.addcols(tables.makescacoldesc("EPHEMERIS_ID", 0))
    assert read(path).warnings == ()
    (path / "FIELD/EPHEM0_Titan.tab").mkdir()
    assert "ephemeris" in read(path).warnings[0]


def test_fields(path):
    write_measurement_set(path, fields=("calibrator", "target"))
    with pytest.raises(InputError, match=r"0 \(calibrator\), 1 \(target\)"):
        read(path)
    for field in (1, "target"):
        assert_point_source(read(path, field=field), ALL, centre=(190, -30))


def test_flags_weights_and_autocorrelations(path):
    def edit(main):
        each_row(main, "WEIGHT_SPECTRUM", lambda data: np.full(data.shape, 50.0))
        main.putcell("FLAG_ROW", 0, True)
        main.putcell("ANTENNA1", 1, 1)
        main.putcell("FLAG", 2, np.array([[1, 0, 0, 1], [0, 1, 1, 0], [0, 0, 0, 1]], bool))
        main.putcell("WEIGHT_SPECTRUM", 4, np.outer([0, -1, np.nan], np.ones(4)))

    measurements = read(write_measurement_set(path, edit=edit))
    assert_point_source(measurements, ALL - 3 - 2 - 2 - 3)
    np.testing.assert_allclose(measurements.sigma, 0.1)
    np.testing.assert_allclose(read(path, weight_column="weight").sigma, 8**-0.5)


@pytest.mark.parametrize(("stated", "expected"), [(1.0, 8**-0.5), (3.0, 3 / 2**0.5)])
def test_corrected_data_come_first_and_data_keep_their_sigma(path, stated, expected):
    def edit(main):
        each_row(main, "CORRECTED_DATA", lambda data: data)
        each_row(main, "DATA", lambda data: 3 * data)
        each_row(main, "SIGMA", lambda _: np.full(4, stated))

    corrected = read(write_measurement_set(path, edit=edit))
    assert_point_source(corrected, ALL)
    np.testing.assert_allclose(corrected.sigma, 8**-0.5)
    raw = read(path, column="data")
    np.testing.assert_allclose(raw.y, 3 * corrected.y, atol=1e-5)
    np.testing.assert_allclose(raw.sigma, expected)
    with pytest.raises(InputError, match=r"no column MODEL_DATA.*CORRECTED_DATA"):
        read(path, column="MODEL_DATA")


@pytest.mark.parametrize(("frame", "system"), [("ICRS", "ICRS"), ("B1950", "FK4"), ("AZEL", None)])
def test_frames(path, frame, system):
    write_measurement_set(path)
    with tables.table(str(path / "FIELD"), readonly=False, ack=False) as fields:
        fields.putcolkeyword("PHASE_DIR", "MEASINFO", {"type": "direction", "Ref": frame})
    measurements = read(path)
    if system:
        assert measurements.geometry.fits_header["RADESYS"] == system
    else:
        assert "AZEL" in measurements.warnings[0]


def test_unusable_sets_name_the_cause(path, tmp_path):
    with pytest.raises(InputError, match="cross-hands"):
        read(write_measurement_set(tmp_path / "cross", (6, 7)))
    with pytest.raises(InputError, match=f"fully flagged.*{ALL} flagged"):
        read(
            write_measurement_set(
                tmp_path / "flagged", edit=lambda main: main.putcol("FLAG_ROW", [True] * 120)
            )
        )
    write_measurement_set(path)
    archive = tmp_path / shutil.make_archive(tmp_path / "packed", "gztar", tmp_path, path.name)
    for file in (archive, max(path.glob("table.f*"), key=lambda file: file.stat().st_size)):
        file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
    for broken in (archive, path):
        with pytest.raises(InputError, match="truncated"):
            read(broken)
    shutil.rmtree(path / "FIELD")
    with pytest.raises(InputError, match="lacks FIELD"):
        read(path)


def test_a_real_set(shared, tmp_path):
    archive = shared / "data/radio/evla_j1008.ms.tar.gz"
    measurements = read_measurements(archive)
    shutil.unpack_archive(archive, tmp_path, filter="data")
    with tables.table(str(next(tmp_path.glob("*.ms"))), ack=False) as main:
        data, weights = (
            main.getcol(name)[..., [0, 3]].reshape(-1, 2) for name in ("DATA", "WEIGHT_SPECTRUM")
        )
    np.testing.assert_allclose(measurements.y, data.mean(1), atol=1e-8)
    np.testing.assert_allclose(measurements.sigma, np.sqrt((1 / weights).sum(1)) / 2, rtol=1e-6)


@pytest.mark.parametrize(("marked", "count"), [(20, ALL - 50), (2 * ROWS, ALL)])
def test_a_negative_sigma_marks_bad_rows_unless_the_column_was_never_filled(path, marked, count):
    write_measurement_set(path, edit=lambda main: main.putcol("SIGMA", np.full((marked, 4), -1.0), 0, marked))
    assert_point_source(read(path), count)
    assert_point_source(read(path, reader_version=1), ALL)


@pytest.mark.parametrize(("value", "warning"), [(0, "is empty"), (1, "how CASA creates it")])
def test_a_model_column_that_was_never_predicted(path, monkeypatch, value, warning):
    pytest.importorskip("ducc0")
    monkeypatch.setattr("buqo_torch.io.radio.assemble.components_of", partial(components_of, sides=(64,)))
    write_measurement_set(path, edit=lambda main: each_row(main, "CORRECTED_DATA", lambda y: 0 * y + value))
    found = read(path, column="DATA", subtract="CORRECTED_DATA")
    assert warning in found.warnings[0]
    assert_point_source(found, ALL)


def test_fields_of_other_targets_are_not_joined(tmp_path):
    path = write_measurement_set(tmp_path / "two.ms", fields=("first", "second"))
    with pytest.raises(InputError, match="one target"):
        read(path, field=("first", "second"))
    found = read(path, field=("first",))
    assert found.samples["frequencies"].shape == found.y.shape
