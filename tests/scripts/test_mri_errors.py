import pytest

import buqo_torch as buqo
from scripts import mri_errors as script


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "bart"), [("full.cfl", 0.0532), ("fieldMap_30_2.h5", 0.0164), ("brain_alias_8ch.mat", 0.0699)]
)
def test_the_sharpest_image_is_no_worse_than_barts(shared, name, bart):
    kspace = dict(script.scans(shared / "data/mri"))[name]
    assert script.error(script.sharpest(buqo.calibrate_mri(script.thinned(kspace, 4))), kspace) <= bart
