"""Calls the compiled loops from Python: finds their addresses, and divides a job among threads."""

import ctypes
import functools
import sys
from collections.abc import Callable
from typing import Any

from torchsr._compiled.code._kernel import NO_MEMORY
from torchsr._compiled.loop import _cores, _memory
from torchsr._compiled.loop._building import entry_point
from torchsr._compiled.loop._memory import FAULT, Adjoint, Job, Points, Probes
from torchsr._compiled.loop._team import open_account
from torchsr._compiled.loop._threads import Share, on_threads

# Estimated seconds of work, below which starting a thread costs more than it saves.
_WORTH_THREADS = 5e-4
# From this many particles on, a step is long enough for the threads to meet several times in it.
_WORTH_A_TEAM = 8192
_LARGEST_SPARE = 1 << 16


@functools.cache
def _loop(module: str, num_structs: int, itemsize: int) -> Callable[..., None]:
    """A module's `run` as a Python function, which takes this many packed structs."""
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
    """Run a filter's `job`, which takes about `seconds` on one thread.

    `report` is called with the steps done so far, summed over the series. Brief jobs of the same
    sizes reuse their working memory through `spares`.
    """
    if seconds <= _WORTH_THREADS and report is None:
        _run_briefly(job, itemsize, spares)
        return _check_memory(signals)
    threads = _threads_for(seconds)
    is_large = job.size >= _WORTH_A_TEAM or (
        job.scheme != _memory.ADAPTIVE and job.size * job.k >= 4 * _WORTH_A_TEAM
    )
    team = threads > 1 and is_large and (job.num_series < 4 * threads or job.size > 10**6)
    open_account(signals)
    loop, job = _loop("_series", 2, itemsize), job._replace(clock=_clock_address())
    _run_divided(loop, job, signals, itemsize, seconds, team=team, report=report)


def _run_briefly(job: Job, itemsize: int, spares: list[Any]) -> None:
    """Run a job on the calling thread, with as little overhead as possible."""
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
    """Run the backward pass of `job`. Each series is one thread's work."""
    loop = _loop("_backward", 3, itemsize)
    scratch = functools.partial(_memory.with_scratch, adjoint, job, num_sums, itemsize)
    _run_divided(loop, job, signals, itemsize, seconds, scratch)


def run_over(
    module: str, job: Job, points: Points | Probes, signals: Any, itemsize: int, seconds: float
) -> None:
    """Run the loop in `module`, which maps a kernel over `points`."""
    packed = (_memory.pack_points if isinstance(points, Points) else _memory.pack_probes)(*points)
    _run_divided(
        _loop(module, 3, itemsize), job, signals, itemsize, seconds, lambda: (packed, None)
    )


def _threads_for(seconds: float) -> int:
    return _cores.num_threads() if seconds > _WORTH_THREADS else 1


def _run_divided(
    loop: Callable[..., None],
    job: Job,
    signals: Any,
    itemsize: int,
    seconds: float,
    third: Callable[[], tuple[bytes, Any]] | None = None,
    team: bool = False,
    report: Callable[[int], object] | None = None,
) -> None:
    """Call `loop` on each thread, with the job and that thread's own `Space`.

    If the loop takes a third struct, `third` packs one thread's, and also returns the memory that
    it points into. A `team` shares each series; otherwise each series is one thread's.
    """

    def divide(threads: int) -> tuple[list[Share], Any]:
        spaces, memory = _memory.spaces(job, itemsize, threads, team)
        description = _memory.pack_job(*job._replace(threads=threads))
        shares: list[Share] = [functools.partial(loop, description, space) for space in spaces]
        if third is None:
            return shares, memory
        structs, scratch = zip(*(third() for _ in spaces), strict=True)
        return list(map(functools.partial, shares, structs)), (memory, scratch)

    threads = _threads_for(seconds)
    on_threads(divide, threads if team else min(threads, job.num_series), signals, seconds, report)
    _check_memory(signals)


def _check_memory(signals: Any) -> None:
    if signals[FAULT] == NO_MEMORY:
        raise MemoryError("The values of a loop's passes do not fit. Give step.repeat fewer.")
