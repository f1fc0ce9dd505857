"""A profile of the likelihood, and the interval that it gives.

The interval is the Monte Carlo adjusted profile of Ionides, Bretó, Park, Smith and King (2017): the
points are smoothed, and the cut-off is lowered to allow for the error in where the peak lies.
"""

import math
import statistics
from typing import NamedTuple

import torch
from torch import Tensor

from torchsr._fitting._searches import ExactSearch, Search
from torchsr._fitting._starts import Start

# The first points lie within this many standard errors. Where the likelihood has not fallen
# enough at an end, more are added beyond it, up to this many times.
_WIDTH, _MOST_EXTENSIONS = 3.0, 3
_FINE = 1000


class Curve(NamedTuple):
    """On the raw scale. An end of the `interval` that was not found is infinite."""

    grid: Tensor
    smoothed: Tensor
    cutoff: float
    interval: tuple[float, float]


def traced(
    search: Search, point: Tensor, index: int, direction: Tensor, count: int, drop: float
) -> list[Start]:
    """The maxima with coordinate `index` held at `count` values or more, in their order.

    `direction` `[P]` is how the maximum moves as that coordinate moves by a standard error.
    """
    places = torch.linspace(-_WIDTH, _WIDTH, count, dtype=point.dtype, device="cpu")
    along = torch.zeros_like(point).index_fill(0, torch.tensor(index), direction[index])

    def guesses(origin: Tensor, moves: Tensor, trend: Tensor) -> Tensor:
        """The other coordinates follow a `trend`, or stay as they are."""
        return origin + moves[:, None, None] * torch.stack([trend, along])

    found = search.maximise_given(guesses(point, places, direction), index, 0.5)
    for extension in range(_MOST_EXTENSIONS):
        top, more = max(start.estimate.value for start in found), []
        for sign, end, inner in ((-1, found[0], found[3]), (1, found[-1], found[-4])):
            if end.estimate.value > top - 1.5 * drop:
                secant = end.point - inner.point
                moves = sign * 2**extension * point.new_tensor([0.7, 1.4, 2.1])
                more.append(guesses(end.point, moves, secant / secant[index] * direction[index]))
        if not more or search.clock.is_up:
            break
        found += search.maximise_given(torch.cat(more), index, 0.5)
        found.sort(key=lambda start: start.point[index].item())
    return found


def smoothed(places: Tensor, values: Tensor, level: float, search: Search) -> Curve:
    """Through the `values` `[M]` of the log-likelihood at sorted `places` `[M]`."""
    is_exact, half_quantile = isinstance(search, ExactSearch), half_chi_square(level)
    # Points far down the sides would bend the local fits, and say nothing about the interval.
    is_high = values > values.max() - 4 * half_quantile - 2
    if is_high.sum() < 7:
        is_high = values >= values.sort(descending=True).values[:7][-1]
    first, last = is_high.nonzero()[[0, -1], 0].tolist()
    is_closed = first > 0, last < len(places) - 1
    places, values = places[is_high], values[is_high]
    neighbours = min(5 if is_exact else max(math.ceil(0.6 * len(places)), 7), len(places))
    grid = torch.linspace(places[0], places[-1], _FINE, dtype=places.dtype, device="cpu")
    fits = [_local_quadratic(places, values, centre, neighbours) for centre in grid]
    curve = torch.stack([coefficients[0] for coefficients, _ in fits])
    coefficients, covariance = fits[curve.argmax()]
    _, slope, bend = coefficients.tolist()
    shift = 0.0
    if bend < 0 and not is_exact:
        # The variance of the peak's place, -slope / (2 bend), over that of the estimate itself.
        gradient = coefficients.new_tensor([0, -1 / (2 * bend), slope / (2 * bend**2)])
        shift = min((gradient @ covariance @ gradient).item() * -2 * bend, 1.0)
    cutoff = curve.max().item() - half_quantile * (1 + shift)
    low, high = (curve >= cutoff).nonzero()[[0, -1], 0].tolist()
    interval = (
        grid[low].item() if low > 0 or is_closed[0] else -math.inf,
        grid[high].item() if high < _FINE - 1 or is_closed[1] else math.inf,
    )
    return Curve(grid, curve, cutoff, interval)


def half_chi_square(level: float) -> float:
    """How far the log-likelihood falls at the ends of an interval: 1.92 at a `level` of 0.95."""
    return statistics.NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2


def _local_quadratic(
    places: Tensor, values: Tensor, centre: Tensor, neighbours: int
) -> tuple[Tensor, Tensor]:
    """Its coefficients `[3]` about `centre` and their covariance, with tricube weights."""
    distances = places - centre
    distances = distances / (1.05 * distances.abs().kthvalue(neighbours).values)
    weights = (1 - distances.abs() ** 3).clamp(min=0) ** 3
    design = torch.linalg.vander(distances, N=3)
    solver = torch.linalg.pinv(design * weights.sqrt()[:, None]) * weights.sqrt()
    coefficients = solver @ values
    residuals = values - design @ coefficients
    freedom = (weights * (1 - (design @ solver).diagonal())).sum().clamp(min=1e-9)
    return coefficients, solver @ solver.T * (weights * residuals**2).sum() / freedom
