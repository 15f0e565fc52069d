import sys

import nibabel
import numpy as np
import pytest

from buqo_torch.core.errors import MissingExtraError
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.viewers import write_dicom

TURN = nibabel.eulerangles.euler2mat(0.3, 0.2, 0.1)


@pytest.mark.parametrize("steps", [[2, 1.5, 3], [-2, 1.5, 3]])
def test_a_spot_lies_where_the_affine_says_by_the_standards_own_equation(tmp_path, steps):
    pydicom, affine = pytest.importorskip("pydicom"), nibabel.affines.from_matvec(TURN * steps, [9, -20, 5])
    volume = np.random.default_rng(0).normal(size=(4, 6, 9)) * 1e-5
    volume[3, 1, 7] = 1e-3
    for name in ("map", "other"):
        write_dicom(tmp_path / name, volume, Geometry(affine=affine.tolist()), "σ map")
    files = [pydicom.dcmread(path) for path in sorted((tmp_path / "map").iterdir())]
    read = np.stack([pydicom.pixels.apply_modality_lut(file.pixel_array, file) for file in files])
    assert read == pytest.approx(volume, abs=2e-8) and len({file.SOPInstanceUID for file in files}) == 4
    last, other = files[3], pydicom.dcmread(tmp_path / "other/0001.dcm")
    along_row, along_column = np.reshape(last.ImageOrientationPatient, (2, 3))
    moved = 7 * last.PixelSpacing[1] * along_row + 1 * last.PixelSpacing[0] * along_column
    left, back, up = np.array(last.ImagePositionPatient) + moved
    assert [-left, -back, up, 1] == pytest.approx(affine @ [1, 7, 3, 1], abs=1e-4)
    assert last.FrameOfReferenceUID == other.FrameOfReferenceUID
    assert last.SeriesInstanceUID != other.SeriesInstanceUID and "RESEARCH" in last.SeriesDescription
    assert last.file_meta.MediaStorageSOPInstanceUID == last.SOPInstanceUID


@pytest.mark.parametrize("geometry", [Geometry(), Geometry(affine=np.eye(4).tolist(), in_scanner=False)])
def test_no_orientation_is_invented(tmp_path, geometry):
    pydicom = pytest.importorskip("pydicom")
    write_dicom(tmp_path, np.zeros((3, 5)), geometry)
    file = pydicom.dcmread(tmp_path / "0001.dcm")
    assert "ImageOrientationPatient" not in file and file.pixel_array.shape == (3, 5)


def test_without_pydicom_the_message_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pydicom", None)
    with pytest.raises(MissingExtraError, match=r"\[dicom\]"):
        write_dicom(tmp_path, np.zeros((3, 5)), Geometry())
