"""What a run leaves behind: its files, and its last words."""

import copy
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from torch import Tensor

from buqo_torch.app.ledger import Ledger
from buqo_torch.app.settings import Settings
from buqo_torch.app.version import installed_version
from buqo_torch.inference.audit import scale_warnings
from buqo_torch.io.atomic import write_text
from buqo_torch.io.catalogue import sky_positions, write_catalogue, write_regions
from buqo_torch.io.measurements import Measurements
from buqo_torch.io.run_folder import CONFIG, CONFIG_HEADER, Run, strict, write_result
from buqo_torch.io.run_images import write_images
from buqo_torch.report.rounding import flux_range

_MAP_FIELDS = ("objective", "residual", "converged", "gap", "iterations", "operator_calls", "seconds")


def write_config(folder: Path, settings: Settings, solver: Any) -> Settings:
    """Write the settings, with the solver's own defaults filled in, and return them so."""
    config = copy.deepcopy(settings)
    for key, value in settings["solver"].items():
        if value is None and type(default := getattr(solver, key, None)) in (int, float):
            config["solver"][key] = default
    write_text(folder / CONFIG, CONFIG_HEADER + yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
    return config


def describe_map(measurements: Measurements, estimate: Any) -> str:
    state = "converged" if estimate.converged else "did not converge"
    residual, epsilon, scale = _against_stated_noise(measurements, estimate)
    return (
        f"The MAP {state} in {estimate.iterations} iterations: objective {estimate.objective:.6g}, "
        f"residual {residual:.6g} (ε = {epsilon:.6g}), noise scale {scale:.3g}."
    )


def _against_stated_noise(measurements: Measurements, estimate: Any) -> list[float]:
    """The residual, ε and the noise scale, counting what the reader had already added to σ."""
    figures = estimate.residual, estimate.epsilon, estimate.noise_scale
    return [measurements.noise_scale * figure for figure in figures]


def result_of(
    config: Settings,
    identity: dict[str, Any],
    measurements: Measurements,
    estimate: Any,
    audited: Tensor | None,
    ledger: Ledger,
) -> dict[str, Any]:
    entries = [outcome["test"] for outcome in ledger.outcomes()]
    tests = [entry for entry in entries if "verdict" in entry]
    positions = sky_positions(measurements.geometry, [(test["row"], test["column"]) for test in tests])
    for test, (ra, dec) in zip(tests, positions, strict=True):
        test |= {"ra_deg": ra, "dec_deg": dec}
    of_scale = () if audited is None else scale_warnings(audited, estimate.image)
    header = measurements.geometry.fits_header
    residual, epsilon, noise_scale = _against_stated_noise(measurements, estimate)
    result = {
        "version": installed_version(),
        "alpha": config["alpha"],
        "threshold": config["threshold"],
        "modality": measurements.modality,
        "shape": measurements.shape,
        "unit": header.get("BUNIT"),
        "on_sky": _north_up_east_left(header),
        "measurements": estimate.measurements,
        "epsilon": epsilon,
        "noise_scale": noise_scale,
        "regularization": estimate.regularization,
        "map": {key: getattr(estimate, key) for key in _MAP_FIELDS} | {"residual": residual},
        "notes": [*measurements.notes, *_detection_limit(config, len(entries))],
        "warnings": [*measurements.warnings, *estimate.warnings, *of_scale],
        "tests": tests,
        "untested": [
            {key: entry[key] for key in ("name", "reason")} for entry in entries if "reason" in entry
        ],
        "settings": config,
        "identity": identity,
    }
    return strict(result)


def write_run(
    folder: Path,
    result: dict[str, Any],
    measurements: Measurements,
    estimate: Any,
    audited: Tensor | None,
    ledger: Ledger,
) -> None:
    from buqo_torch.report.figure import write_figure
    from buqo_torch.report.page import write_page

    def tests() -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
        for outcome in ledger.outcomes():
            if "arrays" in outcome:
                yield outcome["test"], {key: array.numpy() for key, array in outcome["arrays"].items()}

    images = {"map": estimate.image} | ({} if audited is None else {"reconstruction": audited})
    arrays = {key: image.numpy(force=True) for key, image in images.items()}
    write_images(folder, arrays, tests(), measurements.geometry, measurements.modality)
    run = Run(folder, result)
    if result["settings"]["structure"]["kind"] != "none":
        write_catalogue(folder / "catalogue.csv", result)
        write_regions(folder / "catalogue.reg", run, measurements.geometry)
    write_figure(run, folder / "figure.png")
    write_page(run, folder / "report.html")
    write_result(folder, result)


def closing_lines(folder: Path, result: dict[str, Any]) -> Iterator[str]:
    """The verdicts come last, with the warnings that qualify them just above."""
    yield f"Results are in {folder} (start with report.html)."
    yield from _detection_limit(result["settings"], len(result["tests"]) + len(result["untested"]))
    yield from (f"Warning: {warning}" for warning in result["warnings"])
    yield from (f"{region['name']}: not tested: {region['reason']}" for region in result["untested"])
    for test in result["tests"]:
        interval = test["flux_interval"]
        flux = f"; flux from {flux_range(interval)}" if interval else ""
        yield f"{test['name']}: {test['summary']}{flux}"
    if result["settings"]["structure"]["kind"] == "none":
        yield (
            f"Nothing was tested. Next, add map.from={shlex.quote(str(folder))} and structure=detect or "
            "structure=region, with a new output_dir or none."
        )
    elif not result["tests"] and not result["untested"]:
        yield "No source was found to test."


def _detection_limit(settings: Settings, regions: int) -> Iterator[str]:
    if regions == settings["structure"].get("max_sources"):
        yield f"Detection stopped at structure.max_sources={regions}; there may be more sources."


def _north_up_east_left(header: dict[str, Any]) -> bool:
    turned = any(header.get(key) for key in ("CROTA2", "PC1_2", "PC2_1", "CD1_2", "CD2_1"))
    steps = [
        header.get(f"CD{i}_{i}", header.get(f"CDELT{i}", 1) * header.get(f"PC{i}_{i}", 1)) for i in (1, 2)
    ]
    return str(header.get("CTYPE1", "")).startswith("RA") and not turned and steps[0] < 0 < steps[1]
