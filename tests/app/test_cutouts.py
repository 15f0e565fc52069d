"""A list of candidates in a wide field, from visibilities to one catalogue."""

import csv
import signal

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from radio_files import CENTRE, write_uvfits

from buqo_torch.app.display import Display
from buqo_torch.io.radio.field import Field

HERTZ, CELL = 1.41e9, 20 / 3600
CARDS = {
    "CTYPE1": "RA---SIN",
    "CTYPE2": "DEC--SIN",
    "CRVAL1": CENTRE[0],
    "CRVAL2": CENTRE[1],
    "EQUINOX": 2000.0,
}
CARDS |= {"CDELT1": -CELL, "CDELT2": CELL, "CRPIX1": 129, "CRPIX2": 129, "BUNIT": "JY/PIXEL"}
# Row, column, true flux and the model's flux in Jy.
SOURCES = {"bright": (200, 60, 1.0, 1.0), "missed": (70, 180, 0.02, 0), "artefact": (60, 50, 0, 0.01)}
pytestmark = pytest.mark.usefixtures("no_figure")


@pytest.fixture
def field(tmp_path):
    random, model = np.random.default_rng(1), np.zeros((256, 256), np.float32)
    seconds = (random.normal(size=(2, 3000)).clip(-3, 3) * 1500 / HERTZ).astype(np.float32).astype(float)
    y = 0.03 * (random.normal(size=3000) + 1j * random.normal(size=3000))
    lines = ["fk5"]
    for name, (row, column, flux, modelled) in SOURCES.items():
        y += flux * np.exp(2j * np.pi * HERTZ * np.radians(CELL) * (seconds.T @ [128 - column, row - 128]))
        model[row, column] = modelled
        ra, dec = WCS(CARDS).wcs_pix2world([[column, row]], 0)[0]
        lines.append(f'circle({ra},{dec},60") # text={{{name}}}')
    lines.append('circle(1,1,60") # text={elsewhere}')
    data = np.stack([y.real, y.imag, np.full(y.size, 0.03**-2)], -1).reshape(-1, 1, 1, 1, 3)
    given = {"UU---SIN": seconds[0], "VV---SIN": seconds[1], "WW---SIN": np.zeros(y.size)}
    given |= {"BASELINE": np.full(y.size, 258.0), "DATE": np.zeros(y.size)}
    write_uvfits(tmp_path / "field.uvfits", data, 1, given, [], {"CRPIX4": 1.0, "CDELT4": 1e3})
    fits.writeto(tmp_path / "model.fits", model, fits.Header(list(CARDS.items())))
    (tmp_path / "list.reg").write_text("\n".join(lines))
    data = ["data=file", "data.path=field.uvfits", "data.subtract=model.fits", "data.shape=[32,32]"]
    return [*data, "structure=candidates", "structure.path=list.reg", "output_dir=out"]


def assert_catalogued(folder, content):
    with (folder / "catalogue.csv").open() as file:
        rows = {row["name"]: row for row in csv.DictReader(file)}
    assert [region["name"] for region in content["untested"]] == ["elsewhere"]
    for test, (name, (row, column, flux, _)) in zip(content["tests"], SOURCES.items(), strict=True):
        assert rows[name]["outcome"] == ("detected" if flux else "not_detected")
        assert test["local"]["flux"]["estimate"] == pytest.approx(flux, rel=0.25, abs=0.005)
        found = WCS(CARDS).wcs_world2pix([[test["ra_deg"], test["dec_deg"]]], 0)[0]
        assert found == pytest.approx([column, row], abs=1 if flux else 4)


def test_the_data_are_parsed_once_and_the_run_resumes(command, field, result, earlier, tmp_path, monkeypatch):
    parse, parsed = Field.__init__, []
    monkeypatch.setattr(Field, "__init__", lambda *arguments: parsed.append(parse(*arguments)))
    with monkeypatch.context() as patch:
        patch.setattr(Display, "progress", lambda _, name, __: name == "artefact" and signal.raise_signal(2))
        assert command(*field).status == 130
    assert len(parsed) == 1
    assert "2 of 4 tests" in command(*field).out
    assert_catalogued(tmp_path / "out", result("out"))
    # A cut-out pays for the search of the whole field, and not only for its own 32² pixels.
    own = result(earlier)["tests"][0]["local"]["threshold"]
    assert result("out")["tests"][0]["local"]["threshold"] > own + 0.5


def test_a_mistake_that_every_cut_out_meets_fails_the_run(command, field, tmp_path):
    run = command(*field, "local_test.resolution=1e6")
    assert run.status == 1 and "None of the 4" in run.err and "local_test.resolution=1e+06" in run.err
    assert [file.name for file in (tmp_path / "out").iterdir()] == ["config.yaml"]


def test_without_a_model_a_huge_candidate_is_untested_and_no_sky_is_made_up(command, field, result, tmp_path):
    lines = (tmp_path / "list.reg").read_text().splitlines()
    (tmp_path / "list.reg").write_text("\n".join([*lines[:2], lines[2].replace('60"', "30d")]))
    assert command(*field, "data.subtract=null", "data.cell_size=6arcsec", "solver=none").status == 0
    assert "Check its size's unit" in result("out")["untested"][0]["reason"]
    viewer = (tmp_path / "out/report.html").read_text().partition('id="viewer"')[2].partition("</figure>")[0]
    assert "Positions only" in viewer and 'class="bar"' not in viewer


def test_a_single_cut_out_pays_for_the_field_too(command, field, result, earlier):
    ra, dec = WCS(CARDS).wcs_pix2world([SOURCES["missed"][1::-1]], 0)[0]
    region = ["structure=region", "structure.circle=[16,16,3]", "solver=none", "output_dir=out"]
    assert command(*field[:4], f"data.centre=[{ra},{dec}]", *region).status == 0
    local = result("out")["tests"][0]["local"]
    assert local["outcome"] == "detected"
    assert local["threshold"] > result(earlier)["tests"][0]["local"]["threshold"] + 0.5


@pytest.mark.slow
def test_two_ranks_share_the_list_and_run_the_papers_test(start, finish, field, result, tmp_path):
    run = finish(start(*field, "fabric.accelerator=cpu", "fabric.devices=2", "solver=certified"))
    assert (run.status, run.err) == (0, "")
    assert_catalogued(tmp_path / "out", content := result(tmp_path / "out"))
    assert [test["verdict"] for test in content["tests"]][::2] == ["rejected", "not_rejected"]
