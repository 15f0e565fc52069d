import runpy
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_bright_points_are_found_and_their_errors_hold(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["components.py", "errors", "gains", "--sets", "5"])
    runpy.run_path(str(Path(__file__).parents[2] / "scripts/components.py"), run_name="__main__")
    lines = capsys.readouterr().out.splitlines()
    assert all(0.4 < float(line.split()[-1]) < 1.8 for line in lines[:3])
    assert all("found in 5 of 5; a false component in 0" in line for line in lines[3:5])
