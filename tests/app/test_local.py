"""The local test in the command."""

import os
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from astropy.io import fits

import buqo_torch as buqo
from buqo_torch.app.display import Display
from buqo_torch.inference.detection import merged_candidates
from buqo_torch.io.run_folder import load_run, strict

ALONE = ["solver=none", "output_dir=out"]
pytestmark = pytest.mark.usefixtures("no_figure")


def outcomes(content):
    return [test["local"]["outcome"] for test in content["tests"]]


def places(content):
    return [(round(test["row"]), round(test["column"])) for test in content["tests"]]


def with_data(files, name, change):
    data = dict(np.load(files.folder / "data.npz"))
    np.savez(name, **data | change(data))
    return ["data=file", f"data.path={name}"]


def noise(sigma):
    random = np.random.default_rng(1)
    return lambda data: {"y": sigma * (random.normal(size=900) + 1j * random.normal(size=900))}


def test_both_tests_run_by_default_and_the_intervals_hold_the_truth(earlier, files):
    run = load_run(earlier)
    assert outcomes(run.result) == ["detected", "detected", "not_detected"]
    assert fits.getdata(earlier / "significance.fits")[0, 9, 22] > 100
    files.assert_intervals_hold(earlier)


def test_it_runs_alone_in_chunks_and_resumes(command, files, earlier, result, monkeypatch):
    def stop_in_the_second_chunk(self, label, progress):
        if label == "labels_3":
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr("buqo_torch.app.whole_field.WholeField.chunk_regions", 2)
    monkeypatch.delattr(buqo.Posterior, "map")
    with monkeypatch.context() as patch:
        patch.setattr(Display, "progress", stop_in_the_second_chunk)
        assert command(*files.labels, *ALONE).status == 130
    assert "local_test.fixed was" in command(*files.labels, *ALONE, "local_test.fixed=true").err
    run = command(*files.labels, *ALONE)
    assert "2 of 3 tests" in run.out and "Significance map" not in run.out
    assert result("out")["map"] is None
    for test, expected in zip(result("out")["tests"], result(earlier)["tests"], strict=True):
        assert test["verdict"] is None
        assert test["local"]["contrast"] == pytest.approx(expected["local"]["contrast"], rel=1e-6)


def test_its_settings_and_the_support_reach_it(command, files, earlier, result):
    Path("two.reg").write_text("image\nbox(16,8,40,18)\nbox(16,24,40,18)\ncircle(900,900,3)\n")
    chosen = ["local_test.fixed=true", "local_test.resolution=2", "prior.support=two.reg"]
    assert command(*files.source, *ALONE, *chosen).status == 0
    local = result("out")["tests"][0]["local"]
    assert local["resolution"] == 2
    assert local["threshold"] < result(earlier)["tests"][0]["local"]["threshold"] - 1
    assert any("support" in each for each in local["assumptions"])


def test_data_that_the_zero_image_fits_are_measured(command, files, result):
    data = with_data(files, "noise.npz", noise(0.2))
    box = ["structure=threshold", "structure.box=[5,14,18,27]", "structure.above=1"]
    run = command(*data, *box, "output_dir=out")
    assert run.status == 0
    assert "the whole box was tested" in run.out
    (test,) = result("out")["tests"]
    assert (test["verdict"], test["local"]["outcome"]) == ("not_rejected", "not_detected")
    assert test["local"]["flux"]["lower"] < 0 < test["local"]["flux"]["upper"]


def test_data_that_no_map_explains_still_get_the_local_test(command, files, result):
    negative = with_data(files, "negative.npz", lambda data: {"y": -data["y"]})
    assert "does not explain" in command(*negative, *files.labels[2:], "local=false").err
    run = command(*negative, *files.labels[2:], "output_dir=out")
    assert run.status == 0 and "only the local test ran" in run.out
    assert [test["verdict"] for test in result("out")["tests"]] == [None] * 3
    assert "detected" not in outcomes(result("out"))


def test_detection_finds_a_source_that_the_map_lacks(command, files, result):
    def faint(data):
        return {"y": noise(0.2)(data)["y"] + 0.12 * np.exp(-1j * (data["k"].T @ [-4, 5]))}

    assert command(*with_data(files, "faint.npz", faint), "structure=detect", "output_dir=out").status == 0
    assert outcomes(result("out")) == ["detected"]
    assert places(result("out"))[0] == pytest.approx((12, 21), abs=1)


@pytest.mark.slow
def test_detection_finds_what_a_reconstruction_added_and_erased(command, files, earlier, result):
    rows, columns = np.mgrid[:32, :32]
    image = files.truth.copy()
    for row, column, peak in ((24, 24, 0.5), (22, 8, -0.6)):
        image += peak * np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / 3)
    np.save("network.npy", image)
    audit = ["structure=detect", "reconstruction=network.npy", f"map.from={earlier}", "output_dir=out"]
    assert command(*files.data, *audit).status == 0
    found = dict(zip(places(result("out")), result("out")["tests"], strict=True))
    agreement = [found[place]["local"]["agreement"] for place in ((24, 24), (22, 8), (9, 22))]
    assert agreement == ["contradicted", "contradicted", "supported"]


