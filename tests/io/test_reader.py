"""What the entry point says of files and settings that it does not take."""

import bz2
import lzma

import h5py
import numpy as np
import pytest
from radio_files import write_uvfits

from buqo_torch.core.errors import InputError
from buqo_torch.io.images import read_image
from buqo_torch.io.mri.options import MriOptions
from buqo_torch.io.radio.options import RadioOptions
from buqo_torch.io.reader import read_measurements
from buqo_torch.io.regions import read_regions


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (bz2.compress(b"SIMPLE  ="), "packed with bzip2"),
        (lzma.compress(b"SIMPLE  ="), "packed with xz"),
        (b"\x1f\x9d\x90SIMPLE", "packed with compress"),
        (b"\n\n<!DOCTYPE html>\n<html>", "web page"),
    ],
    ids=["bzip2", "xz", "compress", "html"],
)
def test_downloads_that_are_not_yet_data(tmp_path, content, message):
    (tmp_path / "a.uvfits").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_measurements(tmp_path / "a.uvfits")


def test_other_radio_formats_are_named(tmp_path):
    with h5py.File(tmp_path / "a", "w") as file:
        file["Data/visdata"] = np.ones((8, 8, 4), complex)
    with pytest.raises(InputError, match="UVH5"):
        read_measurements(tmp_path / "a")
    (tmp_path / "visdata").touch()
    with pytest.raises(InputError, match="MIRIAD"):
        read_measurements(tmp_path)
    (tmp_path / "table.dat").touch()
    for read in (read_image, lambda path: read_regions(path, (8, 8))):
        with pytest.raises(InputError, match="exportfits"):
            read(tmp_path)


def test_settings_of_the_other_modality_are_not_ignored_silently(tmp_path):
    mri, radio = MriOptions(shape=(32, 32), sigma=0.1), RadioOptions(shape=(32, 32), cell_size="1arcsec")

    def ignored(path):
        warnings = read_measurements(path, radio=radio, mri=mri).warnings
        return [warning.split()[0] for warning in warnings if "does not apply" in warning]

    np.savez(tmp_path / "a.npz", y=np.ones(3, complex), k=np.ones((2, 3)), sigma=1, shape=(4, 4))
    frequencies = np.hypot(*(np.indices((32, 32)) - 16))
    np.save(tmp_path / "k.npy", np.exp(-frequencies / 4 + 1j)[None] * [[[100]], [[100j]]])
    assert ignored(write_uvfits(tmp_path / "a.uvfits")) == ["data.sigma"]
    assert ignored(tmp_path / "a.npz") == ["data.sigma", "data.cell_size"]
    assert ignored(tmp_path / "k.npy") == ["data.cell_size"]
