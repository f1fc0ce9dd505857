"""Semi-independent resampling: Algorithm 3 of Lamberti et al. (2018), under every schedule.

Only the candidates' log-weights are stored. The N survivors are then drawn a second time, from
their numbers, which costs less than keeping all the states.

Candidate i < N is the first support's. Redraw j is candidate `stride + j`, except under the cyclic
schedule, where the c-th redraw of slot s is candidate `c × stride + s`.
"""

import math
from typing import Any

import numpy as np

from torchsr._compiled.code._assembly import WIDTH
from torchsr._compiled.loop import _supports
from torchsr._compiled.loop._classical import add_to_increments, choose_parents, propagate_once
from torchsr._compiled.loop._memory import CHUNK, CYCLIC, PARALLEL, SYSTEMATIC, Job, Reals, Space
from torchsr._compiled.loop._primitives import BLOCK, call, inline, int64, jit, shifted
from torchsr._compiled.loop._supports import MOST_LEVELS
from torchsr._compiled.loop._team import (
    FOR_SLOTS,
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
from torchsr._compiled.loop._weights import adopt, log_total, mass_and_ess, survey


@inline
def _below(space: Space, index: int, bound: int) -> int:
    """A uniform integer below `bound`, from word `index` of the schedule's stream."""
    return int64(space.words[index & BLOCK - 1]) * bound >> 32


@jit
def _fill_slots(job: Job, space: Space) -> None:
    """Give each slot its parent and that parent's log-weight; in a random order if cyclic."""
    low, high = own_particles(job, space)
    parents, log_mass = space.parents, math.log(mass_and_ess(job, space)[0])
    if job.reweight:
        choose_parents(job, space, parents, int64(SYSTEMATIC))
    else:
        for i in range(low, high):
            parents[i] = i
    if job.scheme == CYCLIC and 0 < job.k < job.size:
        wait(job, space)
        for i in range(job.size if space.rank == 0 else 0):
            if i % BLOCK == 0:
                refill(space, int64(FOR_SLOTS), i // BLOCK)
            other = _below(space, i, i + 1)
            parents[i], parents[other] = parents[other], parents[i]
        wait(job, space)
    equal = -math.log(job.size)
    for i in range(low, high):
        weight = equal if job.reweight else space.log_weights[parents[i]] - log_mass
        space.parent_weights[i] = weight


@jit
def _redraw_in_turn(job: Job, space: Space) -> None:
    """The cyclic schedule's redraws: k children of each parent, which share its computations."""
    unit, copies = max(8 * CHUNK // job.k // WIDTH, 1) * WIDTH, min(job.k, job.size - 1)
    low, high = share(job, space, job.size, int64(WIDTH))
    for i in range(low, high, unit):
        if not stopped(job):
            which, numbers = shifted(space.parents, i), shifted(space.counting, i)
            count, out = min(unit, high - i), shifted(space.increments, job.stride + i)
            call(
                space.frame[KERNEL], space.frame, which, numbers, job.stride, count, copies, 0, out
            )


@jit
def _redraw_subsets(job: Job, space: Space) -> None:
    """A uniform k-subset of the slots for each further support, by Floyd's algorithm."""
    size, k, slots, taken_by = job.size, job.k, space.slots, space.members
    low, high = share(job, space, size - 1, int64(1))
    for slot in range(size):
        taken_by[slot] = -1
    refill(space, int64(FOR_SLOTS), low * k // BLOCK)
    for support in range(low, high):
        for j in range(support * k, (support + 1) * k):
            if j % BLOCK == 0:
                refill(space, int64(FOR_SLOTS), j // BLOCK)
            bound = size - k + j - support * k
            slot = _below(space, j, bound + 1)
            slot = bound if taken_by[slot] == support else slot
            slots[j], taken_by[slot] = slot, support
    wait(job, space)
    low, high = share(job, space, (size - 1) * k, int64(CHUNK))
    for start in range(low, high, CHUNK):
        count, which = min(CHUNK, high - start), shifted(slots, start)
        if job.reweight:
            for j in range(count):
                space.gathered[j] = space.parents[which[j]]
            which = space.gathered
        if not stopped(job):
            first = job.stride + start
            out = shifted(space.increments, first)
            call(space.frame[KERNEL], space.frame, which, space.counting, first, count, 1, 0, out)


@inline
def _swap_in(job: Job, space: Space, begin: int, end: int) -> None:
    """Put the redraws from `begin` up to `end` into their slots."""
    leaves, members, increments = space.peaks, space.members, space.increments
    if job.scheme != CYCLIC:
        for j in range(begin, end):
            slot = space.slots[j]
            leaves[slot] = increments[job.stride + j] + space.parent_weights[slot]
            members[slot] = job.stride + j
        return
    # Unsigned, the division is several times quicker.
    turn = int64(np.uint32(begin) // np.uint32(job.size))
    while turn * job.size < end:
        first, before = (turn + 1) * job.stride, turn * job.size
        for slot in range(max(begin - before, 0), min(end - before, job.size)):
            leaves[slot] = increments[first + slot] + space.parent_weights[slot]
        for slot in range(max(begin - before, 0), min(end - before, job.size)):
            members[slot] = np.int32(first) + space.counting[slot]
        turn += 1


@inline
def plant(job: Job, space: Space) -> None:
    """Fill the tree's leaves with the first support."""
    _supports.clear(job, space)
    for slot in range(job.size):
        space.peaks[slot], space.members[slot] = space.increments[slot], slot


@inline
def changes(job: Job, support: int) -> tuple[int, int]:
    """The range of redraws in whose slots `support` differs from the one before it."""
    # The parallel schedule also takes back the redraws of the one before.
    return max(support - (2 if job.scheme == PARALLEL else 1), 0) * job.k, support * job.k


@inline
def move_on(job: Job, space: Space, support: int, low: int, root: int) -> int:
    """Update the tree to `support`, and return its root. `low` is this thread's first support."""
    size, (first, end) = job.size, changes(job, support)
    begin = max(support - 1, 0) * job.k
    if support == low:
        begin = begin if job.scheme == PARALLEL else 0
    else:
        for j in range(first, begin):
            slot = space.slots[j]
            space.peaks[slot], space.members[slot] = space.increments[slot], slot
    _swap_in(job, space, begin, end)
    changed, listed = end - first, job.scheme != CYCLIC
    if support == low:
        first, changed, listed = 0, size, False
    if not changed:
        return root
    first = first if listed else int64(np.uint32(first) % np.uint32(size))
    return _supports.update(job, space, space.slots, first, changed, listed)


@jit
def _select(job: Job, space: Space) -> None:
    """Draw a survivor from each support, and note the support's log total weight."""
    levels, root = _supports.depth(job), int64(0)
    low, high = share(job, space, job.size, int64(1))
    plant(job, space)
    for support in range(low, high):
        if stopped(job):
            return
        root = move_on(job, space, support, low, root)
        word = support * MOST_LEVELS
        if word % BLOCK == 0 or support == low:
            refill(space, int64(FOR_SURVIVORS), word // BLOCK)
        slot = _supports.draw(job, space, root, levels, word % BLOCK)
        space.survivors[support], space.survivor_slots[support] = space.members[slot], slot
        space.ancestors[support] = space.parents[slot]
        log_mass = math.log(space.tree_masses[root])
        space.totals[support] = log_total(np.float64(space.peaks[root]), log_mass, job.forgiving)


@jit
def _count_distinct(job: Job, space: Space) -> int:
    # A redraw lives for one unbroken run of supports, so it is enough to know a slot's last pick.
    last_pick, count = space.marks, 0
    for i in range(2 * job.stride):
        last_pick[i] = -1
    for i in range(job.size):
        place = space.survivor_slots[i] + job.stride * (space.survivors[i] >= job.stride)
        count += last_pick[place] != space.survivors[i]
        last_pick[place] = space.survivors[i]
    return count


@inline
def draw_first(job: Job, space: Space, children: Reals) -> None:
    """Draw and weigh the N candidates of the first support."""
    _fill_slots(job, space)
    propagate_once(job, space, space.parents, space.counting, children, space.increments)
    add_to_increments(job, space, space.parent_weights)


@inline
def redraw(job: Job, space: Space) -> None:
    """Draw the log-increments of the candidates of all later supports."""
    if job.scheme != CYCLIC:
        _redraw_subsets(job, space)
    elif job.k and job.size > 1:
        _redraw_in_turn(job, space)


def step(job_at: Any, space_at: Any, children: Reals, _: int) -> None:
    """One step of `SemiIndependentResampler` with a fixed k."""
    job, space = job_at[0], space_at[0]
    low, high = own_particles(job, space)
    draw_first(job, space, children)
    peak, log_mass, ess = survey(job, space, space.increments)
    if job.threshold < 1 and not ess < job.threshold * job.size:
        for i in range(low, high):
            space.ancestors[i] = space.parents[i]
        adopt(job, space, space.increments, peak, log_mass)
        note_manner(space, job.reweight != 0, int64(0), 1.0)
        report(space, log_total(peak, log_mass, job.forgiving), ess, high - low, job.size)
        return

    redraw(job, space)
    wait(job, space)
    _select(job, space)
    wait(job, space)
    propagate_once(job, space, space.ancestors, space.survivors, children, space.increments)
    distinct = _count_distinct(job, space) if space.rank == 0 else 0

    peak, log_mass, _ = survey(job, space, space.totals)
    increment = peak + log_mass - math.log(job.size)
    if not job.reweight:
        # The survivors of the supports that were possible share the weight equally.
        for i in range(low, high):
            space.increments[i] = 0.0 if space.totals[i] > -math.inf else -math.inf
        wait(job, space)
        peak, log_mass, _ = survey(job, space, space.increments)
    adopt(job, space, space.totals if job.reweight else space.increments, peak, log_mass)
    note_manner(space, job.reweight != 0, int64(1), float(job.reweight))
    redraws = (
        min(job.k, job.size - 1) * job.size if job.scheme == CYCLIC else job.k * (job.size - 1)
    )
    report(space, increment, ess, distinct, job.size + redraws)
