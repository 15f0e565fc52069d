"""data.slice=all, from a scanner's file to the report."""

import csv
import signal
import subprocess
import sys

import nibabel
import numpy as np
import pytest

import buqo_torch as buqo
from buqo_torch.app.display import Display
from buqo_torch.app.main import main
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.run_folder import Run
from buqo_torch.io.run_images import cut
from buqo_torch.report.lesions import VolumeGallery

SIDE, SLICES = 32, 4
ROWS, COLUMNS = np.indices((SIDE, SIDE))
# In slices 1 and 2. The readout runs to the patient's right, against the way that radiologists look.
LESION = (np.hypot(ROWS - 12, COLUMNS - 20) <= 2) & np.isin(np.arange(SLICES), (1, 2))[:, None, None]
DIRECTIONS = {"read_dir": (-1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
PLACE = [2 * (20 - 16), -3 * (12 - 16), 5 * 1.5]  # RAS, with pixels of 2×3×5 mm


def images_of(lab, contrast):
    _, maps, phase = lab.scene((SIDE, SIDE), coils=2)
    tissue = np.exp(-((np.hypot(ROWS - 16, COLUMNS - 16) / 14) ** 16))
    return (maps * phase)[:, None] * (tissue + contrast * LESION)


@pytest.fixture
def stack(lab, monkeypatch):
    monkeypatch.chdir(lab.folder)
    kspace = lab.transform(images_of(lab, 0.3))
    kspace += lab.noise(kspace.shape)
    lines = [
        line
        for plane in range(SLICES)
        for line in lab.lines(kspace[:, plane], slice=plane, position=(0, 0, 5 * plane), **DIRECTIONS)
    ]
    path = lab.ismrmrd(lab.header((SIDE, SIDE, 1)), lines)
    np.save("labels.npy", LESION + 2 * np.roll(LESION, (7, -8), (1, 2)))
    return ["data=file", f"data.path={path}", "solver=none"]


def test_every_slice_goes_into_one_folder_and_resumes(stack, monkeypatch, capsys):
    regions = [*stack, "data.slice=all", "structure=region", "structure.path=labels.npy", "output_dir=out"]
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="130"):
        patch.setattr(Display, "progress", lambda _, name, __: name == "Slice 2" and signal.raise_signal(2))
        main(regions)
    main(regions)
    said, run = capsys.readouterr().out, buqo.load_run("out")
    assert said.count("] slice 1: 1 detected") == 1 and "2 of 4 slices are already finished" in said
    lesion, healthy = run.result["lesions"]
    assert lesion["verdict"].endswith("in 2 of 2 slices") and lesion["state"] == "detected"
    assert healthy["state"] != "detected"
    assert [lesion[f"{axis}_mm"] for axis in "xyz"] == pytest.approx(PLACE)
    assert f"R 8.0, A 12.0, S 7.5 mm; {30 * LESION.sum()} mm³" in said and "research tool" in said
    assert 0 < lesion["contrast_lower"] < lesion["contrast_upper"] < 0.3
    with (run.path / "catalogue.csv").open() as file:
        assert [row["slice"] for row in csv.DictReader(file)] == ["1", "1", "2", "2"]
    for name in ("lesions", "significance"):
        volume = nibabel.load(run.path / f"{name}.nii.gz")
        values = volume.get_fdata()
        voxels = np.argwhere(values == 1 if name == "lesions" else values[..., 0] == values[..., 0].max())
        inside = nibabel.affines.apply_affine(volume.affine, voxels)
        assert np.median(inside, 0) == pytest.approx(PLACE, abs=4)

    # A slice of the whole file is tested as it would be alone, at its share of α.
    one = ["data.slice=1", "structure=region", "structure.circle=[12,20,2]", "alpha=0.0025", "output_dir=one"]
    main([*stack, *one])
    alone, among = buqo.load_run("one").result["tests"][0]["local"], run.result["tests"][0]["local"]
    assert among["threshold"] == pytest.approx(alone["threshold"])
    assert among["contrast"] == pytest.approx(alone["contrast"], rel=1e-3)


@pytest.mark.slow
def test_a_search_joins_a_lesions_slices(stack):
    main([*stack, "data.slice=all", "structure=detect", "output_dir=out"])
    run = buqo.load_run("out")
    lesion = run.result["lesions"][0]
    assert [lesion[f"{axis}_mm"] for axis in "xyz"] == pytest.approx(PLACE, abs=2)
    assert len(lesion["tests"]) == 2 and lesion["state"] == "detected"
    assert (run.path / "report.html").read_text().count("<figcaption>Sagittal") == len(run.result["lesions"])


@pytest.mark.parametrize(
    "more",
    [
        "structure=region structure.path=labels.npy",
        pytest.param("structure=detect solver=certified solver.max_iterations=20", marks=pytest.mark.slow),
    ],
)
def test_a_3d_scan_is_tested_as_one_volume(stack, lab, more):
    kspace = lab.transform(images_of(lab, 0.3), (1, 2, 3))
    kspace += lab.noise(kspace.shape)
    where = {"position": (0, 0, 10), **DIRECTIONS}
    lines = [each for n in range(SLICES) for each in lab.lines(kspace[:, n], kspace_encode_step_2=n, **where)]
    lab.ismrmrd(lab.header((SIDE, SIDE, SLICES)), lines)
    main([*stack, "data.slice=all", *more.split(), "output_dir=out"])
    run = buqo.load_run("out")
    lesion, *others = run.result["lesions"]
    assert (lesion["state"], len(lesion["tests"]), run.result["shape"]) == ("detected", 1, [4, 32, 32])
    assert [lesion[f"{axis}_mm"] for axis in "xyz"] == pytest.approx(PLACE, abs=2.6)
    assert "detected" not in [each["state"] for each in others]
    (test,) = (each for each in run.result["tests"] if each["id"] == lesion["leading_test"])
    truth = cut(np.linalg.norm(images_of(lab, 0.3), axis=0), test["window"])
    contrast = (run.test_arrays(test)["contrast_weights"].real * truth).sum()
    assert lesion["contrast_lower"] < contrast < lesion["contrast_upper"]


@pytest.mark.slow
def test_ranks_share_the_slices_and_dicom_is_written(stack):
    pydicom = pytest.importorskip("pydicom")
    regions = ["data.slice=all", "structure=region", "structure.circle=[1,12,20,3]", "solver=certified"]
    command = [sys.executable, "-m", "buqo_torch", *stack, *regions, "fabric.devices=2", "dicom=true"]
    subprocess.run([*command, "solver.max_iterations=20", "output_dir=out"], check=True, timeout=300)
    run = buqo.load_run("out")
    assert [each["state"] for each in run.result["lesions"]] == ["detected"]
    files = [pydicom.dcmread(path) for path in sorted(run.path.glob("dicom/map/*"))]
    stored = np.stack([file.pixel_array * float(file.RescaleSlope) for file in files])
    np.testing.assert_allclose(stored, run.array("map"), atol=1e-3)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1)])
