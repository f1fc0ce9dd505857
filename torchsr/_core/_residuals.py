"""Normal quantile residuals (Dunn and Smyth, 1996), from weighted draws of the prediction."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsr._core import _seeds, _weights


def from_draws(y: Tensor, draws: Tensor, log_weights: Tensor, angles: Sequence[int]) -> Tensor:
    """Of `y` `[..., D]`, among `draws` `[N, ..., D]` with `log_weights` `[N, ...]`.

    `y` counts as one more draw, so that its rank is uniform, and is never 0 or 1.
    """
    draws = draws if draws.is_floating_point() else draws.double()
    values, weights = y.to(draws.dtype, copy=True), log_weights.exp().unsqueeze(-1)
    mean = _weights.moments(draws, log_weights, angles)[0]
    draws = _weights.around_the_mean(draws, log_weights, angles)
    for angle in angles:
        values[..., angle] = mean[..., angle] + _weights.wrapped(values - mean)[..., angle]

    def share(chosen: Tensor) -> Tensor:
        return (weights * chosen).sum(0).double()

    below, ties, above = map(share, (draws < values, draws == values, draws > values))
    place = torch.where(ties > 0, _seeds.uniform_like(ties).clamp(min=1e-12), 0.5)
    own = ties + share(weights)
    found = torch.special.ndtri((below + place * own) / (below + own + above))

    # Ranks cannot tell one outlier from another. Beyond the draws, the line through their mean
    # and the outermost goes on, which is right for a Gaussian. Its slope has a limit, since the
    # outermost may hold nearly all the weight.
    low = draws.masked_fill(weights == 0, math.inf).amin(0)
    high = draws.masked_fill(weights == 0, -math.inf).amax(0)
    edge, spread = values.clamp(low, high), draws.std(0, correction=0).double()
    slope = (found / (edge - mean)).abs().nan_to_num(0.0).minimum(2 / spread)
    beyond = (slope * (values - edge)).clamp(-1e30, 1e30)
    found = found + beyond.where((edge != values) & (spread > 0), 0)
    return found.to(y.dtype).masked_fill(y.isnan(), math.nan)
