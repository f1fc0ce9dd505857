"""The time loop: runs each series through its steps, and writes the results."""

import math
from typing import Any

import numpy as np

from torchsr._compiled.code._kernel import Frame, fault_tag
from torchsr._compiled.loop._memory import (
    CHUNK,
    CLOCK_AT,
    CLOCK_BYTES,
    COMPLETE,
    CONSTANTS_AT,
    COPIES,
    DISTINCT,
    DRAWS,
    EMPTY,
    ESS,
    FAULT,
    INCREMENT,
    KERNEL_AT,
    MANNER,
    NUM_CASES,
    PARTIAL,
    PROGRAM_SIZE,
    STEPS_DONE,
    STOP,
    UNSOUND,
    Job,
    Longs,
    Reals,
    Space,
)
from torchsr._compiled.loop._primitives import (
    address,
    atomic_add,
    call,
    copy,
    inline,
    int64,
    jit,
    shifted,
)
from torchsr._compiled.loop._team import KERNEL, muster, next_series, own_particles, stopped, wait
from torchsr._compiled.loop._weights import adopt, summarise, survey

_CONSTANTS, _CLOCK, _Y, _INPUTS, _PREVIOUS_Y, _PARTICLES = map(int, list(Frame)[:6])
_STOP, _TABLE = int(Frame.STOP), int(Frame.TABLE)
_STRIDE, _KEY, _T, _SERIES, _FAULT, _TAG = map(int, list(Frame)[6:12])
# Telling the progress bar of every step would make the threads fight over its counter.
_STEPS_PER_REPORT = 16
_fault_tag = inline(fault_tag)


@jit
def begin(job: Job, space: Space, series: int, particles: Reals) -> float:
    """Load a series' particles, and return its log-likelihood so far."""
    low, high = own_particles(job, space)
    resumed, size, batch = address(job.old_log_weights) != 0, job.size, job.num_series
    for i in range(low, high):
        space.increments[i] = job.old_log_weights[i * batch + series] if resumed else 0.0
    for row in range(job.num_rows if resumed else 0):
        for i in range(low, high):
            value = job.old_particles[(row * size + i) * batch + series]
            particles[row * job.stride + i] = value
    before = np.float64(job.old_total[series]) + job.old_remainder[series] if resumed else 0.0
    peak, log_mass, _ = survey(job, space, space.increments)
    # Weights that are normalised already stay as they are, to the last bit.
    if resumed and abs(peak + log_mass) < 1e-3:
        peak = log_mass = 0.0
    adopt(job, space, space.increments, peak, log_mass)
    return before


@inline
def length_of(job: Job, series: int) -> int:
    return job.lengths[series] if address(job.lengths) else job.length


@inline
def choice(job: Job, index: int, case: int) -> int:
    """The number of the program that runs at a step."""
    return job.choices[NUM_CASES * index + case]


@inline
def switch_to(space: Space, program: Longs, index: int) -> None:
    """Point the frame at the kernel and the constants of `program`, for step `index`."""
    frame = space.frame
    frame[KERNEL], frame[_CONSTANTS] = program[KERNEL_AT], program[CONSTANTS_AT]
    frame[_CLOCK] = program[CLOCK_AT] + index * program[CLOCK_BYTES]


@inline
def describe(job: Job, space: Space, series: int, index: int, particles: Reals) -> int:
    """Fill the frame for one step, and return how much of it was observed."""
    y, missing = shifted(job.y, (series * job.length + index) * job.y_size), 0
    for d in range(job.y_size):
        missing += math.isnan(y[d])
    case = COMPLETE if missing == 0 else EMPTY if missing == job.y_size else PARTIAL
    frame, program = space.frame, shifted(job.programs, PROGRAM_SIZE * choice(job, index, case))
    previous = (
        shifted(y, -job.y_size) if index else shifted(job.previous_y, series * job.previous_size)
    )
    switch_to(space, program, index)
    frame[_Y], frame[_PREVIOUS_Y] = address(y), address(previous)
    frame[_INPUTS] = job.inputs + series * job.inputs_per_series + index * job.inputs_per_step
    frame[_TABLE] = address(shifted(job.table, (series * job.length + index) * job.table_size))
    frame[_PARTICLES], frame[_STRIDE] = address(particles), job.stride
    frame[_KEY], frame[_T], frame[_SERIES] = job.keys[index], job.start + index, series
    frame[_FAULT], frame[_TAG] = address(shifted(job.signals, FAULT)), _fault_tag(index, case)
    frame[_STOP] = address(shifted(job.signals, STOP))
    return case


