"""Simulates states and observations from a model, for `simulate`, `forecast` and `predict`."""

import dataclasses
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsr._core import _runtime, _states
from torchsr._core._data import Gaps
from torchsr._core._errors import FilterCollapse
from torchsr._core._states import DRAWN, NOT_DRAWN, Layout, State
from torchsr._core._weights import normalize
from torchsr._scoring import _angles
from torchsr._step import _faults, _shapes, _simulators
from torchsr._step._context import Step
from torchsr._step._inspection import Inspector, Scrutiny, raising
from torchsr._step._laws import Laws, SharedDraws
from torchsr._step._propagation import Propagation

_UNOBSERVED = Gaps(False, True, True)


class Paths(NamedTuple):
    """States and observations `[N, *batch, T, D]`, and which coordinates of each are angles.

    There are no observations if `observation` returns a function, which cannot be drawn from.
    `log_factors` `[N, *batch]` add up what each path got from `step.factor`, if that was called.
    """

    states: State
    observations: Tensor | None
    angles: tuple[int, ...]
    log_factors: Tensor | None
    y_angles: tuple[int, ...]

    @classmethod
    def of(cls, drawn: Any, angles: tuple[int, ...], log_factors: Tensor | None) -> "Paths":
        """From the entries and the angles that a `Prediction` gives."""
        states = _states.users(drawn)
        width = sum(Layout.of(states).sizes)
        own, observed = [a for a in angles if a < width], [a - width for a in angles if a >= width]
        return cls(states, drawn.get(DRAWN), tuple(own), log_factors, tuple(observed))

    def refuse_factors(self, action: str, cure: str) -> None:
        if self.log_factors is not None:
            raise TypeError(
                f"This model calls step.factor, so its paths have weights, and {action} cannot "
                f"give plain draws. {cure}, or draw within the constraint, as from "
                "torchsr.distributions.TruncatedNormal."
            )

    def reweighed(self, log_weights: Tensor) -> Tensor:
        """The normalised log-weights `[N, *batch]` of paths whose starts had `log_weights`."""
        if self.log_factors is None:
            return log_weights
        weights = normalize(log_weights + self.log_factors)
        if weights.log_total.isneginf().any():
            raise FilterCollapse(
                "step.factor ruled out every path of the forecast. Forecast fewer steps, or use "
                "more particles."
            )
        return weights.log


class Prediction(Propagation):
    """A step that draws the observation too, as one more entry of the state.

    Its log-increments are what `step.factor` gave.
    """

    is_mapped = True

    def __call__(self, parents: State, copies: int) -> tuple[State, Tensor, tuple[int, ...]]:
        x, log_factors, angles = Propagation.__call__(self, parents, copies)
        laws, inspector = self.laws, Inspector(self.laws.dtype, self.scrutiny)
        self._y_angles: list[int] = []
        try:
            y = self._draw(x, inspector)
        except SharedDraws as shared:
            y = laws.observed_alone(self._draw, x, shared)  # type: ignore[arg-type]
        width = sum(Layout.of(x).sizes)
        extra = (
            {NOT_DRAWN: log_factors.new_zeros((*log_factors.shape, 1))} if y is None else {DRAWN: y}
        )
        angles += tuple(width + angle for angle in self._y_angles)
        return _states.beside(x, extra), inspector.marked(log_factors), angles

    def _draw(self, x: State, inspector: Inspector) -> Tensor | None:
        """None if `observation` returns a function."""
        found, _ = self.laws.observation(x, self.step, None, inspector)
        if isinstance(found, Distribution):
            laws = {"observation": found}
        elif isinstance(found, list):
            laws = {stream.source: stream.law for stream in found}
        else:
            return None
        columns: list[Tensor] = []
        for source, law in laws.items():
            size, start = (
                _shapes.distribution(source, self.step.t, law)[-1],
                sum(c.shape[-1] for c in columns),
            )
            self._y_angles += [start + angle for angle in _angles.coordinates(law, size)]
            shape = (*_states.first(x).shape[:-1], size)
            columns.append(_simulators.draw(source, law, shape, inspector)[0])
        return torch.cat(columns, -1) if len(columns) > 1 else columns[0]


class Continuation(Prediction):
    """A `Prediction` from its own last results, in which each path has its own `previous_y`."""

    is_mapped = False

    def __call__(self, parents: State, copies: int) -> tuple[State, Tensor, tuple[int, ...]]:
        entries, step = _states.entries(parents), self.step
        if (last := entries.get(DRAWN, entries.get(NOT_DRAWN))) is not None:
            y = last.to(self.laws.dtype) if DRAWN in entries else torch.full_like(last, torch.nan)
            step = dataclasses.replace(step, previous_y=y)
        move = Prediction(self.laws, None, None, self.scrutiny, step, None, self.gaps)
        x, log_factors, angles = move(_states.users(parents), copies)
        assert isinstance(x, dict)
        if NOT_DRAWN in x and last is not None:  # A state keeps its width.
            x[NOT_DRAWN] = x[NOT_DRAWN].expand(*log_factors.shape, last.shape[-1])
        return x, log_factors, angles


def predicted(
    laws: Laws, x: State, step: Step
) -> tuple[dict[str, Tensor], Tensor, tuple[int, ...]]:
    """One eager `Prediction` from each of `x`. It raises at any fault."""
    move = Prediction(laws, None, None, Scrutiny(raising(step.t)), step, None, _UNOBSERVED)
    drawn, marks, angles = move(x, 1)
    source = "`transition`" if step.t else "`initial`"
    _faults.check_draws(source, step.t, marks.clamp(min=0) if laws.has_factor else marks)
    return {name: part[0] for name, part in _states.entries(drawn).items()}, marks[0], angles


def stacked(steps: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    """With the axis T. An entry that some steps lack is left out."""
    names = [name for name in steps[0] if all(name in step for step in steps)]
    return {name: torch.stack([step[name] for step in steps], -2) for name in names}


def roll_out(
    laws: Laws,
    x: State,
    start: int,
    num_steps: int,
    inputs: Tensor | None,
    previous_y: Tensor | None = None,
) -> Paths:
    """Simulate on from `x` `[N, *batch, Dx]`, feeding each drawn observation back."""
    steps, terms = [], []
    # Each path has a `previous_y` of its own, so the paths count as one more batch axis.
    laws = Laws(laws.model, laws.dtype, laws.device, laws.batch_axes + (start > 0))
    x = _states.each(lambda part: part.unsqueeze(0), x) if start else x
    with _runtime.unvalidated:
        for index in range(num_steps):
            drawn, marks, angles = predicted(
                laws, x, laws.step(start + index, inputs, index, previous_y)
            )
            x = _states.users(drawn)
            if DRAWN in drawn:
                previous_y = drawn[DRAWN][0].to(laws.dtype)
            elif previous_y is not None:
                previous_y = torch.full_like(previous_y, torch.nan)
            steps.append({name: part[0] for name, part in drawn.items()} if start else drawn)
            terms.append(marks[0] if start else marks)
    return Paths.of(stacked(steps), angles, torch.stack(terms).sum(0) if laws.has_factor else None)
