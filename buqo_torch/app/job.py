"""One job, from checked settings to an exit status."""

import ctypes
import errno
import gc
import json
import os
import signal
import sys
import traceback
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path

from buqo_torch.app.settings import Settings, identity_of
from buqo_torch.core.errors import BuqoError
from buqo_torch.distributed.launch import Interrupted, Stop, exit_now, handling, launch, pass_on, placement
from buqo_torch.io.run_folder import RESULT, check_unfinished, load_run, strict

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def run_job(settings: Settings, number: int | None) -> int:
    """``number`` is the job's place in a sweep, if it is part of one."""
    # torch would print a C++ stack trace for each connection that a dying rank breaks.
    os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")
    fabric, fresh = settings["fabric"], "torch" not in sys.modules
    work = partial(_run_rank, settings, number)
    try:
        if placement().size == 1:
            if _already_done(settings, number):
                return 0
            if fabric["devices"] != 1:
                _load()  # Once for all forked ranks.
                gpus = 0 if fabric["accelerator"] == "cpu" else import_module("torch").cuda.device_count()
                if (size := gpus if fabric["devices"] == "auto" else fabric["devices"]) > 1:
                    work = partial(launch, work, size, fork=fresh and not gpus and sys.platform == "linux")
        status = work()
    except BuqoError as error:
        status = _fail(error, settings)
    pass_on(status)
    return status


def _run_rank(settings: Settings, number: int | None) -> int:
    stop, place, ranks, status = Stop(), placement(), None, 0
    with handling(stop.on_signal):
        try:
            _load()
            from buqo_torch.app.pipeline import run
            from buqo_torch.distributed.ranks import Ranks

            signature = json.dumps(identity_of(settings), sort_keys=True) if place.size > 1 else ""
            ranks = Ranks(place, stop, str(number), signature, settings["fabric"]["timeout"])
            if place.size == 1 or not ranks.share("done", partial(_already_done, settings, number)):
                run(settings, ranks)
        except (Exception, Interrupted) as error:
            stop.deferred = True
            # A broken collective is only the symptom of what another rank reported first.
            reason = stop.request(error)
            if place.size == 1 and _message(reason, settings) is None:
                raise
            status = 1 if ranks and ranks.rank else _fail(reason, settings)
        stop.deferred = True
        if ranks is None:
            return status
        if (agreed := ranks.leave(status)) is None:
            agreed = _fail(stop.reason or BuqoError("A rank stopped answering as the job ended."), settings)
    if ranks.broken:
        pass_on(agreed)
        exit_now(agreed)
    return agreed


def _load() -> None:
    """Import the library, and tune the process for it unless torch was there first: it is then a host's."""
    if "torch" in sys.modules:
        return
    gc.disable()  # Searching torch's modules for garbage, now and at exit, takes a third of their import.
    try:
        import_module("buqo_torch.app.pipeline")
    finally:
        gc.freeze()
        gc.enable()
    if sys.platform == "linux":
        # glibc would return each FFT's temporaries to the system, at the price of a third of its time.
        with suppress(OSError, AttributeError):
            trim_threshold, mmap_threshold = -1, -3
            ctypes.CDLL(None).mallopt(trim_threshold, 2**28)
            ctypes.CDLL(None).mallopt(mmap_threshold, 2**25)


def _fail(error: BaseException, settings: Settings) -> int:
    message = _message(error, settings) or "".join(traceback.format_exception(error))
    print(message, file=sys.stderr, flush=True)
    return 128 + error.number if isinstance(error, Interrupted) else 1


def _message(error: BaseException, settings: Settings) -> str | None:
    """None for a bug, which gets its traceback."""
    folder = settings["output_dir"]
    resume = f" To resume, run the same command with output_dir={folder}" if folder else ""
    if isinstance(error, Interrupted):
        return f"Stopped by {signal.Signals(error.number).name}.{resume}"
    if type(error).__name__.endswith("MemoryError") or "can't allocate memory" in str(error):
        return "Error: out of memory. Use a smaller image, or shard the data over more nodes."
    cause: BaseException | None = error
    while cause:  # Writers, torch's among them, raise errors of their own over the system's.
        if isinstance(cause, OSError) and cause.errno in _NO_ROOM:
            return f"Error: the disk has no room for the run ({cause.strerror}). Free some space.{resume}"
        cause = cause.__context__
    return f"Error: {error}" if isinstance(error, BuqoError | OSError) else None


def _already_done(settings: Settings, number: int | None) -> bool:
    """A sweep that is run again skips the jobs that it finished. Any other finished folder is refused."""
    if settings["output_dir"] is None:
        return False
    folder = Path(settings["output_dir"])
    if number is not None and (folder / RESULT).is_file():
        # These matter to a checkpoint, but not to a finished answer.
        aside = {"shards": None, "data.reader_version": None}
        if load_run(folder).result.get("identity", {}) | aside == strict(identity_of(settings)) | aside:
            print(f"{folder} already holds this job's result.")
            return True
    check_unfinished(folder)
    return False
