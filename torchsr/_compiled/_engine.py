"""The compiled filter: checks that a call is supported, plans it, runs it, and explains faults."""

import math
import operator
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsr import resampling
from torchsr._compiled._unsupported import NeedsGradients, Unsupported
from torchsr._compiled.backward._gradients import Gradients
from torchsr._compiled.backward._higher_orders import SecondRun
from torchsr._compiled.loop import _memory
from torchsr._compiled.plan._faults import explained, strict_plan
from torchsr._compiled.plan._plan import Plan, planning
from torchsr._compiled.record._format import Wanted
from torchsr._compiled.reuse._kept import KeptPrograms
from torchsr._compiled.reuse._watch import Watch
from torchsr._compiled.run._arguments import random_keys
from torchsr._compiled.run._blueprint import Layer
from torchsr._compiled.run._filtering import Run
from torchsr._core import _states
from torchsr._step._single_step import StepOutcome, StepTask
from torchsr._step._task import Outcome, Task

_CLASSICAL: dict[type, int] = {
    resampling.MultinomialResampler: _memory.MULTINOMIAL,
    resampling.SystematicResampler: _memory.SYSTEMATIC,
    resampling.StratifiedResampler: _memory.STRATIFIED,
    resampling.ResidualResampler: _memory.RESIDUAL,
}
_SEMI_INDEPENDENT = (resampling.SemiIndependentResampler, resampling.IndependentResampler)
_SCHEDULES = {
    "sequential": _memory.SEQUENTIAL,
    "parallel": _memory.PARALLEL,
    "cyclic": _memory.CYCLIC,
    "disjoint": _memory.ADAPTIVE,
}

Postponed = Callable[[Task], Callable[[], Outcome]]
"""Gives a function that runs the task eagerly, on the modules as they are now."""

_requires_grad = operator.attrgetter("requires_grad")


def _layer(resampler: Any, size: int) -> Layer:
    """Describe a resampler to the loop. Subclasses are refused, since they may do anything."""
    kind = type(resampler)
    if kind not in _CLASSICAL and kind not in _SEMI_INDEPENDENT:
        raise Unsupported(f"the resampler is a {kind.__name__}")
    if resampler._forward_hooks or resampler._forward_pre_hooks:
        raise Unsupported("the resampler has hooks")
    if kind in _CLASSICAL:
        return Layer(_CLASSICAL[kind], 0, resampler.ess_threshold, False)
    strategy = resampler._strategy(size)
    if (strategy.k + 1) * _memory.padded(size) >= 2**31:
        raise Unsupported("a series has over 2³¹ candidates a step")
    scheme = _SCHEDULES[strategy.schedule]
    return Layer(scheme, strategy.k, resampler.ess_threshold, resampler.reweight)


def _given(task: Task) -> list[Tensor]:
    """The tensors that were passed to the call, as opposed to those of the model."""
    state = {} if task.particles is None else _states.entries(task.particles)
    data = task.y, task.inputs, task.previous_y, task.log_weights, *(task.total or ())
    return [each for each in (*data, *state.values()) if each is not None]


def _wanted(task: Task) -> Wanted:
    """Which of the call's data need a gradient."""
    y, inputs, previous = (
        0 if tensor is None or not tensor.requires_grad else tensor.shape[-1]
        for tensor in (task.y, task.inputs, task.previous_y)
    )
    return Wanted(y, inputs, max(y, previous))


class CompiledEngine:
    """Runs one `Task` as machine code. The constructor traces it, and may raise `Unsupported`.

    Attributes:
        complaint: a warning that the model is traced too often, or None.
    """

    complaint: str | None = None

    def __init__(self, task: Task, kept: KeptPrograms, postponed: Any) -> None:
        self._layer = _layer(task.resampler, task.num_particles)
        self._gradients: Gradients | None = None
        with planning:
            began, repeats = time.perf_counter(), kept.traces.repeats
            watch = kept.watch(task)
            self._plan = self._planned(task, kept, watch, postponed)
            if kept.traces.repeats > repeats:
                self.complaint = kept.retraces.complaint(watch, time.perf_counter() - began)

    def _planned(self, task: Task, kept: KeptPrograms, watch: Watch, postponed: Postponed) -> Plan:
        if not self._needs_gradients(task, watch):
            try:
                return kept.plan(task, None)
            except NeedsGradients:  # The watch has missed a tensor.
                pass
        wanted = _wanted(task)
        plan = kept.plan(task, wanted)
        given = _given(task)
        if any(map(_requires_grad, given)) or any(program.boundary for program in plan.programs):
            second_run = SecondRun(postponed(task), given, watch)
            layer: Any = task.resampler
            self._gradients = Gradients(plan, wanted, layer._discount, second_run)
        return plan

    def _needs_gradients(self, task: Task, watch: Watch) -> bool:
        if not torch.is_grad_enabled():
            return False
        return any(map(_requires_grad, _given(task))) or any(map(_requires_grad, watch.leaves))

    @property
    def has_factor(self) -> bool:
        return self._plan.has_factor

    @property
    def notes(self) -> dict[Any, Any]:
        """What the steps of a `LoopTask` wrote to `LoopStep.notes` while they were traced."""
        return {key: note for program in self._plan.programs for key, note in program.notes.items()}

    def is_alike_for_all_series(self, task: Task) -> bool:
        """Whether neither the inputs nor the model's constants tell the series apart."""
        is_shared = task.inputs is None or math.prod(task.inputs.shape[:-2]) == 1
        return is_shared and not any(each.lowered.varies_by_series for each in self._plan.programs)

    def run(self, task: Task) -> Outcome | StepOutcome:
        self._keys = random_keys(task)
        arguments = task, self._plan, self._layer, self._keys, self._gradients
        is_brief = type(task) is StepTask and not self._gradients
        # A step with a NaN or an infinity is rerun with the same keys, since the checks need a full
        # `Outcome`.
        return (is_brief and Run(*arguments).step_outcome()) or Run(*arguments).outcome()

    def diagnose(self, task: Task) -> Exception | None:
        """Repeat the last run with kernels that report the first check to fail."""
        if (plan := strict_plan(task)) is None:
            return None
        run = Run(task, plan, self._layer, self._keys)
        run.outcome()
        return explained(run.fault, plan, task.start)
