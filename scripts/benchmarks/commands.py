"""Whole commands, as a user waits for them. A unit is the time of ``python -c "import torch"``."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import Problems, Skipped, timed
from buqo_torch.core.errors import import_extra

_SCRIPT = Path(__file__).resolve().parents[1] / "run.py"
_UNIT = (sys.executable, "-c", "import torch")
_DETECT = ("structure=detect", "solver.tolerance=1")
_CELL_ARCSEC = 0.3
_POINTS = ((40, 25, 1.0), (-60, -10, 0.1))
"""Pixels east, pixels north, and Jy."""
_SIGMA = 0.5
"""Jy, for each hand of each visibility."""


class Shell:
    """Times programs in a scratch folder."""

    def __init__(self, folder: Path, small: bool) -> None:
        self.folder, self._repeats = folder, 1 if small else 3
        self.unit = self.median(*_UNIT)

    def seconds(self, *command: object, **environment: str) -> float:
        words, stated = list(map(str, command)), os.environ | environment
        done, spent = timed(lambda: subprocess.run(words, cwd=self.folder, env=stated, capture_output=True))
        if done.returncode:
            raise RuntimeError(f"{' '.join(words)} failed:\n{done.stderr.decode(errors='replace')[-2000:]}")
        return spent

    def median(self, *command: object, **environment: str) -> float:
        return statistics.median(self.seconds(*command, **environment) for _ in range(self._repeats))

    def buqo(self, *settings: str, repeats: int = 1, **environment: str) -> tuple[float, dict[str, Any]]:
        """The median time, and the result. The run stays in ``run``.

        A shared machine drifts, so the unit is taken again between the runs.
        """
        times, units = [], []
        for _ in range(min(repeats, self._repeats)):
            units.append(self.seconds(*_UNIT))
            shutil.rmtree(self.folder / "run", ignore_errors=True)
            times.append(self.seconds(sys.executable, _SCRIPT, *settings, "output_dir=run", **environment))
        self.unit = statistics.median([*units, self.seconds(*_UNIT)])
        return statistics.median(times), json.loads((self.folder / "run/result.json").read_text("utf-8"))

    def against(self, ours: float, peer: float, name: str) -> str:
        return f"{ours / self.unit:.1f} units, or one plus {(ours - self.unit) / peer:.1f} times {name}"


@contextmanager
def _shell(problems: Problems, *programs: str) -> Iterator[Shell]:
    if missing := [program for program in programs if not shutil.which(program)]:
        raise Skipped(f"{missing[0]} is not on PATH. On Debian: apt install {missing[0]}")
    with tempfile.TemporaryDirectory() as folder:
        yield Shell(Path(folder), problems.small)


def _sources(problems: Problems, count: int) -> str:
    return f"structure.max_sources={2 if problems.small else count}"


def whole_runs(problems: Problems) -> Iterator[str]:
    with _shell(problems) as shell:
        yield f"A unit is {shell.unit:.2f} s"
        spent, _ = shell.buqo("+experiment=ri_struct1", repeats=3)
        yield f"+experiment=ri_struct1: {spent / shell.unit:.1f} units"
        spent, result = shell.buqo(*_DETECT, _sources(problems, 38), repeats=3)
        size = sum(file.stat().st_size for file in (shell.folder / "run").rglob("*") if file.is_file())
        counted = f"{' '.join(_DETECT)}, {len(result['tests'])} sources"
        yield f"{counted}: {spent / shell.unit:.1f} units, and a folder of {size / 1e6:.1f} MB"
        if not problems.small:
            for settings in (*_DETECT, "fabric.devices=2"), ("structure=detect", "solver=none"):
                spent, _ = shell.buqo(*settings, _sources(problems, 38), repeats=3)
                yield f"The same with {settings[-1]}: {spent / shell.unit:.1f} units"


def flux(problems: Problems) -> Iterator[str]:
    with _shell(problems) as shell:
        tests = shell.buqo(*_DETECT, "flux=true", "local=false", _sources(problems, 38))[1]["tests"]
    intervals = [test["flux_interval"] for test in tests if test["flux_interval"]]
    calls = statistics.mean(each["operator_calls"] for each in intervals)
    converged = sum(bool(each["converged"]) for each in intervals)
    yield f"flux=true on {len(intervals)} sources: {calls:.0f} calls a source, and {converged} converged"


def bart(problems: Problems) -> Iterator[str]:
    path = problems.file("data/mri/cartesian_ksp.npy")
    with _shell(problems, "bart") as shell:
        samples = np.moveaxis(np.load(path), 0, -1)[None].astype(np.complex64)
        samples.T.tofile(shell.folder / "samples.cfl")
        (shell.folder / "samples.hdr").write_text(f"# Dimensions\n{' '.join(map(str, samples.shape))}\n")
        peer = shell.median("bart", "ecalib", "-m1", "samples", "maps")
        peer += shell.median("bart", "pics", "-S", "-l1", "-r0.005", "-i100", "samples", "maps", "image")
        short = ["map.max_iterations=20"] * problems.small
        spent, _ = shell.buqo("data=file", f"data.path='{path}'", "structure=none", *short, repeats=3)
        yield f"BART's ecalib and 100 iterations of pics: {peer / shell.unit:.2f} units"
        yield f"{path.name} to an image: {shell.against(spent, peer, 'BART')}"


def _two_points(archive: Path, folder: Path) -> Path:
    """The Measurement Set in ``archive``, with two simulated sources as its data."""
    tables = import_extra("casacore.tables", "ms", "A Measurement Set")
    with tarfile.open(archive) as packed:
        packed.extractall(folder, filter="data")
    (path,) = folder.glob("*.ms")
    with tables.table(str(path / "SPECTRAL_WINDOW"), ack=False) as windows:
        waves = windows.getcol("CHAN_FREQ")[0] / 299_792_458
    with tables.table(str(path), readonly=False, ack=False) as table:
        u, v, _ = table.getcol("UVW").T * np.radians(_CELL_ARCSEC / 3600)
        sky = sum(
            jy * np.exp(2j * np.pi * np.outer(u * east + v * north, waves)) for east, north, jy in _POINTS
        )
        noise = np.random.default_rng(0).normal(0, _SIGMA, (*table.getcol("DATA").shape, 2)) @ np.array(
            [1, 1j]
        )
        table.putcol("DATA", np.multiply.outer(sky, [1, 0, 0, 1]) + noise)
        table.putcol("WEIGHT_SPECTRUM", np.full(noise.shape, _SIGMA**-2))
        table.putcol("WEIGHT", np.full((len(u), 4), _SIGMA**-2))
    return path


def wsclean(problems: Problems) -> Iterator[str]:
    archive, side = problems.file("data/radio/evla_j1008.ms.tar.gz"), 160 if problems.small else 512
    with _shell(problems, "wsclean") as shell:
        path = _two_points(archive, shell.folder)
        options = f"-size {side} {side} -scale {_CELL_ARCSEC}asec -weight natural -no-update-model-required"
        options += " -niter 10000 -mgain 0.8 -auto-threshold 3"
        # wsclean refuses to run on a threaded OpenBLAS.
        peer = shell.median("wsclean", *options.split(), path, OPENBLAS_NUM_THREADS="1")
        yield f"wsclean, two points to a {side}² image: {peer / shell.unit:.2f} units"
        data = ["data=file", f"data.path={path.name}", f"data.shape=[{side},{side}]"]
        data.append(f"data.cell_size={_CELL_ARCSEC}arcsec")
        spent, result = shell.buqo(*data, "structure=none", *["map.max_iterations=20"] * problems.small)
        state = f"{result['map']['iterations']} iterations, converged {result['map']['converged']}"
        yield f"To an image ({state}): {shell.against(spent, peer, 'wsclean')}"
        data += ["structure=detect", "solver=none"]
        for label in "local=false", "prior.support=null", "prior.support=fitted":
            spent, result = shell.buqo(*data, label, repeats=3)
            found = sum((test["local"] or {}).get("outcome") == "detected" for test in result["tests"])
            state = f"{label}; {len(result['components'])} fitted, {found} detected"
            yield f"To a catalogue with solver=none ({state}): {shell.against(spent, peer, 'wsclean')}"


def components(problems: Problems) -> Iterator[str]:
    paths = [problems.file(f"data/radio/{name}") for name in ("3c111.uvf", "mojave.uvfits")]
    with _shell(problems) as shell:
        for path in paths[problems.small :]:
            settings = "data=file", f"data.path='{path}'", "structure=detect", "solver=none", "local=false"
            spent, result = shell.buqo(*settings, repeats=3)
            yield f"{path.name}, {len(result['components'])} components alone: {spent / shell.unit:.1f} units"


def ranks(problems: Problems) -> Iterator[str]:
    side = 2 if problems.small else 8
    centres = np.linspace(70, 186, side).round().astype(int)
    circles = json.dumps(
        [[int(row), int(column), 5] for row in centres for column in centres], separators=(",", ":")
    )
    with _shell(problems) as shell:
        settings = "structure=region", f"structure.circle={circles}"
        runs = [shell.buqo(*settings, f"fabric.devices={count}", OMP_NUM_THREADS="1") for count in (1, 2)]
    one, two = ([(test["verdict"], test["local"]["outcome"]) for test in each["tests"]] for _, each in runs)
    yield (
        f"{len(one)} regions on two single-threaded ranks, against one "
        f"({runs[0][0] / shell.unit:.1f} units): {runs[0][0] / runs[1][0]:.2f} times sooner over the whole "
        f"command; same answers: {one == two}"
    )
