"""The time loop run backwards: the gradient that autograd takes through the eager engine.

A *cotangent* is the loss's derivative by some value. Those of the particles are D rows, and that of
their log-weights is one more. A step hands them from the children to the parents.

Under `gradient="score"`, a survivor that carries its support's weight has the gradient of its own
log-weight, since the support's total cancels against the selection's score term. Otherwise each
total has a cotangent too, which `_credit` shares out among the support's candidates.
"""

import math
from typing import Any

from torchsr._compiled.code._assembly import WIDTH
from torchsr._compiled.code._kernel import Frame
from torchsr._compiled.loop._memory import (
    ADAPTIVE,
    BACKWARD_KERNEL_AT,
    BACKWARD_PROGRAM_SIZE,
    COPIES,
    EMPTY,
    FIRST_SUM,
    MANNER,
    NUM_SUMS,
    POWER,
    RESAMPLED,
    Adjoint,
    Doubles,
    Indices,
    Job,
    Reals,
    Space,
)
from torchsr._compiled.loop._primitives import (
    address,
    call,
    copy,
    cos,
    exp,
    filled,
    inline,
    int64,
    jit,
    load,
    magnitude,
    shifted,
    sin,
    store,
    total,
    wrapped,
)
from torchsr._compiled.loop._series import begin, choice, count_up, describe, length_of
from torchsr._compiled.loop._team import next_series, stopped
from torchsr._compiled.loop._weights import adopt, survey

_SUMS = int(Frame.SUMS)
# The slot after the kernel's.
BACKWARD_KERNEL = len(Frame) + 1


@inline
def _clear(values: Reals, count: int) -> None:
    for i in range(0, count, WIDTH):
        store(values, i, 0.0)


@inline
def _sum(job: Job, values: Reals) -> float:
    sums = filled(values, 0.0)
    for i in range(0, job.stride, WIDTH):
        sums = sums + load(values, i)
    return total(sums)


@inline
def _add_multiple(job: Job, target: Reals, values: Reals, factor: float) -> None:
    for i in range(0, job.stride, WIDTH):
        store(target, i, load(target, i) + load(values, i) * factor)


@jit
def _restore(job: Job, space: Space, place: int, particles: Reals) -> None:
    """Bring back the weighted particles that a step left."""
    for row in range(job.num_rows):
        kept = shifted(job.kept_particles, (place * job.num_rows + row) * job.size)
        copy(shifted(particles, row * job.stride), kept, job.size)
    copy(space.increments, shifted(job.kept_log_weights, place * job.size), job.size)
    for i in range(job.size, job.stride):
        space.increments[i] = -math.inf
    adopt(job, space, space.increments, 0.0, 0.0)


@jit
def _through_moments(
    job: Job, space: Space, adjoint: Adjoint, place: int, particles: Reals, rows: Reals
) -> None:
    """Add what the step's mean and variance contribute to the cotangents."""
    of_weights, zero = shifted(rows, job.num_coordinates * job.stride), filled(rows, 0.0)
    for d in range(job.num_coordinates):
        at = place * job.num_coordinates + d
        of_mean = adjoint.of_mean[at] if address(adjoint.of_mean) else 0.0
        of_variance = adjoint.of_variance[at] if address(adjoint.of_variance) else 0.0
        if of_mean == 0 and of_variance == 0:
            continue
        x, row = shifted(particles, d * job.stride), shifted(rows, d * job.stride)
        for i in range(job.size, job.stride):
            x[i] = 0.0
        if job.angles[d]:
            # The arcs to a circular mean need not sum to zero, so the variance depends on it.
            arcs = length = zero
            for i in range(0, job.stride, WIDTH):
                arc, weights = wrapped(load(x, i) - job.mean[at]), load(space.weights, i)
                arcs, length = arcs + weights * arc, length + weights * cos(arc)
            of_mean = (of_mean - 2 * of_variance * total(arcs)) / total(length)
        for i in range(0, job.stride, WIDTH):
            deviation, weights = load(x, i) - job.mean[at], load(space.weights, i)
            pull, lever = weights, weights * deviation
            if job.angles[d]:
                deviation = wrapped(deviation)
                pull, lever = weights * cos(deviation), weights * sin(deviation)
            spread = weights * deviation * of_variance
            store(row, i, load(row, i) + pull * of_mean + spread + spread)
            store(of_weights, i, load(of_weights, i) + lever * of_mean + spread * deviation)


