"""Two real CPU processes on loopback stand in for a cluster."""

import csv
import socket
import time
from pathlib import Path

import numpy as np
import pytest
import torch

from buqo_torch.io.run_folder import load_run

TWO = ["fabric.accelerator=cpu", "fabric.devices=2", "output_dir=out"]
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


@pytest.fixture
def hold_rank_0(tmp_path):
    """A plugin that records who tests what, and makes rank 0 wait until rank 1 has taken a test."""
    (tmp_path / "witness.py").write_text("""
import os, pathlib, time
from buqo_torch.app.analysis import Analysis
from buqo_torch.distributed.tasks import Tasks

take, test, rank = Tasks.take, Analysis.test, os.environ["RANK"]

def wait_then_take(self, queue, tasks):
    if rank == "0" and queue == "tests":
        self.ranks.wait_until(lambda: any(pathlib.Path().glob("tested_*")))
    return take(self, queue, tasks)

def record(self, index, *arguments):
    pathlib.Path(f"tested_{index}_by_{rank}").touch()
    return test(self, index, *arguments)

Tasks.take, Analysis.test = wait_then_take, record
""")


def assert_agrees(folder, earlier):
    run, single = load_run(folder), load_run(earlier)
    for key in ("measurements", "epsilon", "noise_scale"):
        assert run.result[key] == pytest.approx(single.result[key])
    assert run.result["map"]["objective"] == pytest.approx(single.result["map"]["objective"], rel=2e-3)
    np.testing.assert_allclose(run.array("map"), single.array("map"), atol=0.01)
    for test, expected in zip(run.result["tests"], single.result["tests"], strict=True):
        assert (test["name"], test["verdict"]) == (expected["name"], expected["verdict"])
        assert test["local"]["outcome"] == expected["local"]["outcome"]
        # Each shard draws its own simulated noise, which may tip the choice of resolution.
        if test["local"]["resolution"] == expected["local"]["resolution"]:
            ours, theirs = test["local"]["contrast"], expected["local"]["contrast"]
            assert ours["estimate"] == pytest.approx(theirs["estimate"], abs=theirs["noise"] + theirs["bias"])
        assert (
            max(test["rho_lower"], expected["rho_lower"])
            <= min(test["rho_upper"], expected["rho_upper"]) + 5e-3
        )


@slow
def test_structures_are_shared_out(start, finish, files, earlier, hold_rank_0):
    run = finish(start(*files.labels, *TWO, "plugins=[witness]"))
    assert (run.status, run.err) == (0, "")
    assert run.out.count("Results are in") == 1
    tested = sorted(path.name for path in Path().glob("tested_*"))
    assert len(tested) == 3
    assert tested[0] == "tested_0_by_1"
    assert_agrees("out", earlier)


@slow
def test_sharded_measurements(start, finish, files, earlier):
    Path("counter.py").write_text("""
import os, pathlib
from buqo_torch.io.measurements import Measurements
physics = Measurements.physics

def count(measurements, device):
    pathlib.Path(f"rank_{os.environ['RANK']}_holds_{measurements.y.size}").touch()
    return physics(measurements, device)

Measurements.physics = count
""")
    run = finish(start(*files.labels, *TWO, "fabric.shard=true", "plugins=[counter]"))
    assert (run.status, run.err) == (0, "")
    assert sorted(path.name for path in Path().glob("rank_*")) == ["rank_0_holds_450", "rank_1_holds_450"]
    files.assert_intervals_hold("out")
    assert_agrees("out", earlier)


@slow
def test_shards_serve_designs_with_a_margin(start, finish, command):
    """Dense radio data of this size get a torus, whose kernel and checks are summed over the shards too."""
    rows, columns = np.indices((96, 96))
    np.save("sky.npy", np.exp(-((rows - 4) ** 2 + (columns - 60) ** 2) / 8))
    dense = ["data.image=sky.npy", "data.ratio=2", "structure=region", "structure.circle=[4,60,6]"]
    dense += ["solver=none", "local_test.resolution=2.5"]
    process = start(*dense, *TWO, "fabric.shard=true")
    assert command(*dense, "output_dir=single").status == 0
    assert finish(process).status == 0
    ours, theirs = (load_run(each).result["tests"][0]["local"] for each in ("out", "single"))
    assert (ours["outcome"], ours["operator_calls"]) == ("detected", theirs["operator_calls"])
    assert ours["flux"]["estimate"] == pytest.approx(
        theirs["flux"]["estimate"], abs=0.05 * ours["flux"]["noise"]
    )


@slow
def test_sharded_coils(start, finish, command, files):
    mri = ["data=phantom", f"data.image={files.folder / 'truth.npy'}", "data.ratio=0.5", *files.source[2:]]
    process = start(*mri, *TWO, "fabric.shard=true")
    assert command(*mri, "output_dir=single").status == 0
    assert finish(process).status == 0
    assert_agrees("out", "single")
    files.assert_intervals_hold("out", scale=1 / files.truth.max())


