"""Sources at known places on the sky, through files and the command."""

import csv
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from radio_files import ARCSEC, CENTRE, LIGHT, write_uvfits

from buqo_torch import load_run, read_measurements

PAIRS, HOURS = np.array(np.triu_indices(10, 1)), np.linspace(0, 2.5, 8)
DISHES = np.random.default_rng(0).normal(0, 2500, (10, 2)) @ [1, 1j]
METRES = np.outer(np.exp(1j * HOURS), DISHES[PAIRS[0]] - DISHES[PAIRS[1]]).ravel()
STATIONS, STAMPS = np.tile(PAIRS, len(HOURS)), np.arange(len(HOURS)).repeat(PAIRS.shape[1])
NOISE, GRID = 1e-3, ["data=file", "data.shape=[48,48]", "data.cell_size=1arcsec"]
ALONE = [*GRID, "solver=none", "local=false", "output_dir=out"]


def observe(name, sources, hertz=1.41e9, gains=0.0, north=0.0):
    """Sources are arcseconds east and north, Jy, and a standard deviation. ``north`` moves the centre."""
    random, waves = np.random.default_rng(ord(name)), METRES * hertz / LIGHT * ARCSEC
    y = sum(
        flux
        * np.exp(
            2j * np.pi * (waves.real * a + waves.imag * (b - north)) - 2 * (np.pi * abs(waves) * size) ** 2
        )
        for a, b, flux, size in sources
    )
    first, second = np.exp(random.normal(0, gains, (len(HOURS), 10, 2)) @ [1, 1j])[STAMPS, STATIONS]
    sigma = NOISE * len(waves) ** 0.5
    y = y * first * second.conj() + random.normal(0, sigma, (len(y), 2)) @ [1, 1j]
    data = np.stack([y.real, y.imag, np.full(len(y), sigma**-2)], -1).reshape(-1, 1, 1, 1, 3)
    given = {"UU---SIN": METRES.real / LIGHT, "VV---SIN": METRES.imag / LIGHT, "WW---SIN": 0.0 * STAMPS}
    given |= {"BASELINE": [256.0, 1] @ (STATIONS + 1), "DATE": STAMPS / 24}
    header = {
        "CRPIX4": 1.0,
        "CRVAL4": hertz,
        "CDELT4": 1e3,
        "CRVAL7": CENTRE[1] + north / 3600,
        "RADESYS": "ICRS",
    }
    return write_uvfits(name, data, 1, given, [], header)


def test_one_catalogue_has_positions_fluxes_and_sizes_whatever_the_gains(command):
    sources = [(5.45, -7.45, 2.0, 0), (-10, 8, 0.2, 2.5)]
    observe("a", sources, gains=0.03)
    assert command(*ALONE, "data.path=a", "structure=detect").status == 0
    table, result = Table.read("out/catalogue.fits"), load_run("out").result
    assert len(result["components"]) == 2 and list(table["fitted_resolved"]) == ["false", "true"]
    assert (table["fitted_flux"].unit, table["ra_error_deg"].unit) == ("Jy", "deg")
    for row, (east, north, flux, _) in zip(table, sources, strict=True):
        assert (
            abs((row["ra_deg"] - CENTRE[0]) * np.cos(np.radians(30)) - east / 3600) < 4 * row["ra_error_deg"]
        )
        assert abs(row["dec_deg"] - CENTRE[1] - north / 3600) < 4 * row["dec_error_deg"] < 0.3 / 3600
        assert abs(row["fitted_flux"] - flux) < 4 * row["fitted_flux_error"] < 0.1
    assert table["fitted_major_deg"][1] * 3600 == pytest.approx(2.5 * 2.355, rel=0.05)
    assert table["restored_peak"][0] == pytest.approx(2, rel=0.1) and table["local_rms"][1] < 1.5 * NOISE


def test_a_bright_point_is_fitted_before_it_is_spread_over_pixels(command):
    data = read_measurements(observe("a", [(5.45, -7.45, 2.0, 0)]))
    (point,) = data.posterior().components()
    assert "Spread 1 bright" in data.notes[-1] and not point.resolved


def test_a_region_without_a_source_gets_an_upper_limit(command):
    observe("a", [(5, -7, 0.1, 0)])
    run = command(*ALONE, "data.path=a", "structure=region", "structure.circle=[[17,19,3],[35,35,3]]")
    with Path("out/catalogue.csv").open(encoding="utf-8") as file:
        source, empty = csv.DictReader(file)
    assert (source["outcome"], empty["outcome"]) == ("fitted", "not_fitted") and "and below" in run.out
    assert 2.5 * NOISE < float(empty["fitted_flux_upper"]) < 5 * NOISE


def test_the_local_test_adds_to_the_fit_and_can_rest_on_it(command):
    observe("a", [(5, -7, 0.3, 0), (-10, 8, 0.03, 0)])
    command(*GRID, "data.path=a", "structure=detect", "solver=none", "prior.support=fitted", "output_dir=out")
    result = load_run("out").result
    assert [test["local"]["outcome"] for test in result["tests"]] == ["detected"] * 2
    assert [round(test["fitted"]["flux"], 2) for test in result["tests"]] == [0.3, 0.03]
    assert "empty outside the fitted sources" in "".join(result["warnings"])


@pytest.mark.parametrize(("scale_error", "changed"), [(0.05, False), (0.01, True)])
def test_a_change_between_epochs_counts_the_flux_scale(command, scale_error, changed):
    observe("a", [(3, 4, 1.4, 0)]), observe("b", [(3, 4, 1.23, 0)], north=2.0)
    command(*ALONE, "data.path=[a,b]", "structure=detect", f"components.flux_scale_error={scale_error}")
    (source,) = load_run("out").result["sources"]
    assert source["fluxes"] == pytest.approx([1.4, 1.23], abs=4 * NOISE) and source["changed"] is changed
    assert source["variability"] == pytest.approx(0.17 / scale_error / np.hypot(1.4, 1.23), rel=0.03)


def test_two_bands_give_a_spectral_index(command):
    paths = observe("a", [(3, 4, 0.5, 0)]), observe("b", [(3, 4, 0.5 * 2**0.7, 0)], hertz=0.705e9)
    (source,) = read_measurements(paths).posterior().components()
    assert source.spectral_index == pytest.approx(-0.7, abs=0.02) and source.changed is None
    assert source.spectral_index_error == pytest.approx(0.05 * 2**0.5 / np.log(2), rel=0.02)


def test_what_cannot_be_fitted_or_joined_is_refused(command):
    observe("a", [(0, 0, 1, 0)])
    np.savez("b.npz", y=[1j], k=[[0.0], [1]], sigma=1, shape=(8, 8))
    assert "b.npz has none" in command(*ALONE, "data.path=[a,b.npz]", "structure=detect").err
    assert "only once" in command(*ALONE, "data.path=[a,a]", "structure=detect").err
    assert "radio data only" in command("data=phantom", *ALONE[3:], "structure=detect").err
