"""Writing a run folder. Tests pass through one at a time, so that memory does not grow with their number."""

import shutil
import zipfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from buqo_torch.core.text import once_each
from buqo_torch.io import catalogue
from buqo_torch.io.field import Field
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.outcomes import Outcome, restored_entry
from buqo_torch.io.run_folder import (
    CLOSEST,
    CUTOUTS,
    DICOM,
    IMAGES,
    Run,
    atomic_path,
    installed_version,
    strict,
    write_result,
)
from buqo_torch.io.run_images import cut, placed, window_of
from buqo_torch.io.sky import Sky, has_sky
from buqo_torch.io.viewers import write_dicom, write_image, write_images
from buqo_torch.report import words
from buqo_torch.report.figure import write_figure
from buqo_torch.report.lesions import write_lesions
from buqo_torch.report.page import write_page
from buqo_torch.report.picture import Gallery
from buqo_torch.report.words import Entry


def write_run(
    folder: Path, config: Entry, identity: Entry, field: Field, outcomes: Iterable[Outcome]
) -> Entry:
    """Write everything, ``result.json`` last, and return its content."""
    for name in (CLOSEST, CUTOUTS, DICOM):  # Left by an attempt that was killed here.
        shutil.rmtree(folder / name, ignore_errors=True)
    facts, arrays = field.facts(), field.arrays()
    write_images(folder, "", arrays, field.geometry, facts)
    for key in ("map", "linear_estimate", "significance") if config.get("dicom") else ():
        if key in arrays:
            image = arrays[key][0] if key == "significance" else arrays[key]  # The finest scale.
            write_dicom(folder / DICOM / key, image, field.geometry, key)
    with atomic_path(folder / IMAGES) as partial, zipfile.ZipFile(partial, "w") as archive:
        for key in ("map", "linear_estimate", "reconstruction"):
            if key in arrays:
                _add_array(archive, key, arrays[key])
        entries = [_written(folder, archive, field, facts, outcome) for outcome in outcomes]
    tests = [entry for entry in entries if "reason" not in entry]
    _locate(tests, field.geometry)
    facts["notes"] += words.detection_limit(config, len(entries))
    cutouts = [(f"the cut-out of {test['name']}", test["cutout"]) for test in tests if test["cutout"]]
    facts["warnings"] += once_each((place, text) for place, each in cutouts for text in each["warnings"])
    if cutouts:
        facts["flux_unit"] = cutouts[0][1]["flux_unit"]
    for test in tests:
        test["answer"] = words.answer(test, facts["flux_unit"])
    untested = [{"name": each["name"], "reason": each["reason"]} for each in entries if "reason" in each]
    result = {"version": installed_version(), "alpha": config["alpha"], "threshold": config["threshold"]}
    result |= facts | {"tests": tests, "untested": untested, "settings": config, "identity": identity}
    result = strict(result)
    run = Run(folder, result)
    if config["structure"]["kind"] != "none":
        catalogue.write_catalogues(run, field.geometry)
    gallery = write_lesions(run, arrays, field.geometry) if field.is_volume else Gallery(run, arrays)
    write_figure(run, gallery, folder / "figure.png")
    write_page(run, gallery, folder / "report.html")
    write_result(folder, result)
    return result


def _written(folder: Path, archive: zipfile.ZipFile, field: Field, facts: Entry, outcome: Outcome) -> Entry:
    """Write a test's arrays, and give its entry."""
    if "arrays" not in outcome:
        return outcome["test"]
    # The first version's outcomes have no local test.
    test = dict.fromkeys(("name", "id", "answer", "local", "restored", "cutout")) | outcome["test"]
    name, window = test["id"], test["window"]
    arrays = {key: array.numpy() for key, array in outcome["arrays"].items()}
    if "closest_credible" in arrays and "cutout" not in outcome and arrays["mask"].shape == field.shape:
        for kind in ("credible", "without"):
            image = field.plane(outcome["arrays"][f"closest_{kind}"]).astype(np.float32)
            write_image(folder / CLOSEST / f"{name}_{kind}", image, field.geometry, facts)
    if weights := outcome.get("weights"):
        for key, each in weights["arrays"].items():
            arrays[key] = placed(each.numpy(), weights["window"], window)
    if cutout := outcome.get("cutout"):
        images = {key: array.numpy() for key, array in cutout["arrays"].items()}
        write_images(folder / CUTOUTS, f"{name}_", images, Geometry(cutout["fits_header"]), cutout["facts"])
        arrays |= {key: cut(image, window) for key, image in images.items()}
        test["cutout"] = {**cutout["facts"], "fits_header": cutout["fits_header"]}
    elif field.restored and field.shape:
        test["restored"] = restored_entry(field, placed(arrays["mask"], window, window_of(0, field.shape)))
    for key, array in arrays.items():
        _add_array(archive, f"{name}_{key}", array)
    return test


def _locate(tests: list[Entry], geometry: Geometry) -> None:
    """Give each test its ICRS position, and each cut-out its place on the overview."""
    sky = Sky(geometry) if tests and has_sky(geometry) else None
    own = [test for test in tests if not test["cutout"]]
    positions = np.full((len(own), 2), np.nan)
    if sky and own:
        positions = sky.to_sky(np.array([(test["column"], test["row"]) for test in own]), "icrs")
    for test, (ra, dec) in zip(own, positions, strict=True):
        test |= {"ra_deg": ra, "dec_deg": dec}
    for test in tests:
        if cutout := test["cutout"]:
            centre = np.array([(test["column"], test["row"])])
            position = Sky(Geometry(cutout["fits_header"])).to_sky(centre, "icrs")
            test["ra_deg"], test["dec_deg"] = position[0]
            cutout["overview"] = sky.to_pixels(position, "icrs")[0, ::-1].tolist() if sky else [None, None]


def _add_array(archive: zipfile.ZipFile, key: str, array: np.ndarray) -> None:
    # Masks and weights shrink several times over; images hardly do, and take long.
    shrinks = array.dtype == bool or key.endswith("weights")
    entry = zipfile.ZipInfo(f"{key}.npy")
    entry.compress_type = zipfile.ZIP_DEFLATED if shrinks else zipfile.ZIP_STORED
    with archive.open(entry, "w", force_zip64=True) as file:
        np.lib.format.write_array(file, array, allow_pickle=False)
