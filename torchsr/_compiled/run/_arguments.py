"""Converts a call's data, seed and states to the layout that the time loop reads, and back."""

import math
import zlib

import numpy as np
import torch
from torch import Tensor

from torchsr._compiled.run._blueprint import Layer, Sizes
from torchsr._core import _seeds
from torchsr._core._states import Layout
from torchsr._step._propagation import Propagation
from torchsr._step._task import Task


def random_keys(task: Task) -> Tensor:
    """The key of the kernels' random number generator at each step, `[T]`."""
    length = task.y.shape[-2]
    if task.seed is None:
        # One for each step, so that a run in pieces uses the generator as a whole one does.
        with _seeds.redirected():
            return torch.from_numpy(np.empty(length, np.int64)).random_()
    key = int.from_bytes(_seeds.digest(task.seed, 8), signed=True)
    # Otherwise, under one seed, a filter's first particle would get the noise that simulated the
    # data.
    if task.propagation is not Propagation:
        key ^= zlib.crc32(task.propagation.__name__.encode())
    return torch.from_numpy(np.full(length, key, np.int64))


def laid_out(
    task: Task, keys: Tensor, width: int, has_integers: bool, layer: Layer
) -> tuple[dict[str, Tensor], Sizes]:
    """The task's data as contiguous tensors, keyed by the fields of `Job`; and the job's sizes."""
    y, previous_y, inputs = task.y.contiguous(), task.previous_y, task.inputs
    shape, arguments = y.shape, {"y": y, "keys": keys}
    if previous_y is not None:
        arguments["previous_y"] = previous_y.contiguous()
    if task.lengths is not None:
        arguments["lengths"] = task.lengths.contiguous()
    if task.table is not None:
        arguments["table"] = task.table.contiguous()
    is_shared = inputs is None or math.prod(inputs.shape[:-2]) == 1
    if inputs is not None:
        whole = inputs.flatten(0, -2) if is_shared else inputs.expand(*shape[:-2], -1, -1)
        arguments["inputs"] = whole.contiguous()
    sizes = Sizes(
        shape,
        y.dtype,
        task.num_particles,
        width,
        has_integers,
        layer,
        task.forgiving,
        shape[-1] if previous_y is None else previous_y.shape[-1],
        0 if inputs is None else inputs.shape[-1] * inputs.element_size(),
        is_shared,
        0 if task.table is None else task.table.shape[-1],
    )
    return arguments, sizes


def as_rows(packed: Tensor, dtype: torch.dtype, has_integers: bool) -> Tensor:
    """Convert a packed state `[..., D]` to the loop's floating-point rows `[..., R]`.

    If it has integers then R = 2D, and the second half holds what rounding took from the first.
    """
    rows = packed if packed.dtype == dtype else packed.to(dtype)
    return (
        torch.cat([rows, (packed.double() - rows.double()).to(dtype)], -1) if has_integers else rows
    )


def from_rows(rows: Tensor, layout: Layout) -> Tensor:
    """The inverse of `as_rows`, for a state with integers."""
    values, remainders = rows.double().chunk(2, -1)
    return (values + remainders).to(layout.packed_dtype)
