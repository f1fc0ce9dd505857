"""The classical index draws, compared in Douc, Cappé and Moulines (2005).

Cumulative weights are float64: in float32 they stop growing at 2²⁴ particles. They are scaled to
end at exactly 1, so that no uniform draw, however extreme, lands on a particle of weight zero.
"""

import math

import torch
from torch import Tensor

from torchsr._core import _checks, _seeds
from torchsr._core._weights import normalize, own_indices

_BELOW_ONE = math.nextafter(1.0, 0.0)


def multinomial(log_weights: Tensor) -> Tensor:
    """Draw N ancestor indices independently, with probabilities given by `log_weights`.

    Both have shape `[N, *batch]`, and the weights need not be normalised.
    """
    return draw_multinomial(_checked(log_weights))


def systematic(log_weights: Tensor) -> Tensor:
    """Draw N ancestor indices by systematic resampling. Shapes are as in `multinomial`."""
    return draw_systematic(_checked(log_weights))


def stratified(log_weights: Tensor) -> Tensor:
    """Draw N ancestor indices by stratified resampling. Shapes are as in `multinomial`."""
    return draw_stratified(_checked(log_weights))


def residual(log_weights: Tensor) -> Tensor:
    """Draw N ancestor indices by residual resampling. Shapes are as in `multinomial`."""
    return draw_residual(_checked(log_weights))


def _checked(log_weights: Tensor) -> Tensor:
    _checks.instance("log_weights", log_weights, Tensor)
    _checks.weighted_particles(log_weights.unsqueeze(-1), log_weights)
    weights = normalize(log_weights.detach())
    if not weights.log_total.isfinite().all():
        raise ValueError("Each series needs a finite log-weight, and none that is NaN or +inf.")
    return weights.linear


def draw_multinomial(weights: Tensor, count: int | None = None) -> Tensor:
    return _invert(weights, _uniform(weights, count or weights.shape[0]))


def draw_stratified(weights: Tensor) -> Tensor:
    size = weights.shape[0]
    points = (own_indices(weights) + _uniform(weights, size)) / size
    return _invert(weights, points.clamp_(max=_BELOW_ONE))


def draw_systematic(weights: Tensor) -> Tensor:
    # Evenly spaced points can be counted, which is cheaper than searching for each.
    ends = torch.add(_uniform(weights, 1), _cumulative(weights), alpha=weights.shape[0])
    return _repeat(ends.long())


def draw_residual(weights: Tensor) -> Tensor:
    weights = weights.double()
    expected = weights * (weights.shape[0] / weights.sum(0))
    # The margin keeps an expected count of 1 from being floored to 0 by rounding.
    copies = (expected + 1e-9).floor()
    ends = copies.cumsum(0).long()
    drawn = draw_multinomial((expected - copies).clamp(min=0))
    return torch.where(own_indices(weights) < ends[-1], _repeat(ends), drawn)


def _uniform(weights: Tensor, count: int) -> Tensor:
    return _seeds.uniform((count, *weights.shape[1:]), torch.float64, weights.device)


def _cumulative(weights: Tensor) -> Tensor:
    cumulative = weights.cumsum(0, dtype=torch.float64)
    return cumulative / cumulative[-1]


def _invert(weights: Tensor, points: Tensor) -> Tensor:
    cumulative = _cumulative(weights).movedim(0, -1).contiguous()
    index = torch.searchsorted(cumulative, points.movedim(0, -1).contiguous(), right=True)
    return index.movedim(-1, 0).clamp(max=weights.shape[0] - 1)


def _repeat(ends: Tensor) -> Tensor:
    """The indices in order, where the copies of index i end before position `ends[i]`."""
    size = ends.shape[0]
    starts = ends.new_zeros((size + 1, *ends.shape[1:]))
    starts.scatter_add_(0, ends.clamp_(max=size), torch.ones_like(ends))
    return starts[:size].cumsum(0)
