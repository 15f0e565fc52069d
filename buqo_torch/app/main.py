"""The entry point of ``buqo``: quoting what Hydra would misread, and rewording its errors. Without torch."""

import io
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from buqo_torch.app.settings import FILE_KEYS, RULES, SECTIONS, TEXT_KEYS, check_settings, no_such_setting
from buqo_torch.core.errors import BuqoError, InputError
from buqo_torch.io.run_folder import installed_version

_FOLDER_KEYS = ("output_dir", "hydra.run.dir", "hydra.sweep.dir")
_SWEEP_FLAGS = ("-m", "--multirun")
_PRINTING_FLAGS = ("-c", "--cfg", "-i", "--info")
_FLAGS_WITH_A_VALUE = (
    *("-c", "--cfg", "-p", "--package", "-cp", "--config-path", "-cn", "--config-name"),
    *("-cd", "--config-dir", "--experimental-rerun"),
)
_NUMBERS = re.compile(r"\d+(,\d+)*")


def main(arguments: list[str] | None = None) -> None:
    """Run the command. Any failure ends in ``SystemExit`` with a status other than 0."""
    arguments = sys.argv[1:] if arguments is None else arguments
    for stream in (sys.stdout, sys.stderr):
        # Messages hold Greek letters and file names, which the terminal's encoding may lack.
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")
    try:
        if "--version" in arguments:  # Hydra would give its own.
            print(f"buqo_torch {installed_version()}")
            return
        if arguments[:1] == ["--gather"]:
            from buqo_torch.app.gather import gather_command

            gather_command(arguments[1:])
            return
        with _command_line(_prepared(arguments)):
            hydra.main(version_base="1.3", config_path=str(config_folder()), config_name="config")(_task)()
    except (BuqoError, OSError, HydraException, OmegaConfBaseException) as error:
        print(f"Error: {_explained(error)}", file=sys.stderr)
        raise SystemExit(1) from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None


def _task(config: DictConfig) -> None:
    from buqo_torch.app.job import run_job

    hydra_config = HydraConfig.get()
    sweeping = hydra_config.mode == RunMode.MULTIRUN
    try:
        settings = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
        if sweeping or (settings.get("output_dir") is None and hydra_config.run.dir != "."):
            settings["output_dir"] = hydra_config.runtime.output_dir
        check_settings(settings)
    except (InputError, OmegaConfBaseException) as error:
        print(f"Error: {_explained(error)}", file=sys.stderr)
        status = 1
    else:
        status = run_job(settings, hydra_config.job.num if sweeping else None)
    if status == 1 and sweeping:
        # Hydra runs the other jobs before it raises this one's exception; SystemExit would end the sweep.
        raise BuqoError(f"The job in {hydra_config.runtime.output_dir} failed; its output says why.")
    if status:
        raise SystemExit(status)


@contextmanager
def _command_line(arguments: list[str]) -> Iterator[None]:
    """Hydra reads ``sys.argv``, and prints exceptions itself unless it is asked for them in full."""
    argv, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = [argv[0], *arguments], "1"
    try:
        yield
    finally:
        sys.argv = argv
        del os.environ["HYDRA_FULL_ERROR"]
        if full_error is not None:
            os.environ["HYDRA_FULL_ERROR"] = full_error


def config_folder() -> Path:
    """Inside the package when installed from a wheel, beside it in a clone."""
    package = Path(__file__).resolve().parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def _prepared(arguments: list[str]) -> list[str]:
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


def _explained(error: Exception) -> str:
    """In a line or two, which Hydra's and OmegaConf's errors are not."""
    if not isinstance(error, HydraException | OmegaConfBaseException):
        return str(error)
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
    return no_such_setting(key)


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
