import csv
import json
import os
import re
import shutil
import subprocess
from decimal import ROUND_FLOOR
from html.parser import HTMLParser

import numpy as np
import pytest
from PIL import Image

from buqo_torch.core import text
from buqo_torch.report import scales
from buqo_torch.report.canvas import Canvas
from buqo_torch.report.picture import Gallery, outline, reduced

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


def test_names_stay_text_in_the_page_and_the_catalogue(make_run, tmp_path):
    make_run(NAMES)
    page = Page(tmp_path / "report.html")
    assert not {"link", "b", "i"} & set(page.tags)
    assert page.tags.count("script") == 1
    assert all(link.startswith(("#test-", "data:image/png")) for link in page.links)
    assert all(page.texts.count(name) == 2 for name in NAMES)  # The outline and the table.
    assert "the <b>noise</b> was scaled" in "".join(page.texts)
    assert "not tested: off the image" in page.texts
    with (tmp_path / "catalogue.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    names = [NAMES[0], "'" + NAMES[1], NAMES[2], "' @cmd line", "'-2", "<i>far"]
    assert [row["name"] for row in rows] == names
    assert (rows[0]["rho_lower"], rows[-1]["verdict"]) == ("0.4", "untested")


@pytest.mark.parametrize("local", [True, False])
def test_the_region_file_tells_answers_apart_without_red_and_green(make_run, tmp_path, local):
    from regions import PixCoord, Regions

    make_run(["a", "b", "c"], local)
    regions = Regions.read(tmp_path / "catalogue.reg", format="ds9")
    assert [bool(region.contains(PixCoord(16, 10))) for region in regions] == [False, True, False]
    assert ["linestyle" in region.visual for region in regions] == [False, True, True]
    colours = np.array([list(bytes.fromhex(region.visual["edgecolor"][1:])) for region in regions])
    seen = np.stack([colours[:, :2].mean(1), colours[:, 2]], 1)  # With red and green as one.
    assert np.linalg.norm(seen - np.roll(seen, 1, 0), axis=1).min() > 100


@pytest.mark.parametrize("modality", ["radio", "mri"])
def test_a_tests_panels_and_the_way_up(make_run, modality):
    run = make_run(["a"], modality=modality)
    local, paper = Gallery(run, make_run.field(modality).arrays()).panels(run.result["tests"][0]).values()
    pictures = [local[0], *paper[:2]]
    assert [each.pixels[3, 4] > 0.5 for each in pictures] == [True, True, False]
    assert len({each.scale for each in pictures}) == 1
    canvas = Canvas(210, 210)
    canvas.picture(0, 0, 210, local[0])
    shown = np.asarray(canvas.image)[:: -1 if modality == "radio" else 1]
    for drawn in (shown.min(2) > 180, (shown == (0, 200, 255)).all(2)):  # The source, and its outline.
        rows, columns = np.nonzero(drawn)
        assert (rows.min(), rows.max(), columns.min(), columns.max()) == pytest.approx(
            (20, 60, 30, 80), abs=3
        )


@pytest.mark.parametrize("shape", [(40, 60), (200, 50), (32, 900)])
def test_nothing_is_cut_off_the_figure(make_run, tmp_path, shape):
    make_run(["a long name " * 20] * (1 + shape[0] % 3), shape=shape)
    with Image.open(tmp_path / "figure.png") as image:
        pixels = np.asarray(image)
    assert pixels.std() > 30
    assert min(pixels[-5:].min(), pixels[:, :5].min(), pixels[:, -5:].min()) == 255


@pytest.mark.slow
def test_hundreds_of_tests_stay_small(make_run, tmp_path):
    make_run([f"source {number}" for number in range(400)], shape=(700, 900), paper=False)
    assert Page(tmp_path / "report.html").tags.count("section") == 400
    assert (tmp_path / "report.html").stat().st_size < 9e6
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


# Run from a frame around the page, whose own policy admits no other script.
USER = """<iframe src="report.html" width="1000" height="900" onload="use(this.contentDocument)"></iframe>
<script>function use(page) {
  const names = () => [...page.querySelectorAll("#answers tbody a")].map(a => a.textContent).join("");
  const flux = [...page.querySelectorAll("th button")].find(each => each.textContent == "Flux");
  const scene = page.querySelector("#viewer svg"), box = scene.getBoundingClientRect(), seen = {};
  const mark = scene.querySelector(".outline").getBoundingClientRect();
  seen.place = [(mark.top - box.top) / box.height, (mark.left - box.left) / box.width];
  flux.click(); seen.rising = names();
  flux.click(); seen.falling = names();
  page.querySelector("[data-zoom]").click(); seen.zoomed = scene.getAttribute("viewBox");
  const at = {clientX: box.left + box.width / 2, clientY: box.top + box.height / 2, buttons: 1};
  scene.dispatchEvent(new PointerEvent("pointerdown", at));
  scene.dispatchEvent(new PointerEvent("pointermove", {...at, clientX: at.clientX + box.width / 3}));
  seen.dragged = Math.round(scene.viewBox.baseVal.x);
  for (let turn = 0; turn < 4; turn++) scene.dispatchEvent(new WheelEvent("wheel", {...at, deltaY: 100}));
  seen.wheeled = scene.getAttribute("viewBox");
  const choice = page.querySelector("select");
  choice.selectedIndex = 2; choice.dispatchEvent(new Event("change"));
  seen.shown = [...scene.querySelectorAll("image")].findIndex(a => a.getAttribute("display") == "inline");
  document.title = JSON.stringify(seen);
}</script>"""


@pytest.mark.slow
def test_a_browser_sorts_and_zooms_and_shows_row_0_at_the_bottom(make_run, tmp_path):
    browser = shutil.which("chromium") or pytest.skip("chromium is not on PATH")
    make_run("abcd")
    (tmp_path / "user.html").write_text(USER)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    flags += " disable-component-update allow-file-access-from-files dump-dom" + " no-sandbox" * (
        os.geteuid() == 0
    )
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    done = subprocess.run(
        [*command, (tmp_path / "user.html").as_uri()], check=True, capture_output=True, timeout=120
    )
    seen = json.loads(re.search(b"<title>(.*)</title>", done.stdout)[1])
    assert seen.pop("place") == pytest.approx([34 / 40, 3 / 60], abs=0.02)
    assert (seen.pop("dragged"), seen.pop("wheeled")) == (5, "0 0 60 40")
    assert seen == {"rising": "badc", "falling": "dabc", "zoomed": "15 10 30 20", "shown": 2}


def test_a_colour_bars_ticks_lie_where_their_values_are_drawn():
    scale = scales.intensity(True, "", np.array([0.0, 2.0]))
    ticks = {float(label.replace("−", "-")): share for share, label in scale.ticks(0.1)}
    assert (ticks[0], ticks[1] - ticks[0.1]) == pytest.approx((0, ticks[0.1] - ticks[0.01]), abs=1e-3)
    assert scale.shares(np.array([-1, np.nan, 2])).tolist() == [0, 0, 1]


def test_proved_bounds_are_rounded_outwards():
    assert text.span({"lower": 0.114879, "upper": 1.09821}) == "0.1148 to 1.099"
    assert text.span({"lower": -1.23411e-7, "upper": None}) == "-1.235e-07 to no limit"
    assert text.span({"lower": 0.0, "upper": 0.1}) == "0 to 0.1"
    assert (text.percent(0.029999, ROUND_FLOOR), text.percent(0.030001)) == ("2.99 %", "3.01 %")
    assert (text.percent(0.29, ROUND_FLOOR), text.percent(0.07)) == ("29.00 %", "7.00 %")
    assert [text.sigmas(each) for each in (5.39, 37.9, -1, 123456.7)] == ["5.3σ", "37σ", "0.0σ", "123456σ"]
    assert text.with_error(0.58049, 0.0161) == "0.580 ± 0.017"
    assert text.with_error(1.234e-9, 3.01e-10) == "1.23e-09 ± 3.1e-10"
