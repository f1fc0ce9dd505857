"""Arithmetic on weighted particles. The particle axis is always axis 0."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsr._core import _checks, _runtime, _seeds

# On the CPU, large tensors are worked through in pieces of about this many numbers. Temporaries
# of that size stay in cache, and the allocator reuses them without asking for fresh pages.
_PIECE = 1 << 20


def rows_per_piece(rows: Tensor, cost: int) -> int:
    """How many of `rows` to work on at a time, if each takes `cost` numbers."""
    if not rows.is_cpu or torch.compiler.is_compiling():
        return len(rows)
    return max(_PIECE // max(cost, 1), 1)


class Weights(NamedTuple):
    """Normalised weights `[N, *batch]`, and the log of what they summed to before, `[*batch]`."""

    log: Tensor
    linear: Tensor
    log_total: Tensor

    def ess(self) -> Tensor:
        """The effective sample size `[*batch]`; 0 where every particle is impossible."""
        return effective_size(self.linear).masked_fill_(self.log_total.isneginf(), 0)


def effective_size(weights: Tensor) -> Tensor:
    """1 / Σw² `[*batch]` of normalised weights, with no gradient."""
    weights = weights.detach()
    return (weights * weights).sum(0).reciprocal_()


def exp(log_weights: Tensor, overwrite: bool = False) -> Tensor:
    """`exp`, by way of `exp2`: on the CPU `exp` is twenty times slower where it underflows."""
    if log_weights.numel() < 256:
        return log_weights.exp()
    return (log_weights.mul_ if overwrite else log_weights.mul)(math.log2(math.e)).exp2_()


def normalize(log_weights: Tensor) -> Weights:
    """Normalise over axis 0.

    A wholly impossible series gets equal weights and a total of -inf, so that neither it nor
    its gradient turns into NaN. A NaN among the weights shows in the total.
    """
    peak = log_weights.detach().amax(0)
    shifted = (log_weights - peak).nan_to_num(nan=0.0, neginf=-math.inf)
    linear = exp(shifted)
    total = linear.sum(0)
    log_total = total.log()
    return Weights(shifted - log_total, linear / total, peak + log_total)


def renormalize(log_weights: Tensor) -> Tensor:
    """Remove any shift from log-weights that have a possible particle in each series."""
    # The fused kernel is much quicker, but its plain float32 sum drifts over many particles.
    return log_weights.log_softmax(0) if len(log_weights) <= 1024 else normalize(log_weights).log


def score_term(log_probability: Tensor) -> Tensor:
    """log(p / stop_gradient(p)): zero in value, with the gradient of log p.

    Added to the log-weight of a random choice made with probability p, it accounts for that
    choice in the gradient (Ścibior and Wood, 2021).
    """
    finite = log_probability.nan_to_num()
    return finite - finite.detach()


def running_total(
    increments: Tensor, before: tuple[Tensor, Tensor] | None
) -> tuple[Tensor, Tensor]:
    """The cumulative log-likelihood `[*batch, T]`, and the rounding error of its last value.

    `before` is the same pair from an earlier run. Carrying the error on keeps small increments from
    being lost in float32. A total of -inf stays -inf.
    """
    terms = increments.double()
    if before is not None:
        terms = torch.cat([(before[0].double() + before[1]).unsqueeze(-1), terms], -1)
    lost = (terms == -math.inf).cummax(-1).values
    exact = terms.cumsum(-1).masked_fill(lost, -math.inf)[..., -increments.shape[-1] :]
    running = exact.to(increments.dtype)
    remainder = (exact.detach()[..., -1] - running.detach()[..., -1]).nan_to_num(0.0)
    return running, remainder.to(running.dtype)


def take(values: Tensor, index: Tensor) -> Tensor:
    """Pick each series' own particles: `[M, *batch, D]` by `[K, *batch]` gives `[K, *batch, D]`."""
    if index.dim() == 1 and values.is_contiguous():
        return values.index_select(0, index)
    size, series = values.shape[-1], math.prod(index.shape[1:])
    if series > 1:
        offsets = torch.arange(series, device=index.device).view(index.shape[1:])
        index = torch.add(offsets, index, alpha=series)
    # One long gather for each coordinate is several times faster than one across them all.
    coordinates = values.flatten(0, -2).T.gather(1, index.reshape(1, -1).expand(size, -1))
    return coordinates.T.view(*index.shape, size)


def own_indices(log_weights: Tensor) -> Tensor:
    """The ancestors `[N, *batch]` of particles that were not resampled: each is its own."""
    shape = log_weights.shape
    index = torch.arange(shape[0], device=log_weights.device)
    return index.as_strided(shape, (1,) + (0,) * (len(shape) - 1))


def count_distinct(index: Tensor, size: int) -> Tensor:
    """How many different values in `range(size)` each series of `[N, *batch]` holds."""
    if size > 16 * index.shape[0]:
        return index.sort(0).values.diff(dim=0).clamp_(max=1).sum(0) + 1
    seen = index.new_zeros((size, *index.shape[1:]), dtype=torch.int32)
    return seen.scatter_(0, index, 1).sum(0, dtype=torch.int32).long()


