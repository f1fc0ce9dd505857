"""Has a backward pass through a run give the warnings that are due, once for each model."""

import contextlib
import dataclasses
import functools
import warnings
import weakref
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchsr._core import _torch_internals
from torchsr._gradient_checks import _jumps, _nans
from torchsr._step._oversight import suspects
from torchsr._step._task import Outcome, Task

# A parameter may take some steps to reach the coordinate that is compared.
_STEPS_AHEAD = 8


@dataclasses.dataclass
class _Notes:
    """What is known of one model.

    Attributes:
        jumps: the complaint or None, by the suspect lines' number and what is being learned.
        backward: the last backward pass in which its gradients were watched.
    """

    jumps: dict[Any, str | None] = dataclasses.field(default_factory=dict)
    has_told_of_jump: bool = False
    has_told_of_nan: bool = False
    backward: int = -1


_notes: "weakref.WeakKeyDictionary[nn.Module, _Notes]" = weakref.WeakKeyDictionary()


def watch(task: Task, run: Outcome) -> None:
    if torch.compiler.is_compiling() or _torch_internals.transformed():
        return
    results = run.increments, run.running, run.mean, run.variance, run.particles, run.log_weights
    others = run.expectation, *(run.history or ())[:2]
    nodes = {each.grad_fn for each in (*results, *others) if each is not None}
    if nodes == {None}:
        return
    notes = _notes.setdefault(task.laws.model, _Notes())
    alarm = _Alarm(task, notes, None if notes.has_told_of_jump else _jump(task, notes))
    for node in nodes:
        if node is not None:
            node.register_prehook(alarm.begin)


def _jump(task: Task, notes: _Notes) -> str | None:
    if not (lines := suspects.get(type(task.laws.model))):
        return None
    learned = frozenset(name for name, _ in _learned(task))
    if (len(lines), learned) in notes.jumps:
        return notes.jumps[len(lines), learned]
    complaint, num_steps = None, max(max(lines.values()) - task.start, 0) + _STEPS_AHEAD
    # The real run has succeeded, and the model owes nothing to one that was not asked for.
    with contextlib.suppress(Exception):
        complaint = _jumps.complaint(task, num_steps)
    notes.jumps[len(lines), learned] = complaint
    return complaint


def _learned(task: Task) -> Iterator[tuple[str, Tensor]]:
    """What needs a gradient among the data, and the attributes of the model and the proposal."""
    named: list[tuple[str, Any]] = [("y", task.y), ("inputs", task.inputs)]
    for role, owner in (("model", task.laws.model), ("proposal", task.proposal)):
        for prefix, module in (
            owner.named_modules(prefix=role) if isinstance(owner, nn.Module) else ()
        ):
            for table in (module._parameters, module._buffers, vars(module)):
                named += [(f"{prefix}.{k}", v) for k, v in table.items() if isinstance(v, Tensor)]
    return ((name, each) for name, each in named if each is not None and each.requires_grad)


class _Alarm:
    """Sits on a run's results, which a backward pass reaches before anything else of the run."""

    def __init__(self, task: Task, notes: _Notes, jump: str | None) -> None:
        self._task: Task | None = task
        self._notes, self._jump = notes, jump
        self._learned = [] if notes.has_told_of_nan else list(_learned(task))

    def begin(self, cotangents: Any) -> None:
        task, learned, notes = self._task, self._learned, self._notes
        if not _torch_internals.backward_keeps_graph():
            self._task, self._learned = None, []  # Or a loss that is kept would keep the data.
        if self._jump and not notes.has_told_of_jump:
            notes.has_told_of_jump = True
            warnings.warn(self._jump, stacklevel=2)
        number = _torch_internals.backward_number()
        if task is None or notes.has_told_of_nan or notes.backward == number:
            return
        notes.backward, sums, hooks = number, {}, []

        def note(name: str, gradient: Tensor | None) -> None:
            if gradient is not None and _torch_internals.vmap_level([gradient]) is None:
                sums[name] = gradient.detach().sum()

        def finish() -> None:
            for hook in hooks:
                hook.remove()
            # Only now, so that an accelerator is not waited for in the middle of the pass.
            if name := next((name for name, total in sums.items() if total.isnan()), None):
                notes.has_told_of_nan = True
                warnings.warn(_nans.complaint(task, f"`{name}`"), stacklevel=2)

        for name, tensor in learned:
            hooks.append(tensor.register_hook(functools.partial(note, name)))
        _torch_internals.after_backward(finish)
