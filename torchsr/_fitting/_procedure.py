"""Runs a whole fit, in one process or shared among several, and assembles its `Fit`."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchsr._core._errors import FilterCollapse
from torchsr._fitting import _verdict
from torchsr._fitting._curvature import Summit
from torchsr._fitting._estimates import Estimate
from torchsr._fitting._ranks import Ranks
from torchsr._fitting._results import Fit
from torchsr._fitting._searches import ParticleSearch, Search
from torchsr._fitting._starts import Start, ranked


class _Finish(NamedTuple):
    """What the rank with the best start tells the others."""

    summit: Summit
    trace: list[Tensor]
    estimate: Estimate
    method: str
    cooled: float
    doubts: list[str]


class Procedure:
    """Each rank explores its share of the starts, and the one that has the best finishes it."""

    def __init__(
        self, make_search: Callable[[], Search], starts: list[Start], ranks: Ranks
    ) -> None:
        self._make_search, self._ranks, self._was_interrupted = make_search, ranks, False
        self._starts = self._own = starts[ranks.rank :: ranks.size]
        self._first = starts[0]

    @property
    def best_point(self) -> Tensor:
        """So far, for a fit that is stopped for good."""
        return ranked([self._first, *self._starts])[0].point

    def run(self) -> Fit:
        shares = self._ranks.each(self._explore)
        self._starts = sorted(itertools.chain(*shares), key=lambda start: start.number)
        reached = list(map(_reached, self._starts))
        best = ranked(self._starts)[0]
        doubts = _verdict.about_starts(self._starts, self._search.coordinates.size)
        owner = best.number % self._ranks.size
        is_mine = owner == self._ranks.rank
        finish = self._ranks.each(lambda: self._finish(best) if is_mine else None)[owner]
        assert finish is not None
        best.point, best.trace = finish.summit.point, finish.trace
        doubts += _verdict.about_twins(self._starts, finish.summit.curvature)
        return self._result(finish, reached, doubts)

    def _explore(self) -> list[Start]:
        self._search: Search = self._make_search()
        with self._interruptible():
            if self._own:
                self._search.explore(self._own)
        return self._own

    def _finish(self, best: Start) -> _Finish:
        search, summit = self._search, None
        with self._interruptible(best):
            summit = None if self._was_interrupted else search.finish(best)
        was_cut = "ran out of time" if search.clock.was_short else None
        was_cut = "was interrupted" if self._was_interrupted else was_cut
        summit = summit or Summit(best.point, None, False)
        search.clock.use_the_reserve()
        estimate = search.evaluate(summit.point)
        if estimate.has_collapsed:
            raise FilterCollapse(
                "The fit found no parameters at which the data are possible. Start elsewhere, give "
                "a box with search=, or use more particles."
            )
        method = "exact"
        if isinstance(search, ParticleSearch):
            method = f"by {search.likelihood.filter.num_particles:,} particles"
        is_small = search.coordinates.is_small
        doubts = _verdict.about_the_search(search.obstacle, is_small, summit.is_settled, was_cut)
        if summit.curvature is None and is_small and not was_cut:
            doubts.append(
                "There are no standard errors, since the likelihood fails too often near the "
                "estimates. Use more particles, or declare the parameters' constraints."
            )
        return _Finish(summit, best.trace, estimate, method, search.cooled, doubts)

    @contextlib.contextmanager
    def _interruptible(self, *starts: Start) -> Iterator[None]:
        """Within this, Ctrl-C ends the search, and the points reached so far are evaluated."""
        try:
            with self._search.clock.hearing_interrupts():
                yield
        except KeyboardInterrupt:
            self._was_interrupted = True
            self._search.clock.stop()
            for start in starts or self._own:
                self._search.judge(start)

    def _result(self, finish: _Finish, reached: list[float], doubts: list[str]) -> Fit:
        coordinates, (point, curvature, _) = self._search.coordinates, finish.summit
        found, estimates = _verdict.errors(coordinates, point, curvature), coordinates.values(point)
        errors = {name: torch.full_like(value, math.nan) for name, value in estimates.items()}
        sizes = [estimates[part.name].numel() for part in coordinates.shown]
        for part, values in zip(coordinates.shown, found.errors.split(sizes), strict=True):
            errors[part.name].copy_(values.view_as(errors[part.name]))
        rows = coordinates.entries(point), *found[:3], (found.is_flat | found.is_noisy).double()
        empty = point.new_empty(0, 1 + len(coordinates.labels))
        traces = [torch.stack(start.trace) if start.trace else empty for start in self._starts]
        free: Any = coordinates.independent(point).sum() if coordinates.is_small else len(point)
        return Fit(
            estimates=estimates,
            standard_errors=errors,
            log_likelihood=point.new_tensor(finish.estimate.value),
            log_likelihood_error=point.new_tensor(finish.estimate.error),
            starts=point.new_tensor(reached),
            warnings=(*finish.doubts, *doubts, *_verdict.about_errors(coordinates.labels, found)),
            _method=finish.method,
            _num_free=int(free),
            _labels=tuple(coordinates.labels),
            _rows=torch.stack(rows, 1),
            _traces=pad_sequence(traces, batch_first=True, padding_value=math.nan),
            _layout=coordinates.layout,
            _point=point,
            _points=torch.stack([start.point for start in self._starts]),
            _cooled=finish.cooled,
            _axes=curvature and curvature.axes,
            _search=self._search,
        )


def _reached(start: Start) -> float:
    if not start.was_run:
        return math.nan
    return -math.inf if start.estimate.has_collapsed else start.estimate.value
