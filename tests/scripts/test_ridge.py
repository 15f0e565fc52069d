import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from buqo_torch.app.main import main
from buqo_torch.simulate import supernova_remnant

SCRIPTS = Path(__file__).parents[2] / "scripts"
pytestmark = pytest.mark.slow


def run(script, *arguments, folder):
    command = [sys.executable, SCRIPTS / script, *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout


def test_a_prior_trained_on_a_users_images_runs_in_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("images").mkdir()
    Path("images/notes.txt").write_text("Not an image.")
    np.save("images/sky.npy", supernova_remnant((28, 48)))
    settings = "images=images output=mine.npz side=32 problems=2 steps=30 filters=6 filter_size=5"
    lines = run("train_ridge.py", *settings.split(), folder=tmp_path).splitlines()
    snr = [float(line.split("snr ")[1].split(",")[0]) for line in lines if "snr " in line]
    assert "Skipped" in lines[0] and snr[-1] > snr[3] + 0.3
    assert sorted(path.name for path in tmp_path.iterdir()) == ["images", "mine.npz"]

    np.save("source.npy", np.pad(np.ones((3, 3)), 14) + 0.05)
    region = ["structure=region", "structure.circle=[15,15,4]"]
    main(["data.image=source.npy", "prior=ridge", "prior.weights=mine.npz", *region, "output_dir=run"])
    main(
        [
            "data.image=source.npy",
            "prior=ridge",
            "prior.weights=mine.npz",
            *region,
            "map.from=run",
            "output_dir=again",
        ]
    )
    for folder in ("run", "again"):
        assert json.loads(Path(folder, "result.json").read_text())["tests"][0]["verdict"] == "rejected"


def test_the_ridge_gives_the_better_images_of_the_built_in_scenes(tmp_path):
    lines = run("compare_priors.py", "quality", folder=tmp_path).splitlines()
    snr = [float(line.split(": ")[1].split()[0]) for line in lines]
    assert len(snr) == 4 and snr[1] > snr[0] and snr[3] > snr[2]
