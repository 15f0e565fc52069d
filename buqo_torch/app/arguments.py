"""Between the shell and Hydra: quoting what its grammar would misread, and rewording its errors."""

import difflib
import os
import re
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import MissingConfigException, OverrideParseException
from omegaconf.errors import MissingMandatoryValue

from buqo_torch.app.settings import FILE_KEYS, RULES, SECTIONS, TEXT_KEYS
from buqo_torch.core.errors import InputError

_FOLDER_KEYS = ("output_dir", "hydra.run.dir", "hydra.sweep.dir")
_SWEEP_FLAGS = ("-m", "--multirun")
_PRINTING_FLAGS = ("-c", "--cfg", "-i", "--info")
_FLAGS_WITH_A_VALUE = (
    *("-c", "--cfg", "-p", "--package", "-cp", "--config-path", "-cn", "--config-name"),
    *("-cd", "--config-dir", "--experimental-rerun"),
)
_NUMBERS = re.compile(r"\d+(,\d+)*")


def config_folder() -> Path:
    """Inside the package when installed from a wheel, beside it in a clone."""
    package = Path(__file__).resolve().parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def prepare(arguments: list[str]) -> list[str]:
    """Quote paths and free text. In a sweep, ``output_dir`` names the folder of the whole sweep."""
    overrides, flags = _separated(arguments)
    sweeping = any(flag in _SWEEP_FLAGS for flag in flags) or "hydra.mode=MULTIRUN" in overrides
    if sweeping and any(flag.partition("=")[0] in _PRINTING_FLAGS for flag in flags):
        raise InputError("--cfg and --info show one job. Drop --multirun, and give each setting one value.")
    prepared = []
    for argument in overrides:
        prefixed_key, equals, value = argument.partition("=")
        key = prefixed_key.lstrip("+")
        if key.startswith("~") and key[1:] in RULES:
            raise InputError(f"{key[1:]} cannot be removed. Give it a value, or leave it at its default.")
        if value == "null" and key in (*SECTIONS, "experiment"):
            raise InputError(f"{key} cannot be null. Choose one of the options that buqo --help lists.")
        if equals and key in (*FILE_KEYS, *TEXT_KEYS, *_FOLDER_KEYS) and value != "null":
            value = _quoted(key, value, sweeping)
            if sweeping and key == "output_dir":
                prefixed_key = "hydra.sweep.dir"
        prepared.append(prefixed_key + equals + value)
    return prepared + flags


def explain(error: Exception) -> str:
    """One of Hydra's or OmegaConf's errors in a line or two."""
    text = str(error).strip()
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is needed. Give it as {error.full_key}=VALUE."
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        options = sorted(error.options, key=lambda option: option == "none")
        return f"There is no {group} '{name}'. Choose from: {', '.join(options)}."
    if isinstance(error, OverrideParseException):
        if "=" not in error.override and Path(error.override).exists():
            return f"Settings are key=value. For measurements, write data=file data.path={error.override}"
        return f"Cannot read '{error.override}'. Write settings as key=value; buqo --help lists them."
    if found := re.match(r"Ambiguous value for argument '(.*)'", text):
        return (
            f"{found[1]} gives several values. Add --multirun to sweep over them, or write a list as [a,b]."
        )
    if found := re.match(r"Could not override '([^']+)'", text):
        return _unknown(found[1])
    return "\n".join(text.split("\n\n")[0].splitlines()[:3]) or str(error.__cause__)


def _separated(arguments: list[str]) -> tuple[list[str], list[str]]:
    """The overrides, and the flags with their values: argparse takes no flag between two overrides."""
    overrides: list[str] = []
    flags: list[str] = []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        is_value = previous in _FLAGS_WITH_A_VALUE or (previous in ("-i", "--info") and "=" not in argument)
        (flags if is_value or argument.startswith("-") else overrides).append(argument)
    return overrides, flags


def _unknown(key: str) -> str:
    if key in ("experiment", "experiment@_global_"):
        return "Write +experiment=NAME, with the plus sign."
    group, _, name = key.partition(".")
    if key in RULES:
        files = sorted((config_folder() / group).rglob("*.yaml"))
        holders = [file for file in files if re.search(f"(?m)^{name}:", file.read_text(encoding="utf-8"))]
        options = dict.fromkeys("file" if file.parent.name == "reader" else file.stem for file in holders)
        return f"{key} needs {group}={' or '.join(options) or 'NAME'}. Add it."
    close = difflib.get_close_matches(key, [*RULES, "data", "structure", "solver", "prior"], n=1)
    return f"There is no setting {key}. " + (f"Did you mean {close[0]}?" if close else "See buqo --help.")


def _quoted(key: str, value: str, sweeping: bool) -> str:
    if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"":
        return value
    if (
        key in ("structure.region", "data.path", "data.field")
        and value[:1] + value[-1:] == "[]"
        and not (key == "data.path" and os.path.lexists(value))
    ) or (key == "data.field" and _NUMBERS.fullmatch(value)):
        return value
    # In a sweep a comma separates choices, unless it is part of the name of a file that exists.
    several = sweeping and key not in (*_FOLDER_KEYS, "structure.region") and not Path(value).exists()
    return ",".join(
        QuotedString(part, Quote.single).with_quotes() for part in (value.split(",") if several else [value])
    )
