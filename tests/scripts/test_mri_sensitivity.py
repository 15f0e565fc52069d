import numpy as np
import pytest

from scripts import mri_sensitivity as script


@pytest.mark.slow
def test_a_real_brain_at_twofold_and_fourfold_acceleration(shared):
    kspace = np.fromfile(shared / "data/mri/full.cfl", "<c8").reshape(8, 180, 230).swapaxes(1, 2)
    image = script.full_image(kspace)
    head = script.head_of(image)
    assert "| 2 of 2 |" in script.detections(kspace, script.even_tissue(image, head, 2), 2, 0.1)
    assert script.coverage(kspace, image, head, 2, 2).endswith("| 0.00 % | 2 of 2 |")
