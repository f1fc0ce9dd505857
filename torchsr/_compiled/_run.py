"""Lays out a run's tensors for the loop, and makes an `Outcome` of what the loop wrote."""

import ctypes
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsr._compiled._plan import Plan
from torchsr._compiled.backward._gradients import Gradients
from torchsr._compiled.code._kernel import NO_FAULT
from torchsr._compiled.loop import _launch, _memory
from torchsr._compiled.loop._memory import (
    ARRIVALS,
    FAULT,
    MANNER,
    NEXT_SERIES,
    STEPS_DONE,
    UNSOUND,
    Job,
)
from torchsr._core import _progress, _states, _weights
from torchsr._core._states import Layout
from torchsr._step._task import Outcome, Task

_NUMPY = {torch.float32: np.float32, torch.float64: np.float64}
_OLD = "old_particles", "old_log_weights", "old_total", "old_remainder"
_OPTIONAL = dict.fromkeys([*_OLD, "previous_y", "inputs"], 0)
_HISTORY = "kept_particles", "kept_log_weights", "kept_ancestors"

# `expect` is given the particles of about this many numbers' worth of steps at a time.
_KEPT_FOR_EXPECT = 1 << 18


class Layer(NamedTuple):
    """A resampler, as the fields of a `Job` describe it."""

    scheme: int
    k: int
    threshold: float
    reweight: bool


def _empty(shape: tuple[int, ...], dtype: Any, rows_last: bool = False) -> Tensor:
    """By way of NumPy, which takes a third of the time. That shows in a single step."""
    array = np.empty(shape, dtype)
    return torch.from_numpy(array.transpose(*range(1, array.ndim), 0) if rows_last else array)


def _addresses(tensors: dict[str, Tensor]) -> dict[str, Any]:
    return {name: tensor.data_ptr() for name, tensor in tensors.items()}


