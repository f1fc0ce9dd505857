"""Collects the results of each step of a run into an `Outcome`."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsr._core import _states, _weights
from torchsr._core._states import Layout
from torchsr._step._task import Outcome, Task
from torchsr.resampling import Resampled

# Steps are stacked in blocks, since a tensor's overhead is many times one step's summary.
_BLOCK = 256


class Advanced(NamedTuple):
    """One step's particles, and what describes them."""

    out: Resampled
    mean: Tensor
    variance: Tensor
    draws: Tensor | int
    layout: Layout
    angles: tuple[int, ...]


class Ledger:
    def __init__(self, task: Task) -> None:
        self._task = task
        self._rows: list[dict[str, Tensor]] = []
        self._blocks: list[dict[str, Tensor]] = []
        self._layouts: set[Layout] = set()
        self._draws: dict[int, Tensor] = {}
        # The very first step, until the second has told which of its coordinates are angles.
        self._first: Advanced | None = None

    def add(self, moved: Advanced) -> None:
        task, out, draws = self._task, moved.out, moved.draws
        self._settle_first(moved.angles)
        if task.start == 0 and not self._rows:
            self._first = moved
        if len(self._rows) == _BLOCK:
            self._close_block()
        if isinstance(draws, int):
            if draws not in self._draws:
                self._draws[draws] = torch.full_like(out.ess, draws, dtype=torch.long)
            draws = self._draws[draws]
        row = {"mean": moved.mean, "variance": moved.variance, "increments": out.log_likelihood}
        row.update(ess=out.ess, distinct=out.distinct, draws=draws)
        if task.expect is not None:
            x = moved.layout.unpack(out.particles)
            row["expectation"] = _weights.expect(task.expect, x, out.log_weights)
        if task.history:
            row.update(
                particles=out.particles, log_weights=out.log_weights, ancestors=out.ancestors
            )
        self._rows.append(row)
        self._layouts.add(moved.layout)
        self._last = moved

    def _settle_first(self, angles: tuple[int, ...]) -> None:
        first, self._first = self._first, None
        if first is not None and angles and angles != first.angles:
            mean, variance = _weights.moments(first.out.particles, first.out.log_weights, angles)
            self._rows[0].update(mean=mean, variance=variance)
            self._last = first._replace(angles=angles)

    def _close_block(self) -> None:
        rows, self._rows = self._rows, []
        self._blocks.append({name: torch.stack([row[name] for row in rows]) for name in rows[0]})

    def outcome(self) -> Outcome:
        task = self._task
        if self._first is not None:
            particles = self._first.layout.unpack(self._first.out.particles[:1])
            self._settle_first(task.angles_to_come(particles))
        self._close_block()
        last = self._last

        def series(name: str, particle_axes: int = 0) -> Tensor:
            parts = [block[name] for block in self._blocks]
            whole = torch.cat(parts) if len(parts) > 1 else parts[0]
            return whole.movedim(0, particle_axes + task.laws.batch_axes)

        increments = series("increments")
        running, remainder = _weights.running_total(increments, task.total)
        history = None
        if task.history:
            kept = (series(name, 1) for name in ("particles", "log_weights", "ancestors"))
            history = next(kept), next(kept), next(kept), _states.holding_all(self._layouts)
        return Outcome(
            series("mean").to(running.dtype),
            series("variance").to(running.dtype),
            series("ess"),
            series("distinct"),
            series("draws"),
            increments,
            running,
            remainder,
            last.out.particles,
            last.out.log_weights,
            last.layout,
            last.angles,
            history,
            None if task.expect is None else series("expectation"),
        )
