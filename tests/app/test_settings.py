"""The command line and the configs, with the computation left out."""

import runpy
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest
import yaml

from buqo_torch.app.main import config_folder
from buqo_torch.app.settings import RULES, check_settings, identity_of
from buqo_torch.distributed.launch import Placement, placement

ROOT = Path(__file__).parents[2]


@pytest.fixture
def settings(command, monkeypatch):
    """The checked settings of each job that a command line would run."""
    jobs = []
    monkeypatch.setattr("buqo_torch.app.job.run_job", lambda settings, number: jobs.append(settings))

    def compose(*arguments):
        jobs.clear()
        run = command(*arguments)
        assert run.status == 0, run.err
        return jobs[0] if len(jobs) == 1 else list(jobs)

    return compose


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "ratio", "variance"),
    [
        ("ri_struct1", 0.5, 0.03),
        ("ri_struct2", 1, 0.01),
        ("ri_struct3", 1, 0.01),
        ("ri_background", 1, 0.01),
        ("mri_struct1", 0.2, 0.01),
        ("mri_struct2", 0.1, 0.03),
    ],
)
def test_experiments_have_the_settings_of_the_papers_figures(settings, name, ratio, variance):
    data = settings(f"+experiment={name}")["data"]
    assert (data["ratio"], data["noise_variance"]) == (ratio, variance)
    assert (data["coils"] > 0) == name.startswith("mri")


def test_the_command_line_wins_over_an_experiment(settings, files):
    image = files.folder / "truth.npy"
    chosen = settings(
        "+experiment=ri_struct1", f"data.image={image}", "data.ratio=1", "solver=pocs", "seed=3"
    )
    assert (chosen["data"]["image"], chosen["data"]["ratio"]) == (str(image), 1)
    assert (chosen["solver"]["name"], chosen["seed"]) == ("pocs", 3)
    assert settings("+experiment=ri_struct1", "structure=none")["structure"] == {"kind": "none"}
    chosen = settings("+experiment=mri_struct1", *files.source)
    assert (chosen["data"]["kind"], chosen["structure"]["region"]) == ("file", None)


@pytest.mark.parametrize("name", ["a b,c=d+é.npz", "it's (1) [2] {3}.npz", "12", "true", "a:b#c\\d.npz"])
def test_paths_need_no_quotes(settings, name):
    Path(name).touch()
    chosen = settings("data=file", f"data.path={name}", f"output_dir={name} out")
    assert (chosen["data"]["path"], chosen["output_dir"]) == (name, f"{name} out")


@pytest.mark.slow
def test_in_a_sweep_commas_separate_paths_unless_the_file_exists(settings, tmp_path):
    for name in ("a é.npz", "b=1.npz", "c,d.npz"):
        Path(name).touch()
    jobs = settings("data=file", "-m", "data.path=a é.npz,b=1.npz", "output_dir=x,y")
    assert [job["data"]["path"] for job in jobs] == ["a é.npz", "b=1.npz"]
    assert [job["output_dir"] for job in jobs] == [str(tmp_path / "x,y" / number) for number in "01"]
    assert settings("-m", "data=file", "data.path=c,d.npz")["data"]["path"] == "c,d.npz"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("alpah=0.1", "Did you mean alpha?"),
        ("+alpah=0.1", "Did you mean alpha?"),
        ("alpha=2", "alpha must be a number between 0 and 1"),
        ("alpha=abc", "alpha must be"),
        ("alpha", "key=value"),
        (".", "write data=file data.path=."),
        ("-m seed=1,2 --cfg job", "Drop --multirun"),
        ("alpha=0.1,0.2", "sweep"),
        ("data.ratio=-1", "data.ratio must be a positive number"),
        ("data.noise_variance=nan", "data.noise_variance must be"),
        ("solver=simplex", "certified, fb, pocs"),
        ("+experiment=nothing", "ri_struct1"),
        ("experiment=ri_struct1", "plus sign"),
        ("data=file", "data.path is needed"),
        ("data=file data.path=absent.npz", "absent.npz does not exist"),
        ("data.path=x.npz", "needs data=file"),
        ("structure=region", "needs structure.path"),
        ("structure=threshold structure.box=[5,5,0,3] structure.above=1", "is empty"),
        ("fabric.devices=0", "fabric.devices must be"),
        ("~alpha", "cannot be removed"),
        ("structure=null", "cannot be null"),
        ("fabric=cpu", "fabric"),
        ("map.from=nowhere", "nowhere does not exist"),
        ("prior.norm=l12", "prior=tv"),
        ("solver=none local=false", "leaves nothing"),
        ("solver=none structure=background", "needs a MAP"),
        ("structure=detect local_test.fixed=true", "from the data"),
        ("local_test.resolution=0.1", "at least 0.5"),
        ("structure=candidates structure.path=.", "data=file"),
    ],
)
def test_mistakes_get_a_short_message(command, tmp_path, arguments, message):
    run = command(*arguments.split())
    assert run.status == 1
    assert message in run.err
    assert len(run.err.splitlines()) <= 4
    assert not list(tmp_path.iterdir())


