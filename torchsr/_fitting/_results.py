"""`Fit` and `Profile`, the results of maximum-likelihood estimation."""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchsr._core import _checks, _frames
from torchsr._core._records import Record, registered
from torchsr._fitting import _profile, _table, _verdict
from torchsr._fitting._clock import Clock
from torchsr._fitting._coordinates import MOST_SEARCHED
from torchsr._fitting._estimates import Estimate
from torchsr._fitting._likelihood import quietly


@registered
@dataclass(frozen=True, eq=False)
class Profile(Record):
    """The profile log-likelihood of one parameter, as `Fit.profile` returns it.

    At each of M values of that parameter, the likelihood is maximised over all the others.

    Attributes:
        name: the parameter's name.
        interval: the confidence interval `(low, high)`. On a side where the likelihood never fell
            far enough, the end is the parameter's own bound, or infinite.
        values, log_likelihood: `[M]`, the parameter's values and the maximum at each.
        estimates: all parameters at those maxima, by name, each `[M, ...]`. They show which
            parameters trade off against this one.
        cutoff: the log-likelihood at the interval's ends.
    """

    name: str
    interval: tuple[float, float]
    values: Tensor = field(repr=False)
    log_likelihood: Tensor = field(repr=False)
    estimates: dict[str, Tensor] = field(repr=False)
    cutoff: float
    # `[2, *]`: many values, and the smoothed log-likelihood there.
    _curve: Tensor = field(repr=False)


