"""Runs `Propagation` under the recorder, and binds the kernel for that record to its constants."""

import contextlib
import ctypes
import enum
import math
import weakref
from typing import NamedTuple

import torch
from torch import Tensor

from torchsr._compiled.code._kernel import Frame
from torchsr._compiled.loop._memory import EMPTY, PARTIAL
from torchsr._compiled.tracing._clock import Clock, Dial, OfTime, Scalars
from torchsr._compiled.tracing._lowering import Failed, Lowered, Record, lower
from torchsr._compiled.tracing._recorder import Recorder
from torchsr._compiled.tracing._unsupported import Unsupported
from torchsr._core import _runtime, _states
from torchsr._core._data import Gaps
from torchsr._core._states import Layout
from torchsr._step._context import Step
from torchsr._step._inspection import Scrutiny
from torchsr._step._laws import Laws
from torchsr._step._propagation import Propagation
from torchsr._step._task import Task


class Moment(NamedTuple):
    """A step to be recorded: its time, how much of y it has, and its parents' layout."""

    t: int
    case: int
    layout: Layout
    has_previous_y: bool


class Care(enum.IntEnum):
    """How `step.t` is followed. Each way is tried where the one before has failed."""

    QUICK = 0
    THOROUGH = 1  # Under a mode that sees every call of torch's.
    PLAIN = 2  # As an `int`, so that the record holds for one step only.


class Program(NamedTuple):
    """A kernel with its constants, for the steps at which `conditions` hold.

    Attributes:
        address: that of `pool`.
        layout, angles: the children's.
    """

    lowered: Lowered
    pool: bytes
    address: int
    columns: list[OfTime]
    conditions: list[tuple[OfTime, object]]
    layout: Layout
    angles: tuple[int, ...]
    care: Care
    places: list[str | None]

    def holds_at(self, t: int) -> bool:
        return all(function(t) == value for function, value in self.conditions)


class _Recording(NamedTuple):
    record: Record
    recorder: Recorder
    dial: Dial
    layout: Layout
    angles: tuple[int, ...]


# The dummies' number must not be mistaken for another axis. If it is, the next is tried.
_DUMMIES = (3, 7, 11)
_vetted: "weakref.WeakSet[Lowered]" = weakref.WeakSet()


def trace(task: Task, moment: Moment, strict: bool, least: Care) -> Program:
    """Raises `Unsupported`, `NeedsGradients`, or whatever the model does."""
    first_failure: BaseException | None = None
    for care in list(Care)[least:]:
        try:
            program = _trace(task, moment, strict, care)
        except (Unsupported, Exception) as failure:
            # Later ways tell more truly why a model fails, except where there is no clock.
            first_failure = failure
            if isinstance(failure, Failed) or (moment.t == 0 and care >= Care.THOROUGH):
                break
            continue
        if program is not None:
            return program
    assert first_failure is not None
    raise first_failure


def _trace(task: Task, moment: Moment, strict: bool, care: Care) -> Program | None:
    for dummies in _DUMMIES:
        recording = _record(task, moment, strict, care, dummies, locate=strict)
        record, recorder, dial, layout, angles = recording
        if dial.converted and care == Care.QUICK:
            return None
        try:
            lowered = lower(record)
        except Failed as failure:
            if failure.may_be_misread and dummies != _DUMMIES[-1]:
                continue
            places = _record(task, moment, strict, care, dummies, locate=True).recorder.places
            failure.place = places[failure.entry] if failure.entry >= 0 else None
            raise
        pool = lowered.pool(recorder.numbers, recorder.constants)
        if lowered not in _vetted:
            again = _record(task, moment, strict, care, dummies, locate=False)
            if (
                again.record != record
                or lowered.pool(again.recorder.numbers, again.recorder.constants) != pool
            ):
                raise Unsupported(
                    "a method gives another result when it is called again, as with a counter or "
                    "with random numbers that are not torch's"
                )
            _vetted.add(lowered)
        address = ctypes.cast(pool, ctypes.c_void_p).value or 0  # type: ignore[arg-type]
        return Program(
            lowered,
            pool,
            address,
            dial.columns,
            dial.conditions,
            layout,
            angles,
            care,
            recorder.places,
        )
    raise AssertionError


def _record(
    task: Task, moment: Moment, strict: bool, care: Care, dummies: int, locate: bool
) -> _Recording:
    t, case, layout, has_previous_y = moment
    dtype, batch, recorder = (
        task.laws.dtype,
        task.y.shape[:-2],
        Recorder(torch.is_grad_enabled(), locate),
    )
    dial, row, parents = Dial(t, recorder), 0, {}
    for name, size, kind in zip(*layout, strict=True):
        origin = Frame.PARTICLES, row, sum(layout.sizes)
        parents[name] = recorder.source(origin, (dummies, *batch, size), kind)
        row += size
    shape = (*batch, task.y.shape[-1])
    y = None if case == EMPTY else recorder.source((Frame.Y, 0), shape, dtype)
    previous_y = recorder.source((Frame.PREVIOUS_Y, 0), shape, dtype) if has_previous_y else None
    inputs = task.inputs
    if inputs is not None:
        axes = inputs.shape[:-2] if math.prod(inputs.shape[:-2]) == 1 else batch
        inputs = recorder.source((Frame.INPUTS, 0), (*axes, inputs.shape[-1]), inputs.dtype)
    if care == Care.PLAIN:
        dial.conditions.append((int, t))

    def require(valid: Tensor, *message: str) -> None:
        recorder.note("require", "check", (recorder.ref(valid), *message), (), ())

    laws = Laws(task.laws.model, dtype, task.laws.device, len(batch))
    clock = t if t == 0 or care == Care.PLAIN else Clock(dial)
    step = Step(clock, inputs, laws.model, previous_y)  # type: ignore[arg-type]
    scrutiny = Scrutiny(require) if strict else Scrutiny(None, task.forgiving)
    gaps = Gaps(case == PARTIAL, False, False)
    propagation = Propagation(laws, task.proposal, None, scrutiny, step, y, gaps)
    with contextlib.ExitStack() as modes:
        if torch.is_inference_mode_enabled():
            modes.enter_context(torch.inference_mode(False))
        if care == Care.THOROUGH:
            modes.enter_context(Scalars(recorder))
        with torch.no_grad(), _runtime.unvalidated, recorder:
            x, increments, angles = propagation(_states.from_entries(parents), 1)
    state = tuple(map(recorder.ref, _states.entries(x).values()))
    increment = recorder.ref(increments)
    sizes = (8 * len(recorder.numbers), *map(len, recorder.constants))
    record = Record(dtype, dummies, batch, tuple(recorder.entries), state, increment, strict, sizes)
    return _Recording(record, recorder, dial, Layout.of(x), angles)
