"""The step of `k="auto"`, as in `resampling._adaptive`.

Copy c of slot s is candidate `c × stride + s`. Copies are drawn a few at a time, and each support
keeps only its total weight and its winner so far. The N winners are then drawn a second time.
"""

import math
from typing import Any

import numpy as np

from torchsr._compiled.code._assembly import WIDTH
from torchsr._compiled.code._kernel import Frame
from torchsr._compiled.loop._classical import add_to_increments, propagate_once, take_parents
from torchsr._compiled.loop._memory import CHUNK, COPIES_AT_ONCE, Indices, Job, Reals, Space
from torchsr._compiled.loop._primitives import (
    BLOCK,
    call,
    exp,
    filled,
    finite_or_zero,
    greatest,
    inline,
    int64,
    jit,
    larger,
    load,
    shifted,
    store,
    total,
)
from torchsr._compiled.loop._team import (
    FOR_SURVIVORS,
    KERNEL,
    note_manner,
    own_particles,
    refill,
    report,
    share,
    stopped,
    wait,
)
from torchsr._compiled.loop._weights import adopt, log_total, survey
from torchsr.resampling import _effort

_spread, _worthwhile, _next_round = map(
    inline, (_effort.spread, _effort.worthwhile, _effort.next_round)
)
_pilot_slots, _pilot_copies, _fair_ess, turn = map(
    inline, (_effort.pilot_slots, _effort.pilot_copies, _effort.fair_ess, _effort.turn)
)
_KEY = int(Frame.KEY)
# Turns a step's key into its pilot's, whose draws are then independent of the step's own.
_OTHER_KEY = 0x5851F42D4C957F2D


@jit
def draw_copies(
    job: Job, space: Space, parents: Indices, weights: Reals, slots: int, begin: int, end: int
) -> None:
    """Leave the log-weights of the copies from `begin` up to `end` in the rows of `increments`."""
    low, high = share(job, space, slots, int64(CHUNK))
    for start in range(low, high, CHUNK):
        if stopped(job):
            return
        which, numbers = shifted(parents, start), shifted(space.counting, start)
        count, out = min(CHUNK, high - start), shifted(space.increments, start)
        first = begin * job.stride
        call(space.frame[KERNEL], space.frame, which, numbers, first, count, end - begin, 0, out)
        for row in range(0, (end - begin) * job.stride, job.stride):
            for i in range(0, count, WIDTH):
                store(out, row + i, load(out, row + i) + load(weights, start + i))


