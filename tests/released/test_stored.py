"""What users stored with either release opens whole. write_fixtures.py wrote the files."""

import json
import re
import shutil

import numpy as np
import pytest
import torch
from released.problems import (
    FIXTURES,
    LATER_RUNS,
    MODELS,
    REGIONS,
    RELEASES,
    RUNS,
    Weighted,
    contents_of,
    disk,
    posterior,
)

import buqo_torch as buqo
from buqo_torch import priors
from buqo_torch.app.main import main
from buqo_torch.solvers.loop import Loop


@pytest.fixture(params=RELEASES.values(), ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture
def estimates(release):
    return torch.load(release / "estimates.pt", weights_only=True)


@pytest.fixture
def snapshots(release):
    return torch.load(release / "snapshots.pt", weights_only=True)


@pytest.fixture
def stages(release, tmp_path, monkeypatch):
    """Work in a copy of the fixtures. Gives the stages that the command iterates on."""
    monkeypatch.chdir(shutil.copytree(release, tmp_path / "copy"))
    monkeypatch.setattr("buqo_torch.report.figure.write_figure", lambda *_: None)
    seen, iterate = [], Loop._iterate

    def noting(loop, stage, *arguments):
        seen.append(stage)
        return iterate(loop, stage, *arguments)

    monkeypatch.setattr(Loop, "_iterate", noting)
    return seen


def verdicts(run):
    return [(test["name"], test["verdict"]) for test in run.result["tests"]]


@pytest.mark.parametrize("modality", RUNS)
def test_a_run_folder_loads(modality, release):
    run = buqo.load_run(release / modality)
    assert run.result["modality"] == modality
    for test in run.result["tests"]:
        arrays = run.test_arrays(test)
        assert run.array("map")[arrays["mask"]].sum() == pytest.approx(test["flux"])
        assert arrays["closest_credible"].shape == arrays["closest_without"].shape == (16, 16)


@pytest.mark.parametrize("modality", RUNS)
def test_a_run_folder_serves_map_from_and_so_does_the_run_that_it_served(modality, stages):
    old = buqo.load_run(modality)
    main([*RUNS[modality], *REGIONS[:2], f"map.from={modality}", "output_dir=second"])
    main([*RUNS[modality], "map.from=second", "output_dir=third"])
    assert verdicts(buqo.load_run("second")) == verdicts(old)
    assert np.array_equal(buqo.load_run("third").array("map"), old.array("map"))
    assert not {"noise", "map"} & set(stages)


@pytest.mark.parametrize("modality", RUNS)
def test_a_run_that_stopped_in_the_map_keeps_its_noise_check(modality, stages):
    main([*RUNS[modality], *REGIONS, f"output_dir={modality}_stopped_in_map"])
    old, new = buqo.load_run(modality), buqo.load_run(f"{modality}_stopped_in_map")
    assert "map" in stages and "noise" not in stages
    assert new.result["map"]["objective"] == pytest.approx(old.result["map"]["objective"], rel=3e-3)
    assert verdicts(new) == verdicts(old)


@pytest.mark.parametrize("modality", RUNS)
def test_a_run_that_stopped_among_the_tests_keeps_the_finished_one(modality, stages):
    main([*RUNS[modality], *REGIONS, f"output_dir={modality}_stopped_in_tests"])
    old, new = buqo.load_run(modality), buqo.load_run(f"{modality}_stopped_in_tests")
    first = old.result["tests"][0]
    assert [stage for stage in stages if stage in ("noise", "map", "test")] == ["test"]
    assert all(new.result["tests"][0][key] == first[key] for key in ("rho_lower", "rho_upper", "history"))
    assert verdicts(new) == verdicts(old)


second_release = pytest.mark.parametrize("release", [RELEASES[2]], ids=["version_2"])


@second_release
@pytest.mark.parametrize("name", LATER_RUNS)
def test_a_run_with_local_tests_loads(name, release):
    run = buqo.load_run(release / name)
    for test in run.result["tests"]:
        arrays = run.test_arrays(test)
        assert arrays["mask"].any() and arrays["contrast_weights"].shape == arrays["mask"].shape
        assert test["local"]["outcome"] in ("detected", "not_detected", "undetermined")


@second_release
@pytest.mark.parametrize("name", LATER_RUNS)
def test_a_stopped_run_keeps_its_local_tests_and_writes_all_that_the_release_wrote(name, release, stages):
    saved = [
        torch.load(file, weights_only=True) for file in release.glob(f"{name}_stopped/checkpoint/done_*")
    ]
    main([*LATER_RUNS[name], f"output_dir={name}_stopped"])
    old, new = buqo.load_run(name), buqo.load_run(f"{name}_stopped")
    assert saved and not {"noise", "map"} & set(stages)
    assert [test["name"] for test in new.result["tests"]] == [test["name"] for test in old.result["tests"]]
    for then, now in zip(old.result["tests"][: len(saved)], new.result["tests"], strict=False):
        for key in ("outcome", "significance", "contrast", "flux"):
            assert now["local"][key] == then["local"][key]
    written = json.loads((release / "interface.json").read_text(encoding="utf-8"))["runs"][name]
    # Packed images were only to be read through load_run. They are now stored plainly, under that name.
    written = {re.sub("_packed(_steps|_exact)?$", "_mask", each).replace("_packed", "") for each in written}
    assert written - contents_of(new.path) <= {"file figure.png"}


def test_a_run_under_other_settings_is_still_refused(stages, capsys):
    with pytest.raises(SystemExit):
        main([*RUNS["radio"], "prior.levels=2", "map.from=radio", "output_dir=second"])
    assert "prior.levels was 4, is 2" in capsys.readouterr().err


def test_a_measurement_file_reads():
    read, stored = buqo.read_measurements(FIXTURES / "measurements.npz"), np.load(FIXTURES / "arrays.npz")
    assert np.array_equal(read.y, stored["radio"]) and np.array_equal(read.k, stored["k"])
    assert (read.sigma, read.shape) == (0.05, (16, 16))


@pytest.mark.parametrize("model", MODELS)
def test_an_estimate_restores_whatever_the_classes_now_say_of_themselves(model, estimates, monkeypatch):
    if model != "own":
        for kind in (buqo.Prior, priors.Norm, priors.Transform, priors.PeriodizedWavelet, priors.Dictionary):
            monkeypatch.setattr(kind, "__repr__", lambda self: "renamed")
    saved = estimates[model]
    estimate = posterior(model).restore(saved)
    assert torch.equal(estimate.image, saved["image"])
    assert (estimate.epsilon, estimate.regularization) == (saved["epsilon"], saved["regularization"])
    assert torch.equal(posterior(model).restore(estimate.state_dict()).image, saved["image"])


@pytest.mark.parametrize("resaved", [False, True])
@pytest.mark.parametrize(
    ("model", "change"),
    [
        ("own", {"prior": buqo.Prior(Weighted(2.1), priors.L2())}),
        ("default", {"prior": buqo.WaveletL1(support=~disk(0, 0))}),
        ("default", {"prior": buqo.WaveletL1(bounds=(0, 9))}),
        ("default", {"check_noise": False}),
        ("gaussian", {"regularization": 3}),
    ],
)
def test_an_estimate_of_another_model_is_refused(model, change, resaved, estimates):
    saved = posterior(model).restore(estimates[model]).state_dict() if resaved else estimates[model]
    with pytest.raises(buqo.InputError, match="another model"):
        posterior(model, **change).restore(saved)


def resumed(compute, snapshot, **options):
    """The answer, and the stages that had to run."""
    stages = set()
    return compute(resume=snapshot, monitor=lambda progress: stages.add(progress.stage), **options), stages


@pytest.mark.parametrize("model", ["default", "gaussian"])
def test_a_snapshot_of_the_map_keeps_the_fit(model, estimates, snapshots):
    estimate, stages = resumed(posterior(model).map, snapshots[model]["map"])
    assert not stages & {"noise", "fit"}
    assert estimate.objective == pytest.approx(estimates[model]["objective"], rel=3e-3)


def test_a_snapshot_of_a_test_keeps_the_bracket(estimates, snapshots):
    estimate, source = posterior("default").restore(estimates["default"]), buqo.Localized(disk(5, 10))
    old = snapshots["certified"]
    result, stages = resumed(estimate.test, old["flux"], structure=source, flux=True)
    assert "test" not in stages
    assert {key: getattr(result, key) for key in old["result"]} == pytest.approx(old["result"])
    with pytest.raises(buqo.InputError, match="other data or settings"):
        estimate.test(source, 0.05, flux=True, resume=old["flux"])


def test_a_snapshot_of_one_of_the_papers_solvers_is_accepted(estimates, snapshots):
    def stop(progress):
        raise InterruptedError(progress.stage)

    estimate = posterior("default").restore(estimates["default"])
    # The second release also took a snapshot at the last iteration, after which only the control is left.
    with pytest.raises(InterruptedError, match=r"^(test|control)$"):
        estimate.test(buqo.Localized(disk(5, 10)), solver="fb", monitor=stop, resume=snapshots["fb"]["test"])
