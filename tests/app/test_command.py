"""Whole runs, in this process."""

import csv
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
import pywt
import yaml
from astropy.io import fits

from buqo_torch.io.run_folder import load_run

QUICK = "solver.tolerance=1"
pytestmark = pytest.mark.usefixtures("no_figure")


@pytest.fixture
def reuse(earlier):
    return [f"map.from={earlier}", QUICK, "output_dir=out", "local=false"]


def test_the_run_folder(earlier, files, result):
    names = "catalogue.csv catalogue.reg closest config.yaml estimate.pt figure.png images.npz map.fits"
    written = {path.name for path in earlier.iterdir()}
    assert written >= {*names.split(), "report.html", "result.json"}
    assert not written & {"checkpoint", ".buqo.lock"}
    content, run = result(earlier), load_run(earlier)
    assert (content["format_version"], content["measurements"], content["noise_scale"]) == (1, 900, 1)
    assert content["epsilon"] == pytest.approx(np.sqrt(1800 + 2 * np.sqrt(3600)))
    assert content["map"]["converged"] is True
    assert [test["verdict"] for test in content["tests"]] == ["rejected", "rejected", "not_rejected"]
    image = run.array("map")
    assert np.linalg.norm(image - files.truth) < 0.15 * np.linalg.norm(files.truth)
    np.testing.assert_allclose(fits.getdata(earlier / "map.fits"), image, rtol=1e-6)
    coefficients, objective = image, 0.0
    for _ in range(4):
        coefficients, details = pywt.dwt2(coefficients, "db8", "periodization")
        objective += np.abs(details).sum()
    assert content["map"]["objective"] == pytest.approx(objective + np.abs(coefficients).sum(), rel=1e-4)
    first = content["tests"][0]
    assert first["rho_lower"] <= first["rho"] <= first["rho_upper"] <= first["rho_lower"] + 0.05
    assert (first["row"], first["column"]) == pytest.approx((9, 22), abs=0.3)
    arrays = run.test_arrays(first)
    np.testing.assert_array_equal(arrays["mask"], np.load(files.folder / "source.npy"))
    assert arrays["closest_credible"][9, 22] > 5 * arrays["closest_without"][9, 22]
    saved = fits.getdata(earlier / "closest" / "test_001_without.fits")
    np.testing.assert_allclose(saved, arrays["closest_without"], rtol=1e-6)
    assert yaml.safe_load((earlier / "config.yaml").read_text())["solver"]["tolerance"] == 0.05


def test_the_verdict_comes_last_and_the_map_is_reused(command, files, reuse, earlier, result):
    run = command(*files.source, *reuse, "flux=true", "alpha=0.05", "local=true")
    assert run.out.splitlines()[-1].startswith("source: detected at")
    assert "confirmed at 95 %: at least" in run.out.splitlines()[-1]
    assert "MAP:" not in run.out
    assert "\r" not in run.out + run.err
    assert result("out")["map"]["objective"] == result(earlier)["map"]["objective"]
    with Path("out/catalogue.csv").open() as file:
        (row,) = csv.DictReader(file)
    true_flux = files.truth[np.load(files.folder / "source.npy")].sum()
    assert 0 < float(row["flux_lower"]) < true_flux < float(row["flux_upper"])


def test_a_terminal_gets_bars(command, files, reuse, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    run = command(*files.source, *reuse)
    assert "\rsource: testing" in run.err
    assert "testing" not in run.out


def test_the_map_of_other_data_or_another_model_is_refused(command, files, reuse):
    for change in ("prior.levels=3", "epsilon=50", f"data.path={files.folder / 'other.npz'}"):
        run = command(*files.data, *reuse, change)
        assert run.status == 1
        assert f"{change.partition('=')[0]} was" in run.err
        assert not Path("out").exists()


def test_the_map_of_the_same_data_under_another_name_is_accepted(command, files, reuse, result):
    shutil.copy(files.folder / "data.npz", "é, b=c+d.npz")
    assert command("data=file", "data.path=é, b=c+d.npz", *reuse).status == 0
    assert result("out")["tests"] == []


def test_a_finished_run_is_never_overwritten(command, files, earlier):
    before = (earlier / "result.json").read_bytes()
    run = command(*files.source, f"output_dir={earlier}")
    assert (run.status, run.out) == (1, "")
    assert "already holds a finished run" in run.err
    assert (earlier / "result.json").read_bytes() == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("alpha=1e-200", "alpha"),
        ("solver.name=simplex", "certified"),
        ("+solver.momentum=1", "momentum"),
        ("prior.wavelet=nonsense", "nonsense"),
        ("plugins=[absent_module]", "absent_module"),
        ("+structure.inpainting._target_=absent.fill", "absent.fill"),
        ("structure.path=empty.npy", "empty"),
        ("structure.path=small.npy", "32"),
        ("reconstruction=small.npy", "32"),
        ("output_dir=small.npy/out", "Cannot write"),
    ],
)
def test_bad_input_is_caught_before_the_map(command, files, change, message):
    np.save("empty.npy", np.zeros((32, 32), bool))
    np.save("small.npy", np.eye(8, dtype=bool))
    run = command(*files.source, change)
    assert run.status == 1
    assert message in run.err
    assert "MAP" not in run.out
    assert not list(Path().glob("outputs/*"))


