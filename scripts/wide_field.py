"""Simulate a wide field as a Measurement Set, and compare catalogues of it with the truth.

python scripts/wide_field.py simulate field.ms
python scripts/wide_field.py compare field.ms pybdsf.csv run/catalogue.csv
"""

import argparse
import csv
import math
from pathlib import Path

import numpy as np

from buqo_torch.core.errors import import_extra

LIGHT_SPEED = 299_792_458.0
RA, DEC, LATITUDE = np.radians([150.0, 40.0, 34.0])
SIDE, CELL = 2048, math.radians(3 / 3600)
HERTZ, CHANNEL, SECONDS = 1.4e9, 250e3, 4.0
NOISE = 1e-4
"""Of the naturally weighted image, in Jy/beam. The brightest source has 1 Jy."""
GAIN_ERROR = 0.02
MATCH = math.radians(9 / 3600)
"""About half a beam."""


def antennas() -> np.ndarray:
    """27 dishes in a Y, up to 3.4 km apart: (3, 27) metres, with z to the pole and y to the east."""
    arm = (np.arange(1, 10) / 9) ** 1.716 * 1960
    east, north = (np.outer(f(np.radians([5, 125, 245])), arm).ravel() for f in (np.sin, np.cos))
    return np.stack([-math.sin(LATITUDE) * north, east, math.cos(LATITUDE) * north])


def sky(generator: np.random.Generator) -> np.ndarray:
    """Rows of l, m and flux: three bright points, and 120 from 3σ to 300σ, a tenth near the brightest."""
    flux = np.r_[1.0, 0.4, 0.15, 3 * NOISE * 100 ** generator.random(120) ** 1.5]
    places = generator.uniform(-0.45, 0.45, (len(flux), 2)) * SIDE * CELL
    places[3:15] = places[0] + (generator.uniform(20, 120, 12) * CELL * np.exp(1j * np.arange(12)))[
        :, None
    ].view(float)
    return np.c_[places, flux]


