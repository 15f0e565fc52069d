import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel
import pytest

ROOT = Path(__file__).parents[3]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("sh"), reason="the tutorial is written for a POSIX shell")
def test_the_tutorial_works_as_written(shared, tmp_path):
    page = (ROOT / "docs/tutorials/brain.md").read_text(encoding="utf-8")
    commands, quoted = (re.findall(rf"```{kind}\n(.*?)```", page, re.DOTALL) for kind in ("sh", "text"))
    shutil.copy(shared / "data/mri/cartesian_ksp.npy", tmp_path)
    buqo = shlex.join([sys.executable, str(ROOT / "scripts" / "run.py")])
    script = f'buqo() {{ {buqo} "$@"; }}\n' + "".join(commands)
    run = subprocess.run(["sh", "-ec", script], cwd=tmp_path, capture_output=True, encoding="utf-8")
    assert run.returncode == 0, run.stderr
    for line in [*"".join(quoted).splitlines(), "Reusing the saved MAP"]:
        assert line in run.stdout + run.stderr
    scalp, spot, air = json.loads((tmp_path / "tests" / "result.json").read_text())["tests"]
    assert [each["verdict"] for each in (scalp, spot, air)] == ["rejected", "not_rejected", "not_rejected"]
    assert 70 < spot["local"]["significance"] < 110 and spot["local"]["contrast"]["upper"] < 0
    assert nibabel.load(tmp_path / "brain" / "map.nii.gz").shape == (230, 180, 1)
    assert (ROOT / "docs" / "figures" / "tutorial-mri.png").is_file()