def test_candidates_are_merged_without_duplicates():
    def square(row, column, reach):
        side = 2 * reach + 1
        return (row - reach, row + reach + 1, column - reach, column + reach + 1), torch.ones(
            side, side
        ).bool()

    bright, added, erased, faint = square(9, 9, 4), square(30, 9, 4), square(9, 30, 2), square(9, 16, 2)
    merged = merged_candidates(
        [bright, added], [erased, square(31, 9, 2)], [square(12, 9, 1), square(9, 31, 3), faint], lambda x: x
    )
    assert [each[0] for each in merged] == [each[0] for each in (added, erased, bright, faint)]


def test_a_snapshot_lists_its_sources_and_they_are_detected_once_they_are_the_support(command):
    """The fainter one lies below the sidelobes of the brighter."""
    random = np.random.default_rng(0)
    k, sources = random.normal(0, 0.35, (2, 120)), {(40, 60): 1.0, (70, 25): 0.1}
    y = sum(flux * np.exp(-1j * (np.subtract(place, 48) @ k)) for place, flux in sources.items())
    y = y + 0.02 * (random.normal(size=120) + 1j * random.normal(size=120))
    np.savez("snapshot.npz", y=y, k=k, sigma=0.02, shape=(96, 96))
    search = ["data=file", "data.path=snapshot.npz", "structure=detect", "solver=none"]

    run, first = command(*search, "output_dir=first"), load_run("first").result
    assert outcomes(first) == ["detected", "undetermined"]
    for test, found, place in zip(first["tests"], places(first), sources, strict=True):
        pixels = np.argwhere(load_run("first").test_arrays(test)["mask"]) + test["window"][::2]
        assert np.allclose(pixels.mean(0), place, atol=1)
        # A detection is reported where its contrast was measured, on a lattice of half the resolution.
        reach = test["local"]["resolution"] / 2 if test["local"]["outcome"] == "detected" else 1
        assert np.allclose(found, place, atol=reach)
    assert "prior.support=fitted" in run.out

    run = command(*search, "prior.support=first/catalogue.reg", "output_dir=second")
    second = load_run("second").result
    assert outcomes(second) == ["detected"] * 2 and "catalogue.reg" not in run.out
    for test, flux in zip(second["tests"], sources.values(), strict=True):
        assert test["local"]["flux"]["lower"] < flux < test["local"]["flux"]["upper"]


def test_python_and_the_command_take_one_path(command, files):
    assert command(*files.source, "solver=none", "output_dir=out").status == 0
    posterior = buqo.read_measurements(files.folder / "data.npz").posterior()
    found = posterior.local_test(np.load(files.folder / "source.npy"))
    (test,) = buqo.load_run("out").result["tests"]
    assert test["local"] | {"window": list(found.window)} == strict(found.as_dict())


def test_a_files_posterior_knows_all_that_its_reader_found(files):
    read, source = buqo.read_measurements(files.folder / "data.npz"), np.load(files.folder / "source.npy")
    assert "smeared" in replace(read, validity=(~source, "smeared")).posterior().local_test(source).reason
    plain, cutout = read.posterior(), replace(read, field_pixels=100 * source.size).posterior()
    assert cutout.local_test(source).threshold == pytest.approx(plain.local_test(source, 1e-4).threshold)
    assert cutout.local_test(source, fixed=True).threshold == plain.local_test(source, fixed=True).threshold
    vouched = replace(read, sigma=3 * read.sigma, noise_scale=3).posterior(check_noise=False)
    assert "was not raised" in vouched.warnings[0]
    assert vouched.local_test(source).flux.noise == pytest.approx(plain.local_test(source).flux.noise, 1e-3)


def test_a_dark_lesion_is_sought_in_mri_without_being_asked_for(command):
    lesion = np.hypot(*np.indices((32, 32)) - 15) <= 3
    physics = buqo.MultiCoilMRI(torch.ones(1, 32, 32), mask=torch.ones(32, 32))
    y = physics.A(torch.tensor(1 - 0.8 * lesion))
    posterior = buqo.Posterior(physics, y, 1.0)
    assert posterior.local_test(lesion).outcome == "detected"
    assert "dark structures were not sought" in posterior.local_test(lesion, variant="radio").summary()
    np.savez("scan.npz", y=y, k=physics.k, sigma=1.0, shape=(32, 32), coil_maps=np.ones((1, 32, 32)))
    run = command("data=file", "data.path=scan.npz", "structure=region", "structure.circle=[15,15,3]", *ALONE)
    assert outcomes(load_run("out").result) == ["detected"] and "dark" in run.out
