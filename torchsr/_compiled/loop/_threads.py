"""Starts the threads for one call, waits for them, and stops them on Ctrl-C."""

import _thread
import contextlib
import queue
import threading
from collections.abc import Callable
from typing import Any

from torchsr._compiled.loop._memory import STEPS_DONE, STOP

# Estimated seconds of work, above which the calling thread only waits, so that it can see Ctrl-C.
_NOTICEABLE = 0.1
# One thread's part of a job.
Share = Callable[[], None]


class _Worker:
    """A thread for one call, since a pool would not survive a fork. It is given its share later."""

    def __init__(self) -> None:
        self.finished, self._given = threading.Event(), queue.SimpleQueue[tuple[Share, Any]]()
        # The worker and `dismiss` race for this lock. It is reentrant, since Ctrl-C may cut
        # `dismiss` short.
        self._claim = threading.RLock()
        # `threading.Thread` would first wait for the other core to wake.
        _thread.start_new_thread(self._work, ())

    def give(self, share: Share, memory: Any) -> None:
        self._given.put((share, memory))

    def dismiss(self) -> None:
        """Cancel the worker if it has not begun, so that it need not be waited for."""
        if self._claim.acquire(blocking=False):
            self.finished.set()
            self.give(lambda: None, None)

    def _work(self) -> None:
        share, _kept_alive = self._given.get()
        if self._claim.acquire(blocking=False):
            share()
            self.finished.set()


def on_threads(
    divide: Callable[[int], tuple[list[Share], Any]],
    threads: int,
    signals: Any,
    seconds: float,
    report: Callable[[int], object] | None,
) -> None:
    """Run a job on up to this many `threads`, and return when all have finished.

    Given how many could be started, `divide` returns their shares and the memory to keep alive.
    """
    takes_part = seconds < _NOTICEABLE and report is None
    workers: list[_Worker] = []
    try:
        # A container may allow no more threads, and a Python that is exiting allows none.
        with contextlib.suppress(RuntimeError):
            while len(workers) < threads - takes_part:
                workers.append(_Worker())
        takes_part = len(workers) < threads
        shares, memory = divide(len(workers) + takes_part)
        for worker, share in zip(workers, shares[takes_part:], strict=True):
            worker.give(share, memory)
        if takes_part:
            shares[0]()
            # No series is left, so a thread that has yet to get a core would find nothing to do.
            for worker in workers:
                worker.dismiss()
        for worker in workers:
            while not worker.finished.wait(0.1):
                if report:
                    report(signals[STEPS_DONE])
    except BaseException:
        # The threads write to the caller's tensors, so they must end before those are freed.
        signals[STOP] = 1
        _wait_through_interrupts(workers)
        raise


def _wait_through_interrupts(workers: list[_Worker]) -> None:
    while not all(worker.finished.is_set() for worker in workers):
        with contextlib.suppress(KeyboardInterrupt):
            for worker in workers:
                worker.dismiss()
                worker.finished.wait()