@registered
@dataclass(frozen=True, eq=False, repr=False)
class Fit(Record):
    """The result of `torchsr.fit`. Print it for a table of the estimates and their intervals.

    Attributes:
        estimates, standard_errors: dicts of tensors by parameter name, on the constrained scale on
            which the model reads them. A standard error that could not be measured is NaN.
        log_likelihood, log_likelihood_error: the log-likelihood of all series together at the
            estimates, and its Monte Carlo standard error. It comes from fresh runs, since the best
            value that a noisy search has seen is biased upwards.
        starts: `[S]`, the log-likelihood reached from each starting point, before the best was
            refined. Start 0 is the model as it was given. NaN marks a start that there was no time
            for.
        warnings: the messages of the warnings that the fit gave.
    """

    estimates: dict[str, Tensor]
    standard_errors: dict[str, Tensor]
    log_likelihood: Tensor
    log_likelihood_error: Tensor
    starts: Tensor
    warnings: tuple[str, ...]
    # For the table. `_rows` `[Q, 5]` has an estimate, its error, its interval and a flag of doubt.
    _method: str
    _num_free: int
    _labels: tuple[str, ...]
    _rows: Tensor
    # `[S, iterations, 1 + Q]`, padded with NaN: the log-likelihood, and the labelled entries.
    _traces: Tensor
    # To go on: the raw parameters' names and shapes, the estimates `[P]`, each start's best point
    # `[S, P]`, how far IF2 had cooled, and the axes of `Curvature`.
    _layout: tuple[tuple[str, tuple[int, ...]], ...]
    _point: Tensor
    _points: Tensor
    _cooled: float
    _axes: Tensor | None
    # It holds the filter and the data, and is not saved.
    _search: Any = None

    def __repr__(self) -> str:
        return _table.table(self)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_search": None}

    def profile(
        self,
        name: str,
        *,
        level: float = 0.95,
        num_points: int = 13,
        max_time: float | None = None,
        progress: bool = True,
    ) -> Profile:
        """Compute the profile likelihood of one parameter, and return a `Profile`.

        The parameter is held at several values while all the others are fitted again. The
        confidence interval allows for Monte Carlo error (Ionides et al., 2017). Unlike a standard
        error, it stays valid where the likelihood is skewed or has a ridge. The model is left as it
        was.

        Args:
            name: the parameter as the fit's table lists it, such as "beta" or "weights[1]".
            level: the confidence level.
            num_points: how many values to begin with. More are added as needed to find the
                interval's ends.
            max_time, progress: as for `fit`.
        """
        if (search := self._search) is None:
            raise ValueError(
                "A saved or copied fit holds no filter and no data. To profile it, first go on "
                "with torchsr.fit(pf, y, resume=fit)."
            )
        if not 0 < _checks.fraction("level", level) < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, not {level}.")
        _checks.integer("num_points", num_points, minimum=7)
        coordinates, point = search.coordinates, self._point.cpu().double()
        entry = self._labels.index(_checks.choice("parameter", name, self._labels))
        index, direction = self._direction(entry, point)
        seconds = None if max_time is None else _checks.positive("max_time", max_time)
        search.clock, search.report = Clock(seconds, progress), _note_latest
        with coordinates.kept(), quietly():
            drop = _profile.half_chi_square(level)
            found = _profile.traced(search, point, index, direction, num_points, drop)
        found = [start for start in found if not start.estimate.has_collapsed]
        if len(found) < 5:
            raise ValueError(f"The filter collapses at nearly all other values of {name}.")
        points = torch.stack([start.point for start in found])
        estimates = [start.estimate for start in found]
        curve = _profile.smoothed(points[:, index], estimates, level)

        def constrained(raw: Any) -> Tensor:
            return coordinates.entries(point.index_fill(0, torch.tensor(index), raw))[entry]

        fine = torch.stack([*map(constrained, curve.grid)])
        # An entry need not rise with its raw number, nor even move one way.
        inside = fine[curve.smoothed >= curve.cutoff].tolist()
        inside += [_end(constrained, raw) for raw in curve.interval]
        is_beyond = [start.estimate.value < curve.cutoff for start in found]
        at_ends = [
            pair[beyond.index(True)]
            for pair, beyond in zip(pairwise(estimates), pairwise(is_beyond), strict=True)
            if sum(beyond) == 1
        ]
        best = Estimate(self.log_likelihood.item(), self.log_likelihood_error.item())
        for doubt in _verdict.about_a_profile(
            name, best, max(estimates), at_ends, search.clock.was_short
        ):
            _frames.warn(doubt)
        rows = list(map(coordinates.values, points))
        return Profile(
            name=name,
            interval=(min(inside), max(inside)),
            values=torch.stack([constrained(raw) for raw in points[:, index]]),
            log_likelihood=point.new_tensor([estimate.value for estimate in estimates]),
            estimates={key: torch.stack([row[key] for row in rows]) for key in rows[0]},
            cutoff=curve.cutoff,
            _curve=torch.stack([fine, curve.smoothed]),
        )

    def _direction(self, entry: int, point: Tensor) -> tuple[int, Tensor]:
        """The entry's raw coordinate, and how the maximum moves with one standard error of it."""
        coordinates = self._search.coordinates
        moved = coordinates.jacobian(point)[entry].nonzero()[:, 0]
        if len(moved) != 1 or not coordinates.is_small:
            raise ValueError(
                f"{self._labels[entry]} cannot be profiled. That needs a parameter that can be "
                "held by itself, unlike an entry of a simplex, in a model of up to "
                f"{MOST_SEARCHED} numbers."
            )
        index = int(moved)
        unit = 1.0 if coordinates.is_bounded[index] else abs(point[index].item()) or 1.0
        if self._axes is None or not self._axes[index].any():
            return index, torch.zeros_like(point).index_fill(0, moved, unit / 5)
        covariances = (self._axes @ self._axes[index]).to(point)
        error = math.sqrt(covariances[index])
        if coordinates.is_bounded[index] or self._rows[entry, -1]:
            return index, covariances / error**2 * min(error, 0.7 * max(unit, 1))
        return index, covariances / error


def _note_latest(start: Any, point: Tensor, value: float, ess: float) -> None:
    start.latest = point


def _end(constrained: Any, raw: float) -> float:
    """An open end is the constraint's own bound, which the map onto it only comes near."""
    value = constrained(raw).item()
    if math.isfinite(raw):
        return value
    return math.copysign(math.inf, value) if abs(value) > 1e15 else round(value, 5)