def with_axes(tensor: Tensor, count: int) -> Tensor:
    """`tensor` with `count` more axes of size 1 at the end."""
    return tensor.reshape(tensor.shape + (1,) * count) if count else tensor


def expectation(values: Tensor, log_weights: Tensor) -> Tensor:
    """The weighted mean `[*batch, ...]` of `values` `[N, *batch, ...]`."""
    weights = with_axes(log_weights.exp(), values.dim() - log_weights.dim())
    # A function may be undefined on an impossible particle, which must not count.
    return (weights * values.masked_fill(weights == 0, 0)).sum(0)


def expect(function: Callable[[Any], Tensor], particles: Any, log_weights: Tensor) -> Tensor:
    """The weighted mean of a user's function of the particles."""
    with _seeds.redirected():
        values = function(particles)
    _checks.per_particle("The function", values, log_weights)
    return expectation(values, log_weights)


def whole_turns(angles: Tensor) -> Tensor:
    """The nearest whole number of turns in `angles`, with no gradient."""
    return (angles.detach() / math.tau).round_()


def wrapped(angles: Tensor) -> Tensor:
    """The same directions, in [-π, π]."""
    return angles - math.tau * whole_turns(angles)


def around_the_mean(particles: Tensor, log_weights: Tensor, angles: Sequence[int]) -> Tensor:
    """`particles`, with their `angles` moved by whole turns to lie about their circular mean."""
    if not angles:
        return particles
    columns, weights = list(particles.unbind(-1)), exp(log_weights)
    for index in angles:
        centre = _circular_mean(columns[index], weights).detach()
        columns[index] = centre + wrapped(columns[index] - centre)
    return torch.stack(columns, -1)


def _circular_mean(angles: Tensor, weights: Tensor) -> Tensor:
    return torch.atan2((weights * angles.sin()).sum(0), (weights * angles.cos()).sum(0))


def moments(
    particles: Tensor, log_weights: Tensor, angles: Sequence[int] = ()
) -> tuple[Tensor, Tensor]:
    """The weighted mean and variance, each `[*batch, D]`.

    The `angles` get their circular mean, and the mean square of the shorter arcs to it.
    """
    mean, variance = _linear_moments(particles, log_weights)
    if not angles:
        return mean, variance
    means, variances, weights = list(mean.unbind(-1)), list(variance.unbind(-1)), exp(log_weights)
    for index in angles:
        means[index] = _circular_mean(particles[..., index], weights)
        arcs = wrapped(particles[..., index] - means[index])
        variances[index] = _weighted_squares(arcs, weights)
    return torch.stack(means, -1), torch.stack(variances, -1)


def _linear_moments(particles: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    weights = exp(log_weights).unsqueeze(-1)
    if particles.dtype == torch.float64 != weights.dtype:
        # Such a state may hold large integers, beside which float32 weights miss 1 by too much.
        weights = weights.double() / weights.double().sum(0)
    rows = rows_per_piece(particles, particles.numel() // len(particles))
    pieces = [(particles, weights)]
    if rows < len(particles):
        pieces = list(zip(particles.split(rows), weights.split(rows), strict=True))
    mean = functools.reduce(torch.add, [(x * w).sum(0) for x, w in pieces])
    squares = [_weighted_squares(x - mean, w) for x, w in pieces]
    return mean, functools.reduce(torch.add, squares)


def _weighted_squares(deviations: Tensor, weights: Tensor) -> Tensor:
    # Weighting before squaring keeps a far particle of weight zero from overflowing.
    return (deviations * weights * deviations).sum(0)


def covariance(particles: Tensor, log_weights: Tensor) -> Tensor:
    """The weighted covariance `[*batch, D, D]`."""
    if _runtime.products_are_rounded(particles):
        return covariance(particles.double(), log_weights.double()).float()
    deviation = particles - expectation(particles, log_weights)
    return torch.einsum("n...,n...i,n...j->...ij", log_weights.exp(), deviation, deviation)


def quantile(particles: Tensor, log_weights: Tensor, levels: Tensor) -> Tensor:
    """The smallest values whose cumulative weight reaches `levels`: `[*levels, *batch, D]`."""
    ordered, order = particles.movedim(0, -1).sort(-1)
    weights = log_weights.detach().exp().movedim(0, -1).unsqueeze(-2).expand(order.shape)
    cumulative = weights.gather(-1, order).cumsum(-1, dtype=torch.float64)
    # A level just above 0 passes over impossible particles at the low end.
    targets = (levels.flatten() * cumulative[..., -1:]).clamp(min=math.ulp(0.0))
    values = ordered.gather(-1, torch.searchsorted(cumulative.contiguous(), targets.contiguous()))
    return values.movedim(-1, 0).reshape(levels.shape + particles.shape[1:])