def test_a_released_runs_config_gets_the_added_settings(settings):
    chosen = settings()
    del chosen["local"], chosen["local_test"], chosen["fabric"]["timeout"], chosen["prior"]["support"]
    identity = identity_of(chosen)
    check_settings(chosen)
    assert chosen == settings() | {"prior": chosen["prior"]}
    assert identity_of(settings()) == identity


def test_flags_may_stand_between_settings(command):
    run = command("alpha=0.2", "--cfg", "job", "structure=detect")
    assert run.status == 0
    assert "alpha: 0.2" in run.out and "max_sources" in run.out


def test_the_version_is_ours(command):
    assert command("--version").out.startswith("buqo_torch ")


@pytest.mark.parametrize("argument", ["--help", "alpha=2", "output_dir=done"])
def test_help_and_mistakes_do_not_import_torch(tmp_path, argument):
    (tmp_path / "done").mkdir()
    (tmp_path / "done" / "result.json").touch()
    script = [sys.executable, "-X", "importtime", ROOT / "scripts" / "run.py", argument]
    run = subprocess.run(script, cwd=tmp_path, capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "hydra" in imported
    assert not imported & {"torch", "matplotlib", "astropy"}
    assert run.returncode == (argument != "--help")
    assert "Traceback" not in run.stderr


@pytest.mark.slow
def test_every_option_of_every_group_passes_the_checks(settings, files):
    mask = f"structure.path={files.folder / 'source.npy'}"
    needs = {
        "file": files.data[1:],
        "region": [mask],
        "candidates": [*files.data, mask],
        "threshold": ["structure.box=[0,2,0,2]", "structure.above=1"],
    }
    options = sorted(config_folder().glob("*/*.yaml"))
    assert len(options) > 20
    for option in options:
        group = option.parent.name.replace("experiment", "+experiment")
        assert settings(f"{group}={option.stem}", *needs.get(option.stem, []))["alpha"] == 0.01


def test_every_reader_option_is_a_setting():
    from buqo_torch.io.mri.options import MriOptions
    from buqo_torch.io.radio.options import RadioOptions

    files = [config_folder() / "data" / "file.yaml", *config_folder().glob("data/reader/*.yaml")]
    keys = {key for file in files for key in yaml.safe_load(file.read_text())} - {"defaults", "kind", "path"}
    assert keys == {field.name for options in (RadioOptions, MriOptions) for field in fields(options)}


def test_every_setting_is_documented():
    manual = (ROOT / "docs/reference/command.md").read_text(encoding="utf-8")
    assert [key for key in RULES if f"`{key}`" not in manual] == []


def test_the_slurm_launcher_composes(command):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    run = command(
        "hydra/launcher=slurm", "hydra.launcher.partition=gpu", "--cfg", "hydra", "-p", "hydra.launcher"
    )
    launcher = yaml.safe_load(run.out)
    assert launcher["_target_"].endswith("SlurmLauncher")
    assert (launcher["partition"], launcher["max_num_timeout"]) == ("gpu", 10)


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, Placement()),
        ({"RANK": "3", "WORLD_SIZE": "8", "LOCAL_WORLD_SIZE": "4"}, Placement("torchrun", 8, 2, 3)),
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "8", "ENVIRONMENT": "BATCH"}, Placement()),
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "8", "SLURM_JOB_NAME": "interactive"}, Placement()),
        (
            {"SLURM_PROCID": "5", "SLURM_STEP_NUM_TASKS": "8", "SLURM_NNODES": "2", "ENVIRONMENT": "BATCH"},
            Placement("slurm", 8, 2, 5),
        ),
    ],
)
def test_placement(monkeypatch, variables, expected):
    monkeypatch.setattr("os.environ", variables)
    assert placement() == expected


def test_the_package_runs_as_the_command(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["buqo", "--version"])
    runpy.run_module("buqo_torch", run_name="__main__")
    assert capsys.readouterr().out.startswith("buqo_torch ")
