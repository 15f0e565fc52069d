"""One job, from checked settings to an exit status."""

import os
import signal
import sys
import traceback
from pathlib import Path

from buqo_torch.app.alarm import Alarm, Interrupted
from buqo_torch.app.placement import launch, placement
from buqo_torch.app.settings import Settings, identity_of
from buqo_torch.core.errors import BuqoError
from buqo_torch.io.run_folder import RESULT, check_unfinished, load_run, strict


def run_job(settings: Settings, sweeping: bool) -> int:
    try:
        if settings["output_dir"] is not None:
            folder = Path(settings["output_dir"])
            if sweeping and _already_done(settings, folder):
                print(f"{folder} already holds this job's result.")
                return 0
            check_unfinished(folder)
    except BuqoError as error:
        return _fail(error, settings)
    if placement().size == 1 and (size := _processes(settings["fabric"])) > 1:
        return launch(settings, size)
    return run_rank(settings)


def run_rank(settings: Settings) -> int:
    """Do this process's part of the job."""
    alarm, place = Alarm(), placement()
    with alarm.listening():
        try:
            from buqo_torch.app.pipeline import run

            run(settings, place, alarm)
            return 0
        except (Exception, Interrupted) as error:
            alarm.deferred = True
            # A broken collective is only the symptom of what another rank reported first.
            reason = alarm.ring(error)
            if place.size == 1:
                if not is_expected(reason):
                    raise
                return _fail(reason, settings)
            status = _fail(reason, settings)
            # Threads still blocked on other ranks would hang or abort a normal shutdown.
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(status)


def is_expected(error: BaseException) -> bool:
    """Whether a message says it all; anything else is a bug, and gets its traceback."""
    return isinstance(error, BuqoError | Interrupted | OSError) or _out_of_memory(error)


def _processes(fabric: Settings) -> int:
    if fabric["devices"] != "auto":
        return fabric["devices"]
    import torch

    return 1 if fabric["accelerator"] == "cpu" else torch.cuda.device_count()


def _out_of_memory(error: BaseException) -> bool:
    return type(error).__name__.endswith("MemoryError") or "can't allocate memory" in str(error)


def _fail(error: BaseException, settings: Settings) -> int:
    if isinstance(error, Interrupted):
        folder = settings["output_dir"]
        resume = f" To resume, run the same command with output_dir={folder}" if folder else ""
        print(f"Stopped by {signal.Signals(error.number).name}.{resume}", file=sys.stderr)
        return 128 + error.number
    if _out_of_memory(error):
        print(
            "Error: out of memory. Use a smaller image, or shard the data over more nodes.", file=sys.stderr
        )
    elif is_expected(error):
        print(f"Error: {error}", file=sys.stderr)
    else:
        traceback.print_exception(error)
    return 1


def _already_done(settings: Settings, folder: Path) -> bool:
    """A sweep that is run again skips the jobs that it finished."""
    if not (folder / RESULT).is_file():
        return False
    # The number of shards matters to a checkpoint, but not to a finished answer.
    saved, wanted = load_run(folder).result.get("identity", {}), strict(identity_of(settings))
    return {**saved, "shards": 1} == {**wanted, "shards": 1}
