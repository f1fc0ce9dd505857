"""A profile of the likelihood, and the interval that it gives.

The interval is the Monte Carlo adjusted profile of Ionides, Bretó, Park, Smith and King (2017): the
points are smoothed, and the cut-off is lowered to allow for the error in where the peak lies.
"""

import itertools
import math
import statistics
from typing import NamedTuple

import torch
from torch import Tensor

from torchsr._fitting._estimates import Estimate
from torchsr._fitting._searches import Search
from torchsr._fitting._starts import Start

# The first points lie within this many standard errors. Where the likelihood has not fallen
# enough at an end, more are added beyond it, up to this many times.
_WIDTH, _MOST_EXTENSIONS = 3.0, 5
# A logarithm or a logit that has moved so far is as good as at its bound.
_AT_THE_BOUND = 10
# Where it falls steeply between two points, two more go between, up to this many times.
_MOST_REFINEMENTS = 7
# The curve has this many values from each point to the next.
_FINE = 50


class Curve(NamedTuple):
    """On the raw scale. An end of the `interval` that was not found is infinite."""

    grid: Tensor
    smoothed: Tensor
    cutoff: float
    interval: tuple[float, float]


def traced(
    search: Search, point: Tensor, index: int, direction: Tensor, count: int, drop: float
) -> list[Start]:
    """Maximise over the other parameters at `count` or more values of coordinate `index`.

    The results are sorted by that value. `direction` `[P]` is how the maximum moves as that
    coordinate moves by a standard error, and `drop` is how far the profile falls at the interval's
    ends.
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
            is_far = abs(end.point[index] - point[index]) > _AT_THE_BOUND
            is_at_bound = is_far and search.coordinates.is_bounded[index]
            if end.estimate.value > top - 1.5 * drop and not is_at_bound:
                secant = end.point - inner.point
                moves = sign * 2**extension * point.new_tensor([0.7, 1.4, 2.1])
                more.append(guesses(end.point, moves, secant / secant[index] * direction[index]))
        if not more or search.clock.is_up:
            break
        found += search.maximise_given(torch.cat(more), index, 0.5)
        found.sort(key=lambda start: start.point[index].item())
    for _ in range(_MOST_REFINEMENTS):
        if not (gaps := _steep_gaps(found, drop)) or search.clock.is_up:
            break
        between = [a.point.lerp(b.point, share)[None] for a, b in gaps for share in (1 / 3, 2 / 3)]
        found += search.maximise_given(torch.stack(between), index, 0.5)
        found.sort(key=lambda start: start.point[index].item())
    return found


def _steep_gaps(found: list[Start], drop: float) -> list[tuple[Start, Start]]:
    """Neighbours that are too far apart to say where an interval's end lies between them."""
    top, gaps = max(start.estimate.value for start in found), []
    for pair in itertools.pairwise(found):
        lower, higher = sorted(start.estimate for start in pair)
        is_at_an_end = higher.value > top - 1.2 * drop and lower.value < top - 0.8 * drop
        is_steep = higher.value - lower.value > 0.6 * drop + 2 * higher.error
        gaps += [pair] * (is_at_an_end and is_steep)
    return gaps


def smoothed(places: Tensor, estimates: list[Estimate], level: float) -> Curve:
    """Smooth the `estimates` at sorted `places` `[M]`, and find the interval for `level`."""
    values, errors, _ = places.new_tensor(estimates).T
    drop = half_chi_square(level)
    # Points far down the sides would bend the local fits, and say nothing about the interval.
    is_high = values >= min(values.max() - 2.5 * drop, values.sort().values[-5])
    first, last = is_high.nonzero()[[0, -1], 0].tolist()
    is_closed = first > 0, last < len(places) - 1
    places, values, errors = places[is_high], values[is_high], errors[is_high]
    # No more smoothing than the noise needs, since it blunts a skew.
    neighbours = min(4 + math.ceil(15 * errors.median()), len(places))
    pieces = [a.lerp(b, torch.arange(_FINE).to(a) / _FINE) for a, b in itertools.pairwise(places)]
    grid = torch.cat([*pieces, places[-1:]])
    curve = torch.stack([_local_quadratic(places, values, at, neighbours)[0][0] for at in grid])

    wide = max(neighbours, math.ceil(0.6 * len(places)))
    coefficients, covariance = _local_quadratic(places, values, grid[curve.argmax()], wide)
    (_, slope, bend), shift = coefficients.tolist(), 0.0
    if bend < 0 and errors.any():
        # The variance of the peak's place, -slope / (2 bend), over that of the estimate itself.
        gradient = coefficients.new_tensor([0, -1 / (2 * bend), slope / (2 * bend**2)])
        shift = min((gradient @ covariance @ gradient).item() * -2 * bend, 0.5)
    cutoff = curve.max().item() - drop * (1 + shift)
    low, high = (curve >= cutoff).nonzero()[[0, -1], 0].tolist()
    interval = (
        grid[low].item() if low > 0 or is_closed[0] else -math.inf,
        grid[high].item() if high < len(grid) - 1 or is_closed[1] else math.inf,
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