@jit
def _through_weights(
    job: Job, space: Space, adjoint: Adjoint, place: int, manner: Doubles, row: Reals
) -> bool:
    """Turn the cotangents of the normalised log-weights into those of the survivors' own.

    Returns whether the supports' totals have some too, which are then in `adjoint.of_totals`.
    """
    if not math.isfinite(job.increments[place]):
        _clear(row, job.stride)
        return False
    of_increment = adjoint.of_increments[place]
    _add_multiple(job, row, space.weights, -_sum(job, row))
    if manner[COPIES] == 0 or (adjoint.discount == 1 and manner[POWER] == 1):
        _add_multiple(job, row, space.weights, of_increment)
        return False
    for i in range(job.stride):
        space.totals[i] = job.kept_totals[place * job.size + i] if i < job.size else -math.inf
    peak, log_mass, _ = survey(job, space, space.totals)
    for i in range(0, job.stride, WIDTH):
        shares, tempered = exp(load(space.totals, i) - peak - log_mass), load(row, i)
        own = shares if job.scheme == ADAPTIVE else load(space.weights, i)
        own = (tempered + own * of_increment) * adjoint.discount
        store(adjoint.of_totals, i, tempered * manner[POWER] + shares * of_increment - own)
        store(row, i, own)
    return True


@inline
def _those_that_count(job: Job, space: Space, place: int, rows: Reals) -> int:
    """Move the survivors that have a cotangent to the front. After a sharp step they are few."""
    count, num_rows, kept = 0, job.num_coordinates + 1, space.survivors
    sizes = space.increments
    _clear(sizes, job.stride)
    for row in range(0, num_rows * job.stride, job.stride):
        for i in range(0, job.stride, WIDTH):
            store(sizes, i, load(sizes, i) + magnitude(load(rows, row + i)))
    for i in range(job.size):
        kept[count] = i
        count += sizes[i] != 0
    for row in range(0, num_rows * job.stride if count < job.size else 0, job.stride):
        for i in range(count):
            rows[row + i] = rows[row + kept[i]]
    for i in range(count):
        space.ancestors[i] = job.kept_ancestors[place * job.size + kept[i]]
        space.survivors[i] = job.kept_numbers[place * job.size + kept[i]]
    for d in range(num_rows):
        for i in range(count, min(count + WIDTH, job.stride)):
            rows[d * job.stride + i] = 0.0
    return count


@inline
def inheritance(adjoint: Adjoint, manner: Doubles) -> float:
    """The share of a child's log-weight cotangent that goes to its parent's.

    A resampled parent's log-weight reaches its children only as a score term, which is discounted.
    """
    return adjoint.discount if manner[RESAMPLED] else 1.0


@inline
def pull(
    job: Job,
    space: Space,
    parents: Indices,
    numbers: Indices,
    count: int,
    rows: Reals,
    onto: Reals,
    inherited: float,
) -> None:
    """Draw `count` candidates again, and add their cotangents in `rows` `onto` their parents'.

    The parents' log-weights get the `inherited` share of the candidates'.
    """
    own = shifted(rows, job.num_coordinates * job.stride)
    if count:
        call(space.frame[BACKWARD_KERNEL], space.frame, parents, numbers, count, rows, own)
    for i in range(0, count if 0 < inherited < 1 else 0, WIDTH):
        store(own, i, load(own, i) * inherited)
    # Siblings lie side by side. Within one row, each addition would wait for the one before.
    for i in range(count):
        parent = parents[i]
        for d in range(job.num_coordinates + (inherited > 0)):
            onto[d * job.stride + parent] += rows[d * job.stride + i]


