"""How a *team* of threads shares one series: barriers, ranges of particles and random streams.

A team meets at several barriers in a step, so one thread that has lost its core stalls them all.
The leader, of rank 0, therefore keeps an account of the time that the team saves and wastes. While
the balance is negative the leader runs the steps alone, and the others sleep. No result depends on
that choice.
"""

import sys
from typing import Any

from torchsr._compiled.code._kernel import Frame
from torchsr._compiled.loop._memory import (
    ARRIVALS,
    CHUNK,
    COPIES,
    DISTINCT,
    DRAWS,
    ESS,
    INCREMENT,
    NEXT_SERIES,
    PACE,
    POWER,
    RESAMPLED,
    STOP,
    TURN,
    Job,
    Longs,
    Space,
    Words,
)
from torchsr._compiled.loop._primitives import (
    atomic_add,
    atomic_load,
    atomic_store,
    call,
    draw_words,
    inline,
    int64,
    jit,
    nanoseconds,
    null,
    shifted,
)

# The slot after the frame's own holds the kernel's address.
KERNEL = len(Frame)
_KEY, _T, _SERIES = map(int, (Frame.KEY, Frame.T, Frame.SERIES))
# The resamplers' streams of random numbers. The kernels' all lie below these.
FOR_PARENTS, FOR_SLOTS, FOR_SURVIVORS, FOR_PATHS = range(2**31, 2**31 + 4)

# The leader's balance in nanoseconds, when it was last updated, and whether the team then joined.
_CREDIT, _SINCE, _TOGETHER = range(PACE, PACE + 3)
# What a team may waste at first, as its threads start.
_ADVANCE = 1_000_000
# The balance is capped both ways, so that it soon forgets a long good run or a suspended process.
_MOST_CREDIT = 50_000_000
# The leader makes up for wasted time by working alone for this many times as long.
_PENANCE = 10
# A thread looks at the clock after every so many spins, and sleeps after so many nanoseconds.
_SPINS, _PATIENCE = 1024, 200_000
# For `Job.pause`, in microseconds. Windows sleeps for 15 ms or not at all, so there it only yields.
_NAP = 0 if sys.platform == "win32" else 50


@inline
def stopped(job: Job) -> bool:
    return atomic_load(shifted(job.signals, STOP)) != 0


@jit
def _until(signals: Longs, slot: int, target: int, clock: int, pause: int) -> int:
    """Wait for a signal to reach `target`. Returns about how many nanoseconds that took."""
    spins = began = waited = 0
    while atomic_load(shifted(signals, slot)) < target and not atomic_load(shifted(signals, STOP)):
        spins += 1
        if waited > _PATIENCE:
            call(pause, _NAP)
        elif spins % _SPINS:
            continue
        now = nanoseconds(clock)
        began = began or now
        waited = abs(now - began)  # The clock may be set back.
    return waited


@inline
def wait(job: Job, space: Space) -> None:
    """A barrier: return once the whole team has got here."""
    if space.team == 1:
        return
    target = (atomic_add(shifted(job.signals, ARRIVALS), 1) // space.team + 1) * space.team
    waited = _until(job.signals, int64(ARRIVALS), target, job.clock, job.pause)
    if space.rank == 0:
        job.signals[_CREDIT] -= space.team * waited


def open_account(signals: Any) -> None:
    """Reset the leader's account, before a team starts."""
    signals[_CREDIT], signals[_SINCE], signals[TURN] = _ADVANCE, 0, 0


@jit
def _team_pays(signals: Longs, team: int, clock: int) -> bool:
    """Update the account, and return whether the team is worth using for the next step.

    It assumes that one thread would have taken `team` times as long, apart from the waits.
    """
    now = nanoseconds(clock)
    elapsed = max(now - signals[_SINCE], 0) if signals[_SINCE] else 0
    credit = signals[_CREDIT] + (
        (team - 1) * elapsed if signals[_TOGETHER] else elapsed // _PENANCE
    )
    signals[_CREDIT], signals[_SINCE] = max(min(credit, _MOST_CREDIT), -_MOST_CREDIT), now
    return credit >= 0


@inline
def muster(job: Job, space_at: Any, series: int, index: int) -> Any:
    """Decide whether the team shares this step, or the leader runs it alone.

    Returns the address of the `Space` that this thread is to use, or null if it skips the step. All
    threads join at `job.last`, where the series ends.
    """
    space, signals, is_end = space_at[0], job.signals, index == job.last
    if space.team == 1:
        return space_at
    turn = series * (job.last + 1) + index + 1
    if space.rank == 0:
        signals[_TOGETHER] = _team_pays(signals, space.team, job.clock) or is_end
        if not signals[_TOGETHER]:
            return shifted(space_at, 1)
        atomic_store(shifted(signals, TURN), turn)
        return space_at
    # The leader cannot get past a turn that it has called, so a later one means that it was alone.
    _until(signals, int64(TURN), turn, job.clock, job.pause)
    return space_at if is_end or atomic_load(shifted(signals, TURN)) == turn else null(space_at)


@inline
def share(job: Job, space: Space, count: int, unit: int) -> tuple[int, int]:
    """This thread's part of `range(count)`, in whole units; nothing once the run is stopped."""
    if stopped(job):
        return 0, 0
    if space.team == 1:
        return 0, count
    units = (count + unit - 1) // unit
    # Rounded up, so that the leader never waits for want of work.
    low, high = -(-units * space.rank // space.team), -(-units * (space.rank + 1) // space.team)
    return min(low * unit, count), min(high * unit, count)


@inline
def own_particles(job: Job, space: Space) -> tuple[int, int]:
    return share(job, space, job.size, int64(CHUNK))


@inline
def next_series(job: Job, series: int, end: int) -> tuple[int, int]:
    """A lone thread's next series, and the end of those that it has claimed.

    It claims neighbours, whose results share cache lines, and fewer as fewer are left.
    """
    if series + 1 < end:
        return series + 1, end
    counter = shifted(job.signals, NEXT_SERIES)
    count = max((job.num_series - atomic_load(counter)) // (2 * job.threads), 1)
    series = atomic_add(counter, count)
    return series, series + count


@inline
def report(space: Space, increment: float, ess: float, distinct: int, draws: int) -> None:
    """Leave a step's results in `space.outcome`, for the time loop."""
    outcome = space.outcome
    outcome[INCREMENT], outcome[ESS] = increment, ess
    outcome[DISTINCT], outcome[DRAWS] = distinct, draws


@inline
def note_manner(space: Space, resampled: bool, copies: int, power: float) -> None:
    """Leave in `space.outcome` how the step resampled, for the backward pass."""
    space.outcome[RESAMPLED], space.outcome[COPIES], space.outcome[POWER] = resampled, copies, power


@jit
def _draw_block(words: Words, frame: Longs, purpose: int, block: int) -> None:
    draw_words(words, block, frame[_KEY], purpose, frame[_T], frame[_SERIES])


@inline
def refill(space: Space, purpose: int, block: int) -> None:
    """Put one block of this step's random words for a `purpose` into `space.words`."""
    _draw_block(space.words, space.frame, purpose, block)


@inline
def uniform(space: Space, index: int) -> float:
    """From [0, 1), out of two of the words."""
    high, low = int64(space.words[2 * index]), int64(space.words[2 * index + 1])
    return (high << 21 | low >> 11) * 2.0**-53
