"""The auxiliary filter's step, as in `_eager._look_ahead`. The last coordinate holds the tilt."""

import math
from typing import Any

from torchsr._compiled.code._assembly import WIDTH
from torchsr._compiled.code._kernel import Frame
from torchsr._compiled.loop._classical import add_to_increments, choose_parents, propagate_once
from torchsr._compiled.loop._memory import (
    ADAPTIVE,
    INCREMENT,
    NUM_CASES,
    PROGRAM_SIZE,
    SEQUENTIAL,
    SYSTEMATIC,
    Job,
    Reals,
    Space,
)
from torchsr._compiled.loop._primitives import (
    address,
    call,
    copy,
    inline,
    int64,
    load,
    log_add_one,
    shifted,
    store,
)
from torchsr._compiled.loop._series import choice, switch_to
from torchsr._compiled.loop._team import own_particles, wait
from torchsr._compiled.loop._weights import adopt, survey
from torchsr.resampling._effort import DEFENSIVE

_PARTICLES, _KEY, _T, _TAG = map(int, (Frame.PARTICLES, Frame.KEY, Frame.T, Frame.TAG))
_LOG_FLOOR, _LOG_ODDS = math.log(DEFENSIVE), math.log((1 - DEFENSIVE) / DEFENSIVE)
# Changes the key, so that a look-ahead that draws tells nothing about the children's noise.
_SALT = 0x5851F42D4C957F2D


@inline
def _foresee(job: Job, space: Space, scratch: Reals) -> None:
    """Put each particle's look-ahead log-weight into `space.increments`."""
    # The tag's lowest bits are the case.
    frame, index, case = space.frame, space.frame[_T] - job.start, space.frame[_TAG] & 3
    number = job.looking_choices[NUM_CASES * index + case]
    switch_to(space, shifted(job.looking_programs, PROGRAM_SIZE * number), index)
    frame[_KEY] ^= _SALT
    propagate_once(job, space, space.counting, space.counting, scratch, space.increments)
    frame[_KEY] ^= _SALT
    switch_to(space, shifted(job.programs, PROGRAM_SIZE * choice(job, index, case)), index)


@inline
def _resample(job: Job, space: Space, parents: Reals, scratch: Reals) -> None:
    """Resample the parents in place, for a resampler that does not choose its own."""
    low, high = own_particles(job, space)
    choose_parents(job, space, space.looked, int64(SYSTEMATIC))
    for row in range(0, job.num_rows * job.stride, job.stride):
        for i in range(low, high):
            scratch[row + i] = parents[row + space.looked[i]]
    wait(job, space)
    for row in range(0, job.num_rows * job.stride, job.stride):
        copy(shifted(parents, row + low), shifted(scratch, row + low), high - low)
    for i in range(low, high):
        space.increments[i] = 0.0
    peak, log_mass, _ = survey(job, space, space.increments)
    adopt(job, space, space.increments, peak, log_mass)


def step(job_at: Any, space_at: Any, children: Reals, inner_step: int) -> None:
    """Tilt the weights, and then take the layer's own step, whose kernel divides the tilt out."""
    job, space = job_at[0], space_at[0]
    low, high = own_particles(job, space)
    is_second = address(children) == address(space.particles)
    parents = shifted(space.particles, job.num_rows * job.stride * is_second)
    tilts = shifted(parents, (job.num_coordinates - 1) * job.stride)
    _foresee(job, space, children)
    copy(shifted(tilts, low), shifted(space.increments, low), high - low)
    add_to_increments(job, space, space.log_weights)
    peak, log_mass, _ = survey(job, space, space.increments)
    if job.mixes:
        evidence = peak + log_mass if peak > -math.inf else 0.0
        for i in range(low, high, WIDTH):
            store(tilts, i, log_add_one(load(tilts, i) + (_LOG_ODDS - evidence)) + _LOG_FLOOR)
            store(space.increments, i, load(space.log_weights, i) + load(tilts, i))
        wait(job, space)
        peak, log_mass, _ = survey(job, space, space.increments)
    adopt(job, space, space.increments, peak, log_mass)
    chooses_later = SEQUENTIAL <= job.scheme < ADAPTIVE and not job.reweight
    if chooses_later:
        _resample(job, space, parents, children)
    call(inner_step, job_at, space_at, children, int64(job.threshold > 0))
    space.outcome[INCREMENT] += peak + log_mass
    for i in range(low, high if chooses_later else low):
        space.ancestors[i] = space.looked[space.ancestors[i]]
