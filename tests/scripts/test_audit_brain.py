import numpy as np
import pytest

from buqo_torch.calibration.mri.kspace import to_kspace
from buqo_torch.simulate import brain_phantom, coil_maps
from scripts import audit_brain


@pytest.mark.slow
def test_clear_lesions_are_caught_and_the_full_image_is_not_contradicted(tmp_path, capsys, monkeypatch):
    shape = (96, 96)  # in a smaller phantom the only even place for a second lesion is at the edge
    noise = np.random.default_rng(0).normal(0, 0.01, (4, *shape, 2)) @ np.array([1, 1j])
    kspace = to_kspace(coil_maps(shape, 4) * brain_phantom(shape) + noise)
    np.save(tmp_path / "full.npy", np.moveaxis(kspace, 0, -1))
    monkeypatch.setattr(audit_brain, "CONTRASTS", {2: (0.0, 0.3)})
    audit_brain.main([str(tmp_path / "full.npy"), "--lesions", "1"])
    rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines() if "| 2" in line]
    assert [row[2:] for row in rows[:2]] == [["0 of 1", "0 of 1", "0"], ["1 of 1", "1 of 1", "0"]]
    assert rows[2][1] == "0, 0"
