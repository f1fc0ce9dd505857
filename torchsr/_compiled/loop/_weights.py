"""Normalises log-weights and takes weighted moments, as `_core/_weights.py` does eagerly."""

import math

import numpy as np

from torchsr._compiled.code._assembly import WIDTH
from torchsr._compiled.loop._memory import (
    CHUNK,
    MASS,
    MOMENTS,
    NEW_MASS,
    NEW_SQUARES,
    PEAK,
    SQUARES,
    WEIGHED,
    Job,
    Reals,
    Space,
)
from torchsr._compiled.loop._primitives import (
    cos,
    exp,
    filled,
    greatest,
    inline,
    int64,
    jit,
    larger,
    load,
    shifted,
    sin,
    store,
    total,
    wrapped,
)
from torchsr._compiled.loop._team import own_particles, wait


@inline
def _sums_of(job: Job, space: Space, particle: int) -> Reals:
    return shifted(space.sums, particle // CHUNK * (MOMENTS + 2 * job.num_coordinates))


@inline
def _over_chunks(job: Job, space: Space, column: int) -> float:
    result = 0.0
    for start in range(0, job.size, CHUNK):
        result += _sums_of(job, space, start)[column]
    return result


# Few processors convert vectors between real numbers and 64-bit integers. But from 2 to 4, the
# low bits of a float64 count in steps of 2⁻⁵¹.
_BITS_OF_TWO = int(np.float64(2).view(np.int64))


@inline
def fixed_point(weight: float) -> int:
    """A normalised weight as an integer, since integers add up to the same in any order."""
    return np.float64(np.float64(weight) + 2).view(np.int64) - _BITS_OF_TWO  # type: ignore


@inline
def floating_point(total: int) -> float:
    """The inverse of `fixed_point`, for a sum of its results."""
    return np.int64(total + _BITS_OF_TWO).view(np.float64) - 2


@jit
def survey(job: Job, space: Space, log_weights: Reals) -> tuple[float, float, float]:
    """The peak of N log-weights, the log of their total relative to it, and their ESS.

    The second is NaN if a weight is. If none is possible the peak is -inf, and the ESS 0.
    """
    low, high = own_particles(job, space)
    for start in range(low, high, CHUNK):
        end, sums = min(start + CHUNK, high), _sums_of(job, space, start)
        for i in range(end, min(start + CHUNK, job.stride)):
            log_weights[i] = -math.inf
        peaks = filled(log_weights, -math.inf)
        for i in range(start, end, WIDTH):
            peaks = larger(peaks, load(log_weights, i))
        peak = greatest(peaks)
        shift = peak if peak > -math.inf else 0.0
        mass = squares = filled(log_weights, 0.0)
        for i in range(start, end, WIDTH):
            weights = exp(load(log_weights, i) - shift)
            mass, squares = mass + weights, squares + weights * weights
        sums[PEAK], sums[MASS], sums[SQUARES] = peak, total(mass), total(squares)
    wait(job, space)
    top, whole, whole_squares = -math.inf, 0.0, 0.0
    for start in range(0, job.size, CHUNK):
        top = max(top, _sums_of(job, space, start)[PEAK])
    for start in range(0, job.size, CHUNK):
        sums = _sums_of(job, space, start)
        scale = 1.0 if sums[PEAK] == top else math.exp(sums[PEAK] - top)
        whole += sums[MASS] * scale
        whole_squares += sums[SQUARES] * scale * scale
    return top, math.log(whole), whole * whole / whole_squares if whole > 0 else 0.0


@jit
def adopt(job: Job, space: Space, log_weights: Reals, peak: float, log_mass: float) -> None:
    """Subtract `peak` and `log_mass` from these log-weights, and make them the particles' own.

    If either is not finite, the weights become equal. All that the next step uses is computed from
    the rounded result, so that a resumed run gives the same bits.
    """
    low, high = own_particles(job, space)
    usable = math.isfinite(peak + log_mass)
    for start in range(low, high, CHUNK):
        end, sums = min(start + CHUNK, high), _sums_of(job, space, start)
        if not usable:
            for i in range(start, end):
                log_weights[i] = 0.0
            peak, log_mass = 0.0, math.log(job.size)
        mass = squares = filled(log_weights, 0.0)
        for i in range(start, end, WIDTH):
            normalised = load(log_weights, i) - peak - log_mass
            weights = exp(normalised)
            store(space.log_weights, i, normalised)
            store(space.weights, i, weights)
            mass, squares = mass + weights, squares + weights * weights
        sums[NEW_MASS], sums[NEW_SQUARES] = total(mass), total(squares)
        exact = 0
        for i in range(start, min(start + CHUNK, job.stride)):
            exact += fixed_point(space.weights[i])
        space.masses[start // CHUNK] = exact
    wait(job, space)


@inline
def all_finite(values: Reals, count: int, stride: int) -> bool:
    """Whether the first `count` values are finite. It zeroes the padding after them."""
    for i in range(count, stride):
        values[i] = 0.0
    zeros = filled(values, 0.0)
    for i in range(0, stride, WIDTH):
        zeros = zeros + load(values, i) * 0.0
    return total(zeros) == 0


@inline
def count_weighed(job: Job, space: Space) -> None:
    """Count the nonzero log-increments, for `was_any_weighed` to read after the next barrier."""
    low, high = own_particles(job, space)
    for start in range(low, high, CHUNK):
        count, increments = np.int32(0), shifted(space.increments, start)
        for i in range(min(CHUNK, high - start)):
            count += np.int32(increments[i] != 0)
        _sums_of(job, space, start)[WEIGHED] = count


@inline
def was_any_weighed(job: Job, space: Space) -> bool:
    return _over_chunks(job, space, int64(WEIGHED)) != 0


@inline
def log_total(peak: float, log_mass: float, forgiving: int) -> float:
    """The log total from `survey`. If `forgiving`, weights that are all NaN give -inf."""
    return peak if forgiving and peak == -math.inf else peak + log_mass


@inline
def mass_and_ess(job: Job, space: Space) -> tuple[float, float]:
    """The total and the ESS of the particles' weights. Rounding moves the total a little from 1."""
    mass = _over_chunks(job, space, int64(NEW_MASS))
    return mass, mass * mass / _over_chunks(job, space, int64(NEW_SQUARES))


@jit
def summarise(job: Job, space: Space, particles: Reals, mean: Reals, variance: Reals) -> None:
    """Write the weighted mean and variance of each row. An angle's are circular."""
    low, high = own_particles(job, space)
    mass, zero = mass_and_ess(job, space)[0], filled(particles, 0.0)
    for start in range(low, high, CHUNK):
        end, sums = min(start + CHUNK, high), _sums_of(job, space, start)
        for d in range(job.num_coordinates):
            row, first, second = shifted(particles, d * job.stride), zero, zero
            # The padding has no weight, but may hold anything.
            for i in range(end, min(start + CHUNK, job.stride)):
                row[i] = 0.0
            if job.angles[d]:
                for i in range(start, end, WIDTH):
                    first = first + load(space.weights, i) * sin(load(row, i))
                    second = second + load(space.weights, i) * cos(load(row, i))
            else:
                for i in range(start, end, WIDTH):
                    first = first + load(space.weights, i) * load(row, i)
            sums[MOMENTS + 2 * d], sums[MOMENTS + 2 * d + 1] = total(first), total(second)
    wait(job, space)
    if space.rank == 0:
        for d in range(job.num_coordinates):
            along = _over_chunks(job, space, MOMENTS + 2 * d)
            if job.angles[d]:
                mean[d] = math.atan2(along, _over_chunks(job, space, MOMENTS + 2 * d + 1))
            else:
                mean[d] = along / mass
    wait(job, space)
    for start in range(low, high, CHUNK):
        for d in range(job.num_coordinates):
            row, squares = shifted(particles, d * job.stride), zero
            for i in range(start, min(start + CHUNK, high), WIDTH):
                deviation = load(row, i) - mean[d]
                if job.angles[d]:
                    deviation = wrapped(deviation)
                # Weighting before squaring keeps a far particle of weight zero from overflowing.
                squares = squares + deviation * load(space.weights, i) * deviation
            _sums_of(job, space, start)[MOMENTS + 2 * d] = total(squares)
    wait(job, space)
    if space.rank == 0:
        for d in range(job.num_coordinates):
            variance[d] = _over_chunks(job, space, MOMENTS + 2 * d) / mass