def simulate(path: Path, seed: int) -> None:
    generator = np.random.default_rng(seed)
    sources, hours = sky(generator), np.linspace(-4, 4, 120)
    first, second = np.triu_indices(27, 1)
    x, y, z = (antennas()[:, first] - antennas()[:, second])[:, None]
    angle = np.radians(15 * hours)[:, None]
    along = np.cos(angle) * x - np.sin(angle) * y
    u, v = np.sin(angle) * x + np.cos(angle) * y, math.cos(DEC) * z - math.sin(DEC) * along
    uvw = np.reshape([u, v, math.sin(DEC) * z + math.cos(DEC) * along], (3, -1)).T
    offsets = np.c_[sources[:, :2], np.sqrt(1 - (sources[:, :2] ** 2).sum(1)) - 1]
    values = np.exp(2j * np.pi * HERTZ / LIGHT_SPEED * uvw @ offsets.T) @ sources[:, 2]
    # In amplitude and in phase. Half of the variance lasts the night, and half changes every hour.
    lasting, hourly = (generator.normal(size=(count, 27, 2)) @ [1, 1j] for count in (1, 8))
    gains = np.repeat(1 + GAIN_ERROR * (lasting + hourly) / math.sqrt(2), len(hours) // 8, axis=0)
    values *= (gains[:, first] * gains[:, second].conj()).ravel()
    sigma = NOISE * math.sqrt(2 * len(values))  # Of each of two hands.
    data = values[:, None, None] + sigma * generator.normal(size=(len(values), 1, 2, 2)) @ [1, 1j]
    columns = {"UVW": uvw, "DATA": data, "FLAG": np.zeros(data.shape, bool)}
    columns |= {"ANTENNA1": np.tile(first, len(hours)), "ANTENNA2": np.tile(second, len(hours))}
    columns |= {"TIME": np.repeat(5.2e9 + 3600 * hours, len(first))}
    columns |= dict.fromkeys(("EXPOSURE", "INTERVAL"), np.full(len(values), SECONDS))
    columns |= {"WEIGHT": np.full((len(values), 2), sigma**-2), "SIGMA": np.full((len(values), 2), sigma)}
    write_measurement_set(path, columns)
    np.savetxt(path / "truth.txt", sources, header="l m Jy")


def write_measurement_set(path: Path, columns: dict[str, np.ndarray]) -> None:
    tables = import_extra("casacore.tables", "ms", "Writing a Measurement Set")
    data = tables.makearrcoldesc("DATA", 0j, shape=[1, 2], valuetype="complex")
    with tables.default_ms(str(path), tables.maketabdesc(data)) as main:
        main.addrows(len(columns["UVW"]))
        for name, values in columns.items():
            main.putcol(name, values)
    site = 6.371e6 * np.array([math.cos(LATITUDE), 0, math.sin(LATITUDE)])
    widths = dict.fromkeys(("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"), ((CHANNEL,),))
    content: dict[str, dict] = {
        "ANTENNA": {"POSITION": site + antennas().T, "DISH_DIAMETER": np.full(27, 25.0)},
        "FIELD": dict.fromkeys(("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"), (((RA, DEC),),)),
        "SPECTRAL_WINDOW": {"CHAN_FREQ": [[HERTZ]], "NUM_CHAN": [1], "REF_FREQUENCY": [HERTZ], **widths},
        "POLARIZATION": {"CORR_TYPE": [[5, 8]], "NUM_CORR": [2], "CORR_PRODUCT": [[[0, 0], [1, 1]]]},
        "DATA_DESCRIPTION": {"SPECTRAL_WINDOW_ID": [0]},
        "OBSERVATION": {"FLAG_ROW": [False]},
    }
    for name, cells in content.items():
        with tables.table(str(path / name), readonly=False, ack=False) as table:
            table.addrows(len(next(iter(cells.values()))))
            for column, values in cells.items():
                table.putcol(column, np.array(values))


def rows_of(path: Path) -> list[dict[str, str]]:
    lines = [line for line in path.read_text(encoding="utf-8").splitlines() if "," in line]
    return list(csv.DictReader([lines[0].lstrip("# "), *lines[1:]], skipinitialspace=True))


def compare(path: Path, pybdsf: Path, ours: Path) -> None:
    truth, listed = np.loadtxt(path / "truth.txt"), rows_of(pybdsf)
    tested = {row["name"]: row for row in rows_of(ours)}
    tests = [tested[f"source_{row['Source_id']}"] for row in listed]
    ra, dec = np.radians([[float(row[key]) for row in listed] for key in ("RA", "DEC")])
    east = np.cos(dec) * np.sin(ra - RA)
    north = np.sin(dec) * math.cos(DEC) - np.cos(dec) * math.sin(DEC) * np.cos(ra - RA)
    gaps = np.hypot(east[:, None] - truth[:, 0], north[:, None] - truth[:, 1])
    real, flux = gaps.min(1) < MATCH, truth[gaps.argmin(1), 2]
    strong = real & (flux > [10 * float(row["Isl_rms"]) for row in listed])
    detected = np.array([test["outcome"] == "detected" for test in tests])
    kinds = "True sources above 10 × rms | Fainter ones | Artefacts"
    print(f"| Catalogue | {kinds} | Median flux error | Beyond 3 errors |")
    print("|---" * 6 + "|")
    for name, kept, rows, keys in (
        ("PyBDSF", np.ones_like(real), listed, ("Total_flux", "E_Total_flux")),
        ("buqo", detected, tests, ("local_flux", "local_flux_error")),
    ):
        found, error = np.array([[float(row[key] or "nan") for row in rows] for key in keys])
        miss, both = np.abs(found - flux), strong & detected
        counts = " | ".join(str((kept & kind).sum()) for kind in (strong, real & ~strong, ~real))
        print(
            f"| {name} | {counts} | {np.median((miss / flux)[both]):.1%} | {(miss > 3 * error)[both].sum()} |"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("action", choices=("simulate", "compare"))
    parser.add_argument("paths", nargs="+", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if len(arguments.paths) != {"simulate": 1, "compare": 3}[arguments.action]:
        parser.error("simulate takes one path, and compare three")
    if arguments.action == "simulate":
        simulate(arguments.paths[0], arguments.seed)
    else:
        compare(*arguments.paths)
