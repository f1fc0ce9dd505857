"""A small eager run of a task's first steps, for the checks to watch."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from torchsr._core import _states
from torchsr._core._torch_internals import pytree
from torchsr._eager._engine import EagerEngine
from torchsr._step._laws import Laws
from torchsr._step._task import Outcome, Task
from torchsr.resampling import SystematicResampler


def run(task: Task, size: int, num_steps: int) -> Outcome:
    """With `size` particles. It leaves torch's random numbers as they were."""
    laws = task.laws
    small = dataclasses.replace(
        task,
        laws=Laws(laws.model, laws.dtype, laws.device, laws.batch_axes),
        resampler=SystematicResampler(),
        num_particles=size,
        y=task.y[..., :num_steps, :],
        inputs=None if task.inputs is None else task.inputs[..., :num_steps, :],
        table=None if task.table is None else task.table[..., :num_steps, :],
        lengths=None if task.lengths is None else task.lengths.clamp(max=num_steps),
        seed=0,
        history=False,
        expect=None,
        progress=False,
        total=None,
    )
    if task.particles is not None:
        chosen = torch.arange(size, device=laws.device) % task.num_particles
        small.particles = _states.each(lambda part: _counts_detached(part[chosen]), task.particles)
        small.log_weights = task.y.new_full((size, *task.y.shape[:-2]), -math.log(size))
    return EagerEngine().run(small)


def _counts_detached(x: Tensor) -> Tensor:
    """Detach the coordinates that are whole numbers, which cannot vary with a parameter."""
    if not x.requires_grad:
        return x
    return torch.where((x == x.round()).flatten(0, -2).all(0), x.detach(), x)


def tensors_in(*values: Any) -> list[Tensor]:
    return [leaf for leaf in pytree.tree_leaves(values) if isinstance(leaf, Tensor)]
