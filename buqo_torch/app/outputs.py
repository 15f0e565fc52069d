"""The pipeline's calls, passed on to the report."""

import copy
from pathlib import Path
from typing import Any

from buqo_torch.app.version import installed_version
from buqo_torch.io.field import Field
from buqo_torch.report import words, writing
from buqo_torch.report.words import closing_lines as closing_lines


def write_config(folder: Path, settings: Any, solver: Any) -> Any:
    config = copy.deepcopy(settings)
    for key, value in settings["solver"].items():
        if value is None and type(default := getattr(solver, key, None)) in (int, float):
            config["solver"][key] = default
    writing.write_config(folder, config)
    return config


def describe_map(measurements: Any, estimate: Any) -> str:
    return words.describe_map(Field.of(measurements, estimate.measurements, estimate))


def result_of(config: Any, identity: Any, *_: Any) -> dict[str, Any]:
    return {"settings": config, "identity": identity}


def write_run(folder: Path, result: Any, measurements: Any, estimate: Any, audited: Any, ledger: Any) -> None:
    field = Field.of(measurements, estimate.measurements, estimate, audited)
    config, identity = result["settings"], result["identity"]
    result |= writing.write_run(folder, config, identity, field, ledger.outcomes(), installed_version())