def test_a_single_unusable_region_fails_but_keeps_the_map(command, files, reuse, result):
    box = [*files.data, "structure=threshold", "structure.box=[5,14,18,27]"]
    run = command(*box, "structure.above=50", *reuse)
    assert run.status == 1
    assert "no pixel in structure.box exceeds" in run.err
    assert not Path("out/result.json").exists()
    run = command(*box, "structure.above=0.5", QUICK, "output_dir=out", "local=false")
    assert "Reusing the saved MAP" in run.out
    assert result("out")["tests"][0]["verdict"] == "rejected"


def test_an_unusable_region_does_not_stop_the_others(command, files, reuse, result):
    Path("two.reg").write_text("image\ncircle(500,500,3) # text={far}\ncircle(23,10,4) # text={../../near}\n")
    run = command(*files.data, "structure=region", "structure.path=two.reg", *reuse)
    assert run.status == 0
    assert "far: not tested" in run.out
    assert [(test["name"], test["verdict"]) for test in result("out")["tests"]] == [
        ("../../near", "rejected")
    ]
    assert [region["name"] for region in result("out")["untested"]] == ["far"]
    assert not list(Path().resolve().parent.rglob("near*"))


@pytest.mark.slow
def test_typed_regions(command, files, reuse, result):
    shapes = [
        "structure.region=circle(23,10,4.05)",
        "structure.box=[5,14,18,26]",
        "structure.circle=[9,22,4]",
    ]
    assert command(*files.data, "structure=region", *shapes, *reuse).status == 0
    drawn, box, circle = (load_run("out").test_arrays(test)["mask"] for test in result("out")["tests"])
    np.testing.assert_array_equal(drawn, np.load(files.folder / "source.npy"))
    np.testing.assert_array_equal(circle, drawn)
    assert box[5:14, 18:26].sum() == box.sum() == 72


@pytest.mark.slow
def test_a_users_solver_inpainting_and_constraints(command, files, reuse, result):
    Path("users_code.py").write_text("""
import dataclasses, torch
import buqo_torch as buqo

@buqo.register_solver("users_solver")
class Relabelled:
    def __init__(self, label):
        self.label = label

    def solve(self, *problem):
        found = buqo.make_solver("certified", tolerance=1).solve(*problem)
        return dataclasses.replace(found, reason=self.label)

def corner_fill(mask):
    return buqo.Inpainting(torch.tensor([0]), torch.ones(int(mask.sum()), 1, dtype=torch.float64))

def capped(mask, image, share):
    return [buqo.Constraint(mask, buqo.Box(upper=share * float(image[mask].max())))]
""")
    own = ["plugins=[users_code]", "solver.name=users_solver", "+solver.label=mine"]
    fill = "+structure.inpainting._target_=users_code.corner_fill"
    assert command(*files.source, reuse[0], *own, fill, "output_dir=filled").status == 0
    assert [(test["verdict"], test["stop_reason"]) for test in result("filled")["tests"]] == [
        ("rejected", "mine")
    ]
    cap = ["+structure.constraints._target_=users_code.capped", "+structure.constraints.share=0.25"]
    assert command(*files.source, *reuse, *cap).status == 0
    (test,) = result("out")["tests"]
    assert load_run("out").test_arrays(test)["closest_without"][9, 22] == pytest.approx(test["peak"] / 4)


def test_detection_and_cut_outs_past_the_size_limit(command, files, reuse, result, monkeypatch):
    monkeypatch.setattr("buqo_torch.io.outcomes.whole_tests", lambda shape: 1)
    assert command(*files.data, "structure=detect", "structure.max_sources=2", *reuse).status == 0
    first, second = result("out")["tests"]
    assert [(round(test["row"]), round(test["column"])) for test in (first, second)] == [(9, 22), (22, 8)]
    top, bottom, left, right = second["window"]
    assert load_run("out").test_arrays(second)["closest_credible"].shape == (bottom - top, right - left)
    assert first["window"] == [0, 32, 0, 32] != second["window"]
    assert len(list(Path("out/closest").iterdir())) == 2


