import dataclasses

import numpy as np

from buqo_torch.io import checkpoint
from buqo_torch.io.checkpoint import load_checkpoint, save_checkpoint
from buqo_torch.io.measurements import Geometry, Measurements


def test_every_field_of_an_mri_scan_is_kept(tmp_path):
    fields = {
        "y": np.full((2, 3), 1j),
        "k": np.ones((2, 3)),
        "sigma": np.array(0.5),
        "shape": (4, 4),
        "coil_maps": np.full((2, 4, 4), 2j),
        "geometry": Geometry({"BUNIT": "a.u."}, np.eye(4).tolist()),
        "notes": ("a note",),
        "warnings": ("a warning",),
        "noise_scale": 1.5,
        "validity": (np.eye(4, dtype=bool), "folded"),
        "phase_allowance": 1.2,
        "phase_folded": True,
        "crop_shapes": ((2, 2),),
        "slice_of": (3, 7),
        "stored_slice": 5,
        "overstated": 1.3,
    }
    only_radio = {"w_term", "primary_beam", "field_pixels", "samples"}
    assert fields.keys() | only_radio == {field.name for field in dataclasses.fields(Measurements)}
    save_checkpoint(tmp_path / "prepared.pt", {}, checkpoint.stored(Measurements(**fields)))
    restored = checkpoint.restored(load_checkpoint(tmp_path / "prepared.pt", {}, ""))
    np.testing.assert_equal({name: getattr(restored, name) for name in fields}, fields)
