"""What the command makes of the reader's estimates."""

import dataclasses
import json

import numpy as np
import pytest

from buqo_torch.app.main import main
from buqo_torch.io.mri import reader

NOISE = 19
LESION = ["structure=region", "structure.circle=[12,26,4]", "solver.tolerance=1"]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("buqo_torch.report.figure.write_figure", lambda *arguments: None)

    def command(path, folder, *settings):
        main(["data=file", f"data.path={path}", f"output_dir={folder}", *settings])
        return json.loads((tmp_path / folder / "result.json").read_text())

    return command


def test_a_rescaled_noise_scan_shows_in_noise_scale_and_epsilon_overrides_it(lab, run):
    noise = [{"data": lab.noise((4, 2000)) / 10, "flags": [NOISE]}]
    path = lab.ismrmrd(lab.header((40, 32, 1)), noise + lab.lines(lab.kspace()[1]))
    checked = run(path, "checked")
    count = 2 * checked["measurements"]
    assert 9 < checked["noise_scale"] < 12
    assert checked["epsilon"] == pytest.approx(checked["noise_scale"] * np.sqrt(count + np.sqrt(8 * count)))
    assert checked["map"]["residual"] == pytest.approx(checked["epsilon"], rel=1e-3)

    fixed = run(path, "fixed", f"epsilon={checked['epsilon']}")
    assert (fixed["noise_scale"], fixed["epsilon"]) == (1, checked["epsilon"])
    assert fixed["map"]["objective"] == pytest.approx(checked["map"]["objective"], rel=2e-3)


def test_a_map_is_reused_where_the_coil_maps_would_come_out_differently(lab, run, monkeypatch):
    path, read = lab.npy(lab.kspace()[1]), reader.read_mri
    first = run(path, "first", *LESION)

    def on_another_processor(*arguments):
        found = read(*arguments)
        return dataclasses.replace(found, coil_maps=found.coil_maps * (1 + 1e-6))

    monkeypatch.setattr(reader, "read_mri", on_another_processor)
    for folder, origin in (("second", "first"), ("third", "second")):
        again = run(path, folder, f"map.from={origin}", *LESION)
        assert (again["map"], again["notes"]) == (first["map"], first["notes"])
        assert again["tests"][0]["rho_upper"] == pytest.approx(first["tests"][0]["rho_upper"])
