"""Keeps the books of a run, and turns them into a `FilterResult`."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsr._core import _weights
from torchsr.resampling import Resampled
from torchsr.results import FilterResult, FilterState, History

# Steps are stacked in blocks, since a tensor's overhead is many times one step's summary.
_BLOCK = 256


class Ledger:
    def __init__(self, history: bool, expect: Callable[[Tensor], Tensor] | None) -> None:
        self._history, self._expect = history, expect
        self._rows: list[dict[str, Tensor]] = []
        self._blocks: list[dict[str, Tensor]] = []

    def add(self, out: Resampled, mean: Tensor, variance: Tensor) -> None:
        if len(self._rows) == _BLOCK:
            self._close_block()
        row = {"mean": mean, "variance": variance, "ess": out.ess, "distinct": out.distinct}
        row["increments"] = out.log_likelihood
        if self._expect is not None:
            row["expectation"] = _weights.expect(self._expect, out.particles, out.log_weights)
        if self._history:
            row.update(
                particles=out.particles, log_weights=out.log_weights, ancestors=out.ancestors
            )
        self._rows.append(row)
        self._last = out, mean, variance

    def _close_block(self) -> None:
        rows, self._rows = self._rows, []
        self._blocks.append({name: torch.stack([row[name] for row in rows]) for name in rows[0]})

    def result(self, before: FilterState | None, inputs: Tensor | None) -> FilterResult:
        self._close_block()
        out, mean, variance = self._last
        batch_axes = out.log_likelihood.dim()

        def series(name: str, particle_axes: int = 0) -> Tensor:
            parts = [block[name] for block in self._blocks]
            whole = torch.cat(parts) if len(parts) > 1 else parts[0]
            return whole.movedim(0, particle_axes + batch_axes)

        increments = series("increments")
        exact = _running_total(increments, before)
        running = exact.to(increments.dtype)
        total = running[..., -1].clone()
        remainder = (exact[..., -1] - total).detach().nan_to_num(0.0).to(total.dtype)
        t = increments.shape[-1] + (-1 if before is None else before.t)
        state = FilterState(
            t,
            out.particles,
            out.log_weights,
            total,
            mean,
            variance,
            out.ess,
            out.distinct,
            remainder,
        )
        history = None
        if self._history:
            kept = (series(name, 1) for name in ("particles", "log_weights", "ancestors"))
            history = History(next(kept), next(kept), next(kept), inputs)
        return FilterResult(
            mean=series("mean"),
            variance=series("variance"),
            ess=series("ess"),
            distinct=series("distinct"),
            log_likelihood_increments=increments,
            running_log_likelihood=running,
            log_likelihood=total,
            state=state,
            history=history,
            expectation=None if self._expect is None else series("expectation"),
        )


def _running_total(increments: Tensor, before: FilterState | None) -> Tensor:
    """The cumulative sum in float64. A series that was once impossible stays so."""
    terms = increments.double()
    if before is not None:
        start = before.log_likelihood.double() + before._remainder
        terms = torch.cat([start.unsqueeze(-1), terms], -1)
    lost = (terms == -math.inf).cummax(-1).values
    return terms.cumsum(-1).masked_fill(lost, -math.inf)[..., -increments.shape[-1] :]
