"""Recomputes a step in the backward pass, instead of storing its candidates."""

import contextlib
import copy
import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import checkpoint

from torchsr._core import _runtime, _seeds, _torch_internals
from torchsr._step._laws import Laws
from torchsr._step._task import Outcome, Task


def frozen(task: Task) -> Task:
    """`task` with snapshots of its modules, for a run during the backward pass.

    By then, `functional_call` will have put the modules' original tensors back.
    """
    laws = task.laws
    laws = Laws(_runtime.snapshot(laws.model), laws.dtype, laws.device, laws.batch_axes)
    proposal, look_ahead = (
        _runtime.snapshot(each) if isinstance(each, nn.Module) else each
        for each in (task.proposal, task.look_ahead)
    )
    layer = task.resampler
    layer = layer if next(layer.parameters(), None) is None else _runtime.snapshot(layer)
    return dataclasses.replace(
        task, laws=laws, proposal=proposal, resampler=layer, look_ahead=look_ahead
    )


def postponed(task: Task) -> Callable[[], Outcome]:
    """An eager run of `task` for later, with the tensors that its modules hold now."""
    from torchsr._eager._engine import EagerEngine  # Here, to avoid a circular import.

    held = frozen(task)
    return lambda: EagerEngine().run(
        dataclasses.replace(held, history=False, expect=None, progress=False)
    )


def _copy(laws: Laws) -> Laws:
    new = copy.copy(laws)
    new._drawing_directly = set(laws._drawing_directly)
    return new


def recomputed(advance: Callable[..., Any], device: torch.device, *arguments: Any) -> Any:
    """`advance(*arguments)`, whose second run gets the same draws and must give the same result.

    The last argument is the step's `Propagation`.
    """
    start, runs = _seeds.position(device), itertools.count()
    # Empty during the first run, which a proposal that differentiates the model interrupts.
    original: list[Tensor] = []
    *others, propagation = arguments
    # `Laws` skips a trial call once it knows that a method draws, and both runs must be alike.
    earlier = _copy(propagation.laws)

    def run(*others: Any) -> Any:
        is_repeat = next(runs) > 0
        step = dataclasses.replace(propagation, laws=_copy(earlier)) if is_repeat else propagation
        draws = _seeds.replaying(start, device) if is_repeat else contextlib.nullcontext()
        with draws, _runtime.unvalidated, _torch_internals.outside_batched_gradients():
            moved = advance(*others, step)
        summary = (moved.out.log_likelihood + moved.mean.sum(-1)).detach()
        if not is_repeat:
            original.append(summary)
        elif original:
            _torch_internals.assert_async(
                torch.isclose(original[0], summary, 1e-4, 1e-4, equal_nan=True).all(),
                "With checkpoint=True the backward pass runs each step again, and a step came out "
                "differently. Change nothing that the model or the proposal reads before "
                "backward(), and pass a seed if other threads draw random numbers.",
            )
        return moved

    with checkpoint.set_checkpoint_early_stop(False):
        return checkpoint.checkpoint(run, *others, use_reentrant=False, preserve_rng_state=False)
