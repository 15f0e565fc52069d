import json
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import buqo_torch as buqo
from buqo_torch.app.main import main as command
from scripts import tables

SMALL = ["--ratios", "1", "--variances", "0.01"]


def rows_of(text):
    return [line.strip("| ").split(" | ") for line in text.splitlines() if line.startswith("| ")][1:]


def bracket(cell):
    return tuple(map(float, re.findall(r"[\d.]+", cell)))


@pytest.fixture
def lesion(tmp_path):
    """The smallest image that holds both lesions' disks, with only the clear one."""
    rows, columns = np.indices((176, 176))
    path = tmp_path / "one lesion, it's.npy"
    np.save(path, 0.5 + 0.5 * (np.hypot(rows - 92, columns - 92) <= 4))
    return path


@pytest.mark.slow
def test_a_setting_has_one_map_and_the_commands_answers(lesion, tmp_path, capsys, monkeypatch):
    maps, original = [], buqo.Posterior.map
    monkeypatch.setattr(buqo.Posterior, "map", lambda *a, **k: maps.append(1) or original(*a, **k))
    overrides = ["data.coils=1", "solver.tolerance=1", "solver.max_iterations=600"]
    tables.main(["mri", "--image", str(lesion), "--ratios", "0.2", "--variances", "0.01", *overrides])
    (clear, faint) = rows_of(capsys.readouterr().out)
    assert len(maps) == 1
    assert clear[:2] == ["clear_lesion", "0.2"]
    assert clear[2].startswith("**")
    assert faint in (["faint_lesion", "0.2", "0"], ["faint_lesion", "0.2", "–"])

    image, run = lesion.rename(tmp_path / "lesion.npy"), tmp_path / "run"
    command(["+experiment=mri_struct1", f"data.image={image}", f"output_dir={run}", *overrides])
    (test,) = json.loads((run / "result.json").read_text(encoding="utf-8"))["tests"]
    assert bracket(clear[2]) == pytest.approx((100 * test["rho_lower"], 100 * test["rho_upper"]), abs=0.1)


@pytest.mark.parametrize(
    ("verdict", "certified", "lower", "upper", "text"),
    [
        ("rejected", True, 0.12399, 0.14001, "**[12.3, 14.1]**"),
        ("undecided", True, 0.0, 0.2, "[0.0, 20.0] ?"),
        ("not_rejected", True, 0.0, 0.0001, "[0.0, 0.1]"),
        ("not_rejected", True, 0.0, 0.0, "0"),
        ("rejected", False, 0.0, 0.26, "**26.0 (no proof)**"),
    ],
)
def test_a_cell_never_claims_more_than_the_proof(verdict, certified, lower, upper, text):
    result = SimpleNamespace(verdict=verdict, certified=certified, rho_lower=lower, rho_upper=upper)
    assert tables.cell(result) == text


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--image", "absent.fits"], "does not exist"),
        (["alpah=0.1"], "alpah"),
        (["--ratios", "0,1"], "data.ratio"),
    ],
)
def test_a_mistake_is_named(arguments, cause):
    with pytest.raises(SystemExit, match=cause):
        tables.main(["radio", *arguments])


@pytest.mark.slow
def test_w28_has_the_papers_verdicts(shared, tmp_path):
    script = Path(tables.__file__)
    arguments = [
        "radio",
        "solver.tolerance=1",
        "--image",
        (shared / "data/sky/W28_256.fits").resolve(),
        *SMALL,
    ]
    run = subprocess.run(
        [sys.executable, "-X", "utf8", script, *arguments],
        cwd=tmp_path,
        capture_output=True,
        encoding="utf-8",
    )
    assert run.returncode == 0, run.stderr
    confirmed = {name: cell.startswith("**") for name, _, cell in rows_of(run.stdout)}
    assert confirmed == {"struct1": False, "struct2": True, "struct3": True, "background": True}
