"""Hooks a run's results, so that a backward pass warns of bad gradients, once for each model."""

import contextlib
import dataclasses
import functools
import weakref
from typing import Any

import torch
from torch import Tensor, nn

from torchsr._core import _frames, _graphs, _torch_internals
from torchsr._gradient_checks import _jumps, _nans
from torchsr._step._oversight import suspects
from torchsr._step._task import Outcome, Task

# A parameter may take some steps to reach the coordinate that is compared.
_STEPS_AHEAD = 8


@dataclasses.dataclass
class _Notes:
    """What is known of one model.

    Attributes:
        jumps: the warning or None, by the number of suspect lines and the names being learned.
        backward: the last backward pass in which its gradients were watched.
    """

    jumps: dict[Any, str | None] = dataclasses.field(default_factory=dict)
    has_told_of_jump: bool = False
    has_told_of_nan: bool = False
    backward: int = -1


_notes: "weakref.WeakKeyDictionary[nn.Module, _Notes]" = weakref.WeakKeyDictionary()


def watched(task: Task, run: Outcome) -> Outcome:
    """`run`, with the same values, and hooks that give the warnings."""
    if _is_out_of_sight():
        return run
    results = run.increments, run.running, run.mean, run.variance, run.particles, run.log_weights
    nodes = _nodes_of(*results, run.expectation, *(run.history or ())[:2])
    if not (nodes or type(task.laws.model) in suspects):
        return run
    notes = _notes.setdefault(task.laws.model, _Notes())
    learned = _learned(task.laws.model, task.proposal, task.y, task.inputs)
    jump = _jump(task, notes, learned) if learned or nodes else None
    if jump and learned and not run.running.requires_grad:
        # The parameters act through the jump alone. Torch would only say that there is no graph.
        run = run._replace(running=run.running + _graphs.zero_of(learned.values()))
        nodes.add(run.running.grad_fn)
    _Alarm(notes, learned, jump, task).set_on(nodes)
    return run


def watch_exact(model: nn.Module, y: Tensor, inputs: Tensor | None, *results: Tensor) -> None:
    """As `watched`, for the Kalman filter's `results`, where only NaN needs a warning."""
    if not _is_out_of_sight() and (nodes := _nodes_of(*results)):
        notes = _notes.setdefault(model, _Notes())
        _Alarm(notes, _learned(model, None, y, inputs), None, None).set_on(nodes)


def _is_out_of_sight() -> bool:
    return torch.compiler.is_compiling() or _torch_internals.transformed()


def _nodes_of(*results: Tensor | None) -> set[Any]:
    return {each.grad_fn for each in results if each is not None} - {None}


def _jump(task: Task, notes: _Notes, learned: dict[str, Tensor]) -> str | None:
    if not (lines := suspects.get(type(task.laws.model))):
        return None
    if (key := (len(lines), frozenset(learned))) not in notes.jumps:
        num_steps, notes.jumps[key] = max(max(lines.values()) - task.start, 0) + _STEPS_AHEAD, None
        # The user's own run has succeeded, so a failure of the trial run must not raise.
        with contextlib.suppress(Exception):
            notes.jumps[key] = _jumps.complaint(task, num_steps)
    return notes.jumps[key]


def _learned(
    model: nn.Module, proposal: Any, y: Tensor, inputs: Tensor | None
) -> dict[str, Tensor]:
    """What needs a gradient among the data, and the attributes of the model and the proposal."""
    return _graphs.trained_by({"y": y, "inputs": inputs, "model": model, "proposal": proposal})


class _Alarm:
    """The hook on a run's results, which a backward pass reaches before the rest of the run.

    With a `task`, it can look for the line at which a NaN arose.
    """

    def __init__(
        self, notes: _Notes, learned: dict[str, Tensor], jump: str | None, task: Task | None
    ) -> None:
        self._notes, self._learned, self._jump, self._task = notes, learned, jump, task

    def set_on(self, nodes: set[Any]) -> None:
        for node in nodes:
            node.register_prehook(self._begin)

    def _begin(self, cotangents: Any) -> None:
        task, learned, notes = self._task, self._learned, self._notes
        if not _torch_internals.backward_keeps_graph():
            self._task, self._learned = None, {}  # Or a loss that is kept would keep the data.
        if self._jump and not notes.has_told_of_jump:
            notes.has_told_of_jump = True
            _frames.warn(self._jump)
        number = _torch_internals.backward_number()
        if not learned or notes.has_told_of_nan or notes.backward == number:
            return
        notes.backward, sums = number, {}

        def note(name: str, gradient: Tensor | None) -> None:
            if gradient is not None and _torch_internals.vmap_level([gradient]) is None:
                sums[name] = gradient.detach().sum()

        def finish() -> None:
            for hook in hooks:
                hook.remove()
            # Only now, so that an accelerator is not waited for in the middle of the pass.
            if name := next((name for name, total in sums.items() if total.isnan()), None):
                notes.has_told_of_nan = True
                _frames.warn(_nans.complaint(name, task))

        hooks = [each.register_hook(functools.partial(note, n)) for n, each in learned.items()]
        _torch_internals.after_backward(finish)
