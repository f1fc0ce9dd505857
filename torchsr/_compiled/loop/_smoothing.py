"""The loop behind smoothing: draws paths backwards through the particles of a history.

Its kernel scores a parent for a later state, as `Pairing` says. The kernel's rows hold the
parents, then the later states, then their ancestors; and after those the same again for integers.
"""

import math
from typing import Any

import numpy as np

from torchsr._compiled.code._assembly import WIDTH
from torchsr._compiled.loop._memory import (
    PATHS_IN_A_BLOCK,
    UNSOUND,
    Indices,
    Job,
    Points,
    Reals,
    Space,
)
from torchsr._compiled.loop._primitives import (
    call,
    copy,
    exp,
    filled,
    greatest,
    inline,
    int64,
    jit,
    larger,
    load,
    null,
    pick,
    shifted,
    store,
    total,
)
from torchsr._compiled.loop._series import count_up, describe, length_of
from torchsr._compiled.loop._team import FOR_PATHS, KERNEL, next_series, refill, stopped, uniform
from torchsr._compiled.loop._weights import all_finite

_PARENT, _LATER, _ANCESTOR = range(3)


@inline
def _score(space: Space, count: int, scores: Reals) -> None:
    which = space.counting
    call(space.frame[KERNEL], space.frame, which, which, 0, count, 1, null(scores), scores)


@inline
def _row(job: Job, space: Space, points: Points, role: int, row: int) -> Reals:
    half, coordinate = divmod(row, points.num_coordinates)
    return shifted(
        space.particles, ((3 * half + role) * points.num_coordinates + coordinate) * job.stride
    )


@inline
def _gather(
    job: Job, space: Space, points: Points, role: int, place: int, which: Indices, count: int
) -> None:
    for row in range(points.num_rows):
        target = _row(job, space, points, role, row)
        source = shifted(points.particles, (place * points.num_rows + row) * points.size)
        for i in range(count):
            target[i] = source[which[i]]


@inline
def _spread(job: Job, space: Space, points: Points, role: int, place: int, which: int) -> None:
    for row in range(points.num_rows):
        target = _row(job, space, points, role, row)
        value = points.particles[(place * points.num_rows + row) * points.size + which]
        for i in range(0, points.size, WIDTH):
            store(target, i, value)


