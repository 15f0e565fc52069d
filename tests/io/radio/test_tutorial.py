import csv
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

ROOT = Path(__file__).parents[3]
pytestmark = pytest.mark.slow


def commands(name):
    page = (ROOT / "docs/tutorials" / name).read_text(encoding="utf-8")
    return page, re.findall(r"```sh\n(.*?)```", page, re.S)


def follow(blocks, folder):
    python, program = shlex.quote(sys.executable), shlex.quote(str(ROOT / "scripts/run.py"))
    script = "\n".join([f'python() {{ {python} "$@"; }}', f'buqo() {{ python {program} "$@"; }}', *blocks])
    # WSClean refuses to run beside a threaded OpenBLAS.
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OPENBLAS_NUM_THREADS": "1"}
    run = subprocess.run(["sh", "-ec", script], cwd=folder, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_m87(shared, tmp_path):
    page, blocks = commands("m87.md")
    for name in ("mojave", "eht_m87_selfcal"):
        shutil.copy(shared / f"data/radio/{name}.uvfits", tmp_path)
    follow(blocks, tmp_path)
    first, jet, ring = (
        json.loads((tmp_path / name / "result.json").read_text(encoding="utf-8"))
        for name in ("m87", "m87-tests", "ring")
    )
    stated = re.findall(r"^\| `(\w+)` \| ([a-z ]+) \| ([a-z ]+) \|", page, re.M)
    words = {"rejected": "confirmed", "not_rejected": "not confirmed"}
    for test, (name, outcome, verdict) in zip(jet["tests"], stated, strict=True):
        assert (test["name"], test["local"]["outcome"].replace("_", " ")) == (name, outcome)
        assert words.get(test["verdict"]) == verdict
        assert (test["local"]["flux"]["lower"] > 0) == (name != "blank")
    # CLEAN finds 1.77 Jy in the core.
    assert jet["tests"][0]["local"]["flux"]["estimate"] == pytest.approx(1.77, rel=0.15)
    assert 0 < ring["tests"][0]["local"]["flux"]["lower"] < 0.4 < ring["tests"][0]["local"]["flux"]["upper"]

    # CLEAN finds 2.74 Jy in all, and the jet at a position angle of 286°.
    floor, total = re.search(r"holds ([\d.]+) Jy .* of ([\d.]+) Jy", " ".join(first["warnings"])).groups()
    assert float(total) - float(floor) == pytest.approx(2.74, rel=0.1)
    image, header = fits.getdata(tmp_path / "m87/restored.fits", header=True)
    rows, columns = np.indices(image.shape)
    bright = image * (image > 0.01) * (np.hypot(rows - 64, columns - 64) > 8)
    wcs = WCS(header)
    middle = wcs.pixel_to_world(np.average(columns, weights=bright), np.average(rows, weights=bright))
    assert abs(wcs.pixel_to_world(64, 64).position_angle(middle).deg - 286) < 5


@pytest.mark.skipif(not shutil.which("wsclean"), reason="needs WSClean")
def test_wide_field_with_candidates_from_the_clean_image(tmp_path):
    pytest.importorskip("casacore.tables")
    pytest.importorskip("ducc0")
    page, (simulate, clean, test, _) = commands("wide-field.md")
    shutil.copy(ROOT / "scripts/wide_field.py", tmp_path)
    detection = re.search(r"Without PyBDSF, give `(.*?)`", page)[1]
    follow([simulate, clean, test.replace("structure.path=pybdsf.csv", detection)], tmp_path)

    with (tmp_path / "run/catalogue.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    east, north, flux = np.loadtxt(tmp_path / "field.ms/truth.txt").T
    plane = WCS({"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CRVAL1": 150.0, "CRVAL2": 40.0})
    listed = plane.wcs_world2pix([[float(row["ra_deg"]), float(row["dec_deg"])] for row in rows], 1)
    near = np.hypot(listed[:, :1] - np.degrees(east), listed[:, 1:] - np.degrees(north)) < 9 / 3600
    detected = np.array([row["outcome"] == "detected" for row in rows])
    assert (~near.any(1)).sum() > 5
    assert near[detected].any(1).all()
    image = fits.getdata(tmp_path / "field-image.fits")
    strong = flux > 10 * 1.4826 * np.median(np.abs(image))
    assert near[detected][:, strong].any(0).mean() > 0.9
