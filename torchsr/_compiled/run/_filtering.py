"""Runs a filter: fills in a `Job`, launches the time loop, and makes an `Outcome` of its output."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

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
from torchsr._compiled.plan._plan import Plan
from torchsr._compiled.run._arguments import as_rows, from_rows, laid_out
from torchsr._compiled.run._blueprint import Layer, blueprint, in_one_block
from torchsr._core import _progress, _states, _weights
from torchsr._core._states import Layout
from torchsr._step import _endings
from torchsr._step._single_step import StepOutcome
from torchsr._step._task import Outcome, Task

_OLD = "old_particles", "old_log_weights", "old_total", "old_remainder"
_HISTORY = "kept_particles", "kept_log_weights", "kept_ancestors"

# For `expect`, the loop runs in pieces, each of which keeps about this many numbers.
_KEPT_FOR_EXPECT = 1 << 18


def _addresses(tensors: dict[str, Tensor]) -> dict[str, Any]:
    return {name: tensor.data_ptr() for name, tensor in tensors.items()}


class Run:
    """One run of a filter. It owns the tensors whose addresses the loop is given."""

    def __init__(
        self,
        task: Task,
        plan: Plan,
        layer: Layer,
        keys: Tensor,
        gradients: Gradients | None = None,
        looking: Plan | None = None,
    ) -> None:
        self._task, self._plan, self._gradients = task, plan, gradients
        self._looking = looking
        self._width = plan.angle_flags.shape[0]
        self._arguments, sizes = laid_out(task, keys, self._width, plan.has_integers, layer)
        self._blueprint = blueprint(sizes)
        self._batch = self._blueprint.batch
        self._arguments.update(self._old_state())
        self._signals = _memory.Signals()
        self._signals[FAULT] = NO_FAULT

    @property
    def fault(self) -> int:
        """The first check that failed, as a strict kernel reports it."""
        return self._signals[FAULT]

    def step_outcome(self) -> StepOutcome | None:
        """The fast path for one step with no gradient. None if a result is NaN or infinite."""
        plan, blueprint, y = self._plan, self._blueprint, self._arguments["y"]
        made = blueprint.results(with_time=False)
        # After one step the running log-likelihood is the total, and nobody wants the increments.
        scratch = (ctypes.c_double * blueprint.fields["num_series"])()
        made["running"] = made["total"]
        job = self._job(self._arguments | made, increments=ctypes.addressof(scratch))
        seconds = self._seconds(job)
        _launch.run(job, self._signals, blueprint.itemsize, seconds, None, blueprint.spares)
        if self._signals[UNSOUND]:
            return None
        copy = bytearray((ctypes.c_char * y.nbytes).from_address(job.y))
        return StepOutcome(
            self._packed(made["particles"], plan.layouts[-1]),
            made["log_weights"],
            made["total"],
            made["remainder"],
            made["mean"],
            made["variance"],
            made["ess"],
            made["distinct"],
            made["draws"],
            torch.from_numpy(np.ndarray((*self._batch, job.y_size), blueprint.real, copy)),
            plan.layouts[-1],
            plan.angles,
        )

    def outcome(self) -> Outcome:
        task, plan, history, expectation = self._task, self._plan, None, None
        tensors = self._arguments | self._blueprint.results(with_time=True)
        if task.lengths is not None:
            tensors["increments"].zero_()  # The loop writes none after a series' end.
        keeps_all = self._gradients or task.history
        if keeps_all:
            tensors |= self._kept(task.y.shape[-2])
        job = self._job(tensors)
        with _progress.bar(job.length, task.progress) as tick:
            if task.expect and not keeps_all:
                expectation = self._expectation_in_pieces(job, tick)
            else:
                self._do(job, tick)
        if self._gradients:
            tensors |= self._gradients.attach(job, self._seconds(job), tensors)
            # The loop's own running total has a gradient only as a plain sum of the increments.
            if task.total is not None or self._signals[UNSOUND]:
                totals = _weights.running_total(tensors["increments"], task.total)
                tensors["running"], tensors["remainder"] = totals
        if task.expect and expectation is None:
            expectation = torch.stack(self._expectations(tensors, 0), len(self._batch))
        if task.history:
            rows, *others = (tensors[name].movedim(-1, 0) for name in _HISTORY)
            layout = _states.holding_all(plan.layouts)
            history = self._packed(rows, layout), others[0], others[1], layout
        run = Outcome(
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
        return run if task.lengths is None else _endings.held(run, task.lengths)

    def _kept(self, length: int) -> dict[str, Tensor]:
        """Allocate the history of `length` steps, with the extras that a backward pass needs."""
        fields, real = self._blueprint.fields, self._blueprint.real
        steps, size = (*self._batch, length), fields["size"]
        forms: dict[str, Any] = {
            "kept_particles": ((*steps, fields["num_rows"], size), real),
            "kept_log_weights": ((*steps, size), real),
            "kept_ancestors": ((*steps, size), np.int64),
        }
        if self._gradients:
            forms["kept_numbers"] = (*steps, size), np.int32
            forms["kept_manner"] = (*steps, MANNER), np.float64
            if self._gradients.credits_totals(fields["scheme"], fields["reweight"]):
                forms["kept_totals"] = (*steps, size), real
        return in_one_block(forms)

    def _job(self, tensors: dict[str, Tensor], **addresses: int) -> Job:
        # Filling a dict that is in order takes a fifth of the time of 50 keywords.
        fields, plan = self._blueprint.fields | addresses, self._plan
        for name, tensor in tensors.items():
            fields[name] = tensor.data_ptr()
        fields["start"], fields["signals"] = self._task.start, ctypes.addressof(self._signals)
        fields["programs"], fields["choices"] = plan.table.data_ptr(), plan.choices.data_ptr()
        fields["angles"] = plan.angle_flags.data_ptr()
        if (looking := self._looking) and looking.programs:
            fields["looking_step"] = _launch.looking_address(self._blueprint.itemsize)
            fields["looking_programs"] = looking.table.data_ptr()
            fields["looking_choices"] = looking.choices.data_ptr()
            fields["mixes"] = self._task.look_ahead is None
        return Job._make(fields.values())

    def _old_state(self) -> dict[str, Tensor]:
        """The state that the run resumes from, keyed by the fields of `Job`."""
        task = self._task
        if task.particles is None or task.log_weights is None or task.total is None:
            return {}
        dtype = task.laws.dtype
        rows = as_rows(_states.pack(task.particles), dtype, self._plan.has_integers)
        # The loop reads these by address, so a wrong dtype or shape would go unnoticed there.
        (total, remainder), previous_y, batch = task.total, task.previous_y, self._batch
        is_alike = (
            total.dtype == remainder.dtype == dtype and total.shape == remainder.shape == batch
        )
        if previous_y is not None:
            is_alike &= previous_y.dtype == dtype and previous_y.shape[:-1] == batch
        if not is_alike:
            raise ValueError("The state's fields differ in their dtype or their batch shape.")
        # The loop's own output is in the right order already. Only autograd also needs its shape.
        if self._gradients or rows.stride() != self._blueprint.particle_strides:
            rows = rows.permute(-1, *range(rows.dim() - 1)).contiguous()
        return {
            "old_particles": rows,
            "old_log_weights": task.log_weights.contiguous(),
            "old_total": total.contiguous(),
            "old_remainder": remainder.contiguous(),
        }

    def _packed(self, rows: Tensor, layout: Layout) -> Tensor:
        return from_rows(rows, layout) if self._plan.has_integers else rows

    def _do(self, job: Job, tick: Callable[[int], object]) -> None:
        signals, steps, shown = self._signals, job.last - job.first, 0
        signals[NEXT_SERIES] = signals[STEPS_DONE] = signals[ARRIVALS] = 0

        def report(series_steps: int) -> None:
            nonlocal shown
            tick(done := min(series_steps // job.num_series, steps) - shown)
            shown += done

        blueprint, reporting = self._blueprint, report if self._task.progress else None
        _launch.run(
            job, signals, blueprint.itemsize, self._seconds(job), reporting, blueprint.spares
        )
        tick(steps - shown)

    def _seconds(self, job: Job) -> float:
        """Estimated time on one thread. `k="auto"` counts at its limit, so that Ctrl-C is seen."""
        candidates = job.num_series * (job.last - job.first) * job.stride * (job.k + 1)
        return candidates * (3e-9 + 2e-11 * self._plan.cost)

    def _expectation_in_pieces(self, job: Job, tick: Callable[[int], object]) -> Tensor:
        """Run a few steps at a time, so that `expect` does not need the whole history in memory."""
        piece = max(_KEPT_FOR_EXPECT // (job.num_series * job.size * (job.num_rows + 3)), 1)
        expectations = []
        for first in range(0, job.length, piece):
            last = min(first + piece, job.length)
            kept = self._kept(last - first)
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
