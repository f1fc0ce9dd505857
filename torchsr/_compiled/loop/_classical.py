"""The classical resampling schemes in O(N), and the step that resamples before it propagates."""

import math
from typing import Any

import numpy as np

from torchsr._compiled.code._assembly import WIDTH
from torchsr._compiled.loop._memory import (
    ADAPTIVE,
    CHUNK,
    MULTINOMIAL,
    RESIDUAL,
    STRATIFIED,
    SYSTEMATIC,
    Indices,
    Job,
    Reals,
    Space,
)
from torchsr._compiled.loop._primitives import BLOCK, call, inline, int64, jit, load, shifted, store
from torchsr._compiled.loop._team import (
    FOR_PARENTS,
    KERNEL,
    note_manner,
    own_particles,
    refill,
    report,
    stopped,
    uniform,
    wait,
)
from torchsr._compiled.loop._weights import (
    adopt,
    count_weighed,
    fixed_point,
    floating_point,
    log_total,
    mass_and_ess,
    survey,
    was_any_weighed,
)


@inline
def _edge(job: Job, running: int, whole: int) -> float:
    """A running sum of the weights, scaled so that their `whole` is exactly N."""
    scaled = floating_point(running) * (job.size / floating_point(whole))
    return float(job.size) if running == whole else scaled


@inline
def _evenly_below(job: Job, edge: float, offset: float) -> Any:
    # Processors convert whole vectors to 32-bit integers only.
    return np.int32(edge + offset if edge + offset < job.size else float(job.size))


@inline
def _points_below(job: Job, space: Space, edge: float, scheme: int, offset: float) -> int:
    """How many of the N sampling points, one in each unit interval, lie below `edge`."""
    if scheme != STRATIFIED:
        return _evenly_below(job, edge, offset)
    whole = min(int64(edge), job.size - 1)
    return whole + (space.points[whole] < edge - whole)