@inline
def _collect(job: Job, adjoint: Adjoint, series: int, place: int, program: Any) -> None:
    """Move the kernel's sums to the gradients of the step's data, and of the constants."""
    by_series = shifted(adjoint.by_series, series * adjoint.series_size + program[FIRST_SUM])
    for j in range(adjoint.step_size + program[NUM_SUMS]):
        value = total(load(adjoint.sums, j * WIDTH))
        store(adjoint.sums, j * WIDTH, 0.0)
        if j < adjoint.step_size:
            adjoint.by_step[place * adjoint.step_size + j] = value
        else:
            by_series[j - adjoint.step_size] += value


@inline
def _add_given(job: Job, rows: Reals, given: Reals, first: int, apart: int, count: int) -> None:
    """Add `count` rows of the caller's cotangents, if any, whose entries have a stride `apart`."""
    for row in range(count if address(given) else 0):
        for i in range(job.size):
            rows[row * job.stride + i] += given[first + (row * job.size + i) * apart]


def run(job_at: Any, space_at: Any, adjoint_at: Any) -> None:
    """The entry point of one thread, which takes series until none is left."""
    job, space, adjoint = job_at[0], space_at[0], adjoint_at[0]
    size, width, batch = job.size, job.num_coordinates, job.num_series
    last_row, extent = width * job.stride, (width + 1) * job.stride
    count_up(job, space)
    space.frame[_SUMS] = address(adjoint.sums)
    series, end = int64(-1), int64(0)
    while True:
        series, end = next_series(job, series, end)
        if series >= batch:
            return
        children, parents = space.particles, shifted(space.particles, job.num_rows * job.stride)
        rows, onto, case = adjoint.rows, shifted(adjoint.rows, extent), EMPTY
        _clear(rows, extent)
        _add_given(job, rows, adjoint.of_particles, series, batch, width)
        _add_given(job, shifted(rows, last_row), adjoint.of_log_weights, series, batch, 1)
        last = length_of(job, series) - 1
        _restore(job, space, series * job.length + last, children)
        for index in range(last, -1, -1):
            if stopped(job):
                return
            place, of_weights = series * job.length + index, shifted(rows, last_row)
            manner = shifted(job.kept_manner, place * MANNER)
            _add_given(job, rows, adjoint.of_kept_particles, place * job.num_rows * size, 1, width)
            _add_given(job, of_weights, adjoint.of_kept_log_weights, place * size, 1, 1)
            _through_moments(job, space, adjoint, place, children, rows)
            shares_out = _through_weights(job, space, adjoint, place, manner, of_weights)

            if index:
                _restore(job, space, place - 1, parents)
            else:
                begin(job, space, series, parents)
            case = describe(job, space, series, index, parents)
            program = shifted(adjoint.programs, BACKWARD_PROGRAM_SIZE * choice(job, index, case))
            space.frame[BACKWARD_KERNEL] = program[BACKWARD_KERNEL_AT]
            count = _those_that_count(job, space, place, rows)
            _clear(onto, extent)
            inherited = inheritance(adjoint, manner)
            pull(job, space, space.ancestors, space.survivors, count, rows, onto, inherited)
            if shares_out:
                step = adjoint.crediting_step
                call(step, job_at, space_at, adjoint_at, manner, children, onto)
            _collect(job, adjoint, series, place, program)
            children, parents, rows, onto = parents, children, onto, rows

        if address(adjoint.old):
            of_weights = shifted(rows, last_row)
            if case != EMPTY:  # A layer normalises the weights that it is given.
                _add_multiple(job, of_weights, space.weights, -_sum(job, of_weights))
            for row in range(width + 1):
                for i in range(size):
                    adjoint.old[(row * size + i) * batch + series] = rows[row * job.stride + i]
