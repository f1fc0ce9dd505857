"""Shares a time budget among the stages of a fit, and shows how far each has come."""

import math
import time
from collections.abc import Iterator

from torchsr._core import _progress


class Clock:
    """With no `seconds`, every stage runs to its end.

    Attributes:
        was_short: whether some stage had to be cut for lack of time.
    """

    def __init__(self, seconds: float | None, shown: bool) -> None:
        self._end = math.inf if seconds is None else time.monotonic() + seconds
        self._shown, self.was_short = shown, False

    def steps(self, stage: str, count: int, share: float, least: int = 0) -> Iterator[float]:
        """From 0 towards 1 in `count` steps, or in fewer if they would take over this `share` of
        the time that is left. So a schedule that follows it always reaches its end."""
        began = time.monotonic()
        allowed = max(share * (self._end - began), 1e-9)
        with _progress.bar(count, self._shown, stage, leave=False) as tick:
            for done in range(count):
                spent = (time.monotonic() - began) / allowed
                if spent >= 1 and done >= least:
                    self.was_short = True
                    return
                yield min(max(done / count, spent), 1.0)
                tick(1)

    def stop(self) -> None:
        self._end = time.monotonic()

    @property
    def is_up(self) -> bool:
        return time.monotonic() >= self._end
