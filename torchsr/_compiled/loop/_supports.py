"""One support of SR as a sum tree, in which drawing a slot or replacing one takes O(log N).

The leaves are the N slots' log-weights. Each node has WIDTH children, and holds their greatest
log-weight (its peak) and their total weight relative to that (its mass). Replacing a slot redoes
only the nodes above it, from their children. So nothing is ever subtracted from a total, and the
draw is exact even where log-weights differ by millions.

The levels lie end to end, from the leaves up, each padded to whole vectors.
"""

import math

import numpy as np

from torchsr._compiled.code._assembly import WIDTH
from torchsr._compiled.loop._memory import Indices, Job, Space
from torchsr._compiled.loop._primitives import (
    exp,
    greatest,
    inline,
    int64,
    load,
    or_impossible,
    pick,
    store,
    total,
)

SHIFT = WIDTH.bit_length() - 1
# Enough for 2³¹ slots.
MOST_LEVELS = 8


@inline
def count(job: Job, level: int) -> int:
    """How many nodes a level has; level 0 is the leaves."""
    return ((job.size - 1) >> SHIFT * level) + 1


@inline
def depth(job: Job) -> int:
    """The root's level."""
    level = 1
    while count(job, level) > 1:
        level += 1
    return level


@inline
def clear(job: Job, space: Space) -> None:
    """Set all the tree's log-weights to -inf, so that its padding is never drawn."""
    end = 0
    for level in range(depth(job) + 1):
        end += count(job, level + 1) * WIDTH
    for i in range(end):
        space.peaks[i], space.tree_masses[i] = -math.inf, 1.0


@inline
def _find_peak(space: Space, children: int, node: int) -> None:
    space.peaks[node] = greatest(or_impossible(load(space.peaks, children)))


@inline
def _find_mass(space: Space, children: int, node: int, are_leaves: bool) -> None:
    peak = space.peaks[node]
    shares = exp(load(space.peaks, children) - (peak if peak > -math.inf else np.float32(0)))
    if not are_leaves:
        shares = shares * load(space.tree_masses, children)
    store(space.shares, children, shares)
    space.tree_masses[node] = total(shares)


@inline
def update(job: Job, space: Space, slots: Indices, first: int, changed: int, listed: bool) -> int:
    """Recompute the nodes above this many `changed` slots, and return the root's index.

    The slots are `slots[first:]` if `listed`. Otherwise they run from `first`, and wrap around.
    """
    below, level = 0, 1
    while True:
        nodes, shift = count(job, level), SHIFT * level
        start = below + nodes * WIDTH
        # All the peaks first: the processor can then work on several nodes at a time.
        if listed and changed < nodes:
            for j in range(first, first + changed):
                node = int64(slots[j]) >> shift
                _find_peak(space, below + node * WIDTH, start + node)
            for j in range(first, first + changed):
                node = int64(slots[j]) >> shift
                _find_mass(space, below + node * WIDTH, start + node, level == 1)
        else:
            begin, end = int64(0), nodes
            if not listed:
                last = first + changed - 1
                ending = last >> shift if last < job.size else nodes + (last - job.size >> shift)
                begin = first >> shift
                end = min(ending + 1, begin + nodes)
            for j in range(begin, end):
                node = j if j < nodes else j - nodes
                _find_peak(space, below + node * WIDTH, start + node)
            for j in range(begin, end):
                node = j if j < nodes else j - nodes
                _find_mass(space, below + node * WIDTH, start + node, level == 1)
        if nodes == 1:
            return start
        below, level = start, level + 1


@inline
def draw(job: Job, space: Space, root: int, levels: int, word: int) -> int:
    """Draw a slot by its weight. It uses one of `space.words` for each level, from `word` on."""
    start, node = root, 0
    for level in range(levels, 0, -1):
        start -= count(job, level) * WIDTH
        uniform = (space.words[word + level - 1] + 0.5) * 2.0**-32
        node = node * WIDTH + pick(load(space.shares, start + node * WIDTH), uniform)
    return node
