"""Runs the loop on threads, and stops it on Ctrl-C."""

import _thread
import contextlib
import ctypes
import functools
import queue
import sys
import threading
from collections.abc import Callable
from typing import Any

from torchsr._compiled.code._kernel import NO_MEMORY
from torchsr._compiled.loop import _cores, _memory
from torchsr._compiled.loop._building import entry_point
from torchsr._compiled.loop._memory import FAULT, STEPS_DONE, STOP, Adjoint, Job, Points, Probes
from torchsr._compiled.loop._team import open_account

# Estimated seconds of work. Below the first, starting a thread costs more than it saves. Above the
# second, the calling thread only waits, so that it can see Ctrl-C.
_WORTH_THREADS, _NOTICEABLE = 5e-4, 0.1
# From this many particles on, a step is long enough for the threads to meet several times in it.
_WORTH_A_TEAM = 8192
_LARGEST_SPARE = 1 << 16

# One thread's part of a job.
_Share = Callable[[], None]


@functools.cache
def _loop(module: str, num_structs: int, itemsize: int, name: str = "run") -> Callable[..., None]:
    # A call through ctypes releases the GIL.
    kind = ctypes.CFUNCTYPE(None, *[ctypes.c_char_p] * num_structs)
    return kind(entry_point(module, name, itemsize).address)


@functools.cache
def step_addresses(scheme: int, itemsize: int) -> tuple[int, int]:
    """For `Job.classical_step` and `Job.selecting_step`."""
    classical = entry_point("_classical", "step", itemsize).address
    if scheme < _memory.SEQUENTIAL:
        return classical, 0
    module = "_adaptive" if scheme == _memory.ADAPTIVE else "_semi_independent"
    return classical, entry_point(module, "step", itemsize).address


@functools.cache
def crediting_address(scheme: int, itemsize: int) -> int:
    name = "adaptive" if scheme == _memory.ADAPTIVE else "fixed"
    return entry_point("_credit", name, itemsize).address


@functools.cache
def looking_address(itemsize: int) -> int:
    return entry_point("_looking", "step", itemsize).address


def _system_function(posix: str, windows_library: str, windows: str) -> int:
    library, name = (windows_library, windows) if sys.platform == "win32" else (None, posix)
    return ctypes.cast(ctypes.CDLL(library)[name], ctypes.c_void_p).value or 0


@functools.cache
def pause_address() -> int:
    """The system's function that lets another thread have the core."""
    return _system_function("usleep", "kernel32", "Sleep")


@functools.cache
def _clock_address() -> int:
    return _system_function("timespec_get", "ucrtbase", "_timespec64_get")


def run(
    job: Job,
    signals: Any,
    itemsize: int,
    seconds: float,
    report: Callable[[int], object] | None,
    spares: list[Any],
) -> None:
    """Do `job`, which takes about `seconds` on one thread. `report` gets the series' steps done.

    Brief jobs of the same sizes hand on their working memory in `spares`.
    """
    if seconds <= _WORTH_THREADS and report is None:
        _run_briefly(job, itemsize, spares)
        return _check_memory(signals)
    threads = _cores.num_threads() if seconds > _WORTH_THREADS else 1
    is_large = job.size >= _WORTH_A_TEAM or (
        job.scheme != _memory.ADAPTIVE and job.size * job.k >= 4 * _WORTH_A_TEAM
    )
    team = threads > 1 and is_large and (job.num_series < 4 * threads or job.size > 10**6)
    open_account(signals)
    loop = _loop("_series", 2, itemsize)

    def divide(threads: int) -> tuple[list[_Share], Any]:
        spaces, memory = _memory.spaces(job, itemsize, threads, team)
        description = _memory.pack_job(*job._replace(threads=threads, clock=_clock_address()))
        return [functools.partial(loop, description, space) for space in spaces], memory

    threads = threads if team else min(threads, job.num_series)
    _on_threads(divide, threads, signals, seconds, report)
    _check_memory(signals)


