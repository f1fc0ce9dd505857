"""Finds the line of a model at which a backward pass first turns numbers into NaN."""

import contextlib
import functools
import math
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from torchsr._core import _frames, _graphs, _torch_internals
from torchsr._gradient_checks import _trial
from torchsr._step._task import Task

_MOST_STEPS, _MOST_PARTICLES, _MOST_IN_ALL = 100, 1000, 50_000


def complaint(name: str, task: Task | None) -> str:
    """What to say when the gradient of `name` has come out as NaN."""
    origin = None if task is None else _origin(task)
    return (
        f"The gradient of `{name}` is NaN. {origin or 'If it arises in the model'}, a derivative "
        "is infinite or undefined, as that of a log or a square root is at 0. That counts even "
        "for a candidate of no weight, in padding, and in the branch that torch.where discards. "
        "Clamp the argument, or use a form in logs such as torch.special.log_ndtr. For padding, "
        "pass lengths=."
    )


def _origin(task: Task) -> str | None:
    room = max(_MOST_IN_ALL // math.prod(task.y.shape[:-2]), 2)
    first_node, tracker = _torch_internals.next_node_number(), _Tracker()
    # The model may not be as it was in the forward pass. The warning is due all the same.
    with contextlib.suppress(Exception), torch.enable_grad():
        with tracker:
            run = _trial.run(task, min(task.num_particles, _MOST_PARTICLES, room), _MOST_STEPS)
        loss = run.increments.nan_to_num(neginf=0.0).sum()
        torch.autograd.grad(loss, _graphs.since(first_node, [loss])[1], allow_unused=True)
    return tracker.origin


class _Tracker(TorchFunctionMode):
    """Hooks each node that the model makes, with the place that made it."""

    origin: str | None = None
    # The library's own laws may discard a NaN later on, so the user's lines come first.
    _is_users = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        first_node = _torch_internals.next_node_number()
        result = func(*args, **(kwargs or {}))
        nodes = _graphs.since(first_node, _trial.tensors_in(result))[0]
        if nodes and _frames.is_within("Propagation.__call__"):
            place = f"In `{_frames.running_method()}`, at {_frames.users_line()}"
            for node in nodes:
                node.register_hook(functools.partial(self._look, place, _frames.users_call()))
        return result

    def _look(self, place: str, users_call: str | None, found: Any, given: Any) -> None:
        is_better = self.origin is None or (users_call and not self._is_users)
        if is_better and _are_finite(given) and not _are_finite(found):
            self.origin, self._is_users = place, bool(users_call)


def _are_finite(gradients: Any) -> bool:
    return all(each is None or bool(each.isfinite().all()) for each in gradients)
