"""Shares a time budget among the stages of a fit, and shows how far each has come."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator

from torchsr._core import _progress

# The share of a budget that the search leaves, for weighing what it has found.
_RESERVE = 0.1


class Clock:
    """A fit's time budget and progress bars. With no `seconds`, every stage runs to its end.

    Attributes:
        was_short: whether some stage had to be cut for lack of time.
    """

    def __init__(self, seconds: float | None, shown: bool) -> None:
        now, seconds = time.monotonic(), seconds or math.inf
        self._end, self._deadline = now + (1 - _RESERVE) * seconds, now + seconds
        self._shown, self.was_short, self._was_interrupted = shown, False, False

    def steps(self, stage: str, count: int, share: float, least: int = 0) -> Iterator[float]:
        """Yield a stage's progress, from 0 towards 1, once for each of `count` iterations.

        If they would take more than `share` of the remaining time, there are fewer, down to
        `least`. The progress then follows the clock, so that a cooling schedule still reaches its
        end.
        """
        began = time.monotonic()
        allowed = max(share * (self._end - began), 1e-9)
        with _progress.bar(count, self._shown, stage, leave=False) as tick:
            for done in range(count):
                if self._was_interrupted:
                    raise KeyboardInterrupt
                spent = (time.monotonic() - began) / allowed
                if spent >= 1 and done >= least:
                    self.was_short = True
                    return
                yield min(max(done / count, spent), 1.0)
                tick(1)

    @contextlib.contextmanager
    def hearing_interrupts(self) -> Iterator[None]:
        """Python drops a Ctrl-C that lands in a finaliser. Within this, the next step raises it."""

        def note(*arguments: object) -> None:
            self._was_interrupted = True
            raise KeyboardInterrupt

        is_main = threading.current_thread() is threading.main_thread()
        is_ours = is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        try:
            if is_ours:
                signal.signal(signal.SIGINT, note)
            yield
        finally:
            self._was_interrupted = False
            if is_ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)

    def stop(self) -> None:
        self._end = self._deadline = time.monotonic()

    def use_the_reserve(self) -> None:
        self._end = self._deadline

    @property
    def is_up(self) -> bool:
        self.was_short |= (is_up := time.monotonic() >= self._end)
        return is_up
