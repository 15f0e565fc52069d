import os

import pytest
import torch

from buqo_torch.app.job import _message
from buqo_torch.core.errors import InputError
from buqo_torch.io.checkpoint import load_checkpoint, save_checkpoint
from buqo_torch.io.formats import content_digest
from buqo_torch.io.run_folder import PARTIAL_PREFIX

IDENTITY = {"alpha": 0.01, "prior.bounds": [0.0, float("inf")]}


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "état.pt"
    save_checkpoint(path, IDENTITY, {"x": torch.full((1000,), 1.5), "inner": {"n": 3}})
    return path


def test_round_trip(path):
    state = load_checkpoint(path, IDENTITY, "")
    assert state["inner"] == {"n": 3}
    assert (state["x"] == 1.5).all()


def test_other_settings_are_refused_by_name(path):
    with pytest.raises(InputError, match=r"alpha was 0.01, is 0.05\). Do this"):
        load_checkpoint(path, {**IDENTITY, "alpha": 0.05}, "Do this")
    with pytest.raises(InputError, match=r"alpha was 0.01, is unset"):
        load_checkpoint(path, {"prior.bounds": IDENTITY["prior.bounds"]}, "")
    assert load_checkpoint(path, {"alpha": 0.01}, "", ignore=("prior.",))


def test_loading_runs_no_code(path, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    save_checkpoint(path, IDENTITY, {"x": Trap()})
    with pytest.raises(InputError, match="not a buqo checkpoint"):
        load_checkpoint(path, IDENTITY, "")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("damage", ["truncated", "changed", "empty"])
def test_damage_is_noticed(path, damage):
    whole, number = path.read_bytes(), torch.tensor([1.5]).numpy().tobytes()
    changed = whole.replace(number * 2, bytes(4) + number, 1)
    path.write_bytes({"truncated": whole[:-200], "changed": changed, "empty": b""}[damage])
    with pytest.raises(InputError, match="damaged"):
        load_checkpoint(path, IDENTITY, "")


def test_a_later_format_is_refused(path):
    torch.save({"format_version": 99}, path)
    with pytest.raises(InputError, match="format_version 99"):
        load_checkpoint(path, IDENTITY, "")


def test_a_failed_write_leaves_the_earlier_file(path):
    with pytest.raises(AttributeError):
        save_checkpoint(path, IDENTITY, {"x": lambda: None})
    assert load_checkpoint(path, IDENTITY, "")["inner"] == {"n": 3}
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")  # noqa: PTH110
@pytest.mark.parametrize("size", [1, 10**6])
def test_a_full_disk_is_named_and_leaves_the_earlier_file(path, size):
    path.with_name(PARTIAL_PREFIX + path.name).symlink_to("/dev/full")
    with pytest.raises((OSError, RuntimeError)) as caught:
        save_checkpoint(path, IDENTITY, {"x": torch.ones(size)})
    assert "(No space left on device). Free some space" in _message(caught.value, {"output_dir": None})
    assert load_checkpoint(path, IDENTITY, "")["inner"] == {"n": 3}


def test_a_digest_covers_a_bart_pair_and_a_folder_but_not_its_locks(tmp_path):
    for name in ("scan.cfl", "scan.hdr", "table.lock"):
        (tmp_path / name).write_text(name)
    pair, folder = content_digest(tmp_path / "scan.cfl"), content_digest(tmp_path)
    assert content_digest(tmp_path / "scan") == pair
    (tmp_path / "table.lock").write_text("touched")
    assert content_digest(tmp_path) == folder
    (tmp_path / "scan.hdr").write_text("other")
    assert content_digest(tmp_path / "scan.cfl") != pair
    assert content_digest(tmp_path) != folder
