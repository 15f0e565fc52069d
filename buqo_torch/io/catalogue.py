"""Tables of verdicts: one run's catalogue, and all the runs of a sweep."""

import csv
import io
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from buqo_torch.core.errors import InputError
from buqo_torch.io.atomic import write_text
from buqo_torch.io.ds9_writer import ds9_catalogue
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.run_folder import CONFIG, FORMAT_VERSION, RESULT, Run, load_run
from buqo_torch.io.run_images import cut
from buqo_torch.io.sky import Sky, has_sky

Row = dict[str, Any]

_DS9_COLOURS = {"rejected": "green", "not_rejected": "red", "undecided": "cyan"}
_COLUMNS = (
    *("name", "verdict", "certified", "rho", "rho_lower", "rho_upper"),
    *("row", "column", "ra_deg", "dec_deg", "pixels", "peak", "flux", "flux_lower", "flux_upper"),
    *("iterations", "operator_calls", "seconds", "summary", "id", "format_version"),
)


def catalogue_rows(result: dict[str, Any]) -> list[Row]:
    """One row a region, with those that could not be tested last."""
    rows = []
    for test in result["tests"]:
        interval = test["flux_interval"] or {}
        rows.append({**test, "flux_lower": interval.get("lower"), "flux_upper": interval.get("upper")})
    for region in result["untested"]:
        rows.append({"name": region["name"], "verdict": "untested", "summary": region["reason"]})
    return [{key: {**row, "format_version": FORMAT_VERSION}.get(key) for key in _COLUMNS} for row in rows]


def write_catalogue(path: Path, result: dict[str, Any]) -> None:
    write_table(path, list(_COLUMNS), catalogue_rows(result))


def write_regions(path: Path, run: Run, geometry: Geometry) -> None:
    """The tested regions as a DS9 file, coloured by verdict."""

    def outlines() -> Iterator[tuple[str, np.ndarray, str]]:
        for test in run.result["tests"]:
            mask = np.zeros(run.result["shape"], bool)
            cut(mask, test["window"])[:] = run.array(f"{test['id']}_mask")
            yield test["name"], mask, _DS9_COLOURS[test["verdict"]]

    write_text(path, ds9_catalogue(outlines(), geometry))


def sky_positions(geometry: Geometry, pixels: list[tuple[float, float]]) -> list[list[Any]]:
    """ICRS right ascension and declination in degrees of each (row, column); None without a WCS."""
    if not pixels or not has_sky(geometry):
        return [[None, None]] * len(pixels)
    return Sky(geometry).to_sky(np.array(pixels)[:, ::-1], "icrs").tolist()


def write_table(path: Path, columns: list[str], rows: list[Row]) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    write_text(path, text.getvalue())


def gather(sweep: Path) -> tuple[list[str], list[Row], list[Path]]:
    """The settings that vary among the runs under ``sweep``, a row a test, and the unfinished folders."""
    folders = {file.parent for name in (RESULT, CONFIG) for file in sweep.rglob(name)}
    # A job that failed on its input has only the numbered folder that Hydra made.
    folders |= {
        job for job in sweep.glob("*/") if job.name.isdecimal() and job.is_dir() and not any(job.iterdir())
    }
    # Shorter names first, so that job 2 comes before job 10.
    ordered = sorted(folders, key=lambda folder: (len(str(folder)), folder))
    runs = [load_run(folder) for folder in ordered if (folder / RESULT).is_file()]
    if not runs:
        raise InputError(f"No finished run lies under {sweep}. Name the output_dir of a --multirun.")
    settings = [flatten(run.result["settings"]) for run in runs]
    keys = dict.fromkeys(key for each in settings for key in each if key != "output_dir")
    varied = [key for key in keys if len({json.dumps(each.get(key)) for each in settings}) > 1]
    rows = []
    for run, each in zip(runs, settings, strict=True):
        shared = {"run": str(run.path.relative_to(sweep)), **{key: each.get(key) for key in varied}}
        shared |= {"map_objective": run.result["map"]["objective"], "noise_scale": run.result["noise_scale"]}
        shared["warnings"] = " ".join(run.result["warnings"])
        # "flux" is both a setting and a column.
        tests = catalogue_rows(run.result) or [dict.fromkeys(_COLUMNS)]
        rows += [{**_renamed(shared), **test} for test in tests]
    varied = list(_renamed(dict.fromkeys(varied)))
    return varied, rows, [folder for folder in ordered if not (folder / RESULT).is_file()]


def flatten(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings by their dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat


def _renamed(settings: Row) -> Row:
    return {f"setting.{key}" if key in _COLUMNS else key: value for key, value in settings.items()}


def _cell(value: Any) -> Any:
    """A spreadsheet runs text that starts like a formula; a leading apostrophe keeps it text."""
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return value
    text = "".join(character if character.isprintable() else " " for character in value)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
