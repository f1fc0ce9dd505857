"""Carries out `simulate`, `forecast` and `predict`, on either engine."""

import dataclasses
import functools
import math
from typing import Any

import torch
from torch import Tensor

from torchsr import _histories, _outcomes
from torchsr._core import _lengths, _runtime, _seeds, _states, _weights
from torchsr._core._states import DRAWN, Layout, State
from torchsr._eager import _checkpoint
from torchsr._step._laws import Laws
from torchsr._step._simulation import Continuation, Paths, Prediction, predicted, roll_out, stacked
from torchsr._step._task import Task
from torchsr.resampling._indices import draw_systematic
from torchsr.results import FilterResult, Forecast, History

# In a prediction's entries, beside those of the state.
_LOG_WEIGHTS = "(log-weights)"


def paths(
    compiler: Any,
    laws: Laws,
    x: State,
    start: int,
    num_steps: int,
    inputs: Tensor | None,
    previous_y: Tensor | None,
    seed: int | None,
) -> Paths:
    """Simulate `num_steps` from `x` as `roll_out` does, compiled if there is a `compiler`."""

    def eagerly(count: int = num_steps) -> Paths:
        with _seeds.RandomStream(seed, laws.device) as stream:
            stream.begin_step(start or -1)
            return roll_out(laws, x, start, count, inputs, previous_y)

    if compiler is None or laws.device.type != "cpu":
        return eagerly()
    size, *batch, _ = _states.first(x).shape
    nothing = torch.full((*batch, num_steps, 1), math.nan, dtype=laws.dtype, device="cpu")
    task = Task.unobserved(
        laws, nothing, inputs, num_particles=size, seed=seed, propagation=Continuation
    )
    if previous_y is not None:
        # A state with no last observation has one column of NaN, where the rows need Dy.
        if previous_y.isnan().all() and (first := eagerly(1).observations) is not None:
            previous_y = previous_y[..., :1].expand(*batch, first.shape[-1])
        zero = nothing.new_zeros(batch)
        task.start, task.previous_y, task.total = start, nothing[..., 0, :], (zero, zero)
        task.particles = _states.beside(x, {DRAWN: previous_y.expand(size, *batch, -1)})
        task.log_weights = nothing.new_full((size, *batch), -math.log(size))

    def run(task: Task, engine: Any) -> Paths:
        if engine is None:
            return eagerly()
        # The kernel takes 16 candidates at once, so series that are all alike run as candidates.
        if is_folded := start == 0 and engine.is_alike_for_all_series(task):
            shared = None if inputs is None else inputs.flatten(0, -2)
            y = nothing.flatten(0, -2)[:num_steps]
            task = dataclasses.replace(task, num_particles=math.prod(batch), y=y, inputs=shared)
        found = _outcomes.checked(task, engine, may_collapse=True)
        packed, *_, layout = found.history
        packed = packed.reshape(1, *batch, num_steps, -1) if is_folded else packed
        log_factors = found.log_weights + found.running[..., -1] if engine.has_factor else None
        return Paths.of(found.layout.promoted(layout).unpack(packed), found.angles, log_factors)

    return compiler.outcome(task, run, _checkpoint.postponed)


@torch.no_grad()
def predictions(compiler: Any, laws: Laws, result: FilterResult, seed: int | None) -> Forecast:
    """Draw each step's state and observation from the particles of the step before.

    Those are resampled first. After a sharp observation only a few have any weight, and a single
    child of each would show too little of the transition's noise.
    """
    history, angles = result.history, list[tuple[int, ...]]()
    assert history is not None

    def run(task: Task, sweep: Any) -> dict[str, Tensor]:
        if sweep:  # It seeds itself, and cannot trace within a seeded stream.
            drawn, log_factors, found = sweep.predictions(task, history)
        else:
            with _seeds.RandomStream(seed, laws.device), _runtime.unvalidated:
                drawn, log_factors, found = _predict(task, history)
        angles.append(found)
        equal = history.log_weights.new_full((), -math.log(task.num_particles))
        log_weights = equal if log_factors is None else _weights.normalize(log_factors).log
        return {**drawn, _LOG_WEIGHTS: log_weights.expand_as(history.log_weights).unsqueeze(-1)}

    def work(start: int, lengths: Tensor | None) -> dict[str, Tensor]:
        if start and history._before is None:
            raise ValueError(
                "This history is of a resumed run, and was saved without the state that it began "
                "from. Filter once more."
            )
        points = Layout.of(history.particles)
        task = _histories.task_over(laws, history, start, lengths, seed, Prediction, points)
        is_compiled = compiler is not None and task.y.is_cpu and history._y is not None
        return compiler.sweep(task, run) if is_compiled else run(task, None)

    entries = _histories.by_start_time(result, work)
    if (lengths := result._lengths) is not None:
        held = _lengths.held_steps(lengths, result.ess.shape[-1])[None, ..., None]
        entries = _states.each(
            functools.partial(torch.take_along_dim, indices=held, dim=-2), entries
        )
    log_weights = entries.pop(_LOG_WEIGHTS).squeeze(-1)
    states, y, state_angles, _, y_angles = Paths.of(entries, angles[0], None)
    return Forecast(states, y, log_weights, state_angles, y_angles, lengths, result.ess.detach())


def _predict(
    task: Task, history: History
) -> tuple[dict[str, Tensor], Tensor | None, tuple[int, ...]]:
    steps, terms, size = [], [], task.y.shape[-2]
    for index in range(size if task.lengths is None else int(task.lengths.max())):
        step = task.step(index)
        step = dataclasses.replace(step, previous_y=None) if history._y is None else step
        drawn, marks, angles = predicted(task.laws, _parents(history, index), step)
        steps.append(drawn)
        terms.append(marks)
    spare = size - len(steps)
    log_factors = torch.stack(terms + terms[-1:] * spare, -1) if task.laws.has_factor else None
    return stacked(steps + steps[-1:] * spare), log_factors, angles


def _parents(history: History, index: int) -> State:
    if index:
        x = _states.at(history.particles, index - 1)
        log_weights = history.log_weights[..., index - 1]
    elif history._before is not None:
        x, log_weights = history._before["particles"], history._before["log_weights"]
    else:
        return history.log_weights[..., :0]
    return _states.take(x, draw_systematic(log_weights.exp()))
