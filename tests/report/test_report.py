import csv
import os
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib import colormaps
from PIL import Image

from buqo_torch.io.catalogue import write_catalogue, write_regions
from buqo_torch.io.measurements import Geometry
from buqo_torch.report import rounding
from buqo_torch.report.figure import draw_figure, write_figure
from buqo_torch.report.page import write_page
from buqo_torch.report.picture import outline, reduced

NAMES = ["<script>alert(1)</script>", '=1+1,"x"', "$\\frac{$ 星 {{ 7*7 }}", "\t@cmd\nline", "-2"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.links = [], [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("href", "src")]

    def handle_data(self, text):
        self.texts.append(text)


def test_the_page_is_self_contained_and_names_stay_text(make_run, tmp_path):
    write_page(make_run(NAMES), tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert not {"script", "link", "b", "i"} & set(page.tags)
    assert all(link.startswith(("#test-", "data:image/png")) for link in page.links)
    assert page.tags.count("image") == 1 + 3 * len(NAMES)
    assert all(page.texts.count(name) == 3 for name in NAMES)  # The outline, the table and the heading.
    assert "the <b>noise</b> was scaled" in "".join(page.texts)
    assert "not tested: off the image" in page.texts


def test_names_stay_text_in_the_catalogue(make_run, tmp_path):
    write_catalogue(tmp_path / "catalogue.csv", make_run(NAMES).result)
    with (tmp_path / "catalogue.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    names = [NAMES[0], "'" + NAMES[1], NAMES[2], "' @cmd line", "'-2", "<i>far"]
    assert [row["name"] for row in rows] == names
    assert (rows[0]["rho_lower"], rows[-1]["verdict"]) == ("0.4", "untested")


def test_the_region_file_is_coloured_by_verdict(make_run, tmp_path):
    from regions import PixCoord, Regions

    write_regions(tmp_path / "catalogue.reg", make_run(["a", "b", "c"]), Geometry())
    regions = Regions.read(tmp_path / "catalogue.reg", format="ds9")
    assert len({region.visual["edgecolor"] for region in regions}) == 3
    assert [bool(region.contains(PixCoord(16, 10))) for region in regions] == [False, True, False]


@pytest.mark.parametrize("modality", ["radio", "mri"])
def test_one_test_gets_the_papers_six_panels(make_run, modality):
    figure = draw_figure(make_run(["a"], modality))
    panels = [axes for axes in figure.axes if axes.images]
    assert [axes.images[0].get_array().shape for axes in panels] == [(40, 60)] * 3 + [(21, 21)] * 3
    for axes in panels:
        assert (axes.yaxis_inverted(), axes.xaxis_inverted()) == (modality == "mri", False)
        assert axes.images[0].origin == ("upper" if modality == "mri" else "lower")
        assert (type(axes.images[0].norm).__name__ == "LogNorm") == (modality == "radio")
        corners = np.concatenate(axes.collections[0].get_segments())
        assert (*corners.min(0), *corners.max(0)) == (2.5, 1.5, 7.5, 5.5)
    assert [axes.images[0].get_array()[3, 4] > 0.5 for axes in panels] == [True, True, False] * 2
    (plot,) = (axes for axes in figure.axes if axes.get_xlabel() == "operator calls")
    assert list(plot.lines[0].get_ydata()) == [0, 10, 40]


@pytest.mark.parametrize("names", [[], pytest.param(NAMES[:3], marks=pytest.mark.slow)])
def test_figures_with_no_test_and_with_odd_names(make_run, tmp_path, names):
    write_figure(make_run(names), tmp_path / "figure.png")
    with Image.open(tmp_path / "figure.png") as image:
        assert np.asarray(image).std() > 30


@pytest.mark.slow
def test_hundreds_of_tests_stay_small(make_run, tmp_path):
    run = make_run([f"source {number}" for number in range(400)], shape=(700, 900))
    write_figure(run, tmp_path / "figure.png")
    write_page(run, tmp_path / "report.html")
    assert Page(tmp_path / "report.html").tags.count("section") == 400
    assert (tmp_path / "report.html").stat().st_size < 6e6
    with Image.open(tmp_path / "figure.png") as image:
        assert max(image.size) < 2500


def test_an_outline_is_as_long_as_the_masks_edge():
    mask = np.random.default_rng(0).random((20, 30)) > 0.5
    padded = np.pad(mask, 1).astype(int)
    edge = np.abs(np.diff(padded, axis=0)).sum() + np.abs(np.diff(padded, axis=1)).sum()
    assert np.abs(np.diff(outline(mask, (0, 20, 0, 30)), axis=1)).sum() == edge


def test_a_point_source_survives_reduction():
    image = np.zeros((1001, 500))
    image[1000, 7] = 3
    small, factor = reduced(image, 100)
    assert max(small.shape) <= 100
    assert small[1000 // factor, 7 // factor] == 3


@pytest.mark.slow
def test_a_browser_shows_row_0_at_the_bottom(make_run, tmp_path):
    browser = shutil.which("chromium") or pytest.skip("chromium is not on PATH")
    write_page(make_run(["a"]), tmp_path / "report.html")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    flags += " disable-component-update window-size=1000,800" + " no-sandbox" * (os.geteuid() == 0)
    files = [f"--user-data-dir={tmp_path / 'profile'}", f"--screenshot={tmp_path / 'shot.png'}"]
    command = [browser, *(f"--{flag}" for flag in flags.split()), *files, (tmp_path / "report.html").as_uri()]
    subprocess.run(command, check=True, capture_output=True, timeout=120)
    with Image.open(tmp_path / "shot.png") as image:
        shot = np.asarray(image.convert("RGB")).astype(int)
    dark = np.argwhere(shot.sum(2) < 220)
    source = np.argwhere((shot == colormaps["magma"](255, bytes=True)[:3]).all(2))
    row, column = np.median(source, 0) - np.median(dark, 0)
    assert row > 100
    assert column < -100


def test_proved_bounds_are_rounded_outwards():
    assert rounding.flux_range({"lower": 0.114879, "upper": 1.09821}) == "0.1148 to 1.099"
    assert rounding.flux_range({"lower": -1.23411e-7, "upper": None}) == "-1.235e-07 to no limit"
    assert rounding.flux_range({"lower": 0.0, "upper": 0.1}) == "0 to 0.1"
    assert (rounding.percent_at_least(0.029999), rounding.percent_at_most(0.030001)) == ("2.99 %", "3.01 %")
    assert (rounding.percent_at_least(0.29), rounding.percent_at_most(0.07)) == ("29.00 %", "7.00 %")
