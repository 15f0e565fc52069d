"""Writing a run folder. Tests pass through one at a time, so that memory does not grow with their number."""

import shutil
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from buqo_torch.core.text import once_each
from buqo_torch.io import catalogue
from buqo_torch.io.atomic import atomic_path, write_text
from buqo_torch.io.dicom import write_dicom
from buqo_torch.io.field import Field
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.outcomes import Outcome, restored_entry
from buqo_torch.io.run_folder import (
    CLOSEST,
    CONFIG,
    CONFIG_HEADER,
    CUTOUTS,
    DICOM,
    IMAGES,
    Run,
    installed_version,
    strict,
    write_result,
)
from buqo_torch.io.run_images import (
    add_array,
    cut,
    placed,
    plane,
    window_of,
    write_viewer_image,
    write_viewer_images,
)
from buqo_torch.io.sky import Sky, has_sky
from buqo_torch.report import words
from buqo_torch.report.figure import write_figure
from buqo_torch.report.lesions import find_lesions
from buqo_torch.report.page import write_page
from buqo_torch.report.picture import TITLES, Gallery
from buqo_torch.report.views import VolumeGallery

Entry = dict[str, Any]


def write_config(folder: Path, config: Entry) -> None:
    write_text(folder / CONFIG, CONFIG_HEADER + yaml.safe_dump(config, sort_keys=False, allow_unicode=True))


def write_map(folder: Path, field: Field) -> None:
    write_viewer_image(
        folder / "map", field.plane(field.estimate.image), field.geometry, field.modality, field.is_volume
    )


def write_run(
    folder: Path, config: Entry, identity: Entry, field: Field, outcomes: Iterable[Outcome]
) -> Entry:
    """Write everything, ``result.json`` last, and return its content."""
    for name in (CLOSEST, CUTOUTS, DICOM):  # Left by an attempt that was killed here.
        shutil.rmtree(folder / name, ignore_errors=True)
    facts, arrays = field.facts(), field.arrays()
    write_viewer_images(folder, "", arrays, facts, field.geometry)
    for key in ("map", "linear_estimate", "significance") if config.get("dicom") else ():
        if key in arrays:  # Of the map of significance, the finest scale.
            write_dicom(
                folder / DICOM / key, arrays[key][0 if key == "significance" else ...], field.geometry, key
            )
    with atomic_path(folder / IMAGES) as partial, zipfile.ZipFile(partial, "w") as archive:
        for key in ("map", "linear_estimate", "reconstruction"):
            if key in arrays:
                add_array(archive, key, arrays[key])
        entries = list(_written_tests(folder, archive, field, outcomes))
    tests = [entry for entry in entries if "reason" not in entry]
    _locate(tests, field.geometry)
    facts["notes"] += words.detection_limit(config, len(entries))
    facts["warnings"] += once_each(
        (f"the cut-out of {test['name']}", text)
        for test in tests
        if test["cutout"]
        for text in test["cutout"]["warnings"]
    )
    if cutout := next((test["cutout"] for test in tests if test["cutout"]), None):
        facts["flux_unit"] = cutout["flux_unit"]
    for test in tests:
        test["answer"] = words.answer(test, facts["flux_unit"])
    untested = [{"name": each["name"], "reason": each["reason"]} for each in entries if "reason" in each]
    result = {
        "version": installed_version(),
        "alpha": config["alpha"],
        "threshold": config["threshold"],
        **facts,
    }
    result = strict(result | {"tests": tests, "untested": untested, "settings": config, "identity": identity})
    run = Run(folder, result)
    if config["structure"]["kind"] != "none":
        catalogue.write_catalogues(run, field.geometry)
    gallery = _with_lesions(run, arrays, field.geometry) if field.is_volume else Gallery(run, arrays)
    write_figure(run, gallery, folder / "figure.png")
    write_page(run, gallery, folder / "report.html")
    write_result(folder, result)
    return result


def _with_lesions(run: Run, arrays: dict[str, np.ndarray], geometry: Geometry) -> VolumeGallery:
    """List a volume's lesions in its result, in a table, and in a label map that overlays the scan."""
    image = plane(arrays[next(key for key in TITLES if key in arrays)], 3)
    lesions, labels = find_lesions(run, image, geometry)
    run.result.update(oriented=bool(geometry.affine and geometry.oriented), lesions=strict(lesions))
    if lesions:
        catalogue.write_table(
            run.path / "lesions.csv", [key for key in lesions[0] if key != "tests"], run.result["lesions"]
        )
        write_viewer_image(run.path / "lesions", labels, geometry, "mri", volume=True)
    return VolumeGallery(run, arrays, labels, geometry)


def _written_tests(
    folder: Path, archive: zipfile.ZipFile, field: Field, outcomes: Iterable[Outcome]
) -> Iterator[Entry]:
    """Write each test's arrays, and give its entry."""
    for outcome in outcomes:
        if "arrays" not in outcome:
            yield outcome["test"]
            continue
        # The first version's outcomes have no local test.
        test: Entry = dict.fromkeys(("name", "id", "answer", "local", "restored", "cutout"))
        test |= outcome["test"]
        name, window = outcome["test"]["id"], outcome["test"]["window"]
        arrays = {key: array.numpy() for key, array in outcome["arrays"].items()}
        if "closest_credible" in arrays and "cutout" not in outcome and arrays["mask"].shape == field.shape:
            for kind in ("credible", "without"):
                image = field.plane(outcome["arrays"][f"closest_{kind}"]).astype(np.float32)
                write_viewer_image(
                    folder / CLOSEST / f"{name}_{kind}",
                    image,
                    field.geometry,
                    field.modality,
                    field.is_volume,
                )
        if weights := outcome.get("weights"):
            arrays |= {
                key: placed(each.numpy(), weights["window"], window)
                for key, each in weights["arrays"].items()
            }
        if cutout := outcome.get("cutout"):
            images = {key: array.numpy() for key, array in cutout["arrays"].items()}
            geometry = Geometry(cutout["fits_header"])
            write_viewer_images(folder / CUTOUTS, f"{name}_", images, cutout["facts"], geometry)
            arrays |= {key: cut(image, window) for key, image in images.items()}
            test["cutout"] = {**cutout["facts"], "fits_header": cutout["fits_header"]}
        elif field.restored and field.shape:
            test["restored"] = restored_entry(
                field, placed(arrays["mask"], window, window_of(0, field.shape))
            )
        for key, array in arrays.items():
            add_array(archive, f"{name}_{key}", array)
        yield test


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
