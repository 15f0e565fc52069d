"""The entry point of ``buqo`` and ``scripts/run.py``. Nothing here waits for torch."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from buqo_torch.app.arguments import config_folder, explain, prepare
from buqo_torch.app.settings import check_settings
from buqo_torch.core.errors import BuqoError, InputError
from buqo_torch.io.run_folder import installed_version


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
        with _command_line(prepare(arguments)):
            hydra.main(version_base="1.3", config_path=str(config_folder()), config_name="config")(_task)()
    except (HydraException, OmegaConfBaseException) as error:
        print(f"Error: {explain(error)}", file=sys.stderr)
        raise SystemExit(1) from None
    except (BuqoError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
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
        print(f"Error: {error if isinstance(error, InputError) else explain(error)}", file=sys.stderr)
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
