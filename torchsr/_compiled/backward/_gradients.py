"""Joins a compiled run to autograd, as one node whose backward pass runs the loop in reverse."""

import ctypes
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsr._compiled.backward._higher_orders import SUMMARIES, SecondRun
from torchsr._compiled.loop import _launch, _memory
from torchsr._compiled.loop._memory import ADAPTIVE, SEQUENTIAL, Adjoint, Job
from torchsr._compiled.plan._plan import Plan
from torchsr._compiled.record._format import Wanted
from torchsr._core import _torch_internals

# By their names in a `Job`: the results that have a gradient, and the arguments that may get one.
RESULTS = *SUMMARIES, "particles", "log_weights", "kept_particles", "kept_log_weights"
_ATTACHED = *RESULTS, "running"
_DATA = "y", "inputs", "previous_y"
_ARGUMENTS = *_DATA, "old_particles", "old_log_weights"
# The caller may write to these before the backward pass reads them.
_COPIED = *_ARGUMENTS, "old_total", "old_remainder", "mean", "increments"
_KEPT = "keys", "lengths", *(name for name in Job._fields if name.startswith("kept_"))


class Gradients:
    """What the backward pass of one run needs, apart from the tensors that autograd keeps."""

    def __init__(self, plan: Plan, wanted: Wanted, discount: float, second_run: SecondRun) -> None:
        self._plan, self._wanted = plan, wanted
        self._discount, self._second_run = discount, second_run
        self._boundary = [tensor for program in plan.programs for tensor in program.boundary]

    def credits_totals(self, scheme: int, reweight: int) -> bool:
        """Whether candidates that did not survive have a part in the gradient."""
        return scheme >= SEQUENTIAL and not (self._discount == 1 and reweight)

    def attach(self, job: Job, seconds: float, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return the `RESULTS` and "running" of a finished `job`, now with a `grad_fn`."""
        self._job, self._seconds = job, seconds
        arguments = [*map(tensors.get, _ARGUMENTS), *self._boundary]
        roots = self._second_run.roots_of(arguments)
        results = _Differentiated.apply(self, tensors, *arguments, *roots)
        return dict(zip(_ATTACHED, results, strict=True))

    def backward(
        self, tensors: dict[str, Tensor], cotangents: Sequence[Tensor | None]
    ) -> list[Tensor | None]:
        """For `_Differentiated`: the gradients of the arguments, the boundary and the roots."""
        for program in self._plan.programs:
            for alarm in program.alarms:
                alarm(None)
        with torch.no_grad():
            found = _for_each_of_a_batch(lambda given: self._first(tensors, given), cotangents)
        if not torch.is_grad_enabled():
            return found + [None] * self._second_run.num_roots
        named = dict(zip(RESULTS, cotangents, strict=True))
        return [None] * len(found) + self._second_run.with_graph(found, named)

    def _first(
        self, tensors: dict[str, Tensor], cotangents: Sequence[Tensor | None]
    ) -> list[Tensor | None]:
        """The first derivatives of the arguments and the boundary, from the compiled loop."""
        y, signals = tensors["y"], _memory.Signals()
        places = {name: tensor.data_ptr() for name, tensor in tensors.items()}
        job = self._job._replace(**places, signals=ctypes.addressof(signals))
        given = {
            name: (each.movedim(-1, 0) if name == "particles" else each).resolve_neg().contiguous()
            for name, each in zip(RESULTS, cotangents, strict=True)
            if each is not None
        }
        if "increments" not in given:
            given["increments"] = torch.zeros_like(tensors["increments"])
        adjoints: list[Any] = [program.lowered.adjoint for program in self._plan.programs]
        starts = [0, *itertools.accumulate(adjoint.width for adjoint in adjoints)]
        rows = [(a.kernel.address, at, a.width) for a, at in zip(adjoints, starts, strict=False)]
        table, by_series = np.array(rows, np.int64), np.zeros((job.num_series, starts[-1]))
        by_step = y.new_zeros((*y.shape[:-1], sum(self._wanted)))
        old = y.new_zeros((job.num_rows + 1, job.size, *y.shape[:-2]) if job.start else 0)
        itemsize, credits = y.element_size(), self.credits_totals(job.scheme, job.reweight)
        adjoint = Adjoint(
            programs=_memory.address(table),
            crediting_step=_launch.crediting_address(job.scheme, itemsize) if credits else 0,
            discount=self._discount,
            **{f"of_{name}": given[name].data_ptr() if name in given else 0 for name in RESULTS},
            old=old.data_ptr() if job.start else 0,
            by_series=_memory.address(by_series),
            series_size=starts[-1],
            by_step=by_step.data_ptr(),
            step_size=by_step.shape[-1],
        )
        num_sums = adjoint.step_size + max(each.width for each in adjoints)
        seconds = self._seconds / (1 if credits or job.scheme == ADAPTIVE else job.k + 1)
        _launch.run_backwards(job, adjoint, num_sums, signals, itemsize, 2 * seconds)

        found: list[Tensor | None] = [None] * len(_DATA)
        if any(self._wanted):
            found = self._of_data(tensors, *by_step.split(list(self._wanted), -1))
        if job.start:
            found += [old[:-1], old[job.num_coordinates].clone()]
            old[job.num_coordinates] = 0  # Integers' remainders take that row's place.
        else:
            found += [None, None]
        for each, start in zip(adjoints, starts, strict=False):
            found += each.gradients(by_series[:, start : start + each.width])
        return found

    def _of_data(
        self, tensors: dict[str, Tensor], y: Tensor, inputs: Tensor, previous: Tensor
    ) -> list[Tensor | None]:
        """The gradients of the `_DATA`, from those at each step, `[*batch, T, ...]`."""
        wanted, before = self._wanted, tensors.get("previous_y")
        if wanted.y:
            y[..., :-1, :] += previous[..., 1:, : wanted.y]
        return [
            y if wanted.y else None,
            inputs.sum_to_size(tensors["inputs"].shape) if wanted.inputs else None,
            previous[..., 0, : before.shape[-1]]
            if wanted.previous_y and before is not None
            else None,
        ]


class _Differentiated(torch.autograd.Function):
    """The run's node in autograd's graph. Its forward pass only returns results that exist."""

    @staticmethod
    def forward(ctx: Any, gradients: Gradients, tensors: dict[str, Tensor], *_: Any) -> Any:
        read = [name for name in tensors if name in _COPIED or name in _KEPT]
        ctx.gradients, ctx.names = gradients, read
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*(tensors[n].clone() if n in _COPIED else tensors[n] for n in read))
        return tuple(tensors[name].detach() for name in _ATTACHED)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> Any:
        if all(cotangent is None for cotangent in cotangents):
            return (None,) * len(ctx.needs_input_grad)
        tensors = dict(zip(ctx.names, map(Tensor.contiguous, ctx.saved_tensors), strict=True))
        gradients = ctx.gradients
        if not _torch_internals.backward_keeps_graph():
            del ctx.gradients  # Or a loss that is kept would keep the call's arguments.
        return None, None, *gradients.backward(tensors, _without_running(*cotangents))


def _without_running(*cotangents: Tensor | None) -> list[Tensor | None]:
    """Fold the running total's cotangent into that of the increments, which it sums."""
    *others, running = cotangents
    if running is not None:
        place, shares = RESULTS.index("increments"), running.flip(-1).cumsum(-1).flip(-1)
        others[place] = shares if (own := others[place]) is None else own + shares
    return others


def _for_each_of_a_batch(
    function: Callable[[Sequence[Tensor | None]], list[Tensor | None]],
    cotangents: Sequence[Tensor | None],
) -> list[Tensor | None]:
    """Call `function`, once for each cotangent of a batch under `vmap` or `is_grads_batched`."""
    given = [each for each in cotangents if each is not None]
    if (mapping := _torch_internals.vmap_level(given)) is None:
        return function(cotangents)
    level, remove, add = mapping
    count = max(len(remove(each, level, 1, 0)) for each in given)
    plain = [each if each is None else remove(each, level, count, 0) for each in cotangents]
    found = [
        _for_each_of_a_batch(function, [each if each is None else each[i] for each in plain])
        for i in range(count)
    ]
    return [
        None if parts[0] is None else add(torch.stack(parts), 0, level)
        for parts in zip(*found, strict=True)
    ]
