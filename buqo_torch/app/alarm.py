"""Why a run must stop early: a signal, or trouble on another rank."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

# Ctrl-C and a scheduler reach a rank both directly and through its launcher; that is one request.
_ECHO_SECONDS = 2.0


class Interrupted(BaseException):
    """SIGTERM or Ctrl-C. Like KeyboardInterrupt, it passes through ``except Exception``."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


class Alarm:
    """Holds the first reason to stop.

    While ``deferred``, a solver is running and its monitor will save it and then raise the reason.
    At other times there is nothing to save, and a signal raises at once, as does a second signal.
    """

    def __init__(self) -> None:
        self.reason: BaseException | None = None
        self.deferred = False
        self._first_signal: float | None = None

    def ring(self, reason: BaseException) -> BaseException:
        self.reason = self.reason or reason
        return self.reason

    def check(self) -> None:
        if self.reason is not None:
            raise self.reason

    @contextmanager
    def listening(self) -> Iterator[None]:
        main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if main else ()
        previous = {number: signal.signal(number, self._on_signal) for number in numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        reason, now = self.ring(Interrupted(number)), time.monotonic()
        self._first_signal = self._first_signal or now
        if not self.deferred or now - self._first_signal > _ECHO_SECONDS:
            self.deferred = True  # So that an echo does not break into the clean-up.
            raise reason
