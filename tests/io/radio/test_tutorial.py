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


@pytest.mark.slow
def test_the_tutorial_works_as_written(shared, tmp_path):
    page = (ROOT / "docs/tutorials/m87.md").read_text(encoding="utf-8")
    shutil.copy(shared / "data/radio/mojave.uvfits", tmp_path)
    program = shlex.join([sys.executable, str(ROOT / "scripts/run.py")])
    script = "\n".join([f'buqo() {{ {program} "$@"; }}', *re.findall(r"```sh\n(.*?)```", page, re.S)])
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    run = subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr

    result = json.loads((tmp_path / "m87-tests/result.json").read_text(encoding="utf-8"))
    words = {"rejected": "confirmed", "not_rejected": "not confirmed"}
    stated = dict(re.findall(r"^\| `(\w+)` \| ([a-z ]+) \|", page, re.M))
    assert {test["name"]: words.get(test["verdict"]) for test in result["tests"]} == stated
    assert result["tests"][0]["rho_lower"] > 0.5
    assert result["noise_scale"] == pytest.approx(float(re.search(r"σ by (\d\.\d+)", page)[1]), abs=0.05)

    image, header = fits.getdata(tmp_path / "m87/map.fits", header=True)
    np.testing.assert_array_equal(image, fits.getdata(tmp_path / "m87-tests/map.fits"))
    rows, columns = np.indices(image.shape)
    jet = image * (image > 1e-3) * (np.hypot(rows - 128, columns - 128) > 10)
    wcs = WCS(header)
    middle = wcs.pixel_to_world(np.average(columns, weights=jet), np.average(rows, weights=jet))
    assert abs(wcs.pixel_to_world(128, 128).position_angle(middle).deg - 286) < 5
