"""Small radio files of a point source, written from the formats' definitions and not with the readers."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

LIGHT = 299_792_458.0
ARCSEC = np.pi / 648_000
CENTRE = (150.0, -30.0)
EAST, NORTH = 5 * ARCSEC, 3 * ARCSEC
ROWS = 60
BANDS = np.array([[1.40e9, 1.41e9, 1.42e9], [1.50e9, 1.51e9, 1.52e9]])
GRID = {"shape": (32, 40), "cell_size": "1arcsec"}


def baselines():
    return np.random.default_rng(0).uniform(-1, 1, (ROWS, 3)) * [12e3, 12e3, 100]


def sky_visibilities(metres, frequencies):
    """A source of 2 Jy, north-east of the phase centre: (rows, *frequencies.shape)."""
    return 2 * np.exp(2j * np.pi * np.multiply.outer(metres[:, :2] @ [EAST, NORTH], frequencies) / LIGHT)


def assert_point_source(measurements, count, centre=CENTRE):
    """The data are those of one 2 Jy pixel, which the WCS puts north-east of the centre."""
    height, width = measurements.shape
    row, column = height // 2 + 3, width // 2 - 5
    assert measurements.y.shape == (count,)
    np.testing.assert_allclose(measurements.y, 2 * np.exp(-1j * ([3, -5] @ measurements.k)), atol=2e-3)
    ra, dec = WCS(measurements.geometry.fits_header).wcs_pix2world(column, row, 0)
    offset = [((ra - centre[0] + 180) % 360 - 180) * np.cos(np.radians(centre[1])), dec - centre[1]]
    np.testing.assert_allclose(np.multiply(offset, 3600), [5, 3], atol=1e-3)


def cube(bands=BANDS):
    """(rows, IF, FREQ, STOKES, COMPLEX), with weight 4 and rubbish in the cross-hands."""
    values = sky_visibilities(baselines(), bands)[..., None] * [1, 1, 0, 0] + [0, 0, 9, 9j]
    return np.stack([values.real, values.imag, np.full(values.shape, 4.0)], axis=-1)


def table(name, **columns):
    listed = [fits.Column(key, form, array=values) for key, (form, values) in columns.items()]
    return fits.BinTableHDU.from_columns(listed, name=name)


def write_uvfits(path, data=None, stokes=-1, parameters=None, tables=None, header=None, order=None):
    data = cube() if data is None else data
    axes = {"IF": (1, 1), "FREQ": (BANDS[0, 1], 1e7), "STOKES": (stokes, np.sign(stokes)), "COMPLEX": (1, 1)}
    if order:
        data = data.transpose(0, *(1 + list(axes).index(name) for name in order))
        axes = {name: axes[name] for name in order}
    axes = {"DEC": (CENTRE[1], 1), "RA": (CENTRE[0], 1)} | axes
    given = dict(zip(("UU---SIN", "VV---SIN", "WW---SIN"), baselines().T / LIGHT, strict=True))
    given |= {"BASELINE": np.full(ROWS, 258.0), "DATE": np.arange(ROWS) / 100} | (parameters or {})
    given = {name: values for name, values in given.items() if values is not None}
    groups = fits.GroupData(
        data[:, None, None].astype(np.float32), parnames=list(given), pardata=list(given.values()), bitpix=-32
    )
    primary = fits.GroupsHDU(groups)
    for number, (name, (value, step)) in enumerate(reversed(axes.items()), 2):
        pixel = 2.0 if name == "FREQ" else 1.0
        for key, item in (("CTYPE", name), ("CRVAL", value), ("CDELT", step), ("CRPIX", pixel)):
            primary.header[f"{key}{number}"] = item
    primary.header.update({"OBJECT": "target", "EPOCH": 2000.0, "DATE-OBS": "2000-01-01"})
    primary.header[f"PZERO{list(given).index('DATE') + 1}"] = 2451544.5
    primary.header.update(header or {})
    if tables is None:
        tables = [frequency_table()]
    fits.HDUList([primary, *tables]).writeto(path)
    return path


def frequency_table(widths=(1e7, 1e7), sidebands=(1, 1), offsets=((0, 1e8),)):
    count = len(offsets)
    columns = {"FRQSEL": ("1J", range(1, count + 1)), "IF FREQ": ("2D", offsets)}
    columns |= {"CH WIDTH": ("2E", [widths] * count), "SIDEBAND": ("2J", [sidebands] * count)}
    return table("AIPS FQ", **columns)


def write_measurement_set(path, correlations=(9, 10, 11, 12), fields=("target",), edit=lambda main: None):
    """Each field has ROWS rows in each of two interleaved windows, of 3 and 2 channels."""
    tables = pytest.importorskip("casacore.tables")
    names = ("DATA", "CORRECTED_DATA", "WEIGHT_SPECTRUM")
    columns = [tables.makearrcoldesc(name, 0j, 2, valuetype="complex") for name in names[:2]]
    columns.append(tables.makearrcoldesc(names[2], 0.0, 2, valuetype="float"))
    bands, count = (BANDS[0], BANDS[1, 1::-1]), len(correlations)
    parallel = np.isin(correlations, (1, 5, 8, 9, 12))
    with tables.default_ms(str(path), tables.maketabdesc(columns)) as main:
        main.addrows(2 * ROWS * len(fields))
        for row in range(main.nrows()):
            metres, window = baselines()[row // 2 % ROWS], row % 2
            values = np.where(parallel, sky_visibilities(metres[None], bands[window]).T, 9)
            cells = {"UVW": metres, "DATA": values, "FLAG": np.zeros(values.shape, bool), "ANTENNA2": 1}
            cells |= {"WEIGHT": np.full(count, 4.0), "SIGMA": np.ones(count), "DATA_DESC_ID": 1 - window}
            for name, value in (cells | {"FIELD_ID": row // (2 * ROWS)}).items():
                main.putcell(name, row, value)
        edit(main)
    directions = [np.radians([[CENTRE[0] + 40 * number, CENTRE[1]]]) for number in range(len(fields))]
    for name, content in {
        "SPECTRAL_WINDOW": {"CHAN_FREQ": bands},
        "DATA_DESCRIPTION": {"SPECTRAL_WINDOW_ID": (1, 0), "POLARIZATION_ID": (0, 0)},
        "POLARIZATION": {"CORR_TYPE": [np.array(correlations, np.int32)]},
        "FIELD": {"NAME": fields, "PHASE_DIR": directions},
    }.items():
        with tables.table(str(path / name), readonly=False, ack=False) as subtable:
            subtable.addrows(len(next(iter(content.values()))))
            for column, values in content.items():
                for row, value in enumerate(values):
                    subtable.putcell(column, row, value)
    return path


def write_mat(path, variables, version):
    if version == 5:
        from scipy.io import savemat

        savemat(path, variables, oned_as="column", appendmat=False)
        return path
    import h5py

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            kind = "char" if isinstance(value, str) else "double"
            value = np.array([ord(letter) for letter in value] if kind == "char" else value)
            value = (value.reshape(-1, 1) if value.ndim < 2 else value).T
            if np.iscomplexobj(value):
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            file[name] = value if value.size else np.zeros(2, np.uint64)
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
            if not value.size:
                file[name].attrs["MATLAB_empty"] = np.uint8(1)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path
