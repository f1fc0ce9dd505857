"""Checks an engine's `Outcome`, and turns it into a `FilterResult` or a `FilterState`."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchsr._core import _lengths
from torchsr._step import _faults
from torchsr._step._single_step import StepOutcome
from torchsr._step._task import Outcome, Task
from torchsr.results import FilterResult, FilterState, History


def checked(task: Task, engine: Any, may_collapse: bool) -> Any:
    """Run `task` on `engine`. If it fails or gives NaN, repeat it with checks to name the cause."""
    try:
        outcome = engine.run(task)
        if not (isinstance(outcome, StepOutcome) or outcome.sound):
            _faults.check_run(outcome.increments, outcome.mean, task.start, may_collapse)
    except (ValueError, RuntimeError, IndexError):
        bare = dataclasses.replace(task, history=False, expect=None, progress=False)
        with torch.no_grad():
            if cause := engine.diagnose(bare):
                raise cause from None
        raise
    return outcome


def state(task: Task, run: Outcome | StepOutcome, behind: Tensor | None = None) -> FilterState:
    """The state after `run`. Each series began `behind` `[*batch]` steps before `task.start`."""
    last = run if isinstance(run, StepOutcome) else _last_step(task, run)
    t, behind = _lengths.clock(task.start - 1, behind, task.y.shape[-2], task.lengths)
    return FilterState._of(
        t=t,
        particles=last.layout.unpack(last.particles),
        log_weights=last.log_weights,
        log_likelihood=last.total,
        mean=last.layout.split(last.mean),
        variance=last.layout.split(last.variance),
        ess=last.ess,
        distinct=last.distinct,
        _remainder=last.remainder,
        draws=last.draws,
        _y=last.y,
        _angles=last.angles,
        _behind=behind,
    )


def result(task: Task, run: Outcome, behind: Tensor | None = None) -> FilterResult:
    last, history = state(task, run, behind), None
    if run.history is not None:
        particles, log_weights, ancestors, layout = run.history
        # Copies, since the caller may well change them before smoothing or predicting.
        inputs = None if task.inputs is None else task.inputs.clone()
        data, before = (inputs, task.y.clone(), run.angles), None
        if task.particles is not None:
            before = {"particles": task.particles, "log_weights": task.log_weights}
            before["y"] = task.previous_y
        history = History(layout.unpack(particles), log_weights, ancestors, *data, before)
    return FilterResult(
        mean=run.layout.split(run.mean),
        variance=run.layout.split(run.variance),
        ess=run.ess,
        distinct=run.distinct,
        log_likelihood_increments=run.increments,
        running_log_likelihood=run.running,
        log_likelihood=last.log_likelihood,
        state=last,
        history=history,
        expectation=run.expectation,
        draws=run.draws,
        _lengths=task.lengths,
    )


def _last_step(task: Task, run: Outcome) -> StepOutcome:
    # Copies, so that a state which is kept does not keep the whole run.
    last = (lambda series, axis: series.squeeze(axis)) if task.y.shape[-2] == 1 else _copy_of_last
    lengths = task.lengths
    return StepOutcome(
        particles=run.particles,
        log_weights=run.log_weights,
        total=last(run.running, -1),
        remainder=run.remainder,
        mean=last(run.mean, -2),
        variance=last(run.variance, -2),
        ess=last(run.ess, -1),
        distinct=last(run.distinct, -1),
        draws=last(run.draws, -1) if lengths is None else _lengths.last(run.draws, lengths),
        # The caller may well fill the same tensor with the next observation.
        y=_copy_of_last(task.y, -2) if lengths is None else _lengths.last(task.y, lengths),
        layout=run.layout,
        angles=run.angles,
    )


def _copy_of_last(series: Tensor, axis: int) -> Tensor:
    return series.select(axis, -1).clone()
