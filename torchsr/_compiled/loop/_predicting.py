"""The loop behind `predict`: resamples each step of a history, and draws the children."""

import math
from typing import Any

from torchsr._compiled.loop._classical import choose_parents
from torchsr._compiled.loop._memory import (
    SYSTEMATIC,
    UNSOUND,
)
from torchsr._compiled.loop._primitives import (
    address,
    call,
    copy,
    int64,
    shifted,
)
from torchsr._compiled.loop._series import count_up, describe, length_of
from torchsr._compiled.loop._team import KERNEL, next_series, stopped
from torchsr._compiled.loop._weights import adopt, all_finite, survey


def run(job_at: Any, space_at: Any, points_at: Any) -> None:
    """The entry point of one thread. Each part of the work is one step of one series."""
    job, space, points = job_at[0], space_at[0], points_at[0]
    size, parents, children = (
        job.size,
        space.particles,
        shifted(space.particles, job.num_rows * job.stride),
    )
    count_up(job, space)
    place, end = int64(-1), int64(0)
    while True:
        place, end = next_series(job, place, end)
        if place >= job.num_series or stopped(job):
            return
        series, index = divmod(place, job.length)
        if index >= length_of(job, series):
            continue
        given = shifted(
            points.particles if index else points.before,
            (place - 1 if index else series) * points.num_rows * size,
        )
        for row in range(points.num_rows if job.start + index else 0):
            copy(shifted(parents, row * job.stride), shifted(given, row * size), size)
        describe(job, space, series, index, parents)
        which = space.counting
        if job.start + index:
            log_weights = points.log_weights if index else points.before_log_weights
            copy(
                space.increments,
                shifted(log_weights, (place - 1 if index else series) * size),
                size,
            )
            peak, log_mass, _ = survey(job, space, space.increments)
            adopt(job, space, space.increments, peak, log_mass)
            choose_parents(job, space, space.ancestors, int64(SYSTEMATIC))
            which = space.ancestors
        frame = space.frame
        call(frame[KERNEL], frame, which, space.counting, 0, size, 1, children, space.increments)
        is_sound = True
        for row in range(job.num_rows):
            values = shifted(children, row * job.stride)
            is_sound &= all_finite(values, size, job.stride)
            copy(shifted(points.results, (place * job.num_rows + row) * size), values, size)
        for i in range(size):
            is_sound &= space.increments[i] < math.inf
        if address(points.increments):
            copy(shifted(points.increments, place * size), space.increments, size)
        if not is_sound:
            job.signals[UNSOUND] = 1