@pytest.mark.parametrize("signs", [(1, 1, 1), (-1, 1, -1)])
def test_views_put_the_patients_right_and_front_on_the_left_and_the_head_up(order, signs):
    """The lesion is right, anterior and superior, however the scan was stored."""
    affine = np.eye(4)
    affine[:3, :3] = np.eye(3)[:, order] * signs * (1, 1, 2)
    affine[:3, 3] = -affine[:3, :3] @ (8, 8, 4)
    row, column, plane = np.rint(np.linalg.solve(affine, (6, 6, 6, 1))[:3]).astype(int)
    labels = np.zeros((9, 17, 17), int)
    labels[plane, row, column] = 1
    lesion = {"number": 1, "slice": plane, "row": row, "column": column, "state": "detected"}
    run = Run(None, {"modality": "mri", "shape": labels.shape, "lesions": [lesion]})
    views = VolumeGallery(run, {"map": 1.0 * labels}, labels, Geometry(affine=affine.tolist())).views(lesion)
    assert [view.title.partition(":")[0] for view in views] == ["Axial", "Coronal", "Sagittal"]
    for view in views:
        assert np.argwhere(view.pixels).mean(0) == pytest.approx([2, 2], abs=0.6)
        assert view.marks[0].segments.mean((0, 1)) == pytest.approx([2.5, 2.5], abs=0.6)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ("structure=region structure.circle=[12,20,2]", "[slice,row,column,radius]"),
        ("structure=background solver=certified", "is for one slice"),
        ("structure=detect local_test.resolution=99", "None of the 4 slices"),
    ],
)
def test_mistakes(stack, capsys, mistake, message):
    with pytest.raises(SystemExit, match="1"):
        main([*stack, "data.slice=all", *mistake.split()])
    assert message in capsys.readouterr().err
