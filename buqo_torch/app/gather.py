"""``buqo --gather DIR``: the runs of a sweep in one table."""

from pathlib import Path
from typing import Any

from buqo_torch.core.errors import InputError
from buqo_torch.core.text import printable
from buqo_torch.io.catalogue import gather, write_table


def gather_command(arguments: list[str]) -> None:
    if len(arguments) != 1:
        raise InputError("Write buqo --gather DIR, where DIR is the output_dir of a --multirun.")
    sweep = Path(arguments[0]).expanduser()
    varied, rows, unfinished = gather(sweep)
    write_table(sweep / "sweep.csv", list(rows[0]), rows)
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
    for folder in unfinished:
        print(f"Unfinished, and not in the table: {folder}")
    print(f"The full table is in {sweep / 'sweep.csv'}")


def _text(value: Any) -> str:
    return "-" if value is None else f"{value:.4g}" if isinstance(value, float) else printable(str(value))