class Run:
    """The tensors of one run. The loop has their addresses, so they live as long as this does."""

    def __init__(
        self,
        task: Task,
        plan: Plan,
        layer: Layer,
        keys: Tensor,
        gradients: Gradients | None = None,
    ) -> None:
        self._task, self._plan, self._layer, self._keys = task, plan, layer, keys
        self._gradients = gradients
        self._batch, self._size = task.y.shape[:-2], task.num_particles
        self._width = len(plan.angle_flags)
        self._rows = self._width * (1 + plan.has_integers)
        self._signals = _memory.Signals()
        self._signals[FAULT] = NO_FAULT

    @property
    def fault(self) -> int:
        """The first check that failed, as a strict kernel reports it."""
        return self._signals[FAULT]

    def outcome(self) -> Outcome:
        task, plan, tensors = self._task, self._plan, self._arguments() | self._results()
        job, history, expectation = self._job(tensors), None, None
        with _progress.bar(job.length, task.progress) as tick:
            if self._gradients or task.history:
                kept = self._kept(job, job.length)
                self._do(job._replace(**_addresses(kept)), tick)
                tensors |= kept
            elif task.expect:
                expectation = self._expectation_in_pieces(job, tick)
            else:
                self._do(job, tick)
        if self._gradients:
            tensors |= self._gradients.attach(job, self._seconds(job), tensors)
            totals = _weights.running_total(tensors["increments"], task.total)
            tensors["running"], tensors["remainder"] = totals
        if task.expect and expectation is None:
            expectation = torch.stack(self._expectations(tensors, 0), len(self._batch))
        if task.history:
            rows, *others = (tensors[name].movedim(-1, 0) for name in _HISTORY)
            layout = _states.holding_all(plan.layouts)
            history = self._packed(rows, layout), others[0], others[1], layout
        return Outcome(
            mean=tensors["mean"],
            variance=tensors["variance"],
            ess=tensors["ess"],
            distinct=tensors["distinct"],
            draws=tensors["draws"],
            increments=tensors["increments"],
            running=tensors["running"],
            remainder=tensors["remainder"],
            particles=self._packed(tensors["particles"], plan.layouts[-1]),
            log_weights=tensors["log_weights"],
            layout=plan.layouts[-1],
            angles=plan.angles,
            history=history,
            expectation=expectation,
            sound=not self._signals[UNSOUND],
        )

    def _arguments(self) -> dict[str, Tensor]:
        """By their names in a `Job`, as are the results."""
        task = self._task
        tensors = {"y": task.y.contiguous(), "keys": self._keys, **self._old_state()}
        if task.previous_y is not None:
            tensors["previous_y"] = task.previous_y.contiguous()
        if (inputs := task.inputs) is not None:
            # `[T, Du]` if all series share them.
            is_shared = math.prod(inputs.shape[:-2]) == 1
            whole = inputs.flatten(0, -2) if is_shared else inputs.expand(*self._batch, -1, -1)
            tensors["inputs"] = whole.contiguous()
        return tensors

    def _results(self) -> dict[str, Tensor]:
        y, batch, size = self._task.y, self._batch, self._size
        steps, real = (*batch, y.shape[-2]), _NUMPY[y.dtype]
        return {
            "particles": _empty((self._rows, size, *batch), real, rows_last=True),
            "log_weights": _empty((size, *batch), real),
            "total": _empty(batch, real),
            "remainder": _empty(batch, real),
            "mean": _empty((*steps, self._width), real),
            "variance": _empty((*steps, self._width), real),
            "ess": _empty(steps, real),
            "increments": _empty(steps, real),
            "running": _empty(steps, real),
            "distinct": _empty(steps, np.int64),
            "draws": _empty(steps, np.int64),
        }

    def _kept(self, job: Job, length: int) -> dict[str, Tensor]:
        steps, size, real = (*self._batch, length), self._size, _NUMPY[self._task.y.dtype]
        kept = {
            "kept_particles": _empty((*steps, self._rows, size), real),
            "kept_log_weights": _empty((*steps, size), real),
            "kept_ancestors": _empty((*steps, size), np.int64),
        }
        if self._gradients:
            kept["kept_numbers"] = _empty((*steps, size), np.int32)
            kept["kept_manner"] = _empty((*steps, MANNER), np.float64)
            if self._gradients.credits_totals(job):
                kept["kept_totals"] = _empty((*steps, size), real)
        return kept

    def _job(self, tensors: dict[str, Tensor]) -> Job:
        task, plan, y, inputs = self._task, self._plan, tensors["y"], tensors.get("inputs")
        length, (scheme, k, threshold, reweight) = y.shape[-2], self._layer
        row_bytes = 0 if inputs is None else inputs.shape[-1] * inputs.element_size()
        classical_step, selecting_step = _launch.step_addresses(scheme, y.element_size())
        return Job(
            num_series=math.prod(self._batch),
            length=length,
            first=0,
            last=length,
            start=task.start,
            size=self._size,
            stride=_memory.padded(self._size),
            num_coordinates=self._width,
            num_rows=self._rows,
            angles=plan.angle_flags.data_ptr(),
            classical_step=classical_step,
            selecting_step=selecting_step,
            scheme=scheme,
            k=k,
            threshold=threshold,
            reweight=reweight,
            forgiving=task.forgiving,
            programs=plan.table.data_ptr(),
            choices=plan.choices.data_ptr(),
            y_size=y.shape[-1],
            previous_size=tensors.get("previous_y", y).shape[-1],
            inputs_per_step=row_bytes,
            inputs_per_series=0 if inputs is None or inputs.dim() == 2 else row_bytes * length,
            signals=ctypes.addressof(self._signals),
            pause=_launch.pause_address(),
            **_OPTIONAL | _addresses(tensors),
        )

    def _old_state(self) -> dict[str, Tensor]:
        task = self._task
        if task.particles is None or task.log_weights is None or task.total is None:
            return {}
        packed, dtype = _states.pack(task.particles), task.laws.dtype
        rows = packed if packed.dtype == dtype else packed.to(dtype)
        if self._plan.has_integers:
            rows = torch.cat([rows, (packed.double() - rows.double()).to(dtype)], -1)
        parts = rows.permute(-1, *range(rows.dim() - 1)), task.log_weights, *task.total
        # The loop reads these by address.
        found = {(part.dtype, part.shape) for part in task.total}
        if task.previous_y is not None:
            found.add((task.previous_y.dtype, task.previous_y.shape[:-1]))
        if found != {(dtype, self._batch)}:
            raise ValueError("The state's fields differ in their dtype or their batch shape.")
        return dict(zip(_OLD, map(Tensor.contiguous, parts), strict=True))

    def _packed(self, rows: Tensor, layout: Layout) -> Tensor:
        """The state `[..., D]` that the loop's `rows` `[..., R]` hold."""
        if not self._plan.has_integers:
            return rows
        values, remainders = rows.double().split(self._width, -1)
        return (values + remainders).to(layout.packed_dtype)

    def _do(self, job: Job, tick: Callable[[int], object]) -> None:
        signals, steps, shown = self._signals, job.last - job.first, 0
        signals[NEXT_SERIES] = signals[STEPS_DONE] = signals[ARRIVALS] = 0

        def report(series_steps: int) -> None:
            nonlocal shown
            tick(done := min(series_steps // job.num_series, steps) - shown)
            shown += done

        itemsize, watching = self._task.y.element_size(), self._task.progress
        _launch.run(job, signals, itemsize, self._seconds(job), report if watching else None)
        tick(steps - shown)

    def _seconds(self, job: Job) -> float:
        """About how long one thread takes. `k="auto"` is taken at its limit, for Ctrl-C's sake."""
        candidates = job.num_series * (job.last - job.first) * job.stride * (job.k + 1)
        return candidates * (3e-9 + 2e-11 * self._plan.cost)

    def _expectation_in_pieces(self, job: Job, tick: Callable[[int], object]) -> Tensor:
        """So that not all steps' particles are kept at once."""
        piece = max(_KEPT_FOR_EXPECT // (job.num_series * job.size * (self._rows + 3)), 1)
        expectations = []
        for first in range(0, job.length, piece):
            last = min(first + piece, job.length)
            kept = self._kept(job, last - first)
            self._do(job._replace(first=first, last=last, **_addresses(kept)), tick)
            job = job._replace(**{name: getattr(job, name.removeprefix("old_")) for name in _OLD})
            expectations += self._expectations(kept, first)
        return torch.stack(expectations, len(self._batch))

    def _expectations(self, kept: dict[str, Tensor], first: int) -> list[Tensor]:
        function, layouts, axis = self._task.expect, self._plan.layouts, len(self._batch)
        assert function is not None
        steps, found = zip(*(kept[name].unbind(axis) for name in _HISTORY[:2]), strict=True), []
        for index, (rows, log_weights) in enumerate(steps, first):
            layout = layouts[min(index, len(layouts) - 1)]
            x = layout.unpack(self._packed(rows.movedim(-1, 0), layout).contiguous())
            found.append(_weights.expect(function, x, log_weights.movedim(-1, 0)))
        return found