@jit
def _keep(job: Job, space: Space, series: int, index: int, particles: Reals) -> None:
    """Store a step's particles in the history, with what a backward pass needs."""
    low, high = own_particles(job, space)
    place = series * (job.last - job.first) + index - job.first
    for row in range(job.num_rows):
        kept = shifted(job.kept_particles, (place * job.num_rows + row) * job.size)
        copy(shifted(kept, low), shifted(particles, row * job.stride + low), high - low)
    kept = shifted(job.kept_log_weights, place * job.size)
    copy(shifted(kept, low), shifted(space.log_weights, low), high - low)
    for i in range(low, high):
        job.kept_ancestors[place * job.size + i] = space.ancestors[i]
    if not address(job.kept_numbers):
        return
    selected = space.outcome[COPIES] != 0
    numbers = shifted(space.survivors if selected else space.counting, low)
    copy(shifted(job.kept_numbers, place * job.size + low), numbers, high - low)
    for i in range(low, high if selected and address(job.kept_totals) else low):
        job.kept_totals[place * job.size + i] = space.totals[i]
    for i in range(MANNER if space.rank == 0 else 0):
        job.kept_manner[place * MANNER + i] = space.outcome[i]


@inline
def _book(job: Job, space: Space, series: int, index: int, total: float) -> float:
    """Write down a step's outcome, and return the log-likelihood so far."""
    place = series * job.length + index
    job.increments[place] = space.outcome[INCREMENT]
    job.ess[place], job.draws[place] = space.outcome[ESS], space.outcome[DRAWS]
    # A series that was once impossible stays so.
    total = total if total == -math.inf else total + job.increments[place]
    job.running[place] = job.total[series] = total
    lost = total - job.total[series]
    job.remainder[series] = lost if math.isfinite(lost) else 0.0
    sound = math.isfinite(job.increments[place])
    for d in range(job.num_coordinates):
        sound &= math.isfinite(job.mean[place * job.num_coordinates + d])
    if not sound:
        job.signals[UNSOUND] = 1
    steps = 1 if job.size * (job.k + 1) > CHUNK else _STEPS_PER_REPORT
    if (index + 1) % steps == 0:
        atomic_add(shifted(job.signals, STEPS_DONE), steps)
    # Rounded as a resumed run would read it, so that resuming changes no result.
    return np.float64(job.total[series]) + job.remainder[series]


@jit
def _end(job: Job, space: Space, series: int, particles: Reals) -> None:
    """Write a series' final particles and log-weights."""
    low, high = own_particles(job, space)
    for i in range(low, high):
        job.log_weights[i * job.num_series + series] = space.log_weights[i]
    for row in range(job.num_rows):
        for i in range(low, high):
            value = particles[row * job.stride + i]
            job.particles[(row * job.size + i) * job.num_series + series] = value
    wait(job, space)


@inline
def count_up(job: Job, space: Space) -> None:
    """Fill `space.counting` with 0, 1, 2, and so on."""
    for i in range(max(job.stride, CHUNK * (job.selecting_step != 0)) if space.rank == 0 else 0):
        space.counting[i] = i


def run(job_at: Any, space_at: Any) -> None:
    """The entry point of one thread. A team shares each series; a lone thread takes the next."""
    job, space, series, end = job_at[0], space_at[0], int64(-1), int64(0)
    count_up(job, space)
    while True:
        series, end = (series + 1, end) if space.team > 1 else next_series(job, series, end)
        if series >= job.num_series:
            return
        total = begin(job, space, series, space.particles)
        particles, children = space.particles, shifted(space.particles, job.num_rows * job.stride)
        last = min(job.last, length_of(job, series))
        for index in range(job.first, last):
            if stopped(job):
                return
            seat = muster(job, space_at, series, index)
            if not address(seat):
                particles, children = children, particles
                continue
            space = seat[0]
            observed = describe(job, space, series, index, particles) != EMPTY
            resamples = observed and job.threshold > 0
            step = job.selecting_step if resamples and job.selecting_step else job.classical_step
            # Before the first step the parents are placeholders, so there is nothing to choose.
            if job.looking_step and observed and job.start + index > 0:
                call(job.looking_step, job_at, seat, children, step)
            else:
                call(step, job_at, seat, children, int64(resamples and job.start + index > 0))
            particles, children = children, particles
            if address(job.kept_particles):
                _keep(job, space, series, index, particles)
            place = series * job.length + index
            if space.rank == 0:
                job.distinct[place] = 0
            row = place * job.num_coordinates
            summarise(job, space, particles, shifted(job.mean, row), shifted(job.variance, row))
            atomic_add(shifted(job.distinct, place), int64(space.outcome[DISTINCT]))
            if space.rank == 0:
                total = _book(job, space, series, index, total)
        space = muster(job, space_at, series, job.last)[0]
        # `expect` is applied to all that is kept, so that must be a state even after the end.
        for index in range(max(job.first, last), job.last if address(job.kept_particles) else 0):
            _keep(job, space, series, index, particles)
        _end(job, space, series, particles)