@jit
def _repeat(job: Job, space: Space, out: Indices, scheme: int, offset: float) -> int:
    """Invert the weights' CDF at N ordered points, and write each point's particle to `out`.

    Returns how many of this thread's particles got a point.
    """
    low, high = own_particles(job, space)
    running = whole = 0
    for start in range(0, job.size, CHUNK):
        running += space.masses[start // CHUNK] * (start < low)
        whole += space.masses[start // CHUNK]
    final = running
    for start in range(low, high, CHUNK):
        final += space.masses[start // CHUNK]
    first = _points_below(job, space, _edge(job, running, whole), scheme, offset) if low else 0
    last = _points_below(job, space, _edge(job, final, whole), scheme, offset)
    if low == high:
        return 0
    for j in range(first, last):
        out[j] = 0
    place, distinct, totals, places = first, 0, space.running, space.gathered
    # In separate loops, so that all but the running sum and the marks take whole vectors.
    for start in range(low, high, CHUNK):
        count, weights = min(CHUNK, high - start), shifted(space.weights, start)
        for i in range(count):
            totals[i] = fixed_point(weights[i])
        for i in range(count):
            totals[i] = running = running + totals[i]
        for i in range(count if scheme == MULTINOMIAL else 0):
            space.edges[start + i] = _edge(job, totals[i], whole)
        places[0] = place
        for i in range(count if scheme == STRATIFIED else 0):
            places[i + 1] = _points_below(job, space, _edge(job, totals[i], whole), scheme, offset)
        for i in range(0 if scheme == STRATIFIED else count):
            places[i + 1] = _evenly_below(job, _edge(job, totals[i], whole), offset)
        place, gained = places[count], np.int32(0)
        for i in range(count):
            gained += np.int32(places[i + 1] > places[i])
        distinct += int(gained)
        while count and places[count - 1] >= last:
            count -= 1
        # Each particle marks the place of its first copy. One with no copies is overwritten.
        for i in range(count):
            out[places[i]] = start + i
    latest = np.int32(0)
    for j in range(first, last):
        out[j] = latest = max(latest, out[j])
    return distinct


@jit
def _keep_whole_copies(job: Job, space: Space, out: Indices) -> int:
    """Residual resampling: write ⌊Nw⌋ copies of each particle, and leave the rest as its weight."""
    weights, mass, count = space.weights, 0.0, 0
    for i in range(job.size):
        mass += weights[i]
    for start in range(0, job.size, CHUNK):
        exact = 0
        for i in range(start, min(start + CHUNK, job.size)):
            expected = weights[i] * (job.size / mass)
            # The margin keeps an expected count of 1 from being floored to 0 by rounding.
            copies = min(int64(expected + 1e-9), job.size - count)
            for j in range(count, count + copies):
                out[j] = i
            count += copies
            weights[i] = max(expected - copies, 0.0) / job.size
            exact += fixed_point(weights[i])
        space.masses[start // CHUNK] = exact
    return count


@jit
def choose_parents(job: Job, space: Space, out: Indices, scheme: int) -> int:
    """Draw N indices by weight into `out`. Returns this thread's count of distinct ones."""
    low, high = own_particles(job, space)
    offset, kept, spare = 1.0, 0, (job.size + CHUNK - 1) // CHUNK
    if scheme == SYSTEMATIC:
        refill(space, int64(FOR_PARENTS), int64(0))
        offset = uniform(space, int64(0))
    else:
        for start in range(low, high, BLOCK // 2):
            refill(space, int64(FOR_PARENTS), start // (BLOCK // 2))
            for j in range(BLOCK // 2):
                space.points[start + j] = uniform(space, j)
        if scheme == RESIDUAL and space.rank == 0:
            space.masses[spare] = _keep_whole_copies(job, space, out)
        wait(job, space)
        if scheme == RESIDUAL:
            scheme, kept = MULTINOMIAL, space.masses[spare]
    # Independent points are looked up from a guide table (Chen and Asau, 1974).
    guide, seen = space.marks, shifted(space.marks, job.stride)
    distinct = _repeat(job, space, guide if scheme == MULTINOMIAL else out, scheme, offset)
    wait(job, space)
    if scheme != MULTINOMIAL:
        return distinct
    for j in range(max(low, kept), high):
        point = space.points[j] * job.size
        i = int64(guide[min(int64(point), job.size - 1)])
        while space.edges[i] <= point and i < job.size - 1:
            i += 1
        out[j] = i
    wait(job, space)
    distinct = 0
    if space.rank == 0:
        for j in range(job.size):
            seen[j] = 0
        for j in range(job.size):
            distinct += 1 - seen[out[j]]
            seen[out[j]] = 1
    return distinct


@inline
def propagate_once(
    job: Job, space: Space, parents: Indices, numbers: Indices, children: Reals, increments: Reals
) -> None:
    """Draw candidate `numbers[i]`, a child of `parents[i]`, for this thread's part of the N."""
    low, high = own_particles(job, space)
    for i in range(low, high, CHUNK):
        if not stopped(job):
            which, count = shifted(parents, i), min(CHUNK, high - i)
            outputs = shifted(children, i), shifted(increments, i)
            call(
                space.frame[KERNEL], space.frame, which, shifted(numbers, i), 0, count, 1, *outputs
            )


@inline
def add_to_increments(job: Job, space: Space, log_weights: Reals) -> None:
    low, high = own_particles(job, space)
    for i in range(low, high, WIDTH):
        store(space.increments, i, load(space.increments, i) + load(log_weights, i))


@inline
def take_parents(
    job: Job, space: Space, out: Indices, may_resample: int
) -> tuple[int, float, bool]:
    """Resample if the ESS is low.

    Returns this thread's count of distinct parents, the parents' total weight, and whether they
    were resampled, which makes each one's weight 1.
    """
    low, high = own_particles(job, space)
    mass, ess = mass_and_ess(job, space)
    if may_resample and (job.threshold == 1 or ess < job.threshold * job.size):
        scheme = SYSTEMATIC if job.scheme == ADAPTIVE else job.scheme
        return choose_parents(job, space, out, scheme), float(job.size), True
    for i in range(low, high):
        out[i] = i
    return high - low, mass, False


def step(job_at: Any, space_at: Any, children: Reals, may_resample: int) -> None:
    """Algorithm 1 of Lamberti et al. (2018), as in `ClassicalResampler`."""
    job, space = job_at[0], space_at[0]
    distinct, mass, resampled = take_parents(job, space, space.ancestors, may_resample)
    propagate_once(job, space, space.ancestors, space.counting, children, space.increments)
    if not resampled:
        count_weighed(job, space)
        add_to_increments(job, space, space.log_weights)
    peak, log_mass, ess = survey(job, space, space.increments)
    adopt(job, space, space.increments, peak, log_mass)
    note_manner(space, resampled, int64(0), 1.0)
    increment = log_total(peak, log_mass, job.forgiving) - math.log(mass)
    # In a gap, the weights' rounding error is no evidence.
    is_weighed = resampled or was_any_weighed(job, space)
    report(space, increment if is_weighed else 0.0, ess, distinct, job.size)
