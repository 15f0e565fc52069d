"""The audit's tutorial and its benchmark run, on small made-up slices."""

import warnings

import numpy as np
import pytest

from buqo_torch.simulate import brain_phantom
from examples import audit_table


@pytest.fixture
def slices(tmp_path):
    rng, brain = np.random.default_rng(0), 200 * brain_phantom((48, 48))
    images = np.stack([np.roll(brain, rng.integers(-3, 4, 2), (0, 1)) for _ in range(48)])
    np.savez(tmp_path / "slices.npz", images=images.astype(np.uint8), patient=np.arange(48) % 4)
    return [str(tmp_path / "slices.npz"), "--side=48", "--steps=30"]


@pytest.mark.slow
def test_the_table_ranks_the_inventing_network_below_its_original(slices, tmp_path, capsys):
    audit_table.main([slices[0], str(tmp_path / "figure.png"), *slices[1:]])
    table = capsys.readouterr().out
    assert table.index("Four stages") < table.index("Inventing") < table.index("Blank")
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_benchmark_catches_its_spots(slices, capsys):
    with warnings.catch_warnings(action="ignore"):
        pytest.importorskip("deepinv")
    from scripts import audit_benchmarks

    audit_benchmarks.main([*slices, "--physics", "inpainting"])
    planted, erased, white = map(int, capsys.readouterr().out.splitlines()[-1].split("|")[2:5])
    assert min(planted, erased) >= 10 and white <= 1
