"""Smoothing by a run's ancestors alone, which needs no density and keeps the gradient."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchsr._core._weights import own_indices


def _leaps(ancestors: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """For lags of 1, 2, 4 and so on: each step's later step `[T]`, which is the last at most, and
    the ancestors `[N, *batch, T]` that this step's particles have at the earlier one."""
    length, lag = ancestors.shape[-1], 1
    steps = torch.arange(length, device=ancestors.device)
    leap = torch.cat([ancestors[..., 1:], own_indices(ancestors[..., :1])], -1)
    while True:
        later = (steps + lag).clamp(max=length - 1)
        yield later, leap
        if lag >= length - 1:
            return
        leap, lag = leap.gather(0, leap.index_select(-1, later)), 2 * lag


def lines(ancestors: Tensor) -> Tensor:
    """The ancestor `[N, *batch, T]` that each of the last particles has at each step."""
    for _, leap in _leaps(ancestors):
        longest = leap
    return longest


def smoothed_log_weights(log_weights: Tensor, ancestors: Tensor) -> Tensor:
    """Each particle's share `[N, *batch, T]` of the weight of its descendants.

    Far enough back, all particles have one ancestor, which would give a variance of 0. So each
    step looks ahead by the longest lag that leaves it √N effective particles (after Olsson and
    colleagues, 2008). The twist stands for the observations beyond. The lag is at least 2, since
    an observation that leaves few particles says the most about the steps just before it.
    """
    weights = best = log_weights.exp()
    for level, (later, leap) in enumerate(_leaps(ancestors)):
        shares = torch.zeros_like(weights).scatter_add(0, leap, weights.index_select(-1, later))
        is_diverse = shares.detach().square().sum(0) <= 1 / math.sqrt(len(weights))
        best = torch.where(is_diverse | (level < 2), shares, best)
    # A particle with no descendants would have an infinite derivative.
    return best.masked_fill(best == 0, 1).log().masked_fill(best == 0, -math.inf)
