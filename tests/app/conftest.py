import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from buqo_torch.app.main import main
from buqo_torch.io.run_folder import load_run

ROOT = Path(__file__).parents[2]
SIDE = 32


def disk(row, column, radius):
    rows, columns = np.mgrid[:SIDE, :SIDE]
    return (rows - row) ** 2 + (columns - column) ** 2 <= radius**2


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    """Measurements by a dense DFT of two bright sources on a faint ramp, and regions on them."""
    folder = tmp_path_factory.mktemp("input")
    random = np.random.default_rng(0)
    rows, columns = np.mgrid[:SIDE, :SIDE]
    truth = 0.02 + 0.001 * rows
    for row, column, peak in ((9, 22, 1.0), (22, 8, 0.6)):
        truth = truth + peak * np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / 3)
    k = np.clip(random.normal(0, np.pi / 3, (2, 900)), -3.1, 3.1)
    phases = np.outer(k[0], rows.ravel() - SIDE // 2) + np.outer(k[1], columns.ravel() - SIDE // 2)
    y = np.exp(-1j * phases) @ truth.ravel() + 0.2 * (random.normal(size=900) + 1j * random.normal(size=900))
    np.savez(folder / "data.npz", y=y, k=k, sigma=0.2, shape=truth.shape)
    np.savez(folder / "other.npz", y=y + 0.01, k=k, sigma=0.2, shape=truth.shape)
    np.save(folder / "truth.npy", truth)
    np.save(folder / "source.npy", disk(9, 22, 4))
    np.save(folder / "blank.npy", disk(24, 24, 3))
    np.save(folder / "labels.npy", 1 * disk(9, 22, 4) + 2 * disk(22, 8, 4) + 3 * disk(24, 24, 3))
    data = ["data=file", f"data.path={folder / 'data.npz'}"]

    def assert_intervals_hold(run_folder, scale=1):
        run = load_run(run_folder)
        for test in run.result["tests"]:
            top, bottom, left, right = test["window"]
            for number in ("contrast", "flux"):
                weights = run.array(f"{test['id']}_{number}_weights").real
                true = scale * (weights * truth[top:bottom, left:right]).sum()
                assert test["local"][number]["lower"] < true < test["local"][number]["upper"]

    return SimpleNamespace(
        assert_intervals_hold=assert_intervals_hold,
        folder=folder,
        truth=truth,
        data=data,
        source=[*data, "structure=region", f"structure.path={folder / 'source.npy'}"],
        labels=[*data, "structure=region", f"structure.path={folder / 'labels.npy'}"],
    )


@pytest.fixture(scope="session")
def earlier(files, tmp_path_factory):
    """A finished run on the three labelled regions, in one process."""
    folder = tmp_path_factory.mktemp("earlier")
    main([*files.labels, f"output_dir={folder}"])
    return folder


@pytest.fixture(autouse=True)
def usual_signals():
    """A shell starts a background job with SIGINT ignored, and a test runner may handle SIGTERM."""
    usual = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    inherited = {number: signal.signal(number, handler) for number, handler in usual.items()}
    yield
    for number, handler in inherited.items():
        signal.signal(number, handler)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments):
        status = 0
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture
def no_figure(monkeypatch):
    """Drawing takes longer than these small problems; `earlier` and tests/report draw."""
    monkeypatch.setattr("buqo_torch.report.writing.write_figure", lambda run, gallery, path: None)


@pytest.fixture
def start(tmp_path):
    """Start scripts/run.py as a real process, in an empty folder. Any that is left at the end is killed."""
    started = []

    def run(*arguments, launcher=(), **variables):
        process = subprocess.Popen(
            [sys.executable, *launcher, ROOT / "scripts" / "run.py", *map(str, arguments)],
            cwd=tmp_path,
            env={**os.environ, "OMP_NUM_THREADS": "1", **variables},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        started.append(process)
        return process

    yield run
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def finish():
    """Wait for a process. The pipes close only when all its children have ended too."""

    def wait(process):
        out, err = process.communicate(timeout=300)
        return SimpleNamespace(status=process.returncode, out=out, err=err)

    return wait


@pytest.fixture(scope="session")
def result():
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return lambda folder: json.loads((Path(folder) / "result.json").read_text(), parse_constant=refuse)


@pytest.fixture
def saboteur(tmp_path):
    """Write a plugin that runs ``action`` on one rank, at the ``call``-th report of a solver's ``stage``."""

    def write(action, stage="test", call=2, rank=0):
        (tmp_path / "saboteur.py").write_text(f"""
import os, signal, time
from buqo_torch.app.display import Display

calls, shown = [], Display.progress

def terminate_job():
    # pause() would miss a signal that the launcher forwards before it is called.
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    signal.set_wakeup_fd(writer)
    os.kill(os.getppid(), signal.SIGTERM)
    os.read(reader, 1)

def wait_for(path):
    while not os.path.exists(path):
        time.sleep(0.01)
    time.sleep(0.5)

def progress(self, label, progress):
    shown(self, label, progress)
    if progress.stage == {stage!r} and int(os.environ.get("RANK", 0)) == {rank}:
        calls.append(progress.iteration)
        if len(calls) == {call}:
            {action}

Display.progress = progress
""")
        return "plugins=[saboteur]"

    return write