@jit
def _tally(job: Job, space: Space, slots: int, begin: int, end: int) -> None:
    """Add the new copies to each slot's sums of weights and of their squares."""
    low, high = share(job, space, slots, int64(CHUNK))
    rows, zero = (end - begin) * job.stride, filled(space.increments, 0.0)
    for i in range(low, high, WIDTH):
        peak = before = load(space.slot_peaks, i) if begin else zero - math.inf
        for row in range(i, rows, job.stride):
            peak = larger(peak, load(space.increments, row))
        shift, sums, squares = finite_or_zero(peak), zero, zero
        if begin:
            scale = exp(before - shift)
            sums = load(space.slot_sums, i) * scale
            squares = load(space.slot_squares, i) * scale * scale
        for row in range(i, rows, job.stride):
            weights = exp(load(space.increments, row) - shift)
            sums, squares = sums + weights, squares + weights * weights
        store(space.slot_peaks, i, peak)
        store(space.slot_sums, i, sums)
        store(space.slot_squares, i, squares)
    for i in range(high, -(-high // WIDTH) * WIDTH if low < high else 0):
        space.slot_peaks[i], space.slot_sums[i], space.slot_squares[i] = -math.inf, 0.0, 0.0


@jit
def _measured_spread(job: Job, space: Space, slots: int, copies: int) -> float:
    """`_effort.spread` of the tallied weights. Each thread of a team computes it for itself."""
    wait(job, space)
    peaks = filled(space.increments, -math.inf)
    for i in range(0, slots, WIDTH):
        peaks = larger(peaks, load(space.slot_peaks, i))
    shift = greatest(peaks) if greatest(peaks) > -math.inf else 0.0
    mass = squares = by_slot = filled(space.increments, 0.0)
    for i in range(0, slots, WIDTH):
        scale = exp(load(space.slot_peaks, i) - shift)
        sums = load(space.slot_sums, i) * scale
        mass, by_slot = mass + sums, by_slot + sums * sums
        squares = squares + load(space.slot_squares, i) * scale * scale
    wait(job, space)
    found = np.float64(total(mass)), np.float64(total(squares)), np.float64(total(by_slot))
    return _spread(slots, copies, found[0], found[1], found[2])


@jit
def _pilot(job: Job, space: Space) -> tuple[int, int]:
    """How many copies the step is worth, and how many draws it took to find that out."""
    slots, most = _pilot_slots(job.size), job.k + 1
    if most <= 2:
        return 1, 0
    low, high = share(job, space, slots, int64(CHUNK))
    for i in range(low, high):
        slot = i * job.size // slots
        space.ancestors[i], space.totals[i] = space.parents[slot], space.parent_weights[slot]
    space.frame[_KEY] ^= _OTHER_KEY
    done, goal, spread = int64(0), int64(1), 0.0
    while done < goal:
        for begin in range(done, goal, COPIES_AT_ONCE):
            end = min(begin + COPIES_AT_ONCE, goal)
            draw_copies(job, space, space.ancestors, space.totals, slots, begin, end)
            _tally(job, space, slots, begin, end)
        done, spread = goal, _measured_spread(job, space, slots, goal) ** _effort.PILOT_POWER
        goal = _next_round(done, _pilot_copies(spread, _worthwhile(spread, most), slots, job.size))
    space.frame[_KEY] ^= _OTHER_KEY
    left = most - -(-done * slots // job.size)
    return _worthwhile(spread, left), done * slots


@jit
def deal(job: Job, space: Space, begin: int, end: int) -> None:
    """Deal the new copies' log-weights to the supports, in `contest`.

    Each copy is rotated by an offset of its own, which is left in `gathered`.
    """
    wait(job, space)
    low, high = own_particles(job, space)
    size, stride = job.size, job.stride
    for copy in range(begin, end):
        offset, row = turn(copy, size), (copy - begin) * stride
        source, target = shifted(space.increments, row + offset), shifted(space.contest, row)
        space.gathered[copy - begin] = offset
        for i in range(low, min(high, size - offset)):
            target[i] = source[i]
        for i in range(max(low, size - offset), high):
            target[i] = source[i - size]
    wait(job, space)


@inline
def dealt_slot(job: Job, space: Space, support: int, row: int) -> int:
    """The slot whose copy `deal` put into that row of a support."""
    slot = support + space.gathered[row]
    return slot if slot < job.size else slot - job.size


@jit
def _contest(job: Job, space: Space, begin: int, end: int) -> None:
    """Reservoir sampling: each support's new members may replace its winner so far."""
    deal(job, space, begin, end)
    low, high = own_particles(job, space)
    size, stride, rows = job.size, job.stride, (end - begin) * job.stride
    zero = filled(space.increments, 0.0)
    for i in range(low, high, WIDTH):
        peak = before = load(space.totals, i) if begin else zero - math.inf
        for row in range(i, rows, stride):
            peak = larger(peak, load(space.contest, row))
        shift = finite_or_zero(peak)
        running = load(space.support_sums, i) * exp(before - shift) if begin else zero
        for row in range(i, rows, stride):
            # Each member's place takes the total of all before it.
            weights = exp(load(space.contest, row) - shift)
            store(space.contest, row, running)
            running = running + weights
        store(space.totals, i, peak)
        store(space.support_sums, i, running)
    for start in range(low, high, BLOCK):
        refill(space, int64(FOR_SURVIVORS), begin * -(-size // BLOCK) + start // BLOCK)
        for i in range(start, min(start + BLOCK, high)):
            # A point in (0, total] is never first reached at a weight of zero.
            point, passed = (space.words[i - start] + 1.0) * 2.0**-32 * space.support_sums[i], 0
            for row in range(i, rows, stride):
                passed += space.contest[row] < point
            if passed or not begin:
                member = max(passed - 1, 0)
                slot = dealt_slot(job, space, i, member)
                space.survivors[i] = (begin + member) * stride + slot
                space.ancestors[i] = space.parents[slot]


@inline
def fill_slots(job: Job, space: Space, may_resample: int) -> tuple[int, float, bool]:
    """Give each slot its parent and that parent's log-weight. Returns what `take_parents` does."""
    low, high = own_particles(job, space)
    distinct, mass, resampled = take_parents(job, space, space.parents, may_resample)
    for i in range(low, high):
        space.parent_weights[i] = 0.0 if resampled else space.log_weights[i]
    wait(job, space)
    return distinct, mass, resampled


@jit
def _weigh_survivors(job: Job, space: Space) -> tuple[float, float, float]:
    """Returns the log of the supports' total weight, their ESS, and the power that tempers it."""
    low, high = own_particles(job, space)
    for i in range(low, high):
        space.increments[i] = space.totals[i] = space.totals[i] + math.log(space.support_sums[i])
    peak, log_mass, ess = survey(job, space, space.increments)
    whole, flattened, power = peak + log_mass, ess, 1.0
    for _ in range(0 if job.reweight else _effort.MOST_HALVINGS):
        if not 0 < flattened < _fair_ess(job.size):
            break
        wait(job, space)
        for i in range(low, high):
            space.increments[i] = (space.increments[i] - peak) * 0.5
        peak, log_mass, flattened = survey(job, space, space.increments)
        power *= 0.5
    adopt(job, space, space.increments, peak, log_mass)
    return whole, ess, power


def step(job_at: Any, space_at: Any, children: Reals, may_resample: int) -> None:
    """One step with `k="auto"`."""
    job, space = job_at[0], space_at[0]
    low, high = own_particles(job, space)
    distinct, mass, resampled = fill_slots(job, space, may_resample)
    goal, spent = _pilot(job, space) if job.reweight else (1, 0)
    if goal > 1:
        draw_copies(job, space, space.parents, space.parent_weights, job.size, int64(0), int64(1))
    else:
        propagate_once(job, space, space.parents, space.counting, children, space.increments)
        add_to_increments(job, space, space.parent_weights)
        peak, log_mass, ess = survey(job, space, space.increments)
        if not (job.reweight or math.isnan(log_mass)):
            # Weights can be scaled so that they and their squares both sum to the ESS.
            spread = _spread(job.size, int64(1), ess, ess, ess)
            goal = _next_round(int64(1), _worthwhile(spread, job.k + 1))
        if goal == 1:
            for i in range(low, high):
                space.ancestors[i] = space.parents[i]
            adopt(job, space, space.increments, peak, log_mass)
            increment = log_total(peak, log_mass, job.forgiving) - math.log(mass)
            note_manner(space, resampled, int64(0), 1.0)
            report(space, increment, ess, distinct, spent + job.size)
            return

    begin, end = int64(0), int64(1)
    while begin < goal and not stopped(job):
        if begin:
            draw_copies(job, space, space.parents, space.parent_weights, job.size, begin, end)
        _contest(job, space, begin, end)
        if not job.reweight:
            _tally(job, space, job.size, begin, end)
            if end == goal:
                spread = _measured_spread(job, space, job.size, goal)
                goal = _next_round(goal, _worthwhile(spread, job.k + 1))
        begin, end = end, min(end + COPIES_AT_ONCE, goal)
    propagate_once(job, space, space.ancestors, space.survivors, children, space.increments)
    whole, ess, power = _weigh_survivors(job, space)
    note_manner(space, resampled, goal, power)
    report(space, whole - math.log(mass * goal), ess, high - low, spent + goal * job.size)
