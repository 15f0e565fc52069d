"""Runs that are stopped by real signals, and resumed."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest

from buqo_torch.app.display import Display
from buqo_torch.io.run_folder import load_run


def assert_same_answer(folder, other):
    runs = load_run(folder), load_run(other)
    np.testing.assert_array_equal(runs[0].array("map"), runs[1].array("map"))
    assert runs[0].result["map"]["iterations"] == runs[1].result["map"]["iterations"]
    for test, expected in zip(runs[0].result["tests"], runs[1].result["tests"], strict=True):
        assert (test["verdict"], test["iterations"]) == (expected["verdict"], expected["iterations"])
        for key in ("rho_lower", "rho_upper"):
            assert test[key] == expected[key]


def test_ctrl_c_saves_the_solver_and_a_rerun_resumes_it(command, files, earlier, monkeypatch, no_figure):
    seen = []

    def watch(self, label, progress):
        seen.append((progress.stage, progress.iteration))
        if [stage for stage, _ in seen].count("map") == 2 and not Path("out/checkpoint/map.pt").exists():
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(Display, "progress", watch)
    run = command(*files.labels, "output_dir=out")
    assert run.status == 130
    assert "output_dir=out" in run.err
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    for change in ("alpha=0.05", f"data.path={files.folder / 'other.npz'}"):
        assert "other data or settings" in command(*files.labels, "output_dir=out", change).err
    stopped_at, reports = seen[-1][1], len(seen)
    assert command(*files.labels, "output_dir=out").status == 0
    assert seen[reports][0] == "map"
    assert seen[reports][1] > stopped_at
    assert_same_answer("out", earlier)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "stage", "interval", "saved"),
    [
        ("SIGTERM", "test", 60, "solver_0.pt"),
        ("SIGKILL", "test", 0, "solver_0.pt"),
        ("SIGKILL", "map", 0, "map.pt"),
    ],
)
def test_a_killed_run_resumes(start, finish, command, saboteur, files, earlier, name, stage, interval, saved):
    plugin = saboteur(f"os.kill(os.getpid(), signal.{name})", stage, call=1)
    run = finish(start(*files.labels, plugin, f"checkpoint_seconds={interval}", "output_dir=out"))
    assert run.status == {"SIGTERM": 143, "SIGKILL": -9}[name]
    assert Path("out/checkpoint", saved).exists()
    assert not Path("out/result.json").exists()
    run = command(*files.labels, "output_dir=out")
    assert "Resuming" in run.out
    assert_same_answer("out", earlier)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "write"), [("map.pt", 3), ("done_1.pt", 1), ("result.json", 1)])
def test_a_kill_in_the_middle_of_a_write(start, finish, command, files, earlier, name, write):
    Path("cutter.py").write_text(f"""
import os, pathlib, signal
sync, writes = os.fsync, []

def cut(descriptor):
    for partial in pathlib.Path("out").rglob(".partial-{name}"):
        writes.append(partial)
        if len(writes) == {write}:
            os.truncate(partial, partial.stat().st_size // 2)
            os.kill(os.getpid(), signal.SIGKILL)
    sync(descriptor)

os.fsync = cut
""")
    run = finish(start(*files.labels, "plugins=[cutter]", "checkpoint_seconds=0", "output_dir=out"))
    assert run.status == -9
    assert len(list(Path("out").rglob(".partial-*"))) == 1
    run = command(*files.labels, "output_dir=out")
    finished = {"map.pt": "Resuming", "done_1.pt": "1 of 3 tests", "result.json": "3 of 3 tests"}
    assert finished[name] in run.out
    assert not list(Path("out").rglob(".partial-*"))
    assert_same_answer("out", earlier)


@pytest.mark.slow
def test_an_ascii_locale_does_not_stop_a_run(start, finish, files, tmp_path):
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert finish(start(*files.source, "output_dir=é a,b=c+d", **ascii_only)).status == 0
    assert load_run(tmp_path / "é a,b=c+d").result["tests"][0]["verdict"] == "rejected"


@pytest.mark.slow
def test_of_two_simultaneous_runs_one_is_refused(start, finish, files):
    runs = [finish(process) for process in [start(*files.source, "output_dir=out") for _ in range(2)]]
    assert sorted(run.status for run in runs) == [0, 1]
    assert "Choose another output_dir" in runs[0].err + runs[1].err


def test_a_host_that_requeues_on_usr2_gets_it_once_the_solver_is_saved(command, files, monkeypatch):
    """As submitit does, which also ignores SIGTERM on purpose."""
    heard, signals = [], iter([signal.SIGTERM, signal.SIGUSR2])

    def host(number, frame):
        heard.append((number, Path("out/checkpoint/map.pt").exists(), Path("out/.buqo.lock").exists()))

    monkeypatch.setattr(Display, "progress", lambda *shown: signal.raise_signal(next(signals)))
    previous = {number: signal.signal(number, host) for number in (signal.SIGTERM, signal.SIGUSR2)}
    try:
        run = command(*files.labels, "output_dir=out")
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
    assert run.status == 128 + signal.SIGUSR2
    assert heard == [(signal.SIGTERM, False, True), (signal.SIGUSR2, True, False)]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_gets_a_message_and_the_run_resumes(command, files, earlier, monkeypatch, no_figure):
    arguments, opened = [*files.labels, f"map.from={earlier}", "output_dir=out"], Path.open

    def full(path, *options, **more):
        return opened(Path("/dev/full") if path.name == ".partial-done_1.pt" else path, *options, **more)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", full)
        run = command(*arguments)
    assert run.status == 1
    assert "the disk has no room" in run.err and "output_dir=out" in run.err
    assert "1 of 3 tests" in command(*arguments).out
    assert_same_answer("out", earlier)
