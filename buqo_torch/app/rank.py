"""One of the processes that ``fabric.devices=N`` starts."""

import json
import os
import sys
import threading

from buqo_torch.app.job import run_rank


def _end_with_parent() -> None:
    # The raw descriptor: a thread blocked in sys.stdin would abort the interpreter's shutdown.
    os.read(0, 1)
    os._exit(1)


if __name__ == "__main__":
    settings = json.loads(sys.stdin.readline())
    threading.Thread(target=_end_with_parent, daemon=True).start()
    sys.exit(run_rank(settings))