@jit
def _exactly(job: Job, space: Space, points: Points, place: int, first: int, count: int) -> bool:
    """One step of exact backward sampling, which weighs all N parents for each path.

    `space.survivors` holds each path's particle, and `space.ancestors` gets its parent.
    """
    size, scores, sums = points.size, space.increments, space.weights
    copy(space.log_weights, shifted(points.log_weights, (place - 1) * size), size)
    _gather(job, space, points, int64(_PARENT), place - 1, space.counting, size)
    for path in range(count):
        if stopped(job):
            return True
        if path % PATHS_IN_A_BLOCK == 0:
            refill(space, int64(FOR_PATHS), (first + path) // PATHS_IN_A_BLOCK)
        _spread(job, space, points, int64(_LATER), place, int64(space.survivors[path]))
        _spread(job, space, points, int64(_ANCESTOR), place - 1, int64(space.ancestors[path]))
        _score(space, size, scores)
        for i in range(size, -(-size // WIDTH) * WIDTH):
            scores[i], space.log_weights[i] = -math.inf, 0.0
        peaks = filled(scores, -math.inf)
        for i in range(0, size, WIDTH):
            store(scores, i, load(scores, i) + load(space.log_weights, i))
            peaks = larger(peaks, load(scores, i))
        peak, masses = greatest(peaks), filled(scores, 0.0)
        for i in range(0, size, WIDTH):
            store(sums, i, exp(load(scores, i) - peak))
            masses = masses + load(sums, i)
        if not (math.isfinite(peak) and total(masses) > 0):
            return False
        # First one of the lanes, and then a particle within it.
        word = 2 * (path % PATHS_IN_A_BLOCK)
        lane = pick(masses, uniform(space, word))
        store(scores, 0, masses)
        left, chosen = uniform(space, word + 1) * scores[lane], lane
        for i in range(lane, size, WIDTH):
            chosen = i if sums[i] > 0 and left >= 0 else chosen
            left -= sums[i]
        space.ancestors[path] = chosen
    return True


@inline
def _tabulate(space: Space, points: Points, place: int) -> None:
    """Build a step's CDF, scaled to end at N, and a guide table for it (Chen and Asau, 1974)."""
    size, running, guide = points.size, 0.0, space.marks
    copy(space.weights, shifted(points.log_weights, place * size), size)
    for i in range(0, size, WIDTH):
        store(space.weights, i, exp(load(space.weights, i)))
    edges, weights = space.edges, space.weights
    for i in range(size):
        edges[i] = running = running + weights[i]
    scale, places = size / running, space.looked
    # Each particle marks the first whole number that lies beyond those before it.
    for i in range(size):
        edges[i], guide[i] = edges[i] * scale, 0
        places[i] = np.int32(np.ceil(edges[i]) if 0 <= edges[i] < size else float(size))
    for i in range(1, size):
        guide[places[i - 1]] = i
    latest = np.int32(0)
    for i in range(size):
        guide[i] = latest = max(latest, guide[i])
    edges[size - 1] = math.inf


@jit
def _by_moves(job: Job, space: Space, points: Points, place: int, first: int, count: int) -> bool:
    """Independent Metropolis moves from each path's ancestor. The arrays are as in `_exactly`."""
    size, current, fits, proposed = points.size, space.log_weights, space.increments, space.looked
    _tabulate(space, points, place - 1)
    _gather(job, space, points, int64(_LATER), place, space.survivors, count)
    _gather(job, space, points, int64(_ANCESTOR), place - 1, space.ancestors, count)
    _gather(job, space, points, int64(_PARENT), place - 1, space.ancestors, count)
    _score(space, count, current)
    blocks, is_sound = -(-points.num_paths // PATHS_IN_A_BLOCK), True
    for move in range(points.moves):
        for start in range(0, count, PATHS_IN_A_BLOCK):
            refill(space, int64(FOR_PATHS), move * blocks + (first + start) // PATHS_IN_A_BLOCK)
            for j in range(PATHS_IN_A_BLOCK):
                point = uniform(space, 2 * j) * size
                i = int64(space.marks[min(int64(point), size - 1)])
                # Most searches are this short, and a branch would often be mispredicted.
                i += space.edges[i] <= point
                i += space.edges[i] <= point
                while space.edges[i] <= point:
                    i += 1
                proposed[start + j], space.points[start + j] = i, uniform(space, 2 * j + 1)
        _gather(job, space, points, int64(_PARENT), place - 1, proposed, count)
        _score(space, count, fits)
        for i in range(0, count, WIDTH):
            fit = load(fits, i)
            store(space.weights, i, exp(fit - larger(fit, load(current, i))))
        for i in range(count):
            is_taken = space.points[i] < space.weights[i]
            is_sound &= fits[i] < math.inf
            old, new, before, after = space.ancestors[i], proposed[i], current[i], fits[i]
            space.ancestors[i], current[i] = new if is_taken else old, after if is_taken else before
    return is_sound and all_finite(current, count, job.stride)


@inline
def _go_back(space: Space, points: Points, place: int, count: int) -> bool:
    """Find each path's ancestor. False if the history holds a number that is no index."""
    # Read in order first, which lets the processor fetch ahead.
    given, row, is_valid = shifted(points.ancestors, place * points.size), space.marks, True
    for i in range(points.size):
        row[i] = given[i]
        is_valid &= (given[i] >= 0) & (given[i] < points.size)
    for i in range(count):
        space.ancestors[i] = row[space.survivors[i]]
    return is_valid


def run(job_at: Any, space_at: Any, points_at: Any) -> None:
    """The entry point of one thread. Each part of the work is some of the paths of one series."""
    job, space, points = job_at[0], space_at[0], points_at[0]
    size, num_paths, each = points.size, points.num_paths, points.paths_in_a_part
    count_up(job, space)
    part, end = int64(-1), int64(0)
    while True:
        part, end = next_series(job, part, end)
        if part >= job.num_series:
            return
        series, number = divmod(part, -(-num_paths // each))
        first, count = number * each, min(each, num_paths - number * each)
        for i in range(count):
            space.survivors[i] = points.ends[series * num_paths + first + i]
        for index in range(job.length - 1, -1, -1):
            place = series * job.length + index
            for row in range(place * points.num_rows, (place + 1) * points.num_rows):
                for i in range(count):
                    points.results[row * num_paths + first + i] = points.particles[
                        row * size + space.survivors[i]
                    ]
            if not _go_back(space, points, place, count):
                job.signals[UNSOUND] = 1
                return
            if points.moves >= 0 and 0 < index < length_of(job, series):
                describe(job, space, series, index, space.particles)
                arguments = job, space, points, place, first, count
                if not (_by_moves(*arguments) if points.moves else _exactly(*arguments)):
                    job.signals[UNSOUND] = 1
                    return
            if stopped(job):
                return
            copy(space.survivors, space.ancestors, count)
