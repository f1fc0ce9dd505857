"""Serves a fit's requests with a compiled kernel, for series after series."""

from typing import Any

from torchsr._compiled.loop._memory import ARRIVALS
from torchsr._compiled.loop._primitives import atomic_add, call, inline, int64, shifted
from torchsr._compiled.loop._series import count_up, describe, length_of
from torchsr._compiled.loop._team import KERNEL, next_series, stopped
from torchsr._compiled.twist._workspace import HEADER, LENGTH, STAGE, step_of, workspace

_step_of = inline(step_of)


def run(job_at: Any, space_at: Any, probes_at: Any) -> None:
    """One thread's work."""
    job, space, probes = job_at[0], space_at[0], probes_at[0]
    thread = atomic_add(shifted(job.signals, ARRIVALS), 1)
    memory = shifted(probes.memory, thread * probes.memory_size)
    size, points, which = probes.num_coordinates, space.particles, space.counting
    values = shifted(points, job.num_rows * job.stride)
    count_up(job, space)
    series, end = int64(-1), int64(0)
    while True:
        series, end = next_series(job, series, end)
        if series >= job.num_series:
            return
        table = shifted(probes.table, series * job.length * probes.table_size)
        work, request = workspace(memory, table, size), shifted(probes.requests, 8 * series)
        memory[LENGTH] = length_of(job, series)
        for slot in range(STAGE, HEADER):
            memory[slot] = 0
        while not stopped(job):
            call(probes.advance, memory, table, request)
            if request[0] < 0:
                break
            for row in range(2 * size):  # The states follow the parents.
                for i in range(work.num_points):
                    points[row * job.stride + i] = work.parents[row * work.num_points + i]
            describe(job, space, series, _step_of(request[0]), points)
            frame = space.frame
            call(
                frame[KERNEL], frame, which, which, 0, work.num_points, 1, values, space.increments
            )
            for i in range(work.num_points):
                work.log_densities[i] = space.increments[i]
                for row in range(size + work.y_size):  # The residuals follow the means.
                    work.means[row * work.num_points + i] = values[row * job.stride + i]
            for row in range(size * size):
                work.factor[row] = values[(size + work.y_size + row) * job.stride]
