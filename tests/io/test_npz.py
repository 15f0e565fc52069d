import gzip
import io
import subprocess
import sys
import tarfile
import zipfile

import numpy as np
import pytest

from buqo_torch.core.errors import InputError
from buqo_torch.io import npz
from buqo_torch.io.measurements import Measurements, Shard
from buqo_torch.io.reader import read_measurements


def arrays(coils=0):
    random = np.random.default_rng(0)
    shape = (coils, 50) if coils else (50,)
    content = {"y": random.normal(size=shape) + 1j * random.normal(size=shape), "shape": (6, 8)}
    content |= {"k": random.uniform(-3, 3, (2, 50)), "sigma": random.uniform(1, 2, shape)}
    return content | ({"coil_maps": random.normal(size=(coils, 6, 8)) * (1 + 2j)} if coils else {})


def save(tmp_path, content, writer=np.savez):
    with (tmp_path / "données.DAT").open("wb") as file:
        writer(file, **{name: value for name, value in content.items() if value is not None})
    return tmp_path / "données.DAT"


@pytest.mark.parametrize("writer", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("coils", [0, 1, 3])
def test_shards_stream_any_layout(tmp_path, monkeypatch, writer, order, coils):
    monkeypatch.setattr(npz._File, "values_at_once", 7)
    content = {name: np.asarray(value, order=order) for name, value in arrays(coils).items()}
    path = save(tmp_path, content, writer)
    shards = [read_measurements(path, shard=Shard(index, 3)) for index in range(3)]
    for name in ("y", "k", "sigma"):
        np.testing.assert_array_equal(
            np.concatenate([getattr(each, name) for each in shards], -1), content[name]
        )
    for shard in shards:
        assert (shard.shape, shard.modality) == ((6, 8), "mri" if coils else "radio")
        np.testing.assert_array_equal(shard.coil_maps, content.get("coil_maps"))


def test_single_precision_and_a_scalar_sigma(tmp_path):
    changes = {"k": np.full((2, 50), np.pi, ">f4"), "sigma": 2, "y": np.ones((1, 50), np.complex64)}
    measurements = read_measurements(save(tmp_path, arrays() | changes))
    assert (measurements.k == np.pi).all()
    assert (measurements.sigma.shape, measurements.sigma, measurements.y.shape) == ((), 2, (50,))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": np.r_[np.ones(49), np.nan] + 0j}, "y holds NaN"),
        ({"k": np.full((2, 50), np.inf)}, "k holds NaN or infinite"),
        ({"k": np.full((2, 50), -3.2)}, r"outside \[−π, π\]"),
        ({"k": np.zeros((50, 2))}, "Transpose"),
        ({"k": np.zeros((2, 50), complex)}, "k is complex"),
        ({"k": np.zeros((2, 49))}, "k has 49 points"),
        ({"k": np.zeros((2, 0)), "y": np.zeros(0)}, "no measurements"),
        ({"sigma": 0.0}, "sigma must be positive"),
        ({"sigma": np.r_[np.ones(49), -1]}, "sigma must be positive"),
        ({"sigma": np.ones(3)}, "sigma has shape"),
        ({"sigma": None}, "lacks sigma"),
        ({"sigma": np.array([{}])}, "pickled"),
        ({"shape": (6, 8, 2)}, "shape holds 3"),
        ({"shape": (6.5, 8)}, "positive integers"),
        ({"shape": (10**6, 10**6)}, "GB of memory"),
        ({"y": np.ones((2, 50), complex), "sigma": 1}, "no coil_maps"),
        ({"coil_maps": np.ones((1, 8, 6))}, "coil_maps has shape"),
        ({"coil_maps": np.zeros((1, 6, 8))}, "zero everywhere"),
        ({"format_version": 2}, "format_version 2"),
    ],
)
def test_every_shard_refuses_bad_input(tmp_path, changes, message):
    path = save(tmp_path, arrays() | changes)
    for index in range(2):
        with pytest.raises(InputError, match=message):
            read_measurements(path, shard=Shard(index, 2))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[:1000], "truncated"),
        (lambda content: content[:500] + b"\1\2" + content[502:], "corrupt"),
        (lambda content: gzip.compress(content)[:900], "truncated"),
        (lambda content: b"", "is empty"),
        (lambda content: b"version https://git-lfs.github.com/spec/v1", "Git LFS"),
    ],
)
def test_damaged_files(tmp_path, damage, message):
    path = save(tmp_path, arrays())
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        read_measurements(path)


def test_a_header_that_promises_too_much_allocates_nothing(tmp_path):
    path = save(tmp_path, arrays() | {"y": None})
    with zipfile.ZipFile(path, "a") as archive, archive.open("y.npy", "w") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<c16", "fortran_order": False, "shape": (10**12,)}
        )
    with pytest.raises(InputError, match="truncated"):
        read_measurements(path)


def test_paths_that_are_not_data(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_measurements(tmp_path / "absent")
    with pytest.raises(InputError, match="not a Measurement Set"):
        read_measurements(tmp_path)
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        archive.addfile(tarfile.TarInfo("../outside"), io.BytesIO())
    with pytest.raises(InputError, match="outside the archive"):
        read_measurements(tmp_path / "a.tar")


def test_k_space_goes_to_the_mri_reader_and_is_shared_out(tmp_path, monkeypatch):
    whole = Measurements(**arrays(3))
    monkeypatch.setattr("buqo_torch.io.mri.reader.read_mri", lambda path, options: whole)
    shard = read_measurements(save(tmp_path, {"kspace": np.ones((2, 4, 4))}), shard=Shard(1, 2))
    for name in ("y", "k", "sigma"):
        np.testing.assert_array_equal(getattr(shard, name), getattr(whole, name)[:, 25:])


def test_importing_the_readers_is_light():
    code = (
        "import sys, buqo_torch.io.reader, buqo_torch.io.regions, buqo_torch.io.images;"
        "print(*{'torch', 'astropy', 'h5py', 'scipy', 'nibabel'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip() == b""
