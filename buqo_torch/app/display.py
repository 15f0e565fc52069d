"""What the user sees: bars on a terminal, plain lines in a log."""

import sys
import time
from typing import TYPE_CHECKING

from tqdm import tqdm

from buqo_torch.core.text import printable

if TYPE_CHECKING:
    from buqo_torch.solvers.loop import Progress

_STAGES = {
    "fit": "fitting the data",
    "noise": "checking the noise",
    "map": "solving",
    "test": "testing",
    "control": "checking the confirmation",
    "local": "measuring",
}
_BAR = "{desc} {bar:12} {n_fmt}/{total_fmt} [{elapsed}{postfix}]"


class Display:
    """Text goes to stdout; bars go to stderr, and only if it is a terminal.

    A log gets a line of progress every ``interval`` seconds.
    """

    def __init__(self, silent: bool = False, interval: float = 5.0) -> None:
        self._silent, self._interval = silent, interval
        self._bar: tqdm | None = None
        self._title = ""
        self._last_line = 0.0

    def say(self, *lines: str) -> None:
        self.clear()
        if lines and not self._silent:
            print(*map(printable, lines), sep="\n", flush=True)

    def progress(self, label: str, progress: "Progress") -> None:
        if self._silent:
            return
        title = printable(f"{label}: {_STAGES.get(progress.stage, progress.stage)}")
        values = ", ".join(f"{name} {value:.4g}" for name, value in progress.values.items())
        new, self._title = title != self._title, title
        if not sys.stderr.isatty():
            if new or time.monotonic() - self._last_line > self._interval:
                self._last_line = time.monotonic()
                self.say(f"{title}, iteration {progress.iteration}{', ' * bool(values)}{values}")
            return
        if new or self._bar is None:
            self.clear()
            self._bar = tqdm(
                desc=title, total=progress.max_iterations, leave=False, bar_format=_BAR, dynamic_ncols=True
            )
        self._bar.set_postfix_str(values, refresh=False)
        self._bar.update(progress.iteration - self._bar.n)

    def clear(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
