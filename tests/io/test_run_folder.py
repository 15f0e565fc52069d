import numpy as np
import pytest

from buqo_torch.core.errors import InputError
from buqo_torch.io.run_folder import CONFIG_HEADER, claim, load_run, new_folder, write_result
from buqo_torch.io.run_images import surroundings


def test_a_result_is_strict_json_and_ends_the_checkpoints(tmp_path):
    (tmp_path / "checkpoint").mkdir()
    write_result(
        tmp_path, {"tests": [{"rho": float("nan"), "rho_upper": np.float32("inf"), "n": np.int64(2)}]}
    )
    assert load_run(tmp_path).result == {
        "format_version": 1,
        "tests": [{"rho": None, "rho_upper": None, "n": 2}],
    }
    assert [path.name for path in tmp_path.iterdir()] == ["result.json"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "no finished run"),
        ("{", "damaged"),
        ("[]", "damaged"),
        ('{"format_version": 2}', "format_version 2"),
    ],
)
def test_the_loader_refuses_what_it_cannot_read(tmp_path, text, message):
    if text:
        (tmp_path / "result.json").write_text(text)
    with pytest.raises(InputError, match=message):
        load_run(tmp_path)


def test_two_runs_cannot_share_a_folder(tmp_path):
    with claim(tmp_path):
        for _ in range(2):  # The first refusal must not have freed the folder.
            with pytest.raises(InputError, match="Another run"), claim(tmp_path):
                pass
    with claim(tmp_path):
        write_result(tmp_path, {})
    with pytest.raises(InputError, match="finished run"), claim(tmp_path):
        pass


def test_a_users_files_are_never_overwritten(tmp_path):
    (tmp_path / "slurm-1.out").touch()
    with claim(tmp_path):
        (tmp_path / "figure.png").touch()
    with pytest.raises(InputError, match=r"figure\.png"), claim(tmp_path):
        pass
    (tmp_path / "config.yaml").write_text(CONFIG_HEADER)
    (tmp_path / ".partial-images.npz").touch()
    with claim(tmp_path):
        assert not (tmp_path / ".partial-images.npz").exists()


def test_a_run_that_wrote_nothing_leaves_no_folder(tmp_path):
    with claim(tmp_path / "out"):
        assert (tmp_path / "out").is_dir()
    assert not (tmp_path / "out").exists()


def test_new_folders_differ_within_a_second(tmp_path):
    assert len({new_folder(tmp_path / "outputs") for _ in range(5)}) == 5


@pytest.mark.parametrize("pixel", [(0, 0), (9, 99), (5, 50)])
def test_a_window_holds_its_mask_and_stays_on_the_image(pixel):
    mask = np.zeros((10, 100), bool)
    mask[pixel] = True
    top, bottom, left, right = surroundings(mask)
    assert (top, bottom, right - left) == (0, 10, 17)
    assert 0 <= left <= pixel[1] < right <= 100
