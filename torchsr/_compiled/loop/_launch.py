"""Runs the loop on threads, and stops it on Ctrl-C."""

import _thread
import contextlib
import ctypes
import functools
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch

from torchsr._compiled.code._kernel import NO_MEMORY
from torchsr._compiled.loop import _memory
from torchsr._compiled.loop._building import entry_point
from torchsr._compiled.loop._memory import FAULT, STEPS_DONE, STOP, Adjoint, Job

# Estimated seconds of work. Below the first, starting a thread costs more than it saves. Above the
# second, the calling thread only waits, so that it can see Ctrl-C.
_WORTH_THREADS, _NOTICEABLE = 5e-4, 0.1
# From this many particles on, a step is long enough for the threads to meet several times in it.
_WORTH_A_TEAM = 8192
_LARGEST_SPARE = 1 << 16


@functools.cache
def _loop(module: str, num_structs: int, itemsize: int) -> Callable[..., None]:
    # A call through ctypes releases the GIL.
    kind = ctypes.CFUNCTYPE(None, *[ctypes.c_char_p] * num_structs)
    return kind(entry_point(module, "run", itemsize).address)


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
def pause_address() -> int:
    """The system's function that lets another thread have the core."""
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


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
    threads = torch.get_num_threads() if seconds > _WORTH_THREADS else 1
    is_large = job.size >= _WORTH_A_TEAM or (
        job.scheme != _memory.ADAPTIVE and job.size * job.k >= 4 * _WORTH_A_TEAM
    )
    team = threads > 1 and is_large and (job.num_series < 4 * threads or job.size > 10**6)
    threads = threads if team else min(threads, job.num_series)
    spaces, memory = _memory.spaces(job, itemsize, threads, team)
    loop, description = (
        _loop("_series", 2, itemsize),
        _memory.pack_job(*job._replace(threads=threads)),
    )
    shares = [functools.partial(loop, description, space) for space in spaces]
    _on_threads(shares, memory, signals, seconds, report)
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
    threads = min(torch.get_num_threads() if seconds > _WORTH_THREADS else 1, job.num_series)
    spaces, memory = _memory.spaces(job, itemsize, threads, team=False)
    adjoints = [_memory.with_scratch(adjoint, job, num_sums, itemsize) for _ in spaces]
    loop, description = (
        _loop("_backward", 3, itemsize),
        _memory.pack_job(*job._replace(threads=threads)),
    )
    shares = [
        functools.partial(loop, description, space, packed)
        for space, (packed, _) in zip(spaces, adjoints, strict=True)
    ]
    _on_threads(shares, (memory, adjoints), signals, seconds, None)
    _check_memory(signals)


def _check_memory(signals: Any) -> None:
    if signals[FAULT] == NO_MEMORY:
        raise MemoryError("The values of a loop's passes do not fit. Give step.repeat fewer.")


def _on_threads(
    shares: Sequence[Callable[[], None]],
    memory: Any,
    signals: Any,
    seconds: float,
    report: Callable[[int], object] | None,
) -> None:
    takes_part = seconds < _NOTICEABLE and report is None
    if takes_part and len(shares) == 1:
        shares[0]()
        return

    def work(share: Callable[[], None], finished: threading.Event, alive: Any = memory) -> None:
        share()
        finished.set()

    # Threads of its own for each call, since a pool would not survive a fork.
    started: list[threading.Event] = []
    try:
        for share in shares[takes_part:]:
            finished = threading.Event()
            # `threading.Thread` would first wait for the other core to wake.
            _thread.start_new_thread(work, (share, finished))
            started.append(finished)
        if takes_part:
            shares[0]()
        for finished in started:
            while not finished.wait(0.1):
                if report:
                    report(signals[STEPS_DONE])
    except BaseException:
        # The threads write to the caller's tensors, so they must end before those are freed.
        signals[STOP] = 1
        _wait_through_interrupts(started)
        raise


def _wait_through_interrupts(events: list[threading.Event]) -> None:
    while not all(event.is_set() for event in events):
        with contextlib.suppress(KeyboardInterrupt):
            for event in events:
                event.wait()
