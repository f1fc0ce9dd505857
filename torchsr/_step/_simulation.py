"""Runs a model forwards, with no data."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsr._core import _runtime, _states
from torchsr._core._data import Gaps
from torchsr._core._states import State
from torchsr._step import _faults, _shapes, _simulators
from torchsr._step._context import Step
from torchsr._step._inspection import Inspector, Scrutiny, raising
from torchsr._step._laws import Laws
from torchsr._step._propagation import Propagation


def roll_out(
    laws: Laws,
    x: State,
    start: int,
    num_steps: int,
    inputs: Tensor | None,
    previous_y: Tensor | None = None,
) -> tuple[State, Tensor | None, tuple[int, ...]]:
    """Simulate on from `x` `[N, *batch, Dx]`, feeding each drawn observation back.

    Returns the states and the observations `[N, *batch, T, D]`, and the state's angles. There are
    no observations if `observation` returns a function, which cannot be drawn from.
    """
    states, observations = [], []
    # Each path has a `previous_y` of its own, so the paths count as one more batch axis.
    laws = Laws(laws.model, laws.dtype, laws.device, laws.batch_axes + (start > 0))
    x = _states.each(lambda part: part.unsqueeze(0), x) if start else x
    with _runtime.unvalidated:
        for index in range(num_steps):
            step = laws.step(start + index, inputs, index, previous_y)
            scrutiny = Scrutiny(raising(step.t))
            move = Propagation(laws, None, None, scrutiny, step, None, Gaps(False, True, True))
            x, marks, angles = move(x, 1)
            _faults.check_draws("`transition`" if step.t else "`initial`", step.t, marks)
            x = _states.each(lambda part: part[0], x)
            y = _observe(laws, x, step, Inspector(laws.dtype, scrutiny))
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
    return _states.from_entries(entries), paths(drawn) if len(drawn) == num_steps else None, angles


def _observe(laws: Laws, x: State, step: Step, inspector: Inspector) -> Tensor | None:
    law, _ = laws.observation(x, step, None, inspector)
    if not isinstance(law, Distribution):
        return None
    size = _shapes.distribution("observation", step.t, law)[-1]
    shape = (*_states.first(x).shape[:-1], size)
    return _simulators.draw("observation", law, shape, inspector)[0]
