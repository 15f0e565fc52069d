"""The tutorial on auditing a deepinv reconstruction does what it says."""

import re
import warnings
from pathlib import Path

import pytest
import torch


@pytest.mark.slow
def test_the_tutorial_runs():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*torch.jit.script.*")
        pytest.importorskip("deepinv")
    text = (Path(__file__).parents[2] / "docs/tutorials/audit-deepinv.md").read_text(encoding="utf-8")
    names = {}
    with torch.random.fork_rng():
        exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    assert names["report"].agreements == ("supported",)
    # What is said to be erased is where the smoothing took most from the true image.
    error = (names["reconstruct"](0.01) - names["x"]).norm(dim=1)[0]
    assert all(error[place.centre] > error.median() for place in names["smooth"].erased)
