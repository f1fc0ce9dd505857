"""Lays out a run's tensors for the loop, and makes an `Outcome` of what the loop wrote."""

import ctypes
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsr._compiled._plan import Plan
from torchsr._compiled.code._kernel import NO_FAULT
from torchsr._compiled.loop import _launch, _memory
from torchsr._compiled.loop._memory import ARRIVALS, FAULT, NEXT_SERIES, STEPS_DONE, UNSOUND, Job
from torchsr._core import _progress, _states, _weights
from torchsr._core._states import Layout
from torchsr._step._task import Outcome, Task

_NUMPY = {torch.float32: np.float32, torch.float64: np.float64}


# `expect` is given the particles of about this many numbers' worth of steps at a time.
_KEPT_FOR_EXPECT = 1 << 18


def _empty(shape: tuple[int, ...], dtype: Any, rows_last: bool = False) -> Tensor:
    """By way of NumPy, which takes a third of the time. That shows in a single step."""
    array = np.empty(shape, dtype)
    return torch.from_numpy(array.transpose(*range(1, array.ndim), 0) if rows_last else array)


class Run:
    """The tensors of one run. The loop has their addresses, so they live as long as this does."""

    def __init__(
        self, task: Task, plan: Plan, layer: tuple[int, int, float, bool], keys: Tensor
    ) -> None:
        self._task, self._plan, self._layer, self._keys = task, plan, layer, keys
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
        task, plan, batch, size = self._task, self._plan, self._batch, self._size
        y, length = task.y.contiguous(), task.y.shape[-2]
        new, steps, real = _empty, (*batch, length), _NUMPY[y.dtype]
        particles = _empty((self._rows, size, *batch), real, rows_last=True)
        log_weights, total, remainder = (
            new((size, *batch), real),
            new(batch, real),
            new(batch, real),
        )
        mean, variance = new((*steps, self._width), real), new((*steps, self._width), real)
        ess, increments, running = new(steps, real), new(steps, real), new(steps, real)
        distinct, draws = new(steps, np.int64), new(steps, np.int64)
        old, previous_y, inputs = self._old_state(), task.previous_y, self._inputs()
        previous_y = y if previous_y is None else previous_y.contiguous()
        row_bytes = 0 if inputs is None else inputs.shape[-1] * inputs.element_size()
        scheme, k, threshold, reweight = self._layer
        classical_step, selecting_step = _launch.step_addresses(scheme, y.element_size())
        job = Job(
            num_series=math.prod(batch),
            length=length,
            first=0,
            last=length,
            start=task.start,
            size=size,
            stride=_memory.padded(size),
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
            keys=self._keys.data_ptr(),
            y=y.data_ptr(),
            y_size=y.shape[-1],
            previous_y=previous_y.data_ptr(),
            previous_size=previous_y.shape[-1],
            inputs=0 if inputs is None else inputs.data_ptr(),
            inputs_per_step=row_bytes,
            inputs_per_series=0 if inputs is None or inputs.dim() == 2 else row_bytes * length,
            old_particles=old[0].data_ptr() if old else 0,
            old_log_weights=old[1].data_ptr() if old else 0,
            old_total=old[2].data_ptr() if old else 0,
            old_remainder=old[3].data_ptr() if old else 0,
            particles=particles.data_ptr(),
            log_weights=log_weights.data_ptr(),
            total=total.data_ptr(),
            remainder=remainder.data_ptr(),
            mean=mean.data_ptr(),
            variance=variance.data_ptr(),
            ess=ess.data_ptr(),
            increments=increments.data_ptr(),
            running=running.data_ptr(),
            distinct=distinct.data_ptr(),
            draws=draws.data_ptr(),
            signals=ctypes.addressof(self._signals),
            pause=_launch.pause_address(),
        )
        history = expectation = None
        with _progress.bar(length, task.progress) as tick:
            if task.history or task.expect:
                history, expectation = self._keeping_particles(job, tick)
            else:
                self._do(job, tick)
        layout = plan.layouts[-1]
        return Outcome(
            mean=mean,
            variance=variance,
            ess=ess,
            distinct=distinct,
            draws=draws,
            increments=increments,
            running=running,
            remainder=remainder,
            particles=self._packed(particles, layout),
            log_weights=log_weights,
            layout=layout,
            angles=plan.angles,
            history=history,
            expectation=expectation,
            sound=not self._signals[UNSOUND],
        )

    def _old_state(self) -> list[Tensor]:
        task = self._task
        if task.particles is None or task.log_weights is None or task.total is None:
            return []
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
        return [part.contiguous() for part in parts]

    def _inputs(self) -> Tensor | None:
        """`[T, Du]` if all series share them, and else `[*batch, T, Du]`."""
        inputs = self._task.inputs
        if inputs is None:
            return None
        if math.prod(inputs.shape[:-2]) == 1:
            return inputs.reshape(inputs.shape[-2:]).contiguous()
        return inputs.expand(*self._batch, -1, -1).contiguous()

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

        candidates = job.num_series * steps * job.stride * (job.k + 1)
        seconds = candidates * (3e-9 + 2e-11 * self._plan.cost)
        itemsize, watching = self._task.y.element_size(), self._task.progress
        _launch.run(job, signals, itemsize, seconds, report if watching else None)
        tick(steps - shown)

    def _keeping_particles(self, job: Job, tick: Callable[[int], object]) -> tuple[Any, Any]:
        """The history, the expectations, or both. For the latter alone, it runs in pieces."""
        task, plan, batch, size = self._task, self._plan, self._batch, self._size
        piece = max(_KEPT_FOR_EXPECT // (job.num_series * size * (self._rows + 3)), 1)
        piece, new = job.length if task.history else piece, task.y.new_empty
        expectations = []
        for first in range(0, job.length, piece):
            steps = (*batch, min(piece, job.length - first))
            kept = (
                new((*steps, self._rows, size)),
                new((*steps, size)),
                new((*steps, size), dtype=torch.long),
            )
            places = dict(zip(Job._fields[-3:], map(Tensor.data_ptr, kept), strict=True))
            self._do(job._replace(first=first, last=first + steps[-1], **places), tick)
            job = job._replace(
                old_particles=job.particles,
                old_log_weights=job.log_weights,
                old_total=job.total,
                old_remainder=job.remainder,
            )
            rows, log_weights, ancestors = (tensor.movedim(-1, 0) for tensor in kept)
            if task.expect is not None:
                for index in range(steps[-1]):
                    layout = plan.layouts[min(first + index, len(plan.layouts) - 1)]
                    x = layout.unpack(self._packed(rows[..., index, :], layout).contiguous())
                    expectations.append(_weights.expect(task.expect, x, log_weights[..., index]))
        history = None
        if task.history:
            layout = _states.holding_all(plan.layouts)
            history = self._packed(rows, layout), log_weights, ancestors, layout
        return history, torch.stack(expectations, len(batch)) if expectations else None
