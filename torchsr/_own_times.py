"""Goes on from a state whose series stand at different times, as `lengths` leaves them."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsr._core import _lengths, _states
from torchsr._core._states import Layout
from torchsr._step._context import Step
from torchsr._step._laws import Laws
from torchsr._step._propagation import Propagation
from torchsr._step._task import Outcome, Task
from torchsr.results import FilterResult, Forecast, History

_BY_SERIES = "mean variance ess distinct draws increments running remainder expectation"


def outcome(task: Task, behind: Tensor, run: Callable[[Task], Outcome]) -> Outcome:
    """Run `task`, with each series starting so many steps `behind` `task.start`."""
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


def over_a_history(result: FilterResult, work: Callable[[int, Tensor | None], Any]) -> Any:
    """`work(start, lengths)`, which gives tensors `[*, *batch, ...]`, for each time at which some
    of a run's series started."""
    state, size, lengths = result.state, result.ess.shape[-1], result._lengths
    if lengths is None and state._behind is None:
        return work(state.t + 1 - size, None)
    lengths = torch.full_like(state.distinct, size) if lengths is None else lengths
    since, whole = lengths if state._behind is None else lengths + state._behind, None
    for steps, group in _lengths.groups(since):
        own = work(state.t + 1 - steps, lengths.where(group, 1))
        whole = own if whole is None else _lengths.merged(group, own, whole, 1)
    return whole


def task_over(
    laws: Laws,
    history: History,
    start: int,
    lengths: Tensor | None,
    seed: int | None,
    propagation: type[Propagation],
    points: Layout,
) -> Task:
    """For a mapped `propagation` at each step of a history."""
    size, *batch, length = history.log_weights.shape
    # A history of format 1 has no observations.
    y = (
        history.log_weights.new_full((*batch, length, 1), torch.nan)
        if history._y is None
        else history._y
    )
    y = y.detach() if lengths is None else _lengths.as_previous(y.detach(), lengths)
    before = (history._before or {}).get("y", torch.full_like(y[..., 0, :], torch.nan))
    return Task.unobserved(
        laws,
        y,
        None if history.inputs is None else history.inputs.detach(),
        num_particles=size,
        seed=seed,
        start=start,
        previous_y=before.detach() if start else None,
        lengths=lengths,
        propagation=propagation,
        points=points,
    )


def forecast(
    model: Any, start: int, behind: Tensor, simulate: Callable[[Any, int], Forecast]
) -> Forecast:
    """`simulate(model, start)`, with each series starting so many steps `behind` `start`."""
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
    """A model whose steps have no `t`. It notes any request for one, which a model might catch."""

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