def _run_briefly(job: Job, itemsize: int, spares: list[Any]) -> None:
    try:
        # Taken out, since another thread may run a job of these sizes meanwhile.
        space, memory, zeros = spare = spares.pop()
        memory[:] = zeros
    except IndexError:
        (space,), array = _memory.spaces(job, itemsize, 1, team=False)
        is_small = array.nbytes <= _LARGEST_SPARE
        spare = (space, array.data, array.tobytes()) if is_small else None
    _loop("_series", 2, itemsize)(_memory.pack_job(*job), space)
    if spare:
        spares.append(spare)


def run_backwards(
    job: Job, adjoint: Adjoint, num_sums: int, signals: Any, itemsize: int, seconds: float
) -> None:
    """As `run`, with a series to each thread."""
    loop = _loop("_backward", 3, itemsize)

    def divide(threads: int) -> tuple[list[_Share], Any]:
        spaces, memory = _memory.spaces(job, itemsize, threads, team=False)
        adjoints = [_memory.with_scratch(adjoint, job, num_sums, itemsize) for _ in spaces]
        description = _memory.pack_job(*job._replace(threads=threads))
        shares: list[_Share] = [
            functools.partial(loop, description, space, packed)
            for space, (packed, _) in zip(spaces, adjoints, strict=True)
        ]
        return shares, (memory, adjoints)

    threads = min(_cores.num_threads() if seconds > _WORTH_THREADS else 1, job.num_series)
    _on_threads(divide, threads, signals, seconds, None)
    _check_memory(signals)


def run_over(
    name: str, job: Job, points: Points | Probes, signals: Any, itemsize: int, seconds: float
) -> None:
    """As `run`, for a function of `_sweeps`, or of the twist's driver."""
    if isinstance(points, Points):
        loop, packed = _loop("_sweeps", 3, itemsize, name), _memory.pack_points(*points)
    else:
        loop, packed = _loop("twist._driver", 3, itemsize, name), _memory.pack_probes(*points)

    def divide(threads: int) -> tuple[list[_Share], Any]:
        spaces, memory = _memory.spaces(job, itemsize, threads, team=False)
        description = _memory.pack_job(*job._replace(threads=threads))
        return [functools.partial(loop, description, space, packed) for space in spaces], memory

    threads = min(_cores.num_threads() if seconds > _WORTH_THREADS else 1, job.num_series)
    _on_threads(divide, threads, signals, seconds, None)
    _check_memory(signals)


def _check_memory(signals: Any) -> None:
    if signals[FAULT] == NO_MEMORY:
        raise MemoryError("The values of a loop's passes do not fit. Give step.repeat fewer.")


class _Worker:
    """A thread for one call, since a pool would not survive a fork. It is given its share later."""

    def __init__(self) -> None:
        self.finished, self._given = threading.Event(), queue.SimpleQueue[tuple[_Share, Any]]()
        # Whoever takes it first decides. It is reentrant, since Ctrl-C may cut `dismiss` short.
        self._claim = threading.RLock()
        # `threading.Thread` would first wait for the other core to wake.
        _thread.start_new_thread(self._work, ())

    def give(self, share: _Share, memory: Any) -> None:
        self._given.put((share, memory))

    def dismiss(self) -> None:
        """Unless it has begun, it never will, and need not be waited for."""
        if self._claim.acquire(blocking=False):
            self.finished.set()
            self.give(lambda: None, None)

    def _work(self) -> None:
        share, _kept_alive = self._given.get()
        if self._claim.acquire(blocking=False):
            share()
            self.finished.set()


def _on_threads(
    divide: Callable[[int], tuple[list[_Share], Any]],
    threads: int,
    signals: Any,
    seconds: float,
    report: Callable[[int], object] | None,
) -> None:
    """`divide` gives the shares of so many threads, and the memory that they work in."""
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