def test_the_background(command, files, reuse, result):
    mask = f"structure.path={files.folder / 'blank.npy'}"
    assert command(*files.data, "structure=background", mask, *reuse).status == 0
    (test,) = result("out")["tests"]
    arrays = load_run("out").test_arrays(test)
    assert arrays["closest_without"][arrays["mask"]].max() < 0.01 * test["peak"]


@pytest.mark.slow
def test_an_invented_structure_is_not_confirmed(command, files, reuse, result):
    invented = files.truth.copy()
    invented[23:26, 23:26] += 1
    np.save("network.npy", invented)
    assert command(*files.labels, "reconstruction=network.npy", *reuse).status == 0
    true, _, false = result("out")["tests"]
    assert (true["verdict"], false["verdict"]) == ("rejected", "not_rejected")
    assert false["peak"] > 1


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["pocs", "fb"])
def test_the_papers_solvers_claim_no_proof(command, files, earlier, result, solver):
    run = command(
        *files.source, f"map.from={earlier}", f"solver={solver}", "solver.tolerance=1e-3", "output_dir=out"
    )
    assert "without proof" in run.out.splitlines()[-1]
    assert result("out")["tests"][0]["certified"] is False


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    ["prior=tv", "prior=sara prior.levels=2", "prior.norm=l2 prior.bounds=[null,2]", "likelihood=gaussian"],
)
def test_other_models(command, files, earlier, result, model):
    assert command(*files.source, *model.split(), QUICK, "output_dir=out").status == 0
    assert result("out")["tests"][0]["verdict"] == "rejected"
    assert result("out")["map"]["objective"] != pytest.approx(result(earlier)["map"]["objective"], rel=0.01)


@pytest.mark.slow
def test_a_users_image_is_clipped_and_scaled_and_mri_is_written_as_nifti(command, files, result):
    np.save("scan.npy", 500 * files.truth[:, 4:] - 15)
    options = ["data.ratio=0.5", "data.coils=2", "epsilon=45", "map.max_iterations=100", QUICK]
    run = command(
        "data=phantom", "data.image=scan.npy", "structure=detect", "structure.max_sources=1", *options
    )
    assert "negative pixels" in run.out
    assert "by its peak" in run.out
    (folder,) = Path("outputs").iterdir()
    image = nibabel.load(folder / "map.nii.gz").get_fdata()
    assert sorted(image.squeeze().shape) == [28, 32]
    assert image.max() == pytest.approx(1, abs=0.2)
    assert result(folder)["epsilon"] == 45
    assert result(folder)["settings"]["structure"]["variant"] == "mri"
    assert (folder / "closest" / "test_001_without.nii.gz").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "verdicts"),
    [
        ("ri_struct1", ["not_rejected"]),
        ("ri_struct2", ["rejected"]),
        ("ri_struct3", ["rejected"]),
        ("ri_background", ["rejected"]),
        ("mri_struct1", ["rejected"]),
        ("mri_struct2", ["not_rejected"]),
        ("mri_cartesian", ["not_rejected", "not_rejected"]),
    ],
)
def test_experiments_give_the_verdicts_of_the_papers_figures(command, result, name, verdicts):
    assert command(f"+experiment={name}", QUICK, "output_dir=out").status == 0
    assert [test["verdict"] for test in result("out")["tests"]] == verdicts


def test_the_map_solver_comes_from_the_registry(command, files):
    run = command(*files.data, "map.solver=magic")
    assert run.status == 1
    assert "Choose from primal_dual" in run.err


def test_a_lesion_invented_beside_a_real_source_is_not_confirmed(command, files, reuse, result):
    invented = files.truth.copy()
    invented[13:16, 21:24] += 1
    np.save("network.npy", invented)
    region = ["structure=region", "structure.circle=[11,22,7]", "reconstruction=network.npy"]
    assert command(*files.data, *region, *reuse).status == 0
    (test,) = result("out")["tests"]
    assert test["verdict"] == "undecided" and "the MAP lacks" in test["stop_reason"]


@pytest.mark.parametrize(
    ("coils", "chosen", "variant"),
    [(2, [], "radio"), (2, ["structure.variant=null"], "mri"), (0, ["structure.variant=null"], "radio")],
)
def test_a_regions_variant_follows_the_data_only_when_asked(command, files, result, coils, chosen, variant):
    data = [f"data.image={files.folder / 'truth.npy'}", f"data.coils={coils}"]
    region = ["structure=region", "structure.circle=[9,22,4]", *chosen]
    assert command(*data, *region, QUICK, "output_dir=out").status == 0
    assert result("out")["settings"]["structure"]["variant"] == variant


def test_refused_data_leave_no_new_folder(command, files):
    assert "No image fits" in command(*files.data, "epsilon=1", "map.max_iterations=20").err
    assert not list(Path("outputs").iterdir())
