import nibabel
import numpy as np
import pytest

from scripts import flair_lesions


@pytest.mark.slow
def test_the_table_counts_a_lesion_and_its_control(tmp_path, capsys):
    places = np.indices((36, 40, 36)).T
    head, lesion = (radius >= np.linalg.norm(places - at, axis=-1).T for at, radius in ((18, 17), (12, 2)))
    for name, volume in ("flair", head * (1 + 0.4 * lesion)), ("lesions", 1.0 * lesion):
        nibabel.save(nibabel.Nifti1Image(volume, np.eye(4)), tmp_path / f"{name}.nii")
    flair_lesions.main([str(tmp_path / "flair.nii"), str(tmp_path / "lesions.nii")])
    assert "| 10 to 100 | 1 of 1 | 0 of 1 |" in capsys.readouterr().out
