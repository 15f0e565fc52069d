"""Why a job must stop early: a signal, or trouble on another rank."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

# Schedulers warn of a time limit with these.
_WARNINGS = tuple(getattr(signal, name) for name in ("SIGUSR1", "SIGUSR2") if hasattr(signal, name))


class Interrupted(BaseException):
    """A signal to stop. Like KeyboardInterrupt, it passes through ``except Exception``."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


def stop_signals() -> tuple[signal.Signals, ...]:
    """SIGTERM is left to a host program that handles it: submitit ignores it, and waits for SIGUSR2."""
    if threading.current_thread() is not threading.main_thread():
        return ()
    hosted = signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
    return (signal.SIGINT, *_WARNINGS, *([] if hosted else [signal.SIGTERM]))


def pass_on(status: int) -> None:
    """Once the work is saved, hand a scheduler's warning to the host program, which requeues on it."""
    if status - 128 in _WARNINGS and callable(signal.getsignal(status - 128)):
        signal.raise_signal(status - 128)


class Stop:
    """Holds the first reason to stop.

    While ``deferred``, a solver is running and its monitor will save it and then raise the reason.
    At other times there is nothing to save, and a signal raises at once, as does a second signal.
    Ctrl-C and a scheduler reach a rank both directly and through its launcher: within ``echo_seconds``,
    that is one request.
    """

    def __init__(self, echo_seconds: float = 2.0) -> None:
        self._echo_seconds = echo_seconds
        self.reason: BaseException | None = None
        self.deferred = False
        self._first_signal: float | None = None

    def request(self, reason: BaseException) -> BaseException:
        self.reason = self.reason or reason
        return self.reason

    def check(self) -> None:
        if self.reason is not None:
            raise self.reason

    @contextmanager
    def listening(self) -> Iterator[None]:
        previous = {number: signal.signal(number, self._on_signal) for number in stop_signals()}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        reason, now = self.request(Interrupted(number)), time.monotonic()
        self._first_signal = self._first_signal or now
        if not self.deferred or now - self._first_signal > self._echo_seconds:
            self.deferred = True  # So that an echo does not break into the clean-up.
            raise reason
