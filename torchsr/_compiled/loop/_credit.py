"""The gradient of SR's candidates that did not survive.

Each support's log total weight has a cotangent, which its candidates share by their weights. A
candidate's share is its *credit*.

The forward pass kept none of them, so the step's log-weights are drawn again. The candidates that
get anything then go through the backward kernel, a row's length at a time.
"""

from typing import Any

import numpy as np

from torchsr._compiled.code._assembly import WIDTH
from torchsr._compiled.code._kernel import Frame
from torchsr._compiled.loop import _adaptive, _semi_independent, _supports
from torchsr._compiled.loop._backward import inheritance, pull
from torchsr._compiled.loop._memory import (
    COPIES,
    COPIES_AT_ONCE,
    CYCLIC,
    Adjoint,
    Doubles,
    Job,
    Reals,
    Space,
)
from torchsr._compiled.loop._primitives import exp, finite_or_zero, inline, int64, jit, load, store
from torchsr._compiled.loop._team import stopped

_T = int(Frame.T)


@jit
def _flush(job: Job, space: Space, adjoint: Adjoint, count: int, onto: Reals, share: float) -> None:
    """Run the backward kernel on the `count` queued candidates."""
    last_row = job.num_coordinates * job.stride
    for i in range(last_row):
        adjoint.queue[i] = 0.0
    for i in range(count, job.stride):
        adjoint.queue[last_row + i] = 0.0
    parents, numbers = adjoint.queued_parents, adjoint.queued_numbers
    pull(job, space, parents, numbers, count, adjoint.queue, onto, share)


@inline
def _queue(job: Job, adjoint: Adjoint, count: int, parent: int, number: int, credit: float) -> int:
    """Queue a candidate unless its credit is 0, and return the new length. There must be room."""
    adjoint.queue[job.num_coordinates * job.stride + count] = credit
    adjoint.queued_parents[count], adjoint.queued_numbers[count] = parent, number
    return count + (credit != 0)


@inline
def _settle(job: Job, space: Space, adjoint: Adjoint, root: int, levels: int, slot: int) -> float:
    """Pass the credit of the nodes above a slot down to their children, and take the slot's."""
    credits, start = adjoint.credits, root
    for level in range(levels, 0, -1):
        node = slot >> _supports.SHIFT * level
        above, start = start + node, start - _supports.count(job, level) * WIDTH
        if credits[above] != 0:
            below, each = start + node * WIDTH, credits[above] / space.tree_masses[above]
            if space.tree_masses[above] > 0:
                store(credits, below, load(credits, below) + load(space.shares, below) * each)
            credits[above] = 0.0
    credit, credits[slot] = credits[slot], 0.0
    return credit


def fixed(
    job_at: Any, space_at: Any, adjoint_at: Any, manner: Doubles, spare: Reals, onto: Reals
) -> None:
    """The entry point for a fixed k.

    Each support credits the root of its tree. That is pushed down to a slot lazily, just before the
    slot's candidate is replaced.
    """
    job, space, adjoint = job_at[0], space_at[0], adjoint_at[0]
    size, levels, share = job.size, _supports.depth(job), inheritance(adjoint, manner)
    _semi_independent.draw_first(job, space, spare)
    _semi_independent.redraw(job, space)
    _semi_independent.plant(job, space)
    root, count = int64(0), int64(0)
    for support in range(size + 1):
        if stopped(job):
            return
        first, end = _semi_independent.changes(job, support)
        if support == size:
            first, end = 0, size
        listed = job.scheme != CYCLIC and support < size
        slot = int64(np.uint32(first) % np.uint32(size)) - 1
        for j in range(first, end):
            slot = space.slots[j] if listed else slot + 1 if slot + 1 < size else 0
            credit = _settle(job, space, adjoint, root, levels, int64(slot))
            count = _queue(job, adjoint, count, space.parents[slot], space.members[slot], credit)
            if count == job.stride:
                _flush(job, space, adjoint, count, onto, share)
                count = 0
        if support < size:
            root = _semi_independent.move_on(job, space, support, int64(0), root)
            adjoint.credits[root] += adjoint.of_totals[support]
    _flush(job, space, adjoint, count, onto, share)


def adaptive(
    job_at: Any, space_at: Any, adjoint_at: Any, manner: Doubles, spare: Reals, onto: Reals
) -> None:
    """The entry point for `k="auto"`, whose disjoint supports' log totals are in `space.totals`."""
    job, space, adjoint = job_at[0], space_at[0], adjoint_at[0]
    size, copies, count = job.size, int64(manner[COPIES]), int64(0)
    share = inheritance(adjoint, manner)
    _adaptive.fill_slots(job, space, int64(space.frame[_T] > 0))
    for begin in range(0, copies, COPIES_AT_ONCE):
        end = min(begin + COPIES_AT_ONCE, copies)
        _adaptive.draw_copies(job, space, space.parents, space.parent_weights, size, begin, end)
        _adaptive.deal(job, space, begin, end)
        for copy in range(begin, end):
            row = (copy - begin) * job.stride
            for i in range(0, size, WIDTH):
                shares = exp(load(space.contest, row + i) - finite_or_zero(load(space.totals, i)))
                store(space.contest, row + i, shares * load(adjoint.of_totals, i))
            for i in range(size):
                slot = _adaptive.dealt_slot(job, space, i, copy - begin)
                number, credit = copy * job.stride + slot, space.contest[row + i]
                count = _queue(job, adjoint, count, space.parents[slot], number, credit)
                if count == job.stride:
                    _flush(job, space, adjoint, count, onto, share)
                    count = 0
    _flush(job, space, adjoint, count, onto, share)
