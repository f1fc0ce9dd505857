"""Resumes and forecasts a batch whose series ended at different times, because of `lengths`.

`step.t` is one number for the whole batch. So the batch is run once for each distinct end time, and
each series takes its results from the run that began at its own.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchsr._core import _lengths, _states
from torchsr._step._context import Step
from torchsr._step._task import Outcome, Task
from torchsr.results import Forecast

_BY_SERIES = "mean variance ess distinct draws increments running remainder expectation"


def outcome(task: Task, behind: Tensor, run: Callable[[Task], Outcome]) -> Outcome:
    """Run `task`, with each series starting `behind` `[*batch]` steps before `task.start`."""
    whole = None
    for steps, group in _lengths.groups(behind):
        y, lengths = _lengths.only(group, task.y, task.lengths)
        own = run(
            dataclasses.replace(
                task, start=task.start - steps, y=y, lengths=lengths, may_have_gaps=True
            )
        )
        whole = own if whole is None else _merged(group, own, whole)
    assert whole is not None
    return whole


def _merged(group: Tensor, own: Outcome, others: Outcome) -> Outcome:
    fields = {
        name: _lengths.merged(group, getattr(own, name), getattr(others, name), particle_axes)
        for particle_axes, names in enumerate([_BY_SERIES, "particles log_weights"])
        for name in names.split()
    }
    if own.history and others.history:
        pairs = zip(own.history[:3], others.history[:3], strict=True)
        layout = _states.holding_all([own.history[3], others.history[3]])
        fields["history"] = (*(_lengths.merged(group, *pair, 1) for pair in pairs), layout)
    return own._replace(layout=own.layout.promoted(others.layout), **fields)


def forecast(
    model: Any, start: int, behind: Tensor, simulate: Callable[[Any, int], Forecast]
) -> Forecast:
    """Call `simulate(model, start)`, with each series starting `behind` steps before `start`."""
    # One run serves all series if the model never asks for the time. Should it fail, the runs
    # below show whether the fault is the model's own.
    with contextlib.suppress(Exception):
        timeless = _Timeless(model)
        whole = simulate(timeless, start)
        if not timeless.was_asked:
            return whole
    for steps, group in _lengths.groups(behind):
        own = simulate(model, start - steps)
        if steps:  # The first group is that of the latest series.
            fields = {
                name: _lengths.merged(group, getattr(own, name), getattr(whole, name), 1)
                for name in ("states", "observations", "log_weights")
            }
            own = dataclasses.replace(own, **fields)
        whole = own
    return whole


class _Timeless:
    """Wraps a model to find out whether it reads `step.t`, which raises here.

    Most models do not, and one forecast then serves all series, however many end times they have.
    `was_asked` records the attempt, since the model might catch the exception.
    """

    was_asked = False

    def __init__(self, model: Any) -> None:
        self._model = model

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def transition(self, x: Any, step: Step) -> Any:
        return self._model.transition(x, _TimelessStep(step, self))

    def observation(self, x: Any, step: Step) -> Any:
        return self._model.observation(x, _TimelessStep(step, self))


class _TimelessStep:
    def __init__(self, step: Step, owner: _Timeless) -> None:
        self._step, self._owner, self.model = step, owner, owner._model

    def __getattr__(self, name: str) -> Any:
        if name == "t":
            self._owner.was_asked = True
            raise AttributeError(name)
        return getattr(self._step, name)
