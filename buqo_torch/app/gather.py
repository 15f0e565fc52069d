"""``buqo --gather DIR``: the runs of a sweep in one table."""

import json
from pathlib import Path
from typing import Any

from buqo_torch.core.errors import InputError
from buqo_torch.core.text import printable
from buqo_torch.io.catalogue import COLUMNS, Row, catalogue_rows, flatten, write_table
from buqo_torch.io.run_folder import CONFIG, RESULT, Run, load_run


def gather_command(arguments: list[str]) -> None:
    if len(arguments) != 1:
        raise InputError("Write buqo --gather DIR, where DIR is the output_dir of a --multirun.")
    sweep = Path(arguments[0]).expanduser()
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
    varied, rows = _table(sweep, runs)
    write_table(sweep / "sweep.csv", list(dict.fromkeys(column for row in rows for column in row)), rows)
    columns = ["run", *varied, "name"]
    local = ["outcome", "significance", "local_flux", "local_flux_error"]
    paper = ["verdict", "certified", "rho", "rho_lower", "rho_upper", "operator_calls"]
    for group in (local, paper):
        columns += group * any(row[group[0]] not in (None, "untested") for row in rows)
    lines = [columns] + [[_text(row[column]) for column in columns] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())
    for run, warnings in {row["run"]: row["warnings"] for row in rows if row["warnings"]}.items():
        print(f"Warning from {_text(run)}: {_text(warnings)}")
    for folder in (each for each in ordered if not (each / RESULT).is_file()):
        print(f"Unfinished, and not in the table: {folder}")
    print(f"The full table is in {sweep / 'sweep.csv'}")


def _table(sweep: Path, runs: list[Run]) -> tuple[list[str], list[Row]]:
    """The columns of the settings that vary among the runs, and a row for each test."""
    settings = [flatten(run.result["settings"]) for run in runs]
    keys = dict.fromkeys(key for each in settings for key in each if key != "output_dir")
    varied = [key for key in keys if len({json.dumps(each.get(key)) for each in settings}) > 1]
    # "flux" is both a setting and a column.
    titles, rows = {f"setting.{key}" if key in COLUMNS else key: key for key in varied}, []
    for run, each in zip(runs, settings, strict=True):
        shared: Row = {"run": str(run.path.relative_to(sweep))}
        shared |= {title: each.get(key) for title, key in titles.items()}
        shared["map_objective"] = run.result["map"] and run.result["map"]["objective"]
        shared["noise_scale"] = run.result["noise_scale"]
        shared["warnings"] = " ".join(run.result["warnings"])
        rows += [shared | test for test in catalogue_rows(run.result) or [dict.fromkeys(COLUMNS)]]
    return list(titles), rows


def _text(value: Any) -> str:
    return "-" if value is None else f"{value:.4g}" if isinstance(value, float) else printable(str(value))
