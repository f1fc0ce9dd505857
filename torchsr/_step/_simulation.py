"""Runs a model forwards, with no data."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsr._core import _runtime, _states
from torchsr._core._data import Gaps
from torchsr._core._errors import FilterCollapse
from torchsr._core._states import State
from torchsr._core._weights import normalize
from torchsr._step import _faults, _shapes, _simulators
from torchsr._step._context import Step
from torchsr._step._inspection import Inspector, Scrutiny, raising
from torchsr._step._laws import Laws, SharedDraws
from torchsr._step._propagation import Propagation


class Paths(NamedTuple):
    """States and observations `[N, *batch, T, D]`, and the state's angles.

    There are no observations if `observation` returns a function, which cannot be drawn from.
    `log_factors` `[N, *batch]` add up what each path got from `step.factor`, if that was called.
    """

    states: State
    observations: Tensor | None
    angles: tuple[int, ...]
    log_factors: Tensor | None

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


def roll_out(
    laws: Laws,
    x: State,
    start: int,
    num_steps: int,
    inputs: Tensor | None,
    previous_y: Tensor | None = None,
) -> Paths:
    """Simulate on from `x` `[N, *batch, Dx]`, feeding each drawn observation back."""
    states, observations, terms = [], [], []
    # Each path has a `previous_y` of its own, so the paths count as one more batch axis.
    laws = Laws(laws.model, laws.dtype, laws.device, laws.batch_axes + (start > 0))
    x = _states.each(lambda part: part.unsqueeze(0), x) if start else x
    with _runtime.unvalidated:
        for index in range(num_steps):
            step = laws.step(start + index, inputs, index, previous_y)
            scrutiny = Scrutiny(raising(step.t))
            move = Propagation(laws, None, None, scrutiny, step, None, Gaps(False, True, True))
            x, marks, angles = move(x, 1)
            source = "`transition`" if step.t else "`initial`"
            _faults.check_draws(source, step.t, marks.clamp(min=0) if laws.has_factor else marks)
            terms.append(marks[0, 0] if start else marks[0])
            x = _states.each(lambda part: part[0], x)
            observe: Any = functools.partial(_observe, laws, step)
            try:
                y = observe(x, Inspector(laws.dtype, scrutiny))
            except SharedDraws as shared:
                y = laws.observed_alone(observe, x, shared)
            if y is None and previous_y is not None:
                previous_y = torch.full_like(previous_y, torch.nan)
            elif y is not None:
                previous_y = y[0].to(laws.dtype)
            states.append(_states.entries(x))
            observations.append(y)

    def paths(steps: list[Tensor]) -> Tensor:
        return torch.stack(steps, -2)[0] if start else torch.stack(steps, -2)

    entries = {name: paths([state[name] for state in states]) for name in states[0]}
    drawn = [y for y in observations if y is not None]
    return Paths(
        _states.from_entries(entries),
        paths(drawn) if len(drawn) == num_steps else None,
        angles,
        torch.stack(terms).sum(0) if laws.has_factor else None,
    )


def _observe(laws: Laws, step: Step, x: State, inspector: Inspector) -> Tensor | None:
    law, _ = laws.observation(x, step, None, inspector)

    def draw(method: str, law: Distribution) -> Tensor:
        shape = (*_states.first(x).shape[:-1], _shapes.distribution(method, step.t, law)[-1])
        return _simulators.draw(method, law, shape, inspector)[0]

    if isinstance(law, list):
        return torch.cat([draw(stream.source, stream.law) for stream in law], -1)
    return draw("observation", law) if isinstance(law, Distribution) else None
