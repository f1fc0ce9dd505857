"""Launches a loop that maps a kernel over given points, where no step depends on another."""

import ctypes
from typing import Any

from torch import Tensor

from torchsr._compiled.code._kernel import NO_FAULT
from torchsr._compiled.loop import _launch, _memory
from torchsr._compiled.loop._memory import FAULT, Job, Points, Probes
from torchsr._compiled.plan._plan import Plan
from torchsr._compiled.run._arguments import as_rows, laid_out
from torchsr._compiled.run._blueprint import Layer, blueprint
from torchsr._core import _states
from torchsr._core._states import State
from torchsr._step._task import Task

# No resampler runs, but this one's working memory has the tables that the mapped loops draw from.
_LAYER = Layer(_memory.MULTINOMIAL, 0, 0.0, False)


def history_rows(x: State, task: Task, has_integers: bool) -> Tensor:
    """Particles as rows `[..., R, N]`. A compiled filter's history needs no copy for that."""
    return as_rows(_states.pack(x).detach(), task.y.dtype, has_integers).movedim(0, -1).contiguous()


def as_points(tensors: dict[str, Tensor], plan: Plan | None, **settings: int) -> Points:
    rows, count = tensors["particles"].shape[-2:]
    addresses = {name: tensor.data_ptr() for name, tensor in tensors.items()}
    coordinates = rows // 2 if plan and plan.has_integers else rows
    return Points(count, rows, coordinates, **addresses, **settings)


def map_over(
    module: str,
    task: Task,
    plan: Plan | None,
    keys: Tensor,
    points: Points | Probes,
    width: int,
    length: int,
    num_parts: int,
    num_candidates: int,
) -> Any:
    """Run the loop in `module`, and return its signals.

    The work comes in `num_parts`, which the threads share. Each thread has scratch rows of this
    `length` for `width` coordinates. `num_candidates` serves to estimate the time.
    """
    has_integers = bool(plan and plan.has_integers)
    arguments, sizes = laid_out(task, keys, width, has_integers, _LAYER)
    fields = blueprint(sizes._replace(num_particles=length)).fields.copy()
    signals = _memory.Signals()
    signals[FAULT] = NO_FAULT
    fields |= {name: tensor.data_ptr() for name, tensor in arguments.items()}
    fields |= {"start": task.start, "signals": ctypes.addressof(signals), "num_series": num_parts}
    if plan is not None:
        fields |= {"programs": plan.table.data_ptr(), "choices": plan.choices.data_ptr()}
    seconds = num_candidates * (2e-9 + 2e-11 * (plan.cost if plan else 0))
    _launch.run_over(module, Job(**fields), points, signals, task.y.element_size(), seconds)
    return signals
