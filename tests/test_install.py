"""Installed from a wheel or from a git URL, `buqo` runs in another folder."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]


def pip(*arguments):
    subprocess.run([sys.executable, "-m", "pip", *map(str, arguments), "-q", "--no-deps"], check=True)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_command(source, tmp_path):
    if source == "wheel":
        pip("wheel", ROOT, "-w", tmp_path)
        (package,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git clone")
    site, work = tmp_path / "site", tmp_path / "work"
    pip("install", package, "--target", site)
    work.mkdir()
    np.save(work / "sky.npy", np.pad(np.ones((3, 3)), 14) + 0.05)
    options = {"cwd": work, "env": {**os.environ, "PYTHONPATH": str(site)}, "check": True}
    where = "from buqo_torch.app.main import config_folder; print(config_folder())"
    found = subprocess.run([sys.executable, "-c", where], capture_output=True, text=True, **options)
    assert Path(found.stdout.strip()) == site / "buqo_torch" / "configs"
    arguments = ["data.image=sky.npy", "structure=region", "structure.circle=[15,15,4]", "output_dir=run"]
    subprocess.run([site / "bin" / "buqo", "prior=ridge", *arguments], **options)
    assert json.loads((work / "run" / "result.json").read_text())["tests"][0]["verdict"] == "rejected"
