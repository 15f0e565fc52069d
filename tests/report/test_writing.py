import csv
from dataclasses import replace

import nibabel
import numpy as np
import pytest
import torch
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from buqo_torch.io.field import Field
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.outcomes import outcome_of, with_local
from buqo_torch.report import words


def rows_of(run):
    with (run.path / "catalogue.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def whole(run, test, name):
    image = np.zeros(run.result["shape"], complex)
    top, bottom, left, right = test["window"]
    image[top:bottom, left:right] = run.test_arrays(test)[name]
    return image


def test_the_catalogue_leads_with_the_local_test_and_states_units(make_run):
    run = make_run(["a", "b", "c"], geometry=make_run.geometry())
    rows = rows_of(run)
    assert list(rows[0])[:5] == ["name", "outcome", "significance", "local_flux", "local_flux_error"]
    assert [row["outcome"] for row in rows] == ["detected", "not_detected", "undetermined", "untested"]
    assert [row["verdict"] for row in rows] == ["rejected", "not_rejected", "undecided", "untested"]
    assert [rows[0][key] for key in ("local_flux", "flux", "flux_unit")] == ["0.58", "20.0", "Jy"]
    with fits.open(run.path / "catalogue.fits") as units:
        units.verify("exception")
    table = Table.read(run.path / "catalogue.fits")
    assert list(table["name"]) == ["a", "b", "c", "<i>far"]
    assert table["local_flux"].quantity[0].to_value("mJy") == pytest.approx(580)
    assert table["local_rms"].quantity[0].to_value("mJy/beam") == pytest.approx(1)
    assert table["local_flux_error"][0] == pytest.approx(0.015625 * 0.11 / (0.11 - 0.00390625))
    assert table["contrast"].unit == "Jy/pixel"
    assert list(table["local_flux"].mask) == [False, False, True, True]
    assert table["ra_deg"][0] == pytest.approx(150 + 25e-3 / np.cos(np.radians(2)), abs=1e-6)


@pytest.mark.parametrize(
    ("stated", "summed"),
    [
        ("JY/PIXEL", "Jy"),
        ("mJy / pix", "mJy"),
        ("JY/BEAM", "Jy/beam × pixel"),
        ("K", "K × pixel"),
        ("", None),
    ],
)
def test_a_sum_has_its_own_unit(stated, summed):
    assert Field(Geometry({"BUNIT": stated}), "radio", None, 0).unit() == summed


def test_each_fits_image_has_its_unit_and_the_restored_one_its_beam(make_run):
    run = make_run([], geometry=make_run.geometry())
    for name, unit in {
        "map": "JY/PIXEL",
        "restored": "Jy/beam",
        "residual": "Jy/beam",
        "significance": None,
    }.items():
        with fits.open(run.path / f"{name}.fits") as units:
            units.verify("exception")
            np.testing.assert_array_equal(units[0].data, make_run.field().arrays()[name])
            assert units[0].header.get("BUNIT") == unit
            assert WCS(units[0].header).celestial.wcs_pix2world([[30, 20]], 0)[0] == pytest.approx([150, 2])
    header = fits.getheader(run.path / "restored.fits")
    assert [header[key] for key in ("BMAJ", "BMIN", "BPA")] == pytest.approx([3e-3, 2e-3, 30])
    header = fits.getheader(run.path / "significance.fits")
    assert (header["SCALE2"], "estimate" in header["BTYPE"]) == (3, True)


def test_without_a_map_the_papers_fields_are_null(make_run):
    run = make_run(["a", "b"], paper=False)
    test = run.result["tests"][0]
    assert [run.result["map"], test["verdict"], test["rho"], test["summary"], test["flux"]] == [None] * 5
    assert (test["row"], test["column"], test["answer"]) == (3, 5, "detected at 37σ; flux 0.580 ± 0.017")
    assert set(run.test_arrays(test)) == {"mask", "contrast_weights", "flux_weights"}
    assert not (run.path / "map.fits").exists()


@pytest.mark.parametrize("paper", [True, False])
def test_weights_lie_exactly_on_the_window(make_run, paper):
    run = make_run(["a", "b", "c"], paper=paper, modality="mri")
    expected = np.zeros((40, 60), complex)
    expected[1:31, 2:47] = 1j * np.arange(1, 1 + 30 * 45).reshape(30, 45)
    for index, test in enumerate(run.result["tests"]):
        np.testing.assert_array_equal(whole(run, test, "contrast_weights"), expected)
        np.testing.assert_array_equal(whole(run, test, "flux_weights"), 2 * expected)
        np.testing.assert_array_equal(whole(run, test, "mask"), make_run.mask(index))


def test_a_local_result_joins_an_outcome_that_kept_a_smaller_window(make_run, monkeypatch):
    monkeypatch.setattr("buqo_torch.io.outcomes.whole_tests", lambda shape: 1)
    field, mask = make_run.field(), make_run.mask(4)
    result = make_run.result(4, mask, field.estimate.image)
    earlier = outcome_of(4, "a", field, mask, result)
    run = make_run.write(
        field, [with_local(earlier, make_run.local(0, field)), make_run.outcome(5, "b", field, False)]
    )
    test, alone = run.result["tests"]
    assert (test["local"]["outcome"], alone["local"]) == ("detected", None)
    assert whole(run, test, "contrast_weights")[1, 2] == 1
    np.testing.assert_array_equal(whole(run, test, "closest_credible")[mask], result.closest_credible[mask])
    assert np.isnan(whole(run, test, "closest_credible")[1, 2])


def test_a_complex_reconstruction_and_several_channels(make_run):
    reconstruction = 1j * make_run.field().estimate.image
    options = {"modality": "mri", "reconstruction": reconstruction, "channels": (2,)}
    run = make_run(["a"], **options)
    (test,) = run.result["tests"]
    np.testing.assert_array_equal(run.array("reconstruction"), reconstruction)
    assert (test["peak"], run.array("map")[3, 4]) == pytest.approx((1, 2**0.5))
    assert run.test_arrays(test)["closest_credible"].shape == (2, 40, 60)
    assert test["answer"].startswith("the data contradict the reconstruction, whose contrast is 0.2; in the")
    assert "dash=1" in (run.path / "catalogue.reg").read_text()
    volumes = nibabel.load(run.path / "disagreement.nii.gz").get_fdata()
    np.testing.assert_array_equal(volumes[:, :, 0, 1], make_run.field(**options).arrays()["disagreement"][1])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_every_test_of_a_long_catalogue_has_its_closest_images(make_run, dtype):
    field = make_run.field(shape=(64, 64))
    field.estimate.image = field.estimate.image.to(dtype)
    outcomes = [make_run.outcome(index, "a", field, local=False) for index in range(10)]
    run = make_run.write(field, outcomes)
    with np.load(run.path / "images.npz") as stored:
        for test, outcome in zip(run.result["tests"], outcomes, strict=True):
            for key, array in outcome["arrays"].items():
                np.testing.assert_array_equal(stored[f"{test['id']}_{key}"], array.numpy(), strict=True)
    assert len(list((run.path / "closest").iterdir())) == 20


@pytest.mark.parametrize("backdrop", [True, False])
def test_cut_outs_share_one_catalogue(make_run, backdrop):
    from regions import Regions

    fields = [make_run.field(geometry=make_run.geometry(150, dec, (3, 5))) for dec in (2.0, 2.1)]
    outcomes = []
    for index, field in enumerate(fields):
        field = replace(field, estimate=None, warnings=(f"σ rose {index + 2} times",))
        outcomes.append(make_run.outcome(index, "ab"[index], field, cutout=True))
    sky = Field(make_run.geometry(centre=(150, 150)), "radio", (300, 300), 9, backdrop=np.eye(300))
    run = make_run.write(sky if backdrop else Field(Geometry(), "radio", None, 9), outcomes)
    assert [float(row["dec_deg"]) for row in rows_of(run)] == pytest.approx([2.0, 2.1])
    assert {(row["flux_unit"], row["peak_unit"], row["local_rms"]) for row in rows_of(run)} == {
        ("Jy", "Jy/beam", "0.001")
    }
    assert run.result["warnings"] == ["In the cut-out of a, and likewise in 1 more: σ rose 2 times"]
    assert fits.getheader(run.path / "cutouts" / "test_002_restored.fits")["CRVAL2"] == 2.1
    outlines = Regions.read(run.path / "catalogue.reg", format="ds9")
    assert [each.vertices.dec.deg.mean() for each in outlines] == pytest.approx([2.0005, 2.1075], abs=1e-4)
    if backdrop:
        assert run.result["tests"][1]["cutout"]["overview"] == pytest.approx([250, 150], abs=1e-3)


def test_a_map_of_zeros_is_drawn_and_blames_no_reconstruction(make_run):
    field = make_run.field(reconstruction=torch.ones(40, 60))
    field.estimate.image = 0 * field.estimate.image
    run = make_run.write(replace(field, warnings=()), [make_run.outcome(1, "a", field)])
    assert (run.result["warnings"], run.array("map").any()) == ([], False)


def test_the_papers_verdict_never_seems_to_deny_a_detection(make_run):
    field = make_run.field(geometry=make_run.geometry())
    test = with_local(make_run.outcome(1, "a", field, local=False), make_run.local(0, field))["test"]
    assert words.answer(test) == (
        "detected at 37σ; flux 0.580 ± 0.017 Jy; "
        "not confirmed by the paper's test, which is far less sensitive"
    )
    test |= {"local": None, "flux_interval": {"lower": 0.1, "upper": 0.2}}
    assert (
        words.answer(test, "Jy")
        == "not confirmed: an image without it fits the data; flux from 0.1 to 0.2 Jy"
    )