@slow
def test_a_sweep_under_torchrun_goes_on_after_a_failed_job(start, finish, files, earlier, port):
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    sweep = ["--multirun", "fabric.accelerator=cpu", "fabric.shard=true", "alpha=0.01,1e-200,1e-2"]
    run = finish(start(*files.labels, *sweep, "output_dir=out", launcher=torchrun))
    assert run.out.count("Results are in") == 2, run.err
    assert run.status == 1
    assert not Path("out/1/result.json").exists()
    for job in "02":
        assert_agrees(Path("out", job), earlier)


@pytest.fixture
def srun(start, port):
    """Two tasks with the variables that srun sets, and nobody to clean up after them."""
    job = {
        "SLURM_NTASKS": "2",
        "SLURM_STEP_NUM_TASKS": "2",
        "SLURM_NODEID": "0",
    }
    job |= {"SLURM_JOB_NAME": "buqo", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
    return lambda *arguments, launcher=(): [
        start(
            *arguments,
            "fabric.accelerator=cpu",
            "output_dir=out",
            launcher=launcher,
            SLURM_PROCID=n,
            SLURM_LOCALID=n,
            RANK=n,
            **job,
        )
        for n in "01"
    ]


@slow
def test_a_rank_never_joins_another_step(start, finish, files, port):
    """Both were given one port. Their data are the same, so only SLURM's numbers tell them apart."""
    job = {"SLURM_NTASKS": "2", "SLURM_JOB_ID": "7", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
    arguments = *files.labels, "solver=none", "fabric.accelerator=cpu", "output_dir=out"
    host = start(*arguments, **job, SLURM_STEP_ID="0", SLURM_PROCID="0")
    stranger = finish(start(*arguments, **job, SLURM_STEP_ID="1", SLURM_PROCID="1"))
    assert stranger.status == 1 and "another job" in stranger.err and "Traceback" not in stranger.err
    assert finish(start(*arguments, **job, SLURM_STEP_ID="0", SLURM_PROCID="1")).status == 0
    assert finish(host).status == 0
    files.assert_intervals_hold("out")


@slow
def test_slurm(srun, finish, files, earlier):
    first, second = map(finish, srun(*files.labels))
    assert (first.status, second.status, second.out) == (0, 0, "")
    assert "and 1 more" in first.out
    assert_agrees("out", earlier)


@slow
@pytest.mark.parametrize(("rank", "shard"), [(1, False), (0, False), (0, True)])
def test_a_dead_rank_ends_the_others(srun, finish, saboteur, hold_rank_0, files, rank, shard):
    saboteur("os.kill(os.getpid(), signal.SIGKILL)", "test" if rank else "map", call=1, rank=rank)
    runs = list(map(finish, srun(*files.labels, f"fabric.shard={shard}", "plugins=[saboteur,witness]")))
    assert (runs[rank].status, runs[1 - rank].status) == (-9, 1), runs
    assert f"rank {rank}" in runs[1 - rank].err.lower()
    assert "Traceback" not in runs[1 - rank].err
    assert not Path("out/result.json").exists()


@slow
@pytest.mark.parametrize(("rank", "shard"), [(1, False), (0, True)])
def test_a_frozen_rank_ends_the_job(srun, finish, saboteur, hold_rank_0, files, rank, shard):
    saboteur("os.kill(os.getpid(), signal.SIGSTOP)", "test" if rank else "map", call=1, rank=rank)
    ranks = srun(*files.labels, "plugins=[saboteur,witness]", f"fabric.shard={shard}", "fabric.timeout=15")
    run = finish(ranks[1 - rank])
    assert run.status == 1
    assert f"Rank {rank} did not answer for 15 s" in run.err
    assert "Traceback" not in run.err


@slow
@pytest.mark.parametrize(("timeout", "status"), [(15, 1), (300, 143)])
def test_a_frozen_shard_ends_the_job_and_sigterm_is_obeyed(srun, finish, files, timeout, status):
    Path("freezing.py").write_text("""
import os, pathlib, signal
from buqo_torch.distributed.shards import ShardedObservation

def freeze(*arguments):
    pathlib.Path("frozen").touch()
    os.kill(os.getpid(), signal.SIGSTOP)

if os.environ["RANK"] == "1":
    ShardedObservation._joint_sums = freeze
""")
    first, _ = srun(*files.labels, "plugins=[freezing]", "fabric.shard=true", f"fabric.timeout={timeout}")
    while status == 143 and first.poll() is None and not Path("frozen").exists():
        time.sleep(0.1)
    if status == 143:
        first.terminate()
    run = finish(first)
    assert run.status == status
    assert ("Stopped by SIGTERM" if status == 143 else "Rank 1 did not answer") in run.err
    assert "Traceback" not in run.err


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_is_chosen_where_there_is_one(command, files, earlier):
    assert "on cuda:0" in command(*files.labels, "output_dir=out").out
    assert command(*files.labels, "fabric.accelerator=cpu", "output_dir=cpu").status == 0
    assert_agrees("out", "cpu")


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_asking_for_cuda_without_one(command, files):
    assert "no CUDA device" in command(*files.data, "fabric.accelerator=cuda").err


@slow
def test_a_shard_that_dies_ends_the_job(start, finish, files):
    Path("dying.py").write_text("""
import os, signal
from buqo_torch.distributed.shards import ShardedObservation
if os.environ["RANK"] == "1":
    ShardedObservation._joint_sums = lambda *arguments: os.kill(os.getpid(), signal.SIGKILL)
""")
    run = finish(start(*files.labels, *TWO, "fabric.shard=true", "plugins=[dying]"))
    assert run.status == 1
    assert "Rank 1 was killed" in run.err
    assert "Traceback" not in run.err


@slow
def test_other_ranks_take_rank_0s_coil_maps(start, finish, command, files, hold_rank_0, no_figure):
    Path("other_processor.py").write_text("""
import dataclasses, os
from buqo_torch.app import problem

read = problem.measurements_of

def rounded_differently(*arguments):
    found = read(*arguments)
    return dataclasses.replace(found, coil_maps=found.coil_maps * (1 + 1e-6 * int(os.environ["RANK"])))

problem.measurements_of = rounded_differently
""")
    scan = [f"data.image={files.folder / 'truth.npy'}", "data.coils=2", "solver.tolerance=1"]
    scan += ["structure=region", f"structure.path={files.folder / 'labels.npy'}"]
    run = finish(start(*scan, *TWO, "plugins=[witness,other_processor]"))
    assert (run.status, run.err) == (0, "")
    assert Path("tested_0_by_1").exists()
    assert command(*scan, "output_dir=single").status == 0
    assert_agrees("out", "single")


@slow
def test_ranks_end_with_their_launcher(start, finish, saboteur, files):
    plugin = saboteur("os.kill(os.getppid(), signal.SIGKILL); time.sleep(1)", "map")
    assert finish(start(*files.labels, *TWO, plugin)).status == -9


@slow
@pytest.mark.parametrize("first", ["pass", "wait_for('out/checkpoint/done_2.pt')"], ids=["at_once", "0_idle"])
def test_another_ranks_solver_is_saved_on_sigterm(
    start, finish, command, saboteur, hold_rank_0, files, earlier, first
):
    saboteur(f"{first}; terminate_job(); time.sleep(0.3)", call=1, rank=1)
    run = finish(start(*files.labels, *TWO, "plugins=[saboteur,witness]"))
    assert run.status == 143
    assert Path("out/checkpoint/solver_0.pt").exists()
    assert command(*files.labels, "output_dir=out").status == 0
    assert_agrees("out", earlier)


@slow
def test_a_sharded_job_is_saved_on_sigterm_and_resumes(start, finish, saboteur, files, earlier):
    sharded = [*files.labels, *TWO, "fabric.shard=true"]
    plugin = saboteur("terminate_job()", "noise", call=1)
    assert finish(start(*sharded, plugin)).status == 143
    assert Path("out/checkpoint/map.pt").exists()
    assert "Resuming" in finish(start(*sharded)).out
    assert_agrees("out", earlier)


@slow
def test_bad_input_is_reported_once(start, finish):
    Path("broken.npz").write_text("not measurements")
    run = finish(start("data=file", "data.path=broken.npz", *TWO))
    assert run.status == 1
    assert run.err.count("Error:") == 1
    assert "Traceback" not in run.err


@slow
def test_a_sweep_is_gathered_and_resumed(command, files, earlier, no_figure):
    sweep = ["--multirun", *files.source, f"map.from={earlier}", "solver.tolerance=1", "output_dir=sweep"]
    run = command(*sweep, "alpha=0.01,7,0.1")
    assert run.status == 1
    assert "alpha must be" in run.err
    table = command("--gather", "sweep").out
    assert "rejected" in table and "Unfinished, and not in the table: sweep/1" in table
    with Path("sweep/sweep.csv").open() as file:
        rows = [(row["run"], row["alpha"], row["verdict"]) for row in csv.DictReader(file)]
    assert rows == [("0", "0.01", "rejected"), ("2", "0.1", "rejected")]
    run = command(*sweep, "alpha=0.01")
    assert (run.status, "already holds this job's result" in run.out) == (0, True)
    assert "never overwritten" in command(*sweep, "alpha=0.02").err
    assert "No finished run" in command("--gather", "nowhere").err


@slow
def test_a_sweep_of_jobs_with_two_processes(start, finish, files, earlier):
    run = finish(start("--multirun", *files.labels, *TWO, "fabric.shard=false,true"))
    assert run.status == 0, run.err
    assert run.out.count("Results are in") == 2
    for job in "01":
        assert_agrees(Path("out", job), earlier)


@slow
def test_submitit(start, finish, files, earlier):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    run = finish(start("-m", "hydra/launcher=submitit_local", *files.labels, "seed=0,1", "output_dir=out"))
    assert run.status == 0, run.err
    for job in "01":
        assert_agrees(Path("out", job), earlier)
