"""Recomputes a step in the backward pass, instead of storing its candidates."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import checkpoint

from torchsr._core import _runtime, _seeds
from torchsr._step._laws import Laws
from torchsr._step._task import Task


def frozen(task: Task) -> Task:
    """`task` with its modules as they are now. `functional_call` will have put others back."""
    laws, proposal = task.laws, task.proposal
    laws = Laws(_runtime.snapshot(laws.model), laws.dtype, laws.device, laws.batch_axes)
    proposal = _runtime.snapshot(proposal) if isinstance(proposal, nn.Module) else proposal
    return dataclasses.replace(task, laws=laws, proposal=proposal)


def recomputed(advance: Callable[..., Any], device: torch.device, *arguments: Any) -> Any:
    """`advance(*arguments)`, whose second run gets the same draws and must give the same result."""
    start, runs = _seeds.position(device), itertools.count()
    # Empty during the first run, which a proposal that differentiates the model interrupts.
    original: list[Tensor] = []

    def run(*arguments: Any) -> Any:
        is_repeat = next(runs) > 0
        draws = _seeds.replaying(start, device) if is_repeat else contextlib.nullcontext()
        with draws, _runtime.unvalidated:
            moved = advance(*arguments)
        summary = (moved.out.log_likelihood + moved.mean.sum(-1)).detach()
        if not is_repeat:
            original.append(summary)
        elif original:
            torch._assert_async(
                torch.isclose(original[0], summary, 1e-4, 1e-4, equal_nan=True).all(),
                "With checkpoint=True the backward pass runs each step again, and a step came out "
                "differently. Change nothing that the model or the proposal reads before "
                "backward(), and pass a seed if other threads draw random numbers.",
            )
        return moved

    with checkpoint.set_checkpoint_early_stop(False):
        return checkpoint.checkpoint(run, *arguments, use_reentrant=False, preserve_rng_state=False)
