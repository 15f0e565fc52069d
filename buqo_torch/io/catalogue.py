"""A run's catalogue of answers."""

import csv
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from buqo_torch.core.text import printable
from buqo_torch.io.ds9_writer import Outline, ds9_catalogue
from buqo_torch.io.fits_writer import write_fits_table
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.run_folder import FORMAT_VERSION, Run, atomic_path, write_text

Row = dict[str, Any]

_BLUE, _ORANGE, _GREY = "#00c8ff", "#ffa51f", "#c8c8c8"
COLOURS = {
    **dict.fromkeys(("detected", "rejected", "supported", "fitted"), _BLUE),
    **dict.fromkeys(("not_detected", "not_rejected", "contradicted", "not_fitted"), _ORANGE),
    **dict.fromkeys(("undetermined", "undecided", "unmeasured"), _GREY),
}
"""Of each ``state``. They differ to colour-blind readers too."""

_NUMBERS = ("", "_error", "_lower", "_upper", "_noise")
COLUMNS = (
    *("name", "outcome", "significance", *(f"local_flux{each}" for each in _NUMBERS), "flux_unit"),
    *("ra_deg", "dec_deg", "restored_peak", "restored_peak_error", "local_rms", "peak_unit"),
    *(*(f"contrast{each}" for each in _NUMBERS), "pixel_unit", "resolution", "flux_resolution"),
    *("local_threshold", "excess", "blended", "morphology", "agreement", "shown_contrast", "answer"),
    *("verdict", "certified", "rho", "rho_lower", "rho_upper", "row", "column", "pixels", "peak", "flux"),
    *("flux_lower", "flux_upper", "iterations", "operator_calls", "seconds", "summary", "id"),
    "format_version",
)
_FITTED = (
    *("flux", "flux_error", "flux_upper", "significance", "row", "column", "row_error", "column_error"),
    *("ra_error_deg", "dec_error_deg", "resolved", "major", "minor", "angle", "major_deg", "minor_deg"),
    *("major_error_deg", "minor_error_deg", "size_limit_deg", "spectral_index", "spectral_index_error"),
    *("variability", "changed"),
)
_FITTED_COLUMNS = {key if key.startswith(("ra_", "dec_")) else f"fitted_{key}": key for key in _FITTED}
_FLAGS = ("certified", "blended", "fitted_resolved", "fitted_changed")
_TEXTS = {"name", "outcome", "morphology", "agreement", "answer", "verdict", "summary", "id", *_FLAGS}


def state(test: Row) -> str:
    """The answer that leads: on a reconstruction, else the local test's, the paper's or the fit's."""
    if test.get("local"):
        return test["local"]["agreement"] or test["local"]["outcome"]
    fit = test.get("fitted")
    return test["verdict"] or ("undetermined" if not fit else "fitted" if "row" in fit else "not_fitted")


def columns_of(result: dict[str, Any]) -> list[str]:
    is_volume = len(result.get("shape") or ()) == 3
    return [*COLUMNS, *(_FITTED_COLUMNS if result.get("fit") else ()), *(["slice"] if is_volume else ())]


def units_of(facts: dict[str, Any]) -> dict[str, str | None]:
    """Those of a sum of pixels, of a restored image and of a pixel, given a field's facts."""
    summed = facts.get("flux_unit")
    return {
        "flux_unit": summed,
        "peak_unit": (facts.get("beam") or {}).get("unit"),
        "pixel_unit": summed and f"{summed}/pixel".replace(" × pixel/pixel", ""),
    }


def catalogue_rows(result: dict[str, Any]) -> list[Row]:
    """One row a region, with those that could not be tested last."""
    rows = []
    for test in result["tests"]:
        local, interval, restored = (test.get(key) or {} for key in ("local", "flux_interval", "restored"))
        row = local | test | {"flux_lower": interval.get("lower"), "flux_upper": interval.get("upper")}
        for column, key in (("local_flux", "flux"), ("contrast", "contrast")):
            measured = local.get(key) or {}
            row[column] = measured.get("estimate")
            row |= {f"{column}_{end}": measured.get(end) for end in ("error", "lower", "upper", "noise")}
        row |= {"local_threshold": local.get("threshold"), "restored_peak": restored.get("peak")}
        row |= dict.fromkeys(("restored_peak_error", "local_rms"), restored.get("rms"))
        if fitted := test.get("fitted"):
            row |= {column: fitted.get(key) for column, key in _FITTED_COLUMNS.items()}
            row |= {key: fitted[key] for key in ("ra_deg", "dec_deg") if key in fitted}
        row["outcome"] = row.get("outcome") or (None if test["verdict"] else state(test))
        rows.append(row | units_of(test.get("cutout") or result))
    for region in result["untested"]:
        row = {"name": region["name"], "outcome": "untested", "answer": f"not tested: {region['reason']}"}
        rows.append(row | {"verdict": "untested", "summary": region["reason"]})
    rows = [row | {"format_version": FORMAT_VERSION} for row in rows]
    return [{key: row.get(key) for key in columns_of(result)} for row in rows]


def write_catalogues(run: Run, geometry: Geometry) -> None:
    """The catalogue as CSV, as DS9 regions and, for radio data, as a FITS table."""
    rows, names = catalogue_rows(run.result), columns_of(run.result)
    write_table(run.path / "catalogue.csv", names, rows)
    if "slice" in names:
        return
    write_text(run.path / "catalogue.reg", ds9_catalogue(_outlines(run), geometry))
    if run.result["modality"] != "radio":
        return
    columns = {key: [row[key] for row in rows] for key in names if not key.endswith("_unit")}
    columns |= {key: [_cell(each) for each in columns[key]] for key in _FLAGS if key in columns}
    stated = rows[0] if rows else units_of(run.result)
    units = {key: stated["flux_unit"] for key in columns if "flux" in key}
    units |= {key: stated["pixel_unit"] for key in columns if "contrast" in key or key == "peak"}
    units |= dict.fromkeys(("restored_peak", "restored_peak_error", "local_rms"), stated["peak_unit"])
    units |= {key: "deg" for key in columns if key.endswith(("_deg", "_angle"))}
    units |= {"seconds": "s", "resolution": "pixel", "flux_resolution": "pixel"}
    with atomic_path(run.path / "catalogue.fits") as partial:
        write_fits_table(partial, columns, _TEXTS, units)


def _outlines(run: Run) -> Iterator[Outline]:
    for test in run.result["tests"]:
        yield Outline(
            test["name"],
            run.array(f"{test['id']}_mask"),
            COLOURS[state(test)],
            dashed=COLOURS[state(test)] != _BLUE,
            corner=(test["window"][0], test["window"][2]),
            geometry=test["cutout"] and Geometry(test["cutout"]["fits_header"]),
        )


def write_table(path: Path, columns: list[str], rows: list[Row]) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    write_text(path, text.getvalue())


def flatten(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings by their dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat


def _cell(value: Any) -> Any:
    """A spreadsheet runs text that starts like a formula; a leading apostrophe keeps it text."""
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return value
    text = printable(value)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
